"""The anytime planner: a situation in, ever better checked plans out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from gridmend.grid.checker import UnsafeError, check_plan
from gridmend.grid.model import Grid
from gridmend.planning.answer import as_plan
from gridmend.planning.bounds import reachable_worth, unavoidable_operations
from gridmend.planning.islands import island_stage, prepare, without_islands
from gridmend.planning.keeper import Checked, Keeper
from gridmend.planning.pickup import carried_worth, first_islands
from gridmend.planning.problem import Problem
from gridmend.planning.search.schedule import Goal, Patience, isolate, search
from gridmend.planning.search.walk import build_walk
from gridmend.planning.sequence import order_steps
from gridmend.planning.wang.method import add_islands
from gridmend.planning.zones import NoPlanError, Zones, reduce
from gridmend_contracts import Plan

_GRID_SHARE = 0.4  # Of the budget, where islands may follow.


@dataclass(frozen=True)
class _Limit:
    deadline: float
    max_work: int | None
    stop: Callable[[], bool]


def solve(grid: Grid, problem: Problem, max_work: int | None = None) -> Plan:
    """The best plan found. With `max_work` in place of the clock, it is always the same one."""
    *_, best = improve(grid, problem, max_work)
    return best


def improve(
    grid: Grid, problem: Problem, max_work: int | None = None, stop: Callable[[], bool] = bool
) -> Iterator[Plan]:
    """Checked plans, each at least as good as the last. Raises `NoPlanError` if there is none."""
    started = time.perf_counter()
    limit = _Limit(started + problem.budget_s, max_work, stop)

    def stamped(plan: Plan) -> Plan:
        return plan.model_copy(update={"solve_ms": (time.perf_counter() - started) * 1e3})

    for (steps, end), bound in _stages(grid, problem, limit):
        yield stamped(plan := as_plan(grid, steps, end, bound))
    if problem.method != "auto" and problem.target is None:
        found, method = add_islands(grid, problem, Checked(steps, end), limit.deadline)
        plan = as_plan(grid, found.steps, found.end, bound).model_copy(update={"method": method})
    yield stamped(plan)  # Again, with the time that it took to find nothing better.


def _stages(grid: Grid, problem: Problem, limit: _Limit) -> Iterator[tuple[Checked, float]]:
    situation = without_islands(grid, problem.situation)
    zones = reduce(grid, situation)
    goal = Goal(reachable_worth(grid, zones), unavoidable_operations(grid, situation, zones))
    if problem.target is not None:
        try:
            yield Checked(*order_steps(grid, problem.situation, problem.target)), goal.worth
        except UnsafeError as error:
            raise NoPlanError(str(error)) from None
        return
    bound, first_limit = goal.worth, limit
    if may_island := (problem.situation.operable & grid.starts).any():
        wider = reduce(grid, problem.situation)
        bound += carried_worth(grid, problem.situation, wider, wider.reachable & ~zones.reachable)
        spared_s = (1 - _GRID_SHARE) * problem.budget_s
        first_limit = replace(limit, deadline=limit.deadline - spared_s)
    for first in _search(grid, replace(problem, situation=situation), zones, goal, first_limit):
        yield first, bound
    if may_island and problem.method == "auto":
        yield from ((found, bound) for found in _add_islands(grid, problem, first, limit))


def _add_islands(grid: Grid, problem: Problem, first: Checked, limit: _Limit) -> Iterator[Checked]:
    stage = island_stage(grid, problem.situation, first.end.closed)
    if stage is None:
        return
    zones, live = reduce(grid, stage.situation), first.end.tree.live
    served = float(grid.worth[live].sum())
    carried = carried_worth(grid, stage.situation, zones, zones.reachable & ~live)
    hint = first_islands(grid, stage.situation, zones)
    second = Problem(stage.situation, problem.budget_s, hint=hint)
    # Each load that an island serves takes a close, so there are no operations to save.
    for found in _search(grid, second, zones, Goal(served + carried, len(hint)), limit):
        steps = (*first.steps, *prepare(grid, stage, found.end.tree.live), *found.steps)
        within_cap = problem.max_operations is None or len(steps) <= problem.max_operations
        if within_cap and grid.worth[found.end.tree.live].sum() > served:
            yield Checked(steps, check_plan(grid, problem.situation, steps))


def _search(
    grid: Grid, problem: Problem, zones: Zones, goal: Goal, limit: _Limit
) -> Iterator[Checked]:
    walk = build_walk(grid, problem.situation, zones, problem.max_operations)
    keeper = Keeper(grid, problem.situation, walk)
    patience = _patience(grid, zones, problem.budget_s)

    def spent() -> bool:
        if limit.max_work is not None:
            return bool(walk.tally[0]["work"] >= limit.max_work)
        return limit.stop() or time.perf_counter() + keeper.check_s() >= limit.deadline

    given = None
    while True:
        for _ in search(walk, goal, problem.hint, patience):
            if spent():
                break
            if limit.max_work is None and keeper.is_due() and keeper.check() and keeper.best:
                yield (given := keeper.best)
        keeper.check()
        # A state that no direct order reaches is now banned, so a new search finds the next best.
        if not keeper.refused or spent():
            break
    if keeper.best is None:
        isolate(walk)
        keeper.check()
    if keeper.best is None:
        raise NoPlanError("no safe order of steps was found that ends within limits")
    if keeper.best is not given:
        yield keeper.best


def _patience(grid: Grid, zones: Zones, budget_s: float) -> Patience:
    """Few choices are soon exhausted, and customers should not wait long for a saved operation."""
    nodes = int(zones.reachable.sum())
    zone_count = len(set(zones.of_node[zones.reachable].tolist()))
    loops = int(zones.usable.sum()) - zone_count + int(zones.roots.sum())
    choices = max(loops, 0) + int((zones.usable & grid.load_switches).sum()) + 1
    # Islands start from a packing that is hard to beat.
    rate = 2e6 if (zones.usable & grid.starts).any() else max(800 * choices**3 * nodes, 4e6)
    work = max(rate * budget_s, 3e5)
    return Patience(work, min(work, 1.5e6 + 3e6 * budget_s))
