"""The second stage of a plan: islands, in what the grid has left dark."""

from dataclasses import replace
from typing import NamedTuple

from gridmend.grid.checker import Operation
from gridmend.grid.jit import Mask
from gridmend.grid.model import Grid
from gridmend.grid.situation import Situation
from gridmend.grid.topology import reach


class Stage(NamedTuple):
    situation: Situation
    preparation: Mask  # Switches of dark loads, which the situation already has open.


def without_islands(grid: Grid, situation: Situation) -> Situation:
    """The grid goes first: an island is for load that no substation can serve."""
    return replace(situation, operable=situation.operable & ~grid.starts)


def island_stage(grid: Grid, situation: Situation, closed: Mask) -> Stage | None:
    """What is left to plan from the state `closed`, if any generator there can start."""
    live = reach(grid.graph, closed, grid.sources & ~situation.forbidden)
    near, far = grid.ends
    # All that the grid feeds stays as it is, and stays apart.
    operable = situation.operable & ~live[far] & (grid.starts | ~live[near])
    if not (operable & grid.starts & ~situation.forbidden[far]).any():
        return None
    preparation = closed & operable & grid.load_switches
    return Stage(replace(situation, closed=closed & ~preparation, operable=operable), preparation)


def prepare(grid: Grid, stage: Stage, live: Mask) -> list[Operation]:
    """Opens the loads of each area that becomes an island, so that it starts unloaded."""
    edges = (stage.preparation & live[grid.ends[0]]).nonzero()[0]
    return [Operation(k, False) for k in edges.tolist()]
