"""Refines the choice of an island's loads, with costs measured by the AC power flow.

A load's cost is how much it adds to the loading of the island's most loaded source. Unlike its kW,
that includes the losses that it causes.
"""

import itertools
from collections.abc import Callable

import numpy as np

from gridmend.checks.checker import judge
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import reach
from gridmend.planning.islands.knapsack import packings
from gridmend.planning.zones import Zones

_CELLS = 40_000  # The knapsack's resolution, fine enough to tell two loads apart by their losses.
_TRIES = 8
_TRADES = 150
_NEAR = 0.004  # The share of the sources' power that another choice of loads may save in losses.


def repack(
    grid: Grid, situation: Situation, zones: Zones, closed: Mask, spent: Callable[[], bool]
) -> Mask:
    """Returns the state with more weighted load in each island, where a safe choice is found.

    This takes at least one power flow for each switched load. It stops early once `spent` returns
    true.
    """
    for start in (closed & grid.starts).nonzero()[0].tolist():
        island = reach(grid.graph, closed, np.arange(len(zones.roots)) == grid.ends[0, start])
        closed = _repack_island(grid, situation, zones, closed, island, spent)
    return closed


def _repack_island(
    grid: Grid,
    situation: Situation,
    zones: Zones,
    closed: Mask,
    island: Mask,
    spent: Callable[[], bool],
) -> Mask:
    edges = (grid.load_switches & zones.usable & island[grid.ends[0]]).nonzero()[0]
    starts = grid.starts & island[grid.ends[1]]
    weighted_load = zones.weighted_load[grid.ends[1, edges]]
    chosen = closed[edges]

    def with_loads(loads: Mask) -> Mask:
        state = closed.copy()
        state[edges] = loads
        return state

    def loading(loads: Mask) -> float:
        flow = judge(grid, situation, with_loads(loads)).flow
        return float(flow.loading[starts].max()) if flow else 2.0

    def costs(loads: Mask) -> Floats:
        """Returns how much toggling each load changes the loading of the most loaded source."""
        present, others = loading(loads), loads ^ np.eye(len(edges), dtype=bool)
        return np.array([1.0 if spent() else abs(loading(other) - present) for other in others])

    cost = costs(chosen)
    room = (cost[chosen].sum() + 1 - loading(chosen)) * (1 + _NEAR)
    for loads in itertools.islice(packings(weighted_load, cost, room, _CELLS), _TRIES):
        if spent() or weighted_load[loads].sum() <= weighted_load[chosen].sum() * (1 + 1e-12):
            break
        if 1 < loading(loads) < 1 + _NEAR:
            loads = _swapped(loads, weighted_load, costs(loads), loading, spent)
        verdict = judge(grid, situation, with_loads(loads))
        if not verdict.defects and not verdict.excess.any():
            return verdict.closed
    return closed


def _swapped(
    loads: Mask,
    weighted_load: Floats,
    cost: Floats,
    loading: Callable[[Mask], float],
    spent: Callable[[], bool],
) -> Mask:
    """Swaps served loads for unserved ones of equal weighted load, to remove a small overload.

    Each swap shifts the balance between phases, and is kept if it lowers the sources' loading.
    """
    pairs = np.argwhere(loads[:, None] & ~loads & (weighted_load[:, None] == weighted_load))
    pairs = pairs[np.argsort(cost[pairs[:, 1]] - cost[pairs[:, 0]], kind="stable")]
    least = loading(loads)
    for off, on in pairs[:_TRADES].tolist():
        if least <= 1 or spent():
            break
        if loads[off] and not loads[on]:
            other = loads.copy()
            other[[off, on]] = False, True
            if (found := loading(other)) < least:
                loads, least = other, found
    return loads
