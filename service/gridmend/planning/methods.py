"""The methods by name. Each gives checked plans, the last being its answer."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.grid.model import Grid
from gridmend.planning import default
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import NoPlanError
from gridmend_contracts import InputError, Plan
from gridmend_contracts.plan import MethodName

Method = Callable[[Grid, Problem, Limit], Iterator[Plan]]

_MODULES = {"sdp": "wang.method", "milp": "wang.method"}
_STANDBY_S = 1.0


def require_solvers(name: MethodName) -> None:
    if name != "auto" and importlib.util.find_spec("cvxpy") is None:
        raise InputError(f"the method {name} needs cvxpy: install the extra, gridmend[convex]")


def load_method(name: MethodName) -> Method:
    """The published ones are optional and take seconds to import, so that waits until asked."""
    if name == "auto":
        return default.plans
    require_solvers(name)
    method: Method = importlib.import_module(f"gridmend.planning.{_MODULES[name]}").plans
    return method


def run_method(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    if problem.method == "auto" or problem.target is not None:
        yield from default.plans(grid, problem, limit)
        return
    plans = load_method(problem.method)(grid, problem, limit)
    if not problem.standby:
        yield from plans
        return
    spared_s = max(problem.budget_s - _STANDBY_S, problem.budget_s / 2)
    brief = replace(problem, budget_s=problem.budget_s - spared_s)
    for standby in default.plans(grid, brief, replace(limit, deadline=limit.deadline - spared_s)):
        yield standby
    try:
        *_, answer = plans
    except NoPlanError:
        return
    # The method was asked for, so its plan stands unless it gave up short of the default's.
    gave_up = answer.method is not None and answer.method.warnings
    yield standby if gave_up and answer.objective < standby.objective else answer
