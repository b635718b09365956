"""Narrows down where a fault is, from the current that the breaker measured as it tripped.

Fault current falls with distance, so the reading gives the places of a bolted fault. A fault's own
resistance lowers the current too. So the fault may be nearer than those places, but no further out.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.ratings import SECONDARY_KV
from gridmend.network.situation import Situation
from gridmend.network.topology import trace
from gridmend.powerflow.flow import carrying, normal_positions
from gridmend.powerflow.short_circuit import (
    FAULTED_PHASES,
    fault_currents_a,
    fault_study,
    seen_currents_a,
)

ERROR = 0.1
"""How far the reading and the model may differ, as a share of the reading."""
# Phases within this share of the highest count as faulted. A lower one may still be, or carry load.
_FAULTED_SHARE = 0.7
_HEALTHY_SHARE = 0.3


class FaultPlaces(NamedTuple):
    """Where a fault may be, as `branch:ID` and `bus:ID`. Each list starts at the source end."""

    likely: tuple[str, ...]  # Where a fault with no resistance would draw the current.
    possible: tuple[str, ...]  # Those, and the nearer places, where one with resistance would.


def fault_places(
    grid: Grid,
    situation: Situation,
    closed: Mask,
    breaker: int,
    fault_a: float | Sequence[float],
    suspected: Mask,
) -> FaultPlaces | None:
    """Returns the places among the `suspected` nodes, and on their branches, that fit a reading.

    `closed` is the state at the trip, in which the edge `breaker` is taken to be closed. `fault_a`
    is the highest phase current, or one for each of the breaker's phases. Returns None if the
    reading fits no place, or rules none out and points to none.
    """
    readings: Floats = abs(np.atleast_1d(np.asarray(fault_a, np.float64)))
    closed = closed.copy()
    closed[breaker] = True
    tree = trace(grid.graph, closed, grid.sources & (suspected | ~situation.forbidden))
    edges = (carrying(grid, tree) & suspected[grid.ends].any(axis=0))[: grid.branch_count]
    if not (len(readings) and 0 < readings.max() < np.inf and edges.any()):
        return None
    ends = grid.ends[:, edges.nonzero()[0]]
    nodes = np.unique(ends)
    positions = situation.positions or normal_positions(grid)
    study = fault_study(grid, tree, positions, situation.demands(grid))
    seen_a = np.full((len(suspected), len(FAULTED_PHASES)), np.nan)
    seen_a[nodes] = seen_currents_a(study, np.full(len(nodes), breaker), nodes)[:, :, 0]
    # A fault at the start of the breaker's own branch draws what one on its supply bus would.
    supply = tree.parent[tree.via == breaker]
    to_kv = grid.base_kv[supply, None] / grid.base_kv[grid.ends[0, breaker]]
    seen_a[supply] = fault_currents_a(study, supply) * to_kv
    seen_a[:, ~_kinds(grid, breaker, readings, nodes)] = np.nan

    buses = nodes[suspected[nodes] & (nodes < grid.bus_count)]
    names = [*compress(grid.edge_names, edges), *(grid.node_names[i] for i in buses.tolist())]
    spans = np.hstack((ends, [buses, buses]))
    most_a, least_a = seen_a[spans].max(axis=0), seen_a[spans].min(axis=0)
    enough = most_a >= readings.max() * (1 - ERROR)
    possible = enough.any(axis=1)
    likely = (enough & (least_a <= readings.max() * (1 + ERROR))).any(axis=1)
    if not possible.any() or (possible.all() and (likely.all() or not likely.any())):
        return None
    rank = np.zeros(len(suspected), np.int64)
    rank[tree.order] = np.arange(len(tree.order))
    outwards = np.argsort(rank[spans].max(axis=0), stable=True).tolist()
    return FaultPlaces(*(tuple(names[i] for i in outwards if fit[i]) for fit in (likely, possible)))


def _kinds(grid: Grid, breaker: int, readings: Floats, nodes: Indices) -> Mask:
    """Marks the kinds of fault that fit the phases on which the breaker saw current."""
    two_port = grid.circuit.two_ports[breaker]
    slots = grid.circuit.terminals_of(breaker)["slot"][: two_port["from_size"]]
    slots = slots[slots < 3]
    # A transformer between the breaker and the fault may move the current to other phases.
    moved = (grid.base_kv[nodes] > SECONDARY_KV) & (
        grid.base_kv[nodes] != grid.base_kv[two_port["from_node"]]
    )
    if grid.balanced or len(readings) != len(slots) or moved.any():
        return np.ones(len(FAULTED_PHASES), bool)
    shares = np.zeros(3)
    shares[slots] = readings / readings.max()
    fits = np.where(FAULTED_PHASES, shares > _HEALTHY_SHARE, shares < _FAULTED_SHARE)
    return np.asarray(fits.all(axis=1))
