"""Assembles the two relaxations from their blocks, and solves them for each objective.

Each solve is given the value of a known plan, and looks only at states that are about as good or
better.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from gridmend.network.jit import Mask
from gridmend.planning.methods.misocp_qc import blocks
from gridmend.planning.methods.misocp_qc.blocks import Model
from gridmend.planning.methods.misocp_qc.hulls import Block, times
from gridmend.planning.methods.misocp_qc.reachable import ReachableNetwork
from gridmend.planning.methods.misocp_qc.scip import minimise
from gridmend.planning.problem import Limit

SLACK = 1e-3
"""How much worse than the known plan a state may be, so that the known plan stays feasible."""
# Added to a bound on load to cover the solver's rounding, as a share of the smallest load.
_LOAD_TOLERANCE = 1e-5

_SHARED = (
    blocks.supply,
    blocks.connection,
    blocks.power_balance,
    blocks.voltage_drop,
    blocks.branch_current,
)
FORMS: dict[str, tuple[Callable[[Model], Block], ...]] = {
    "misocp": (*_SHARED, blocks.radiality),
    "qc": (*_SHARED, blocks.phase_angles),
}


class Outcome(NamedTuple):
    """The result of one solve of a relaxation."""

    bound: float  # With no bound, this is plus infinity for load and minus infinity for a cost.
    finished: bool
    on: Mask | None  # Whether each reachable edge is on, in the best topology found.


class Relaxation:
    """The `misocp` or `qc` model of one network, with a method for each objective.

    In each method, `known` is the objective's value in the best plan so far. `weighted_load` is the
    load that a state must still serve.
    """

    def __init__(self, net: ReachableNetwork, form: str, max_operations: int | None) -> None:
        self._model = model = Model(net)
        self._operations, counting = blocks.operations(model)
        self._constraints = [
            *(constraint for block in FORMS[form] for constraint in block(model)),
            *blocks.ratings(model, times(net.loading_max**2, model.on)),
            *counting,
            *([] if max_operations is None else [self._operations <= max_operations]),
        ]
        # Load is measured in units of the smallest one, so that the solver's tolerance hides none.
        most = float(net.weighted_load.max()) or 1.0
        self._unit = max(
            float(net.weighted_load[net.weighted_load > 0].min(initial=most)), 1e-6 * most
        )

    def most_load(self, known: float, limit: Limit) -> Outcome:
        served = self._model.served / self._unit
        found = self._solve(-served, [], SLACK - known / self._unit, limit, gap=0)
        return found._replace(bound=(_LOAD_TOLERANCE - found.bound) * self._unit)

    def meets(self, weighted_load: float, bound: float) -> bool:
        """Whether the weighted load equals the bound, to within the solver's rounding."""
        return abs(bound - weighted_load) <= 10 * _LOAD_TOLERANCE * self._unit

    def fewest_operations(self, weighted_load: float, known: int, limit: Limit) -> Outcome:
        return self._solve(self._operations, self._serving(weighted_load), known + 0.5, limit)

    def least_loss(self, weighted_load: float, known_kw: float, limit: Limit) -> Outcome:
        share = self._model.loss_kw / known_kw
        found = self._solve(100 * share, self._serving(weighted_load), 100 * (1 + SLACK), limit)
        return found._replace(bound=found.bound / 100 * known_kw)

    def least_peak(self, weighted_load: float, known: float, scale: float, limit: Limit) -> Outcome:
        """Minimises the highest loading of any branch.

        The paper's `t` is the square of that loading. Here `t` is divided by the square of `known`.
        """
        t = cp.Variable(nonneg=True)
        peak = blocks.ratings(self._model, t * np.ones(self._model.on.size), scale / known)
        found = self._solve(
            100 * t, [*peak, *self._serving(weighted_load)], 100 * (1 + SLACK), limit
        )
        return found._replace(bound=known * max(found.bound / 100, 0) ** 0.5)

    def _serving(self, weighted_load: float) -> Block:
        """Returns the constraint that at least this weighted load is served."""
        model = self._model
        if weighted_load >= model.net.weighted_load.sum() * (1 - 1e-12):
            return [model.fed >= (model.net.weighted_load > 0) * 1.0]
        return [model.served / self._unit >= weighted_load / self._unit - 1e-6]

    def _solve(
        self, objective: Any, more: Block, below: float, limit: Limit, gap: float = 2e-5
    ) -> Outcome:
        bound, finished, on = minimise(
            objective, [*self._constraints, *more], self._model.on, below, gap, limit
        )
        return Outcome(bound, finished, None if on is None else on > 0.5)
