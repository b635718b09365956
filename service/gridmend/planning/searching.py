"""One search, from its start to its last checked state."""

import time
from collections.abc import Iterator

from gridmend.grid.model import Grid
from gridmend.planning.keeper import Checked, Keeper
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.search.schedule import Goal, Patience, isolate, search
from gridmend.planning.search.walk import build_walk
from gridmend.planning.zones import NoPlanError, Zones


def run_search(
    grid: Grid, problem: Problem, zones: Zones, goal: Goal, limit: Limit
) -> Iterator[Checked]:
    walk = build_walk(grid, problem.situation, zones, problem.max_operations)
    keeper = Keeper(grid, problem.situation, walk)
    patience = _patience(grid, zones, problem.budget_s)
    if limit.patience is not None:
        patience = Patience(limit.patience, limit.patience)

    def spent() -> bool:
        if limit.max_work is not None:
            return bool(walk.tally[0]["work"] >= limit.max_work)
        return limit.stop() or time.perf_counter() + keeper.check_s() >= limit.deadline

    def is_wanted() -> bool:
        tally = walk.tally[0]
        floor = problem.to_beat
        return floor is None or bool(tally["best_served"] > floor + tally["tolerance"])

    given = None
    while True:
        for _ in search(walk, goal, problem.hint, patience):
            if spent():
                break
            due = limit.max_work is None and keeper.is_due() and is_wanted()
            if due and keeper.check() and keeper.best:
                yield (given := keeper.best)
        if not is_wanted():
            break
        keeper.check()
        # A state that no direct order reaches is now banned, so a new search finds the next best.
        if not keeper.refused or spent():
            break
    if keeper.best is None and problem.to_beat is not None:
        return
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
    rate = max(800 * choices**3 * nodes, 4e6)
    work = max(rate * budget_s, 3e5)
    return Patience(work, min(work, 1.5e6 + 3e6 * budget_s))
