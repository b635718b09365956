"""Runs one search within its time limit, and has its best states checked along the way."""

import time
from collections.abc import Callable, Iterator

from gridmend.network.model import Grid
from gridmend.planning.best_plan import BestPlanKeeper, Checked
from gridmend.planning.pickup_ratings import rated_for_pickups
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.range_screen import range_screen_for
from gridmend.planning.search.schedule import Goal, Patience, isolate, search
from gridmend.planning.search.walk import MAX_CASES, Walk, build_walk
from gridmend.planning.zones import NoPlanError, Zones

_WARM_PATIENCE = 1e5  # The work without improvement that ends a search whose hint is already good.


def run_search(
    grid: Grid, problem: Problem, zones: Zones, goal: Goal, limit: Limit
) -> Iterator[Checked]:
    """Runs the radial restoration search, and yields each better checked plan.

    If no plan passes, falls back to isolating the faults and shedding load. Raises `NoPlanError` if
    that fails too. With `problem.to_beat` there is no fallback, and no error.
    """
    walk = build_walk(
        rated_for_pickups(grid, zones), problem.situation, zones, problem.max_operations
    )
    range_screen = range_screen_for(grid, problem.situation, walk)
    keeper = BestPlanKeeper(
        grid, problem.situation, walk, to_beat=problem.to_beat, range_screen=range_screen
    )
    patience = patience_for(grid, zones, problem.budget_s)
    if problem.searched:
        patience = Patience(_WARM_PATIENCE, _WARM_PATIENCE)
    if limit.patience is not None:
        patience = Patience(limit.patience, limit.patience)
    yield from run_and_check(
        walk, keeper, lambda: search(walk, goal, problem.hint, patience), limit
    )
    if keeper.best is None and problem.to_beat is None:
        # Each refusal may add a scenario, so the next try can differ.
        for _ in range(MAX_CASES if range_screen else 1):
            isolate(walk)
            if found := keeper.check():
                yield found
                return
        raise NoPlanError("no safe order of steps was found that ends within limits")


def run_and_check(
    walk: Walk, keeper: BestPlanKeeper, steps: Callable[[], Iterator[None]], limit: Limit
) -> Iterator[Checked]:
    """Advances a search until it ends or reaches the limit, and yields each better checked plan.

    `steps` starts the search, and returns an iterator that does one slice of work at a time.
    """
    while True:
        for _ in steps():
            keeper.screen_protection()
            keeper.screen(timed=limit.max_work is None)
            if spent(walk, limit, keeper.check_s()):
                break
            if limit.max_work is None and keeper.is_due() and (found := keeper.check()):
                yield found
        if found := keeper.check():
            yield found
        # If the checker refused the best state, that state is now banned. Search again for the next
        # best.
        if not keeper.refused or spent(walk, limit, keeper.check_s()):
            return


def spent(walk: Walk, limit: Limit, spared_s: float = 0.0) -> bool:
    """Returns whether the search must stop now, leaving `spared_s` seconds before the deadline."""
    if limit.max_work is not None:
        return bool(walk.tally[0]["work"] >= limit.max_work)
    return limit.stop() or time.perf_counter() + spared_s >= limit.deadline


def count_choices(grid: Grid, zones: Zones) -> int:
    """Returns the size of the switching problem: possible loops plus switched loads, plus one."""
    zone_count = len(set(zones.of_node[zones.reachable].tolist()))
    loops = int(zones.usable.sum()) - zone_count + int(zones.roots.sum())
    return max(loops, 0) + int((zones.usable & grid.load_switches).sum()) + 1


def patience_for(grid: Grid, zones: Zones, budget_s: float) -> Patience:
    """Returns how much work without improvement should end the search.

    A problem with few choices is soon exhausted, so it gets less. Once all load is served the
    allowance is capped, because customers should not wait long just to save an operation.
    """
    nodes, choices = int(zones.reachable.sum()), count_choices(grid, zones)
    rate = max(800 * choices**3 * nodes, 4e6)
    work = max(rate * budget_s, 3e5)
    return Patience(work, min(work, 1.5e6 + 3e6 * budget_s))
