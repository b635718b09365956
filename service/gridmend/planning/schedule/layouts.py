"""Chooses the network that each period may use, with the restoration planner.

A layout holds from one repair to the next. The planner first restores what the substations can
serve at the heaviest load, and then grows the largest islands in the rest.

The energy problem sees a layout as blocks and links. A block is live or dead as a whole. A link is
a switch between two blocks, which is closed while both are live. Zones that have no unswitched load
are merged into one block, because nothing is saved by leaving one of them dead.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridmend.checks.radiality import missing_phases
from gridmend.network.jit import Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, locate, spread, with_demands
from gridmend.network.topology import components, reach, trace
from gridmend.planning.default import grid_stage
from gridmend.planning.islands import stages
from gridmend.planning.islands.pickup import first_islands
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.schedule.horizon import Horizon, period_at
from gridmend.planning.schedule.problem import ScheduleProblem
from gridmend.planning.zones import reduce

_SEARCH_WORK = 200_000  # The planner's work for each layout, when the clock is not used.


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks and links of some periods. An index of -1 means out of any source's reach."""

    situation: Situation
    closed: Mask  # The state with every block live and every load on, but no island started.
    held: bool  # Whether the network's switches and references stay as they are.
    block: Indices  # For each node.
    substation: Mask  # For each block: whether it has a grid source.
    on_grid: Mask  # For each block: whether links lead to a grid source.
    island: Indices  # For each block, and then for -1: a label for all that links could join.
    links: Indices  # Their edges.
    link_ends: Indices  # Their two blocks.
    group_block: Indices
    group_edge: Indices  # A group's own switch, or -1 if it is on whenever its block is live.
    unit_block: Indices  # For each unit in an island. A unit on the grid is not scheduled.
    on_grid_units: Mask
    forms: Mask  # The units that may be a reference.


def read_layouts(
    grid: Grid, problem: ScheduleProblem, horizon: Horizon, limit: Limit
) -> tuple[list[Layout], list[Layout]]:
    """Returns each period's layout, and a relaxed one that has every usable switch for a bound."""
    repairs = {name: period_at(problem, at) for name, at in problem.forecast.repairs.items()}
    firsts = sorted(t for t in {0, problem.held_periods, *repairs.values()} if t < horizon.periods)
    chosen: list[Layout] = []
    relaxed: list[Layout] = []
    closed, units = problem.situation.closed, horizon.units
    for left, (first, end) in enumerate(zip(firsts, [*firsts[1:], horizon.periods], strict=True)):
        held = first < problem.held_periods
        repaired = [name for name, period in repairs.items() if period <= first and not held]
        situation = _after_repairs(grid, problem, repaired)
        if held:
            situation = replace(situation, operable=situation.operable & grid.load_switches)
            closed = situation.closed
        else:
            operable = situation.operable & ~grid.starts
            if grid.pool is not None:
                operable[grid.pool.edge[units.forming & (units.back <= first)]] = True
            situation = replace(
                situation, operable=operable, closed=situation.closed & ~grid.starts
            )
            share = limit.part(1 / (len(firsts) - left))
            start = replace(situation, closed=closed)
            closed = _planned(grid, start, horizon, slice(first, end), share)
        zones = reduce(grid, situation)
        closed = closed | (grid.load_switches & zones.usable)
        layout = _layout(grid, situation, horizon, closed, first, held)
        widest = _layout(grid, situation, horizon, zones.conducting, first, held)
        chosen += [layout] * (end - first)
        relaxed += [replace(widest, forms=units.forming)] * (end - first)
    return chosen, relaxed


def _after_repairs(grid: Grid, problem: ScheduleProblem, repaired: list[str]) -> Situation:
    """Returns the situation once these elements are back in service."""
    situation = replace(problem.situation.nominal, meshed=False, kept_live=None)
    back = locate(grid, repaired)
    out = locate(grid, {*problem.faults, *problem.forecast.repairs} - {*repaired})
    freed = spread(grid, situation.fixed, *back) & ~spread(grid, situation.fixed, *out)
    faulted = situation.faulted & ~(back[1] & ~out[1])
    return replace(situation, forbidden=situation.forbidden & ~freed, faulted=faulted)


def _planned(
    grid: Grid, situation: Situation, horizon: Horizon, periods: slice, limit: Limit
) -> Mask:
    """Returns a radial state that reaches all that the grid and the islands might serve."""
    kva = horizon.kva[periods]
    heaviest = kva[kva.real.argmax(axis=0), np.arange(kva.shape[1])]
    alone = stages.grid_alone(grid, with_demands(grid, situation, heaviest))
    zones = reduce(grid, alone)
    closed = alone.closed & (zones.usable | alone.fixed | ~_at_fault(grid, alone))
    if zones.usable.any():
        # Islands that are running are taken as dead here, so that the grid can take them over.
        limit = replace(limit, max_work=limit.max_work and _SEARCH_WORK)
        *_, (best, _) = grid_stage(grid, Problem(alone, 1.0), limit)
        closed = best.end.closed
    bare = with_demands(grid, situation, np.zeros_like(heaviest))
    if stage := stages.island_stage(grid, replace(bare, closed=closed), closed):
        closed = first_islands(grid, stage.situation, reduce(grid, stage.situation)).closed
    return _extended(grid, situation, closed)


def _at_fault(grid: Grid, situation: Situation) -> Mask:
    """Marks the edges that isolate the faults."""
    return np.asarray(situation.faulted | (situation.forbidden[grid.ends].sum(axis=0) == 1))


def _extended(grid: Grid, situation: Situation, closed: Mask) -> Mask:
    """Joins the zones that are still dark to the grid, which may carry them at a lighter load."""
    zones = reduce(grid, stages.grid_alone(grid, situation))
    roots, closed = grid.sources & ~situation.forbidden, closed.copy()
    dark = ~reach(grid.graph, closed, roots)
    spare = zones.usable & ~grid.load_switches
    closed[spare & dark[grid.ends].all(axis=0)] = False
    grown = True
    while grown:
        fed, dark = stages.fed_by_grid(grid, situation, closed), ~reach(grid.graph, closed, roots)
        edges = spare & fed[grid.ends].any(axis=0) & dark[grid.ends].any(axis=0)
        if grown := bool(edges.any()):
            k = int((edges * (1 + grid.normally_closed)).argmax())
            spare[k], closed[k] = False, True
            closed[k] = not missing_phases(grid, trace(grid.graph, closed, roots))
    return closed


def _layout(
    grid: Grid, situation: Situation, horizon: Horizon, closed: Mask, first: int, held: bool
) -> Layout:
    groups, units = horizon.groups, horizon.units
    roots = grid.sources & ~situation.forbidden
    reached = reach(grid.graph, closed, roots)
    roots[grid.ends[0, grid.starts]] = False
    started, closed = closed & grid.starts, closed & ~grid.starts
    switches = closed & situation.operable & reached[grid.ends[0]]
    own = np.full(len(reached), -1)
    own[grid.ends[1, switches & grid.load_switches]] = (switches & grid.load_switches).nonzero()[0]
    zone = components(grid.graph, closed & ~switches)
    loaded = np.isin(zone, zone[groups.node[own[groups.node] < 0]])
    fed = reach(grid.graph, closed, roots)
    links = switches & ~grid.load_switches & (loaded | fed)[grid.ends].any(axis=0)
    piece = components(grid.graph, closed & ~links)
    labels = np.unique(piece[reached & ~np.isin(np.arange(len(piece)), grid.ends[0, grid.starts])])
    block = np.where(np.isin(piece, labels), np.searchsorted(labels, piece), -1)
    phases = np.zeros(len(labels) + 1, np.int64)
    np.maximum.at(phases, block[: grid.bus_count], [len(bus.phases) for bus in grid.network.buses])
    forms = units.forming & (units.phases >= phases[block[units.node]])
    if held and grid.pool is not None:
        forms = (grid.pool.edge >= 0) & started[grid.pool.edge]
    return Layout(
        situation=situation,
        closed=closed,
        held=held,
        block=block,
        substation=np.isin(labels, piece[roots]),
        on_grid=fed[labels],
        island=np.append(components(grid.graph, closed)[labels], -1),
        links=links.nonzero()[0],
        link_ends=block[grid.ends[:, links]],
        group_block=block[groups.node],
        group_edge=own[groups.node],
        unit_block=np.where(fed[units.node] | (units.back > first), -1, block[units.node]),
        on_grid_units=fed[units.node] & (units.back <= first),
        forms=forms,
    )
