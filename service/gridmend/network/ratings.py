"""Reads a network's voltage limits and ratings into arrays.

`gridmend.checks.limits` decides which of them apply to a plan.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.topology import Graph, components, trace
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Branch, InputError, Network
from gridmend_contracts.parts import NO_VOLTAGE_LIMITS
from gridmend_contracts.plan import LimitSettings

SECONDARY_KV = 1.0
# The voltage band of a node inside a transformer. It never binds, but convex relaxations need one.
_INNER_BAND_PU = 0.3, 2.0


class Bounds(NamedTuple):
    """One set of limits on voltage, loading and voltage unbalance."""

    v_min_pu: Floats  # For each node.
    v_max_pu: Floats
    loading_max: Floats  # For each edge, as a multiple of its normal rating.
    unbalance_max: Floats  # For each node.


def read_bounds(
    network: Network, settings: LimitSettings, nodes: int, edges: int
) -> tuple[Bounds, Bounds]:
    """Returns the normal limits and the emergency limits.

    A voltage limit that the user gives in `settings` replaces the file's in both.
    """
    buses = network.buses
    v_min_pu, v_max_pu = settings.v_min_pu, settings.v_max_pu
    # The extra nodes get no limits. A load's node is at the voltage of its bus, whose limits cover
    # it. A source's node is not a real place.
    low = _filled([b.v_min_pu if v_min_pu is None else v_min_pu for b in buses], nodes, 0)
    high = _filled([b.v_max_pu if v_max_pu is None else v_max_pu for b in buses], nodes, math.inf)
    inner = [all(getattr(bus, k) == v for k, v in NO_VOLTAGE_LIMITS.items()) for bus in buses]
    low[: len(buses)][inner], high[: len(buses)][inner] = _INNER_BAND_PU
    for at in (low > high).nonzero()[0].tolist():
        raise InputError(
            f"bus {buses[at].id!r}: the lowest voltage allowed, {low[at]:g} pu, "
            f"is above the highest, {high[at]:g} pu"
        )
    lower = _filled([] if v_min_pu is not None else [b.emergency_v_min_pu for b in buses], nodes)
    higher = _filled([] if v_max_pu is not None else [b.emergency_v_max_pu for b in buses], nodes)
    overload = _filled([*map(_emergency_loading, network.branches)], edges, 1)
    unbalance = _filled([bus.unbalance_max for bus in buses], nodes, math.inf)
    emergency = Bounds(np.fmin(low, lower), np.fmax(high, higher), overload, unbalance)
    return Bounds(low, high, np.ones(edges), unbalance), emergency


def _emergency_loading(branch: Branch) -> float:
    """Returns a branch's emergency rating as a multiple of its normal rating.

    If the branch is rated both in kVA and in amperes, the smaller multiple is used.
    """
    pairs = (branch.rating_kva, branch.emergency_kva), (branch.rating_a, branch.emergency_a)
    return max(min(((most or 0) / normal for normal, most in pairs if normal), default=1), 1)


def read_ratings(network: Network, to_kv: Floats) -> tuple[Floats, Floats]:
    """Returns each edge's rating of apparent power and its rating of current, in pu.

    The rating of current is that of one conductor times the number of phases.
    """
    branches, edges = network.branches, len(to_kv)
    phases = 3 if network.balanced else _filled([len(b.to_phases) for b in branches], edges, 1)
    kva = _filled([branch.rating_kva for branch in branches], edges, math.inf)
    amperes = _filled([branch.rating_a for branch in branches], edges, math.inf)
    return kva / BASE_KVA, amperes * phases * to_kv / math.sqrt(3) / BASE_KVA


def _filled(values: Sequence[float | None], count: int, absent: float = math.nan) -> Floats:
    """Returns an array of `count` values, with `absent` for None and for those past the end."""
    filled = np.full(count, absent, np.float64)
    filled[: len(values)] = [absent if value is None else value for value in values]
    return filled


def service_edges(graph: Graph, ends: Indices, base_kv: Floats, relievable: Mask) -> Mask:
    """Marks the service transformers and secondaries whose loading no plan can reduce.

    These are the edges into or within a low-voltage network that have no `relievable` node
    downstream. A relievable node has a switch, a source or a load that can be curtailed.
    """
    low = base_kv <= SECONDARY_KV
    if low.all() or not low.any():
        return np.zeros(ends.shape[1], bool)
    tree = trace(graph, np.ones(ends.shape[1], bool), ~low)
    below = relievable.copy()
    # Power may flow either way round a meshed secondary, so all of it is downstream of each edge.
    piece = components(graph, low[ends[0]] & low[ends[1]])
    meshed = np.isin(piece, piece[ends[:, tree.chords]])
    below |= meshed & np.isin(piece, piece[relievable])
    for node in tree.order[low[tree.order]][::-1].tolist():
        below[tree.parent[node]] |= below[node]
    fed_through = tree.via[ends] == np.arange(ends.shape[1])
    far_ends = low[ends] & (fed_through | ~fed_through.any(axis=0)) & tree.live[ends]
    return np.asarray(far_ends.any(axis=0) & ~(far_ends & below[ends]).any(axis=0))
