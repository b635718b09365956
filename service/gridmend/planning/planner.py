"""The planner's entry points: `solve` returns the best plan, `improve` yields each better one."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.checks.limits import as_filed, tightened, with_limits
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.planning import crews
from gridmend.planning.methods.registry import run_method
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.proof.prover import can_prove
from gridmend.planning.proof.stage import proven_plans
from gridmend.planning.tap_waits import with_waits
from gridmend.planning.timeline import with_setting_steps
from gridmend_contracts import Plan


def solve(grid: Grid, problem: Problem, max_work: int | None = None) -> Plan:
    """Returns the best plan found within the problem's time budget.

    If `max_work` is given, it limits the search in place of the clock, so the result is repeatable.
    """
    *_, best = improve(grid, problem, max_work)
    return best


def limited(grid: Grid, problem: Problem) -> Grid:
    """Returns the grid with the limits that apply to this problem."""
    as_found = as_filed(grid) if problem.as_found is None else problem.as_found
    restoring = problem.objective == "restore" and problem.target is None
    return tightened(with_limits(grid, as_found, restoring), problem.model_errors)


def improve(
    grid: Grid,
    problem: Problem,
    max_work: int | None = None,
    stop: Callable[[], bool] = bool,
    settled: Callable[[], object] = bool,
) -> Iterator[Plan]:
    """Yields checked plans, each preferred to the one before. Raises `NoPlanError` if there is
    none.

    `settled` is called once, when the search has ended and the last plan yielded is ready to be
    carried out. After that only the proof of optimality continues, and it may yield plans that are
    better or have a tighter bound.

    `stop` is polled often, and ends both the search and the proof when it returns true. With
    `max_work` there is no proof.
    """
    started = time.perf_counter()
    limit = Limit(started + problem.budget_s, max_work, stop)
    grid = limited(grid, problem)
    if problem.pool is not None:
        grid = replace(grid, pool=problem.pool)

    def stamped(plan: Plan) -> Plan:
        return plan.model_copy(update={"solve_ms": (time.perf_counter() - started) * 1e3})

    may_prove = problem.method == "auto" and max_work is None and not problem.crews
    if proves := may_prove and can_prove(grid, problem):
        plans = proven_plans(grid, problem, limit, settled)
    else:
        plans = (crews.plans if problem.crews else run_method)(grid, problem, limit)
    for plan in plans:
        yield stamped(plan)
    if not proves:
        settled()
    # The last plan is yielded again, with the total solve time. Earlier plans need no waits or
    # setting groups, because the live service works out its own.
    yield stamped(completed(grid, problem.situation, plan))


def completed(grid: Grid, situation: Situation, plan: Plan) -> Plan:
    """Returns the plan with its waits for taps, and its changes of setting groups."""
    return with_setting_steps(grid, situation, with_waits(grid, situation, plan))
