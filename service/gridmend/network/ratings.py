"""The limits that a network file gives, as arrays. `gridmend.checks.limits` says which apply."""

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

_SECONDARY_KV = 1.0
_INNER_BAND_PU = 0.3, 2.0  # Inside a transformer. It binds nowhere, but a relaxation needs one.


class Bounds(NamedTuple):
    v_min_pu: Floats  # For each node.
    v_max_pu: Floats
    loading_max: Floats  # For each edge, as a multiple of its normal rating.
    unbalance_max: Floats  # For each node.


def read_bounds(
    network: Network, settings: LimitSettings, nodes: int, edges: int
) -> tuple[Bounds, Bounds]:
    """The normal limits, and the emergency ones. A voltage that the user gives replaces both."""
    buses = network.buses
    v_min_pu, v_max_pu = settings.v_min_pu, settings.v_max_pu
    # A load's own node is at its bus's voltage, so the bus's limits speak for both.
    # A source's own node is no real place, and has no limits.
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
    """Where it has two ratings, the one that may be passed by less decides."""
    pairs = (branch.rating_kva, branch.emergency_kva), (branch.rating_a, branch.emergency_a)
    return max(min(((most or 0) / normal for normal, most in pairs if normal), default=1), 1)


def read_ratings(network: Network, to_kv: Floats) -> tuple[Floats, Floats]:
    """Of power and of current, in pu. That of current counts once for each phase."""
    branches, edges = network.branches, len(to_kv)
    phases = 3 if network.balanced else _filled([len(b.to_phases) for b in branches], edges, 1)
    kva = _filled([branch.rating_kva for branch in branches], edges, math.inf)
    amperes = _filled([branch.rating_a for branch in branches], edges, math.inf)
    return kva / BASE_KVA, amperes * phases * to_kv / math.sqrt(3) / BASE_KVA


def _filled(values: Sequence[float | None], count: int, absent: float = math.nan) -> Floats:
    filled = np.full(count, absent, np.float64)
    filled[: len(values)] = [absent if value is None else value for value in values]
    return filled


def service_edges(graph: Graph, ends: Indices, base_kv: Floats, relievable: Mask) -> Mask:
    """Service transformers and secondaries, with none of the `relievable` nodes below them."""
    low = base_kv <= _SECONDARY_KV
    if low.all() or not low.any():
        return np.zeros(ends.shape[1], bool)
    tree = trace(graph, np.ones(ends.shape[1], bool), ~low)
    below = relievable.copy()
    # Power may go either way round a meshed secondary, so all of it counts as below each edge.
    piece = components(graph, low[ends[0]] & low[ends[1]])
    meshed = np.isin(piece, piece[ends[:, tree.chords]])
    below |= meshed & np.isin(piece, piece[relievable])
    for node in tree.order[low[tree.order]][::-1].tolist():
        below[tree.parent[node]] |= below[node]
    fed_through = tree.via[ends] == np.arange(ends.shape[1])
    far_ends = low[ends] & (fed_through | ~fed_through.any(axis=0)) & tree.live[ends]
    return np.asarray(far_ends.any(axis=0) & ~(far_ends & below[ends]).any(axis=0))
