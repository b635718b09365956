"""A second look at an island's loads, with what each really costs its most loaded source."""

import itertools
from collections.abc import Callable

import numpy as np

from gridmend.grid.checker import judge
from gridmend.grid.jit import Mask
from gridmend.grid.model import Grid
from gridmend.grid.situation import Situation
from gridmend.grid.topology import reach
from gridmend.planning.knapsack import packings
from gridmend.planning.zones import Zones

_CELLS = 40_000  # Fine enough to tell two loads apart by their losses.
_TRIES = 4
_ROUNDS = 3


def repack(
    grid: Grid, situation: Situation, zones: Zones, closed: Mask, spent: Callable[[], bool]
) -> Mask:
    """The state with loads of more worth where that holds. It takes a power flow for each load."""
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
    starts, worth = grid.starts & island[grid.ends[1]], zones.worth[grid.ends[1, edges]]
    chosen = closed[edges]

    def with_loads(loads: Mask) -> Mask:
        state = closed.copy()
        state[edges] = loads
        return state

    def loading(loads: Mask) -> float:
        flow = judge(grid, situation, with_loads(loads)).flow
        return float(flow.loading[starts].max()) if flow else 2.0

    about, to_beat = chosen, worth[chosen].sum() * (1 + 1e-12)
    for _ in range(_ROUNDS):
        present, cost = loading(about), np.zeros(len(edges))
        for at in range(len(edges)):
            if spent():
                return closed
            cost[at] = abs(loading(about ^ (np.arange(len(edges)) == at)) - present)
        room = (cost[about].sum() + 1 - present) * 1.002
        ranked = itertools.islice(packings(worth, cost, room, _CELLS), _TRIES)
        better = [loads for loads in ranked if worth[loads].sum() > to_beat]
        for loads in better:
            verdict = judge(grid, situation, with_loads(loads))
            if not verdict.defects and not verdict.excess.any():
                return verdict.closed
        if not better or (better[-1] == about).all():
            break
        about = better[-1]  # Losses depend on the other loads, so they are measured again there.
    return closed
