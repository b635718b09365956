"""The default method: restores what the substations can serve, then forms islands in the rest.

"The grid" here means supply from substations, as opposed to supply from islands.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gridmend.checks.checker import Operation, UnsafeError, check_plan, judge
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import reach
from gridmend.planning.best_plan import Checked
from gridmend.planning.bounds import reachable_weighted_load, unavoidable_operations
from gridmend.planning.islands import stages
from gridmend.planning.islands.black_start import at_once, own_zone_island, unable_to_start
from gridmend.planning.islands.pickup import Packing, carried_weighted_load, first_islands
from gridmend.planning.islands.repacking import repack
from gridmend.planning.normal_loops import loop_variants
from gridmend.planning.objectives import served_weighted_load
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.range_screen import at_heaviest
from gridmend.planning.reconfigure import reconfigure
from gridmend.planning.search.schedule import Goal
from gridmend.planning.searching import run_search
from gridmend.planning.sequence import order_steps
from gridmend.planning.target import to_target
from gridmend.planning.zones import NoPlanError, Zones, reduce
from gridmend_contracts import Plan

_GRID_SHARE = 0.4  # The share of the time budget for the grid, if islands may follow.
_SEARCH_SHARE = 0.95  # The share of the remaining time for the search for islands.
# Work without improvement, per second of the budget, that ends a search whose islands already carry
# about all that they can.
_BRIEF_WORK = 3e5


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields the default method's plans, each better than the one before."""
    for found, bound in _stages(grid, problem, limit):
        yield as_plan(grid, *found, bound, problem.objective)


def _stages(grid: Grid, problem: Problem, limit: Limit) -> Iterator[tuple[Checked, float]]:
    """Yields each better checked plan, with an upper bound on the weighted load."""
    situation = problem.situation
    if problem.target is not None:
        zones = reduce(grid, stages.grid_alone(grid, situation))
        try:
            found = to_target(grid, situation, problem.target, problem.accepts_target)
        except UnsafeError as error:
            raise NoPlanError(str(error)) from None
        yield found, reachable_weighted_load(grid, zones)
    elif (situation.closed & grid.starts).any():
        yield from _with_running_islands(grid, problem, limit)
    else:
        for first, bound in grid_stage(grid, problem, limit):
            yield first, bound
        yield from ((found, bound) for found in _add_islands(grid, problem, first, limit))


def grid_stage(grid: Grid, problem: Problem, limit: Limit) -> Iterator[tuple[Checked, float]]:
    """Yields plans that start no island, each with a bound that counts possible islands."""
    situation = stages.grid_alone(grid, problem.situation)
    zones = reduce(grid, situation)
    bound = _bound(grid, problem, zones)
    if (problem.situation.operable & grid.starts).any():
        limit = _within_share(problem, limit, _GRID_SHARE)
    for found in _restore(grid, replace(problem, situation=situation), zones, limit):
        yield found, bound


def _restore(grid: Grid, problem: Problem, zones: Zones, limit: Limit) -> Iterator[Checked]:
    """Yields ever better plans for the grid, trying each way of treating its normal loops."""
    operations = unavoidable_operations(grid, problem.situation, zones)
    goal = Goal(reachable_weighted_load(grid, zones), operations)
    variants = [*loop_variants(grid, problem.situation)]
    served = None
    for left, variant in zip(range(len(variants), 0, -1), variants, strict=True):
        own_zones = zones if variant is problem.situation else reduce(grid, variant)
        try:
            for found in reconfigure(grid, problem, own_zones, goal, limit.part(1 / min(left, 2))):
                yield found
                served = served_weighted_load(grid, found.end)
        except NoPlanError:
            if left == 1:
                raise
            continue
        if served is None:
            continue
        if problem.objective != "restore" or math.isclose(served, goal.weighted_load):
            return
        problem = replace(problem, to_beat=served)


def _bound(grid: Grid, problem: Problem, zones: Zones) -> float:
    """Returns an upper bound on the weighted load that the grid and islands can serve together."""
    situation, bound = problem.situation, reachable_weighted_load(grid, zones)
    if ((situation.operable | situation.closed) & grid.starts).any():
        wider = reduce(grid, situation)
        bound += carried_weighted_load(grid, situation, wider, wider.reachable & ~zones.reachable)
    return bound


def _within_share(problem: Problem, limit: Limit, share: float) -> Limit:
    """Returns the limit for a stage that must end within the first `share` of the time budget."""
    return replace(limit, deadline=limit.deadline - (1 - share) * problem.budget_s)


def _with_running_islands(
    grid: Grid, problem: Problem, limit: Limit
) -> Iterator[tuple[Checked, float]]:
    """Yields plans and bounds for a situation in which some islands are already running.

    The grid takes over islands if that serves no less load. Otherwise the plan leaves them running,
    and restores the load around them.
    """
    situation = problem.situation
    running = situation.closed & grid.starts

    def grid_plan(kept: Mask, share: float) -> Checked:
        """Returns the best plan for the grid that leaves the islands of the starts `kept` alone."""
        beside = replace(problem, situation=stages.grid_beside(grid, situation, kept))
        zones = reduce(grid, beside.situation)
        *_, best = _restore(grid, beside, zones, _within_share(problem, limit, share))
        return best

    steps, end = grid_plan(running, _GRID_SHARE / 2)
    first = Checked(steps, judge(grid, situation, end.closed | running))
    zones = reduce(grid, stages.grid_alone(grid, situation))
    if zones.reachable[grid.ends[1, running & situation.operable]].any():
        end = grid_plan(running & ~situation.operable, _GRID_SHARE).end
        target = end.closed | stages.untouched(grid, situation, end.tree.live)
        live = reach(grid.graph, target, grid.sources & ~situation.forbidden)
        served = grid.weighted_load[live].sum()
        if served >= grid.weighted_load[first.end.tree.live].sum():
            with contextlib.suppress(UnsafeError):
                taken = Checked(*order_steps(grid, situation, target))
                first = taken if problem.within_cap(taken.steps) else first
    bound, given = _bound(grid, problem, zones), False
    # If an island is overloaded, the next stage sheds its load.
    with contextlib.suppress(UnsafeError):
        yield Checked(first.steps, check_plan(grid, situation, first.steps)), bound
        given = True
    for found in _add_islands(grid, problem, first, limit, must=not given):
        yield found, bound
        given = True
    if not given:
        raise NoPlanError("no safe order of steps was found that brings the islands within limits")


def _add_islands(
    grid: Grid, problem: Problem, first: Checked, limit: Limit, must: bool = False
) -> Iterator[Checked]:
    """Yields plans that continue from `first` and serve more load by means of islands.

    With `must`, `first` is not acceptable itself, so any plan within limits is yielded, even one
    that serves less.
    """
    best = None if must else first
    for best in _search_islands(grid, problem, first, limit.part(_SEARCH_SHARE), must):
        yield best
    if best:
        yield from _add_lone_islands(grid, problem, best, limit)


def _add_lone_islands(
    grid: Grid, problem: Problem, best: Checked, limit: Limit
) -> Iterator[Checked]:
    """Yields plans that give each unused grid-forming source a small island in its own zone.

    This is a fallback. The search favours large islands, and where lines are weak there may be no
    safe order of steps that builds one.
    """
    situation = problem.situation
    for start in (grid.starts & situation.operable).nonzero()[0].tolist():
        bus = grid.ends[1, start]
        if best.end.tree.live[bus] or situation.forbidden[bus] or limit.is_past():
            continue
        with contextlib.suppress(UnsafeError):
            steps = (*best.steps, *own_zone_island(grid, situation, best.end, start, limit.is_past))
            closed = best.end.closed.copy()
            for step in steps[len(best.steps) :]:
                closed[step.edge] = step.close
            live = reach(grid.graph, closed, grid.sources & ~situation.forbidden)
            if grid.weighted_load[live & ~best.end.tree.live].any() and problem.within_cap(steps):
                best = Checked(steps, check_plan(grid, situation, steps))
                yield best


def _search_islands(
    grid: Grid, problem: Problem, first: Checked, limit: Limit, must: bool
) -> Iterator[Checked]:
    """Yields better plans with islands: first from a knapsack, and then from annealing."""
    stage = stages.island_stage(grid, problem.situation, first.end.closed)
    if stage is None:
        return
    zones = reduce(grid, stage.situation)
    fed = stages.fed_by_grid(grid, stage.situation, first.end.closed)
    carried = carried_weighted_load(grid, stage.situation, zones, zones.reachable & ~fed)
    served = -1.0 if must else float(grid.weighted_load[first.end.tree.live].sum())
    goal = Goal(float(grid.weighted_load[fed].sum()) + carried, 0)
    second = Problem(stage.situation, problem.budget_s)

    def joined(steps: Sequence[Operation], live: Mask) -> Checked | None:
        """Checks the whole plan, `first` and then `steps`. Returns None if it is no gain or too
        long.
        """
        steps = (*first.steps, *stages.prepare(grid, stage, live), *steps)
        if grid.weighted_load[live].sum() <= served or not problem.within_cap(steps):
            return None
        return Checked(steps, check_plan(grid, problem.situation, steps))

    if not (first.end.closed & grid.starts).any():
        heaviest = at_heaviest(grid, stage.situation, zones.reachable & ~fed)
        packing = first_islands(*heaviest, zones)
        for closed in _packed(*heaviest, zones, packing, limit):
            live = reach(grid.graph, closed, zones.roots)
            with contextlib.suppress(UnsafeError):
                if packed := joined(at_once(grid, stage.situation, closed), live):
                    yield packed
                    served = float(grid.weighted_load[live].sum())
                    if packing.settled:
                        limit = replace(limit, patience=_BRIEF_WORK * problem.budget_s)
        # Each load that a new island serves needs one close, so the search need not try to save
        # operations.
        second, goal = replace(second, hint=closed), Goal(goal.weighted_load, len(grid.starts))
    second = replace(second, to_beat=None if must else served)
    idle = served <= grid.weighted_load[fed].sum() and not (first.end.closed & grid.starts).any()
    for steps, end in run_search(grid, second, zones, goal, limit):
        if better := joined(steps, end.tree.live):
            yield better
            idle = False
    # The search evaluates only final states, so it may have chosen references that cannot black
    # start. Try again without those.
    if idle and (stalls := unable_to_start(grid, stage.situation)).any():
        able = replace(problem.situation, operable=problem.situation.operable & ~stalls)
        yield from _search_islands(grid, replace(problem, situation=able), first, limit, must)


def _packed(
    grid: Grid, situation: Situation, zones: Zones, packing: Packing, limit: Limit
) -> Iterator[Mask]:
    """Yields the knapsack's state, and then a refined one if there may be room for more load."""
    yield packing.closed
    if not packing.settled:
        yield repack(grid, situation, zones, packing.closed, limit.part(0.5).is_past)
