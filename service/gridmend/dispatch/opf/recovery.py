"""From a relaxed solution that is no AC state to a local optimum that is one.

Sequential quadratic programming: the two equations that the relaxation loosened are put back,
linearised at the last point, with the curvature that the prices give them.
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
        """From the model's values on: those at which the steps have settled, and the last."""
        model = self._model
        self._goal.set(aim)
        # A cap near an objective's least may be out of reach in AC, so it may be passed at a price.
        self._cap_prices.value = 2 * (relaxed.multipliers - aim.weights) + 1e-2
        price = max(float(abs(relaxed.prices).mean()), 1e-3)
        self._slack_price.value = _SLACK_PRICE * price
        # What a branch's squared current costs. After the first step, its equation's dual says.
        system, before = model.system, np.inf
        of_loss = dict(zip(model.names, relaxed.multipliers / model.scale, strict=True)).get(
            "loss", 0
        )
        marginal = ((relaxed.prices[model.far] + of_loss * system.base_kva).conj() * system.z).real
        for step in range(_MAX_STEPS):
            damping = price * _FIRST_DAMPING * _DAMPING_GROWTH**step
            self._rows.value = self._linearised(marginal.clip(0) + damping * abs(system.z))
            self._damping.value = np.sqrt(damping)
            self._anchor.value = np.sqrt(damping) * model.w.value
            try:
                if run(self._problem) is None:
                    return
            except DispatchError:  # The caller knows more of what has failed.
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
        model = self._model
        u = model.u.value.clip(1e-3)
        a, b = model.p.value / u, model.q.value / u
        product = model.real.value + 1j * model.imag.value
        turn, root = 1 / product, np.sqrt(weight / u)
        current = 2 * a, 2 * b, -(a**2) - b**2
        across = np.angle(model.system.tap * product), turn.imag, turn.real
        return np.array([*current, *across, root, root * a, root * b])
