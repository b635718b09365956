"""How a problem with islands splits into two stages: the grid's, then that of the islands."""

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
    situation: Situation
    preparation: Mask  # Switches of dark loads, which the situation already has open.


def grid_alone(grid: Grid, situation: Situation) -> Situation:
    """The grid goes first: an island is for load that no substation can serve."""
    if grid.pool is None:
        return situation
    closed, operable = situation.closed & ~grid.starts, situation.operable & ~grid.starts
    return replace(situation, closed=closed, operable=operable)


def grid_beside(grid: Grid, situation: Situation, kept: Mask) -> Situation:
    """As `grid_alone`, but nothing is switched in or next to the islands of these starts."""
    alone = grid_alone(grid, situation)
    inside = islands_of(grid, situation.closed, kept)
    return replace(alone, operable=alone.operable & ~inside[grid.ends].any(axis=0))


def untouched(grid: Grid, situation: Situation, taken: Mask) -> Mask:
    """The starts of the running islands that have none of these nodes."""
    piece = components(grid.graph, situation.closed & ~grid.starts)
    return situation.closed & grid.starts & ~np.isin(piece[grid.ends[1]], piece[taken])


def fed_by_grid(grid: Grid, situation: Situation, closed: Mask) -> Mask:
    return reach(grid.graph, closed & ~grid.starts, grid.sources & ~situation.forbidden)


def island_stage(grid: Grid, situation: Situation, closed: Mask) -> Stage | None:
    """What is left to plan from the state `closed`, if any generator there runs or can start."""
    if grid.pool is None:
        return None
    fed = fed_by_grid(grid, situation, closed)
    near, far = grid.ends
    # All that the grid feeds stays as it is, and stays apart.
    operable = situation.operable & ~fed[far] & (grid.starts | ~fed[near])
    if not ((operable | closed) & grid.starts & ~situation.forbidden[far]).any():
        return None
    running = islands_of(grid, closed, closed & grid.starts)
    preparation = closed & operable & grid.load_switches & ~running[near]
    closed = closed & ~preparation
    if situation.meshed:  # The search for islands is radial, so it is not shown the loops added.
        closed[barred_chords(grid, trace(grid.graph, closed & fed[far], grid.sources & fed))] = (
            False
        )
        situation = replace(situation, meshed=False)
    operable &= closed | ~_too_large(grid, situation, operable | closed)
    return Stage(replace(situation, closed=closed, operable=operable), preparation)


def prepare(grid: Grid, stage: Stage, live: Mask) -> list[Operation]:
    """Opens the loads of each area that becomes an island, so that it starts unloaded."""
    edges = (stage.preparation & live[grid.ends[0]]).nonzero()[0]
    return [Operation(k, False) for k in edges.tolist()]


def islands_of(grid: Grid, closed: Mask, starts: Mask) -> Mask:
    """The nodes of the islands that these starts form."""
    buses = np.zeros(len(grid.node_names), bool)
    buses[grid.ends[1, starts]] = True
    return reach(grid.graph, closed & ~grid.starts, buses)


def _too_large(grid: Grid, situation: Situation, usable: Mask) -> Mask:
    """Switches of loads that all the sources within reach together cannot take in one step."""
    assert grid.pool is not None
    piece = components(grid.graph, usable & ~grid.starts)
    step_pu = np.where(grid.pool.firm_pu > 0, grid.pool.step_pu, 0)
    most_pu = np.bincount(piece[grid.demand_node[grid.pool.demand]], step_pu, len(piece))
    near, far = grid.ends
    return np.asarray(grid.load_switches & (situation.power_pu.real[far] > most_pu[piece[near]]))
