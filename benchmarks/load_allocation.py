"""The baseline of `estimation.py`: a feeder head's reading, shared among the loads below it."""

import math
from typing import NamedTuple

import numpy as np

from gridmend.checks.radiality import barred_chords
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.flow import solve_flow

_ROUNDS = 4  # Losses follow the load, so the shares are found by iteration.


class HeadReading(NamedTuple):
    """A reading at a source, switch or branch that has loads below it."""

    p_kw: float | None
    q_kvar: float | None
    i_a: float | None
    at: float


def allocate(
    grid: Grid, tree: Tree, kva: Complexes, unmetered: Mask, readings: dict[str, HeadReading]
) -> tuple[Indices, Complexes, Floats] | None:
    """Returns the loads that get a share, their power, and the time of the reading behind each.

    A load belongs to the nearest head above it, and shares go by nominal load. A meter on a
    loop does not count as a head, because some of the power may come the other way round.
    """
    heads = {}
    for element, reading in readings.items():
        k = grid.edge_of.get(element)
        ends = [grid.node_of[element]] if k is None else grid.ends[:, k].tolist()
        for node in ends:
            if tree.live[node] if k is None else tree.via[node] == k and not grid.looped[k]:
                heads[node] = (reading, k)
    is_head = np.zeros(len(tree.via), bool)
    is_head[list(heads)] = True
    owner = nearest_above(tree, is_head)
    group = owner[grid.demand_node]
    loads = (unmetered & (group >= 0) & (grid.nominal_kva.real > 0)).nonzero()[0]
    if not len(loads) or len(barred_chords(grid, tree)):
        return None
    group, nominal = group[loads], grid.nominal_kva[loads]
    weight = nominal.real / np.bincount(group, nominal.real)[group]
    generates = bool((kva.real < 0).any())
    kva = kva.copy()
    kva[loads] = nominal
    for _ in range(_ROUNDS):
        flow = solve_flow(grid, tree, grid.node_power_pu(kva), kva)
        if flow is None:
            return None
        missing = np.zeros(len(owner), np.complex128)
        for node, (reading, k) in heads.items():
            modelled = complex(flow.inflow_pu[node]) * BASE_KVA
            backwards = k is not None and grid.ends[0, k] == node
            at_bus = node if k is None else grid.ends[0, k]
            kv = grid.base_kv[at_bus] * flow.v_pu[at_bus]
            gap = _measured(reading, modelled, kv, backwards, generates) - modelled
            missing[node] += gap
            if tree.parent[node] >= 0 and owner[tree.parent[node]] >= 0:
                missing[owner[tree.parent[node]]] -= gap
        kva[loads] += missing[group] * weight
        kva[loads] = np.where(kva[loads].real > 0, kva[loads], 0)
    return loads, kva[loads], np.array([heads[node][0].at for node in group.tolist()])


def _measured(
    reading: HeadReading, modelled: complex, kv: float, backwards: bool, generates: bool
) -> complex:
    """Returns the measured flow towards the loads. The model supplies any missing kvar."""
    direction = modelled / abs(modelled) if modelled else 1
    if not reading.p_kw:
        return math.sqrt(3) * kv * (reading.i_a or 0) * direction
    # With no generation the power can only flow outwards, however the meter is wired.
    sign = (-1 if backwards else 1) if generates else math.copysign(1, reading.p_kw)
    if reading.q_kvar is not None:
        return sign * complex(reading.p_kw, reading.q_kvar)
    return sign * reading.p_kw * complex(1, modelled.imag / modelled.real if modelled.real else 0)
