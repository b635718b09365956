"""Solves a cvxpy problem with SCIP, building SCIP's model directly.

cvxpy's own interface to SCIP is not used, for four reasons. Its time to build the model grows with
the square of the size. It leaves that time out of the limit. It drops constant rows. And it gives
no bound when it has found no solution.
"""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pyscipopt

from gridmend.network.jit import Floats
from gridmend.planning.problem import Limit


class Solved(NamedTuple):
    """The result of one solve by SCIP."""

    bound: float  # No point has a lower objective.
    finished: bool
    values: Floats | None  # The values of the variable `wanted`, at the best point found.


_COMPILE_S = 1e-3  # The time to allow for compiling each branch, which cannot be interrupted.
_NOTHING = Solved(-math.inf, False, None)


def minimise(
    objective: Any, constraints: list[Any], wanted: Any, below: float, gap: float, limit: Limit
) -> Solved:
    """Minimises the objective until the relative `gap` or the limit is reached.

    Only points with an objective under `below` are considered, and the caller must know that one
    exists. If the solve fails or cannot start in time, the bound is minus infinity.
    """

    def is_late(spared_s: float = 0.0) -> bool:
        return limit.stop() or time.perf_counter() + spared_s >= limit.deadline

    if is_late(_COMPILE_S * wanted.size):
        return _NOTHING
    problem = cp.Problem(cp.Minimize(objective), constraints)
    data, _, inverse = problem.get_problem_data(cp.SCIP)
    model = pyscipopt.Model()
    model.hideOutput()
    x = _variables(model, data)
    for _ in _add_constraints(model, x, data):
        if is_late():
            return _NOTHING
    model.addObjoffset(float(inverse[-1]["offset"]))
    model.setObjlimit(below)
    model.setParams(
        {
            "limits/time": max(limit.deadline - time.perf_counter(), 0),
            "limits/gap": gap,
            # The cones need only cuts. The heuristics that call an NLP solver overrun the limit.
            "nlp/disable": True,
            "propagating/obbt/freq": -1,
            "separating/aggregation/freq": -1,
            "misc/catchctrlc": False,
        }
    )
    model.attachEventHandlerCallback(
        lambda *_: model.interruptSolve() if limit.stop() else None,
        [pyscipopt.SCIP_EVENTTYPE.NODESOLVED],
    )
    try:
        model.optimizeNogil()
    except Exception:  # PySCIPOpt has no narrower class for numerical trouble.
        return _NOTHING
    if model.getStatus() not in ("optimal", "gaplimit", "timelimit", "userinterrupt"):
        return _NOTHING
    values = None
    if model.getNSols():
        best, first = model.getBestSol(), data["param_prob"].var_id_to_col[wanted.id]
        values = np.array([best[variable] for variable in x[first : first + wanted.size]])
    return Solved(model.getDualbound(), model.getStatus() in ("optimal", "gaplimit"), values)


def _variables(model: Any, data: dict[str, Any]) -> list[Any]:
    lowest = data["lower_bounds"]
    return [
        model.addVar(vtype="B", obj=cost)
        if at in data["bool_vars_idx"]
        else model.addVar(lb=None if lowest is None else lowest[at], obj=cost)
        for at, cost in enumerate(data["c"].tolist())
    ]


def _add_constraints(model: Any, x: list[Any], data: dict[str, Any]) -> Iterator[None]:
    """Adds cvxpy's constraints to SCIP, yielding after each so that the caller can check the time.

    The rows of `b - A x` come in three runs: those equal to zero, those not negative, and those in
    second-order cones.
    """
    matrix, sizes = data["A"].tocsr(), data["dims"]
    first, columns, factors = (
        part.tolist() for part in (matrix.indptr, matrix.indices, matrix.data)
    )

    def row(at: int) -> Any:
        terms = (-factors[e] * x[columns[e]] for e in range(first[at], first[at + 1]))
        return pyscipopt.quicksum(terms) + float(data["b"][at])

    def single(expression: Any, lowest: float | None = None) -> Any:
        variable = model.addVar(lb=lowest)
        model.addCons(variable == expression)
        return variable

    start = sizes.zero + sizes.nonneg
    for at in range(start):
        yield model.addCons(row(at) == 0 if at < sizes.zero else row(at) >= 0)
    for size in sizes.soc:
        # Each cone is rewritten as squares <= one * other. SCIP's presolve can then match the two
        # factors to the model's own variables.
        top, *sides, last = (0.5 * row(at) for at in range(start, start + size))
        squares = pyscipopt.quicksum(single(side) ** 2 for side in sides)
        yield model.addCons(squares <= single(top + last, 0) * single(top - last, 0))
        start += size
