"""Splits a problem with islands into two stages: supply from the grid, and then islands.

The grid goes first, because an island is only for load that no substation can serve. A start is the
virtual edge that is closed while a generator forms an island.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Operation
from gridmend.checks.radiality import barred_chords
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import components, reach, trace


class Stage(NamedTuple):
    """The problem that is left for islands, once the grid's stage is planned."""

    situation: Situation
    preparation: Mask  # Closed switches of dead loads, which `situation` shows as already open.


def grid_alone(grid: Grid, situation: Situation) -> Situation:
    """Returns the situation for the grid's stage, in which no generator forms an island."""
    if grid.pool is None:
        return situation
    closed, operable = situation.closed & ~grid.starts, situation.operable & ~grid.starts
    return replace(situation, closed=closed, operable=operable)


def grid_beside(grid: Grid, situation: Situation, kept: Mask) -> Situation:
    """Returns the situation for the grid's stage, leaving the islands of the starts `kept` alone.

    No switch inside those islands or on their borders may be operated.
    """
    alone = grid_alone(grid, situation)
    inside = islands_of(grid, situation.closed, kept)
    return replace(alone, operable=alone.operable & ~inside[grid.ends].any(axis=0))


def untouched(grid: Grid, situation: Situation, taken: Mask) -> Mask:
    """Marks the starts of the running islands that contain none of the nodes in `taken`."""
    piece = components(grid.graph, situation.closed & ~grid.starts)
    return situation.closed & grid.starts & ~np.isin(piece[grid.ends[1]], piece[taken])


def fed_by_grid(grid: Grid, situation: Situation, closed: Mask) -> Mask:
    """Marks the nodes that substations feed in the state `closed`."""
    return reach(grid.graph, closed & ~grid.starts, grid.sources & ~situation.forbidden)


def island_stage(grid: Grid, situation: Situation, closed: Mask) -> Stage | None:
    """Returns the islands' stage that follows the state `closed`.

    Returns None if no grid-forming generator is running or able to start.
    """
    if grid.pool is None:
        return None
    fed = fed_by_grid(grid, situation, closed)
    near, far = grid.ends
    # All that the grid feeds stays as it is, and is not joined to an island.
    operable = situation.operable & ~fed[far] & (grid.starts | ~fed[near])
    if not ((operable | closed) & grid.starts & ~situation.forbidden[far]).any():
        return None
    running = islands_of(grid, closed, closed & grid.starts)
    preparation = closed & operable & grid.load_switches & ~running[near]
    closed = closed & ~preparation
    # The search for islands is radial, so hide the loops that the grid's stage added.
    if situation.meshed:
        closed[barred_chords(grid, trace(grid.graph, closed & fed[far], grid.sources & fed))] = (
            False
        )
        situation = replace(situation, meshed=False)
    operable &= closed | ~_too_large(grid, situation, operable | closed)
    return Stage(replace(situation, closed=closed, operable=operable), preparation)


def prepare(grid: Grid, stage: Stage, live: Mask) -> list[Operation]:
    """Returns the steps that open the loads of each new island, so that it starts unloaded."""
    edges = (stage.preparation & live[grid.ends[0]]).nonzero()[0]
    return [Operation(k, False) for k in edges.tolist()]


def islands_of(grid: Grid, closed: Mask, starts: Mask) -> Mask:
    """Marks the nodes of the islands that these starts form."""
    buses = np.zeros(len(grid.node_names), bool)
    buses[grid.ends[1, starts]] = True
    return reach(grid.graph, closed & ~grid.starts, buses)


def _too_large(grid: Grid, situation: Situation, usable: Mask) -> Mask:
    """Marks the switches of loads too large for all the sources in reach to take in one step."""
    assert grid.pool is not None
    piece = components(grid.graph, usable & ~grid.starts)
    step_pu = np.where(grid.pool.firm_pu > 0, grid.pool.step_pu, 0)
    most_pu = np.bincount(piece[grid.demand_node[grid.pool.demand]], step_pu, len(piece))
    near, far = grid.ends
    return np.asarray(grid.load_switches & (situation.power_pu.real[far] > most_pu[piece[near]]))
