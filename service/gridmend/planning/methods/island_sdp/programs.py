"""Solves an island's equations with cvxpy, as a semidefinite, cone or mixed-integer program.

No other module of this method imports cvxpy.
"""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.planning.methods.island_sdp.algebra import Linear, Rows
from gridmend.planning.methods.island_sdp.equations import Equations

_SIDES = 16  # The sides of the polygon that replaces a rating's circle in the linear form.
_HIGHS_FEASIBLE = 2


class Relaxation:
    """The convex relaxation of one island, in which a load may be served in part.

    cvxpy compiles the problem at the first solve. Later solves change only its parameters.
    """

    def __init__(self, model: Equations, loads: int) -> None:
        self._x = x = cp.Variable(model.width)
        cones = all(len(block.matrix.terms) == 2 for block in model.blocks.values())
        self.solver = "ECOS" if cones and "ECOS" in cp.installed_solvers() else "CLARABEL"
        # One entry more than there are loads: the vector's leading 1 is always served.
        self._served, self._free, self._gain = (cp.Parameter(loads + 1) for _ in range(3))
        self._loss_weight = cp.Parameter()
        part = cp.Variable(loads + 1)
        loss = model.loss.matrix(model.width).real.sum(axis=0) @ x
        self._problem = cp.Problem(
            cp.Maximize(self._gain @ part - self._loss_weight * loss),
            [
                x[: loads + 1] == self._served + cp.multiply(self._free, part),
                part >= 0,
                part <= 1,
                *_flow_and_limits(model, x),
                *_round_ratings(model, x),
                *_cone_blocks(model, x),
                *_semidefinite_blocks(model, x),
            ],
        )

    def solve(
        self, served: Mask, free: Mask, weighted_load: Floats, loss_weight: float, deadline: float
    ) -> Floats | None:
        """Maximises weighted load less `loss_weight` times the loss, and returns the vector x.

        The `served` loads are on, the `free` ones may take any status, and the rest are off.
        Returns None if the problem is infeasible or time runs out.
        """
        self._served.value, self._free.value = np.r_[1.0, served], np.r_[0.0, free]
        self._gain.value, self._loss_weight.value = np.r_[0.0, weighted_load * free], loss_weight
        if time.perf_counter() >= deadline:
            return None
        options: dict[str, Any] = {}
        if self.solver == "CLARABEL":
            options = {
                "time_limit": deadline - time.perf_counter(),
                "chordal_decomposition_enable": False,  # The blocks are small and dense.
                "max_threads": 1,
            }
        # At a time limit the point is infeasible, so only a finished solve counts.
        finished = _run(self._problem, self.solver, options) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        return np.array(self._x.value) if finished else None


def solve_linear(
    model: Equations, weighted_load: Floats, load_kw: Floats, deadline: float
) -> Mask | None:
    """Returns the best loads to serve in the lossless model, or the best found by the deadline."""
    x, on = cp.Variable(model.width), cp.Variable(len(weighted_load) + 1, boolean=True)
    constraints = [
        on[0] == 1,
        x[: len(weighted_load) + 1] == on,
        *_flow_and_limits(model, x),
        *_polygon_ratings(model, x),
    ]
    gain = np.r_[0.0, weighted_load] @ on
    best = _incumbent(cp.Problem(cp.Maximize(gain), constraints), on, deadline, mip_rel_gap=1e-6)
    if best is None:
        return None
    # A second solve picks the fewest kW among equally good choices, which leaves room for the
    # losses that this form omits. Adding that to the first objective would make HiGHS many times
    # slower to prove the optimum.
    most = weighted_load[best].sum() * (1 - 1e-9)
    equal = cp.Problem(cp.Minimize(np.r_[0.0, load_kw] @ on), [*constraints, gain >= most])
    light = _incumbent(equal, on, deadline, mip_rel_gap=1e-2)
    return light if light is not None and weighted_load[light].sum() >= most else best


def _incumbent(problem: Any, on: Any, deadline: float, mip_rel_gap: float) -> Mask | None:
    """Returns the loads that are on in the best solution that HiGHS finds in time, if any."""
    if (left_s := deadline - time.perf_counter()) <= 0:
        return None
    options = {"time_limit": left_s, "mip_rel_gap": mip_rel_gap}
    if _run(problem, "HIGHS", options) not in (cp.OPTIMAL, cp.USER_LIMIT):
        return None
    # HiGHS returns zeros even if it has found no solution by its time limit.
    found = problem.solver_stats.extra_stats.primal_solution_status == _HIGHS_FEASIBLE
    return np.asarray(on.value[1:] > 0.5) if found else None


def _run(problem: Any, solver: str, options: dict[str, Any]) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Accuracy is left to the checker.
        try:
            problem.solve(solver=solver, **options)
        except cp.SolverError:
            return "failed"
    return str(problem.status)


def _flow_and_limits(model: Equations, x: Any) -> list[Any]:
    zero = model.zero.matrix(model.width)
    # Absent phases and real equations leave empty rows, which would make the system singular.
    parts = [part[abs(part).sum(axis=1) > 1e-12] for part in (zero.real, zero.imag)]
    return [*(part @ x == 0 for part in parts), model.slack.matrix(model.width).real @ x >= 0]


def _round_ratings(model: Equations, x: Any) -> list[Any]:
    """Returns each kVA rating as a circle in the P-Q plane."""
    if not model.rated.count:
        return []
    rated = model.rated.matrix(model.width)
    return [cp.SOC(np.ones(model.rated.count), cp.vstack([rated.real @ x, rated.imag @ x]))]


def _polygon_ratings(model: Equations, x: Any) -> list[Any]:
    """Returns each rating as a polygon inside its circle, touching it at unity power factor."""
    if not model.rated.count:
        return []
    rated = model.rated.matrix(model.width)
    turns = np.exp(2j * np.pi * (np.arange(_SIDES) + 0.5) / _SIDES)
    return [(rated * turn).real @ x <= np.cos(np.pi / _SIDES) for turn in turns]


def _cone_blocks(model: Equations, x: Any) -> list[Any]:
    """Returns a second-order cone for each single-phase block.

    Such a block is positive semidefinite exactly when |S|^2 <= |v|^2 |i|^2.
    """
    rows = Rows()
    for block in model.blocks.values():
        if len(block.matrix.terms) == 2:
            (v, s), (_, i) = block.matrix.terms
            rows.append(Linear(block.matrix.first, np.array([v + i, v - i, 2 * s, 2j * s])))
    if not rows.count:
        return []
    real = rows.matrix(model.width).real
    return [cp.SOC(real[::4] @ x, cp.vstack([real[at::4] @ x for at in (1, 2, 3)]))]


def _semidefinite_blocks(model: Equations, x: Any) -> list[Any]:
    """Returns a semidefinite constraint for each block of more than one phase.

    A Hermitian matrix is positive semidefinite exactly when the real [[Re, -Im], [Im, Re]] is.
    """
    constraints = []
    for block in model.blocks.values():
        first, terms = block.matrix
        if (size := len(terms)) > 2:
            rows = Rows()
            doubled = np.vstack((np.hstack((terms, 1j * terms)), np.hstack((-1j * terms, terms))))
            rows.append(Linear(first, doubled))
            flat = rows.matrix(model.width).real @ x
            constraints.append(cp.reshape(flat, (2 * size, 2 * size), order="C") >> 0)
    return constraints
