"""The convex relaxation, compiled once for any weights and caps on its objectives."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from gridmend.dispatch.opf.cones import Cones
from gridmend.dispatch.opf.conic import cone_solver, minimise, run
from gridmend.dispatch.opf.costs import conflicting
from gridmend.dispatch.opf.flow import State
from gridmend.dispatch.opf.model import Expression, Model
from gridmend.network.jit import Complexes, Floats


class Aim(NamedTuple):
    """A weight and a cap for each objective, in the model's scale. An infinite cap is no cap."""

    weights: Floats
    caps: Floats


class Goal:
    """An `Aim` as cvxpy parameters, so that it can change without compiling the problem again."""

    def __init__(self, model: Model) -> None:
        self._weights, self._capped = (cp.Parameter(len(model.names), nonneg=True) for _ in "ab")
        self._caps = cp.Parameter(len(model.names))
        values = cp.hstack(model.objectives)
        self.weighted: Expression = self._weights @ values
        self.excess: Expression = cp.multiply(self._capped, values) - self._caps

    def set(self, aim: Aim) -> None:
        capped = np.isfinite(aim.caps)
        self._weights.value, self._capped.value = aim.weights, capped.astype(float)
        self._caps.value = np.where(capped, aim.caps, 1.0)


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The solution of the relaxation, and the bound that it proves.

    Every AC state within limits has `multipliers @ objectives >= floor`.
    """

    multipliers: Floats
    floor: float
    values: Floats
    prices: Complexes  # Of active and reactive load at each bus.
    rank_ratio: float
    state: State


class Relaxation:
    """The semidefinite relaxation of a model, or its second-order cone form if that is radial."""

    def __init__(self, model: Model, dense: bool = False) -> None:
        self._model, self._goal, self._cones = model, Goal(model), Cones(model, dense)
        self.solver = "CLARABEL" if self._cones.cliques else cone_solver()
        self._caps = self._goal.excess <= 0
        self._physics = [*model.physics, *self._cones.constraints]
        self._problem = minimise(
            self._goal.weighted, [*self._physics, *model.within_limits(), self._caps]
        )

    def solve(self, aim: Aim) -> Relaxed | None:
        """Returns the solution for an aim, or None if the relaxation is infeasible.

        The model's variables are left at the solution.
        """
        self._goal.set(aim)
        if (bound := run(self._problem, self.solver)) is None:
            return None
        model, capped = self._model, np.isfinite(aim.caps)
        duals = self._caps.dual_value.clip(0) * capped
        return Relaxed(
            multipliers=aim.weights + duals,
            floor=bound + duals[capped] @ aim.caps[capped],
            values=model.values(),
            prices=model.prices(),
            rank_ratio=self._cones.rank_ratio(),
            state=model.state(self._cones.angles()),
        )

    def conflict(self) -> str:
        """Returns a message that names the limits which make the relaxation infeasible.

        All limits are eased by the least amount that admits a solution. Those that then bind are
        the ones in conflict.
        """
        eased = cp.Variable(nonneg=True)
        limits = [limit for limit in self._model.limits() if limit.names]
        rows = [limit.excess <= eased for limit in limits]
        if run(minimise(eased, [*self._physics, *rows])) is None:
            return "the network cannot carry its load, whatever the limits"
        names = [name for limit in limits for name in limit.names]
        return conflicting(names, np.concatenate([row.dual_value.ravel() for row in rows]))
