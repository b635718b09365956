"""Finds a planning method by name, checks that it suits the problem, and runs it.

A method is a function that yields plans which have passed the checker. Its last plan is its answer.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.network.model import Grid
from gridmend.planning import default
from gridmend.planning.methods.chance import rules
from gridmend.planning.objectives import rated_for_balance
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.worst_case import with_worst_case
from gridmend.planning.zones import NoPlanError
from gridmend_contracts import InputError, Plan
from gridmend_contracts.chance import ChanceOptions
from gridmend_contracts.plan import MethodName, Objective

Method = Callable[[Grid, Problem, Limit], Iterator[Plan]]

_MODULES = {
    "sdp": "island_sdp.method",
    "milp": "island_sdp.method",
    "misocp": "misocp_qc.method",
    "qc": "misocp_qc.method",
    "ccg": "robust_ccg.method",
    "chance": "chance.method",
}
PLANS_FOR_RANGES = ("auto", "ccg")
"""The methods whose plans hold for every demand within its range."""
_RELAXATIONS = ("misocp", "qc")
_STANDBY_S = 1.0  # The most time for the default planner's standby plan.
_CCG_BUSES = 2000


def check(
    grid: Grid,
    method: MethodName,
    objective: Objective,
    meshed: bool,
    ranged: bool = False,
    chance: ChanceOptions | None = None,
) -> None:
    """Raises `InputError` unless the method can plan this network with these options.

    No solver is imported, so the daemon can call this at start-up.
    """
    if meshed and not grid.balanced:
        raise InputError("meshed operation needs a balanced network, and this one is unbalanced")
    if ranged and method in _RELAXATIONS:
        raise InputError(f"the method {method} takes no ranges of demand: use ccg or auto")
    if ranged and meshed:
        raise InputError("ranges of demand need radial operation")
    if method == "auto":
        return
    if method == "ccg" or method in _RELAXATIONS:
        _require_balanced_grid(grid, method)
    if method == "ccg" and grid.bus_count > _CCG_BUSES:
        raise InputError(f"the method ccg takes up to {_CCG_BUSES:,} buses: use auto")
    if method == "chance":
        rules.check(grid, chance or ChanceOptions())
    if method not in _RELAXATIONS:
        if meshed or objective != "restore":
            raise InputError(f"the method {method} plans only radial restoration")
    elif meshed != (method == "qc"):
        wanted, other = ("meshed", "misocp") if method == "qc" else ("radial", "qc")
        raise InputError(f"the method {method} is for {wanted} operation: use {other} or auto")
    elif not (limited := (grid.v_min_pu > 0)[: grid.bus_count]).all():
        bus = grid.node_names[limited.argmin()]
        raise InputError(f"the method {method} needs a lowest voltage above 0, at {bus}")


def _require_balanced_grid(grid: Grid, method: MethodName) -> None:
    if not grid.balanced:
        raise InputError(
            f"the method {method} needs a balanced network, and this is unbalanced: use auto"
        )
    if grid.pool is not None:
        source = grid.source_at(int(grid.starts.argmax()))
        raise InputError(
            f"the method {method} plans no islands, and {source!r} is grid-forming: use auto"
        )


def load_method(name: MethodName) -> Method:
    """Returns the named method, and imports it only now because its solvers load slowly."""
    if name == "auto":
        return default.plans
    method: Method = importlib.import_module(f"gridmend.planning.methods.{_MODULES[name]}").plans
    return method


def run_method(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields the plans of the problem's method, each with its worst case if demand has ranges."""
    situation, ranged = problem.situation, problem.situation.ranges is not None
    check(grid, problem.method, problem.objective, situation.meshed, ranged, problem.chance)
    return (with_worst_case(grid, situation, plan) for plan in _run(grid, problem, limit))


def _run(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    if problem.objective == "balance":
        grid = rated_for_balance(grid)
    if problem.method == "auto" or problem.target is not None:
        yield from default.plans(grid, problem, limit)
        return
    plans = load_method(problem.method)(grid, problem, limit)
    # The relaxations need no standby, because they begin with the default planner's plan.
    if problem.standby and problem.method not in _RELAXATIONS:
        plans = _with_standby(grid, problem, limit, plans)
    yield from plans


def _with_standby(
    grid: Grid, problem: Problem, limit: Limit, plans: Iterator[Plan]
) -> Iterator[Plan]:
    """Yields the default planner's plans as a fallback, and then the method's final plan."""
    spared_s = max(problem.budget_s - _STANDBY_S, problem.budget_s / 2)
    brief = replace(problem, budget_s=problem.budget_s - spared_s)
    early, standby = replace(limit, deadline=limit.deadline - spared_s), None
    with contextlib.suppress(NoPlanError):  # A method that curtails may still have one.
        for standby in default.plans(grid, brief, early):
            yield standby
    if standby is None:
        yield from plans
        return
    try:
        *_, answer = plans
    except NoPlanError:
        return
    # The user chose the method, so its plan wins unless it has a warning and also serves less than
    # the default planner's.
    gave_up = answer.method is not None and answer.method.warnings
    yield standby if gave_up and answer.objective < standby.objective else answer
