"""The anytime planner: a situation in, checked plans out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.checks.limits import as_filed, with_limits
from gridmend.network.model import Grid
from gridmend.planning.methods.registry import run_method
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.proof.prover import can_prove
from gridmend.planning.proof.stage import proven_plans
from gridmend.planning.waits import with_waits
from gridmend_contracts import Plan


def solve(grid: Grid, problem: Problem, max_work: int | None = None) -> Plan:
    """The best plan found. With `max_work` in place of the clock, it is always the same one."""
    *_, best = improve(grid, problem, max_work)
    return best


def limited(grid: Grid, problem: Problem) -> Grid:
    """The grid with the limits that apply to this problem."""
    as_found = as_filed(grid) if problem.as_found is None else problem.as_found
    return with_limits(grid, as_found, problem.objective == "restore" and problem.target is None)


def improve(
    grid: Grid,
    problem: Problem,
    max_work: int | None = None,
    stop: Callable[[], bool] = bool,
    settled: Callable[[], object] = bool,
) -> Iterator[Plan]:
    """Checked plans, each to be preferred to the last. Raises `NoPlanError` if there is none.

    `settled` is called once, when the search has ended and the last plan given is fit to act on.
    Only the proof goes on after that, with plans that are better or have a tighter bound. `stop` is
    polled often, and ends both. With `max_work` there is no proof.
    """
    started = time.perf_counter()
    limit = Limit(started + problem.budget_s, max_work, stop)
    grid = limited(grid, problem)
    if problem.pool is not None:
        grid = replace(grid, pool=problem.pool)

    def stamped(plan: Plan) -> Plan:
        return plan.model_copy(update={"solve_ms": (time.perf_counter() - started) * 1e3})

    proves = problem.method == "auto" and max_work is None and can_prove(grid, problem)
    plans = (
        proven_plans(grid, problem, limit, settled) if proves else run_method(grid, problem, limit)
    )
    for plan in plans:
        yield stamped(plan)
    if not proves:
        settled()
    # Again, with the time that it took to find nothing better. The service works out its own waits.
    yield stamped(with_waits(grid, problem.situation, plan))
