"""The anytime planner: a situation in, checked plans out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.grid.model import Grid
from gridmend.planning.methods import run_method
from gridmend.planning.problem import Limit, Problem
from gridmend_contracts import Plan


def solve(grid: Grid, problem: Problem, max_work: int | None = None) -> Plan:
    """The best plan found. With `max_work` in place of the clock, it is always the same one."""
    *_, best = improve(grid, problem, max_work)
    return best


def improve(
    grid: Grid, problem: Problem, max_work: int | None = None, stop: Callable[[], bool] = bool
) -> Iterator[Plan]:
    """Checked plans, each to be preferred to the last. Raises `NoPlanError` if there is none."""
    started = time.perf_counter()
    limit = Limit(started + problem.budget_s, max_work, stop)
    if problem.pool is not None:
        grid = replace(grid, pool=problem.pool)

    def stamped(plan: Plan) -> Plan:
        return plan.model_copy(update={"solve_ms": (time.perf_counter() - started) * 1e3})

    for plan in run_method(grid, problem, limit):
        yield stamped(plan)
    yield stamped(plan)  # Again, with the time that it took to find nothing better.
