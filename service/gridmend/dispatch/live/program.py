"""An island's dispatch as a quadratic program: minimise x'Px/2 + q'x, with l <= Ax <= u.

x holds every member's active power, then every member's reactive power, and then the value of each
piecewise linear curve. The matrices P and A are fixed by the island's sensitivities. Load, firm
power and ramps change only the vectors q, l and u, so a solver can start from its last solution.

Headroom is the share of a source's range that is kept free for changes of load.
"""

from itertools import compress

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from gridmend.dispatch.live.answer import Weights
from gridmend.dispatch.live.island import LiveIsland, Reading
from gridmend.dispatch.live.sensitivity import Sensitivity
from gridmend.dispatch.opf.costs import conflicting
from gridmend.network.jit import Complexes, Floats
from gridmend.network.pool import Pool
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Curve

# The sides of the half polygon that replaces a kVA rating. It gives up at most 0.2% of the rating.
_SIDES = 24
_NEAREST_LIMITS = 64
# A limit is left out if moving every output by this share of the island's firm power would not
# bring it within `_NEAR`.
_FAR = 0.5
_NEAR = 0.01
_VOLTAGE_MARGIN = 0.02  # The margin kept to a voltage limit, in pu, is this times the headroom.
_TYPICAL_LOSS = 0.02
_EVEN_SHARING = 1e-5  # A small weight that breaks ties by sharing load in proportion to firm power.
_IDLE = 0.06  # A source below this share of its firm power does not set the marginal price.
_LEAST_HEADROOM = 1e-4
# A smaller output is solver noise and is set to 0, as the reference could not absorb it.
_SNAP = 5e-5


def headrooms(wanted: float) -> tuple[float, ...]:
    """Returns the headrooms to try in turn, from the one wanted down to almost none.

    The smaller ones are for an island with little room to spare. The last is above zero, so that
    rounding does not take a source past its limit.
    """
    return tuple(dict.fromkeys(max(wanted * share, _LEAST_HEADROOM) for share in (1, 0.4, 0.1, 0)))


def scales(island: LiveIsland, size_pu: float) -> Floats:
    """Returns a typical size of each objective, in the order of `Weights`."""
    size_kw = size_pu * BASE_KVA
    each_kw = size_kw / len(island.sources)
    cost, emission = (
        sum(abs(c.at(each_kw) - c.at(0)) for s in island.sources if (c := getattr(s, name))) or 1.0
        for name in ("cost", "emission")
    )
    return np.array([cost, _TYPICAL_LOSS * size_kw, emission])


class Program:
    """The quadratic program of one island, linearised at one operating point.

    `hessian` is P and `rows` is A. `vectors` gives q, l and u.
    """

    def __init__(
        self,
        island: LiveIsland,
        pool: Pool,
        model: Sensitivity,
        unit_weights: Weights,
        damping: float = 0.0,
    ) -> None:
        """Builds the matrices. `damping` is the penalty on moving away from the last reading."""
        self._island, self.model, self._damping = island, model, damping
        count, size_kw = len(island.members), model.size_pu * BASE_KVA
        unit = size_kw / float(scales(island, model.size_pu) @ unit_weights)
        curves: list[tuple[int, float, Curve]] = [
            (i, unit * weight, curve)
            for i, source in enumerate(island.sources)
            for weight, curve in (
                (unit_weights.cost, source.cost),
                (unit_weights.emission, source.emission),
            )
            if curve and weight
        ]
        broken = [entry for entry in curves if entry[2].points]
        self._outputs, total = 2 * count, 2 * count + len(broken)
        firm_pu = pool.firm_pu[island.members]
        square, self._linear = np.zeros((2, total))
        square[: 2 * count] = _EVEN_SHARING * model.size_pu / np.tile(firm_pu, 2)
        for i, weight, curve in curves:
            self._linear[i] += weight * curve.per_kwh
            square[i] += 2 * weight * curve.per_kw2h * size_kw
        self._linear[2 * count :] = 1
        # Loss is paid for twice: as an objective, and in the fuel that the reference burns for it.
        self._of_loss = unit * unit_weights.loss
        at_kw = model.at.output.real * BASE_KVA
        marginal = np.zeros(count)
        for i, weight, curve in curves:
            marginal[i] += weight * (curve.at(at_kw[i] + 1) - curve.at(at_kw[i]))
        self._price = marginal[at_kw > _IDLE * firm_pu * BASE_KVA].max(initial=0.0)
        curvature = (self._of_loss + self._price) * model.curvature
        hessian = np.diag(square)
        hessian[: 2 * count, : 2 * count] += curvature + damping * np.eye(2 * count)
        self.hessian = sparse.triu(hessian, format="csc")

        reach = abs(model.excess).sum(axis=1)
        # Limits that are far from binding are left out. If a step does reach one, the next
        # linearisation includes it.
        moved = np.flatnonzero((reach > 1e-6) & (model.at.excess + _FAR * reach > -_NEAR))
        self._near = moved[np.argsort(-model.at.excess[moved] / reach[moved])[:_NEAREST_LIMITS]]
        self._reach = reach[self._near]
        self._rated = np.flatnonzero(np.isfinite(pool.s_max_pu[island.members]))
        one, turns = np.eye(2 * count), (np.arange(_SIDES) + 0.5) * np.pi / _SIDES
        self._balance = one[[0, count]] - model.reference
        self._network = model.excess[self._near] / self._reach[:, None]
        sides = [
            np.sin(t) * one[i] + np.cos(t) * one[count + i] for i in self._rated for t in turns
        ]
        rows = np.vstack((self._balance, one, self._network, *sides))
        lines, self._starts, height = [], [], np.eye(total)
        for at, (i, weight, curve) in enumerate(broken, 2 * count):
            for slope, start in curve.segments:
                lines.append(weight * slope * height[i] - height[at])
                self._starts.append(-weight * start / size_kw)
        self.rows = sparse.csc_matrix(np.vstack((np.pad(rows, ((0, 0), (0, len(broken)))), *lines)))
        given = [(s.p_min_kw or 0, s.p_max_kw, s.q_min_kvar, s.q_max_kvar) for s in island.sources]
        ranges = np.array(given, np.float64).T / size_kw
        self._ranges = np.where(np.isnan(ranges), np.c_[[0, np.inf, -np.inf, np.inf]], ranges)

    def vectors(
        self, pool: Pool, now: Reading, headroom: float, window_pu: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Returns q, l and u for the operating point `now`.

        `window_pu` has two rows: the lowest and the highest active power that each member's ramp
        allows.
        """
        model, members = self.model, self._island.members
        x, origin = model.vector(now.output), model.vector(model.at.output)
        # Loss is nearly quadratic in all the powers together, so its slope grows with the load.
        need, then = abs(now.output.sum()), abs(model.at.output.sum())
        growth = need / then if then > 0.05 * model.size_pu else 1.0
        slope = growth * (model.loss - model.curvature @ origin)
        q = self._linear.copy()
        q[: self._outputs] += (
            (self._of_loss + self._price) * slope - self._price * model.loss - self._damping * x
        )

        p_min, p_max, q_min, q_max = self._ranges
        most = np.minimum(pool.firm_pu[members] / model.size_pu, p_max)
        least = np.minimum(p_min, most)
        span = most - least
        used = np.clip((x[: len(members)].sum() - least.sum()) / max(span.sum(), 1e-12), 0, 1)
        low, high = (
            least + span * min(headroom, used / 2),
            most - span * min(headroom, (1 - used) / 2),
        )
        if window_pu is not None:  # Firm power outranks a ramp, and a ramp outranks headroom.
            low, high = np.minimum(np.clip([low, high], *window_pu / model.size_pu), most)
        is_rating = self._island.is_rating[self._near]
        margin = headroom * np.maximum(is_rating, _VOLTAGE_MARGIN)
        network = self._network @ x - (now.excess[self._near] + margin) / self._reach
        s_max = pool.s_max_pu[members]
        spare = np.clip((1 - need / s_max.sum()) / 2, _LEAST_HEADROOM, headroom)
        radius = s_max[self._rated] / model.size_pu * (1 - spare)
        sides = np.repeat(radius * np.cos(np.pi / 2 / _SIDES), _SIDES)
        balance = self._balance @ x
        upper = np.concatenate((balance, high, q_max, network, sides, self._starts))
        lower = np.full(len(upper), -np.inf)
        lower[: 2 + self._outputs] = np.concatenate((balance, low, q_min))
        return q, lower, upper

    def output(self, x: Floats, lower: Floats, upper: Floats) -> Complexes:
        """Returns each member's complex power in pu from a solution, clipped to its range."""
        box = slice(2, 2 + self._outputs)
        p, q = x[: self._outputs].clip(lower[box], upper[box]).reshape(2, -1)
        return np.asarray((np.where(p > _SNAP, p, 0) + 1j * q) * self.model.size_pu)

    def conflict(self, lower: Floats, upper: Floats) -> str:
        """Returns a message that names the limits which make the program infeasible.

        All limits are eased by the least amount that admits a solution. Those that then bind are
        the ones in conflict.
        """
        units = [f"source:{source.id}" for source in self._island.sources]
        boxes = [(unit, what) for what in ("kW", "kvar") for unit in units]
        names = [f"{unit} highest {what}" for unit, what in boxes]
        names += [self._island.limits[row] for row in self._near]
        names += [f"{units[i]} rating_kva" for i in self._rated for _ in range(_SIDES)]
        rows, above, below = self.rows.toarray(), slice(2, 2 + len(names)), slice(2, 2 + len(boxes))
        names += [f"{unit} lowest {what}" for unit, what in boxes]
        bounds = np.concatenate((upper[above], -lower[below]))
        finite = np.isfinite(bounds)
        eased = np.pad(np.vstack((rows[above], -rows[below])), ((0, 0), (0, 1)), constant_values=-1)
        balance, cost = np.pad(rows[:2], ((0, 0), (0, 1))), np.eye(eased.shape[1])[-1]
        least = linprog(cost, eased[finite], bounds[finite], balance, upper[:2], (None, None))
        if not least.success or least.fun <= 0:
            return "the solver stalled"
        return conflicting(list(compress(names, finite)), -least.ineqlin.marginals)
