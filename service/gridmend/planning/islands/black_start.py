"""Black-start sequences: the orders of steps that energise islands.

An island's reference is the grid-forming source that starts it, and sets its voltage and frequency.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from gridmend.checks.checker import Operation, UnsafeError, Verdict, check_step, judge
from gridmend.network.jit import Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import path_up, reach, trace


def at_once(grid: Grid, situation: Situation, target: Mask) -> list[Operation]:
    """Returns steps that energise each island's whole network at once.

    The island's line switches are set while it is dead. Its reference then starts, and its loads
    are picked up by priority.
    """
    closes = target & ~situation.closed
    ties = (closes & ~grid.load_switches & ~grid.starts).nonzero()[0]
    closing = (ties, (closes & grid.starts).nonzero()[0], _by_priority(grid, closes))
    return _steps(situation.closed & ~target, np.concatenate(closing))


def in_sections(grid: Grid, situation: Situation, target: Mask) -> list[Operation]:
    """Returns steps that energise each island section by section.

    This is for a reference that cannot energise the whole island alone. It first energises the
    paths to the other sources, so that they help with the remaining sections and the loads.
    """
    assert grid.pool is not None
    roots = np.zeros(len(grid.node_names), bool)
    roots[grid.ends[0, grid.starts & target & ~situation.closed]] = True
    tree = trace(grid.graph, target, roots)
    backbone = np.zeros(len(target), bool)
    for node in grid.demand_node[grid.pool.demand[grid.pool.firm_pu > 0]].tolist():
        backbone[path_up(tree, node)] = True
    first = reach(grid.graph, backbone | situation.fixed, roots)
    cut = target & situation.operable & first[grid.ends].any(axis=0) & ~grid.load_switches
    closes = (target & ~situation.closed) | cut
    outwards = tree.via[tree.order[tree.via[tree.order] >= 0]]
    elsewhere = closes & ~cut & ~grid.load_switches
    closing = (
        elsewhere.nonzero()[0],
        outwards[(cut & backbone)[outwards]],
        outwards[(cut & ~backbone)[outwards]],
        _by_priority(grid, closes),
    )
    return _steps(situation.closed & (cut | ~target), np.concatenate(closing))


def unable_to_start(grid: Grid, situation: Situation) -> Mask:
    """Marks the start edges of sources that cannot energise even their own zone.

    A large capacitor in the zone is one cause.
    """
    stalls = np.zeros(len(grid.starts), bool)
    bare = judge(grid, situation, situation.fixed)
    for k in (grid.starts & situation.operable).nonzero()[0].tolist():
        try:
            check_step(grid, situation, bare, Operation(k, True))
        except UnsafeError:
            stalls[k] = True
    return stalls


def own_zone_island(
    grid: Grid, situation: Situation, before: Verdict, start: int, spent: Callable[[], bool]
) -> Iterator[Operation]:
    """Yields steps that make a small island of one source's own zone.

    The steps disconnect the zone, start the source, and pick up those adjacent loads that it can
    carry. Raises `UnsafeError` if the source cannot start.
    """
    zone = reach(
        grid.graph, situation.fixed, np.arange(len(grid.node_names)) == grid.ends[1, start]
    )
    around = situation.operable & zone[grid.ends].any(axis=0)
    for step in _steps(around & before.closed, np.array([start])):
        before = check_step(grid, situation, before, step)
        yield step
    for k in _by_priority(grid, around & (grid.weighted_load[grid.ends[1]] > 0)).tolist():
        if spent():
            return
        with contextlib.suppress(UnsafeError):
            before = check_step(grid, situation, before, step := Operation(k, True))
            yield step


def _by_priority(grid: Grid, closes: Mask) -> Indices:
    """Returns the load switches among `closes`, the highest priority first.

    Within one priority the largest load goes first, while the sources have the most spare capacity.
    """
    loads = (closes & grid.load_switches).nonzero()[0]
    at = grid.ends[1, loads]
    counted = grid.weighted_load[at] / (1 if grid.counts_loads else grid.load_kw[at].clip(1e-9))
    return loads[np.lexsort((-grid.load_kw[at], -counted))]


def _steps(opening: Mask, closing: Indices) -> list[Operation]:
    return [
        *(Operation(k, False) for k in opening.nonzero()[0].tolist()),
        *(Operation(k, True) for k in closing.tolist()),
    ]
