"""Solves a conic cvxpy problem, and returns the solver's dual objective as a lower bound."""

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from gridmend.dispatch.opf.costs import DispatchError
from gridmend.dispatch.opf.model import Constraint, Expression

Problem = Any

# The settings to try in turn. Clarabel's own chordal decomposition is off, because `cones` has done
# it. With less regularisation than the first setting, Clarabel often stalls short of its tolerance.
_CLARABEL = [
    {
        "max_threads": 1,
        "chordal_decomposition_enable": False,
        "static_regularization_constant": regularisation,
        "reduced_tol_feas": 1e-5,
    }
    for regularisation in (1e-7, 1e-6, 1e-8)
]


def minimise(objective: Expression, constraints: Iterable[Constraint]) -> Problem:
    return cp.Problem(cp.Minimize(objective), [each for each in constraints if each.size])


def cone_solver() -> str:
    return "ECOS" if "ECOS" in cp.installed_solvers() else "CLARABEL"


def run(problem: Problem, solver: str = "CLARABEL") -> float | None:
    """Solves the problem, and returns a lower bound on its objective, or None if it is infeasible.

    The problem is compiled at the first call, and later calls only update its parameters. If a
    solver stalls, Clarabel is tried with other settings.
    """
    attempts: list[tuple[str, dict[str, Any]]] = [("CLARABEL", options) for options in _CLARABEL]
    for name, options in [("ECOS", {})] * (solver == "ECOS") + attempts:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Accuracy is left to the AC power flow.
            data, chain, inverse = problem.get_problem_data(name, enforce_dpp=True, solver_opts={})
            raw = chain.solve_via_data(problem, data, solver_opts=dict(options))
            try:
                problem.unpack_results(raw, chain, inverse)
            except cp.SolverError:
                continue
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return None
        if problem.status == cp.UNBOUNDED:
            raise DispatchError("the objective has no least value: give each source a range of kW")
        if name == "ECOS" and problem.status == cp.OPTIMAL:
            return float(problem.solution.opt_val - raw["info"]["pcost"] + raw["info"]["dcost"])
        if name != "ECOS" and problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return float(problem.solution.opt_val - raw.obj_val + raw.obj_val_dual)
    raise DispatchError("the solver stalled; impedances or costs may differ too widely in size")
