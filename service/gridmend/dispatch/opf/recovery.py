"""Finds a locally optimal AC state, starting from a relaxed solution that is not a real state.

The method is sequential quadratic programming. Each step puts back the two conditions that the
relaxation dropped (see `model`), linearised at the last point. The dual prices give the quadratic
term.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from gridmend.dispatch.opf.conic import minimise, run
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.dispatch.opf.flow import State
from gridmend.dispatch.opf.model import Model, times
from gridmend.dispatch.opf.relaxation import Aim, Goal, Relaxed
from gridmend.network.jit import Floats

_MAX_STEPS = 30
_SETTLED = 1e-6
_FIRST_DAMPING, _DAMPING_GROWTH = 1e-3, 1.5
_SLACK_PRICE, _NO_SLACK = 100.0, 1e-8


class Recovery:
    """The quadratic program for one step, compiled once and solved again for each new point."""

    def __init__(self, model: Model) -> None:
        self._model, self._goal, system = model, Goal(model), model.system
        count, (near, far) = len(system.branches), system.ends
        self._angle = angle = cp.Variable(len(system.buses))
        self._rows = rows = cp.Parameter((9, count))
        self._damping, self._anchor = cp.Parameter(nonneg=True), cp.Parameter(model.w.size)
        self._cap_prices = cp.Parameter(len(model.names), nonneg=True)
        over, slack = cp.Variable(len(model.names), nonneg=True), cp.Variable((2, count))
        p, q, u = model.p, model.q, model.u
        current = times(rows[0], p) + times(rows[1], q) + times(rows[2], u)
        across = rows[3] + times(rows[4], model.real) + times(rows[5], model.imag)
        self._current = current - model.i2 + slack[0] == 0
        self._slack, self._slack_price = slack, cp.Parameter(nonneg=True)
        curvature = (
            cp.sum_squares(times(rows[6], p) - times(rows[7], u))
            + cp.sum_squares(times(rows[6], q) - times(rows[8], u))
            + cp.sum_squares(self._damping * model.w - self._anchor)
        )
        # Slack keeps a step feasible where the linearised equations and the limits do not meet.
        penalties = self._cap_prices @ over + self._slack_price * cp.sum(cp.abs(slack))
        self._problem = minimise(
            self._goal.weighted + curvature + penalties,
            [
                *model.physics,
                *model.within_limits(),
                self._goal.excess <= over,
                self._current,
                angle[near] - angle[far] - across == slack[1],
                angle[system.source_bus[system.references]] == 0,
            ],
        )

    def states(self, aim: Aim, relaxed: Relaxed) -> Iterator[State]:
        """Yields candidate AC states, starting from the present values of the model's variables.

        A state is yielded whenever the objective has settled, and after the last step.
        """
        model = self._model
        self._goal.set(aim)
        # A cap near an objective's minimum may be out of reach in AC, so it may be exceeded at a
        # price.
        self._cap_prices.value = 2 * (relaxed.multipliers - aim.weights) + 1e-2
        price = max(float(abs(relaxed.prices).mean()), 1e-3)
        self._slack_price.value = _SLACK_PRICE * price
        # `marginal` is the cost of each branch's squared current. It is estimated for the first
        # step, and then read from the dual of the current's equation.
        system, before = model.system, np.inf
        unit_prices = dict(zip(model.names, relaxed.multipliers / model.scale, strict=True))
        of_loss = unit_prices.get("loss", 0)
        marginal = ((relaxed.prices[model.far] + of_loss * system.base_kva).conj() * system.z).real
        for step in range(_MAX_STEPS):
            damping = price * _FIRST_DAMPING * _DAMPING_GROWTH**step
            self._rows.value = self._linearised(marginal.clip(0) + damping * abs(system.z))
            self._damping.value = np.sqrt(damping)
            self._anchor.value = np.sqrt(damping) * model.w.value
            try:
                if run(self._problem) is None:
                    return
            except DispatchError:  # The caller reports the failure, with the broken limits.
                return
            marginal, value = self._current.dual_value, float(relaxed.multipliers @ model.values())
            settled = abs(value - before) < _SETTLED * relaxed.multipliers.sum()
            if abs(self._slack.value).max() > _NO_SLACK:
                self._slack_price.value = min(5 * self._slack_price.value, _SLACK_PRICE**3 * price)
                settled = False
            if settled or step == _MAX_STEPS - 1:
                yield model.state(self._angle.value)
            before = value

    def _linearised(self, weight: Floats) -> Floats:
        """Returns the coefficients of the current, angle and curvature terms at the last point."""
        model = self._model
        u = model.u.value.clip(1e-3)
        a, b = model.p.value / u, model.q.value / u
        product = model.real.value + 1j * model.imag.value
        turn, root = 1 / product, np.sqrt(weight / u)
        current = 2 * a, 2 * b, -(a**2) - b**2
        across = np.angle(model.system.tap * product), turn.imag, turn.real
        return np.array([*current, *across, root, root * a, root * b])
