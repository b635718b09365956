"""The two relaxations, and the programs that are solved over them. Each must beat a known plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from gridmend.network.jit import Mask
from gridmend.planning.methods.misocp_qc import blocks
from gridmend.planning.methods.misocp_qc.blocks import Model
from gridmend.planning.methods.misocp_qc.circuit import Circuit
from gridmend.planning.methods.misocp_qc.hulls import Block, times
from gridmend.planning.methods.misocp_qc.scip import minimise
from gridmend.planning.problem import Limit

SLACK = 1e-3
"""How much worse than the known plan the solver may look, so that it finds that one at least."""
_LOAD_TOLERANCE = 1e-5  # Of the least load. Added to a bound, for the solver's rounding.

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
    bound: float  # Infinite, on the side that says nothing, where there is none.
    finished: bool
    on: Mask | None  # For each of the circuit's edges, in the best relaxed topology.


class Relaxation:
    def __init__(self, circuit: Circuit, form: str, max_operations: int | None) -> None:
        self._model = model = Model(circuit)
        self._operations, counting = blocks.operations(model)
        self._constraints = [
            *(constraint for block in FORMS[form] for constraint in block(model)),
            *blocks.ratings(model, times(circuit.loading_max**2, model.on)),
            *counting,
            *([] if max_operations is None else [self._operations <= max_operations]),
        ]
        # The least load is the unit, so that the solver's tolerance hides none.
        most = float(circuit.weighted_load.max()) or 1.0
        self._unit = max(
            float(circuit.weighted_load[circuit.weighted_load > 0].min(initial=most)), 1e-6 * most
        )

    def most_load(self, known: float, limit: Limit) -> Outcome:
        served = self._model.served / self._unit
        found = self._solve(-served, [], SLACK - known / self._unit, limit, gap=0)
        return found._replace(bound=(_LOAD_TOLERANCE - found.bound) * self._unit)

    def meets(self, weighted_load: float, bound: float) -> bool:
        return abs(bound - weighted_load) <= 10 * _LOAD_TOLERANCE * self._unit

    def fewest_operations(self, weighted_load: float, known: int, limit: Limit) -> Outcome:
        return self._solve(self._operations, self._serving(weighted_load), known + 0.5, limit)

    def least_loss(self, weighted_load: float, known_kw: float, limit: Limit) -> Outcome:
        share = self._model.loss_kw / known_kw
        found = self._solve(100 * share, self._serving(weighted_load), 100 * (1 + SLACK), limit)
        return found._replace(bound=found.bound / 100 * known_kw)

    def least_peak(self, weighted_load: float, known: float, scale: float, limit: Limit) -> Outcome:
        """The paper's `t` is the square of the highest loading: here, over that of the known."""
        t = cp.Variable(nonneg=True)
        peak = blocks.ratings(self._model, t * np.ones(self._model.on.size), scale / known)
        found = self._solve(
            100 * t, [*peak, *self._serving(weighted_load)], 100 * (1 + SLACK), limit
        )
        return found._replace(bound=known * max(found.bound / 100, 0) ** 0.5)

    def _serving(self, weighted_load: float) -> Block:
        model = self._model
        if weighted_load >= model.circuit.weighted_load.sum() * (1 - 1e-12):
            return [model.fed >= (model.circuit.weighted_load > 0) * 1.0]
        return [model.served / self._unit >= weighted_load / self._unit - 1e-6]

    def _solve(
        self, objective: Any, more: Block, below: float, limit: Limit, gap: float = 2e-5
    ) -> Outcome:
        bound, finished, on = minimise(
            objective, [*self._constraints, *more], self._model.on, below, gap, limit
        )
        return Outcome(bound, finished, None if on is None else on > 0.5)
