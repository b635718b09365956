"""The convex part of the optimal power flow, which the relaxation and the recovery share.

This part has the variables, the linear equations, the limits and the objectives. The nodes are the
buses, and then one behind each free tap (a tap that the optimiser may move). `w` is a node's
squared voltage. A branch's series impedance takes in `p + jq` at the squared voltage `u`, and
carries the squared current `i2`.

Two conditions are not convex, and are left out here: `p^2 + q^2 = u i2`, and that the angles around
each loop add up to zero.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridmend.dispatch.opf.costs import CurveName
from gridmend.dispatch.opf.flow import State, limit_name
from gridmend.dispatch.opf.system import System
from gridmend.network.jit import Complexes, Floats, Indices
from gridmend_contracts import Curve
from gridmend_contracts.parts import Part

Name = Literal["cost", "loss", "emission"]
Expression = Any
Constraint = Any
times = cp.multiply


class Limit(NamedTuple):
    """One kind of limit, with a name for each element that has it."""

    names: list[str]
    excess: Expression  # At most zero where the limit is kept.


class Model:
    """The cvxpy variables, equations and scaled objectives of one system."""

    def __init__(self, system: System, objectives: Sequence[Name] = ()) -> None:
        self.system, self.names = system, tuple(objectives)
        buses, taps = len(system.buses), len(system.free_taps)
        self.near, self.far = system.ends.copy()
        self.near[system.free_taps] = buses + np.arange(taps)
        self.w = cp.Variable(buses + taps)
        self.p, self.q, self.i2 = (cp.Variable(len(system.branches)) for _ in range(3))
        self.source_p, self.source_q = (cp.Variable(len(system.sources)) for _ in range(2))
        self.compensation = cp.Variable(len(system.compensators))
        self.u = times(abs(system.tap) ** -2, self.w[self.near])
        r, x, b = system.z.real, system.z.imag, system.y_half.imag
        # The voltage behind the tap, times the conjugate of that at the far end.
        self.real = self.u - times(r, self.p) - times(x, self.q)
        self.imag = times(x, self.p) - times(r, self.q)
        self._sent = self.p, self.q - times(b, self.u)
        self._received = (
            self.p - times(r, self.i2),
            self.q - times(x, self.i2) + times(b, self.w[self.far]),
        )
        self.balance = self._balance()
        drop = self.w[self.far] == 2 * self.real - self.u + times(abs(system.z) ** 2, self.i2)
        self.physics: list[Constraint] = [*self.balance, drop]
        self.scale = np.array([self._scale(name) for name in objectives])
        self.objectives = [self._objective(name) / self._scale(name) for name in objectives]

    def product(self, branches: Indices, turn: Complexes) -> tuple[Expression, Expression]:
        """Returns the real and imaginary parts of `turn * (real + j imag)` for these branches."""
        real, imag = self.real[branches], self.imag[branches]
        return (
            times(turn.real, real) - times(turn.imag, imag),
            times(turn.imag, real) + times(turn.real, imag),
        )

    def within_limits(self) -> list[Constraint]:
        """Returns the constraints that keep every limit.

        A range of zero width becomes an equation. As two inequalities, it would leave an
        interior-point solver no strictly feasible point.
        """
        kept = [limit.excess <= 0 for limit in self._ratings()]
        for _, _, value, lowest, highest, (low, high) in self._ranges():
            fixed = low == high
            for at, side in (
                (np.isfinite(low), lowest - value),
                (np.isfinite(high), value - highest),
            ):
                kept.append(side[at & ~fixed] <= 0)
            kept.append((value - lowest)[fixed] == 0)
        return kept

    def limits(self) -> Iterator[Limit]:
        """Yields every limit with its name, to explain why a problem is infeasible."""
        yield from self._ratings()
        for parts, what, value, lowest, highest, (low, high) in self._ranges():
            yield _limit(parts, f"lowest {what}", lowest - value, np.isfinite(low))
            yield _limit(parts, f"highest {what}", value - highest, np.isfinite(high))

    def values(self) -> Floats:
        return np.array([float(objective.value) for objective in self.objectives])

    def prices(self) -> Complexes:
        """Returns the marginal price of active and reactive load at each bus, as P + jQ."""
        return np.asarray(self.balance[0].dual_value + 1j * self.balance[1].dual_value)

    def state(self, angle: Floats) -> State:
        """Returns the solved set-points as a `State`, with these voltage angles at the buses."""
        system, size = self.system, np.sqrt(self.w.value.clip(1e-6))
        buses, at = len(system.buses), system.compensator_bus
        output = self.source_p.value.clip(*system.p_range) + 1j * self.source_q.value
        drawn = self.compensation.value / size[at] ** 2 if len(at) else np.zeros(0)
        return State(
            v=size[:buses] * np.exp(1j * angle[:buses]),
            output=output,
            taps=(size[system.ends[0, system.free_taps]] / size[buses:]).clip(*system.tap_range),
            compensation=drawn.clip(*system.compensator_range),
        )

    def _balance(self) -> list[Constraint]:
        system = self.system
        count = len(system.buses)

        def at(buses: Indices) -> sparse.csr_matrix:
            return sparse.identity(count, format="csr")[buses].T

        def net(part: int, given: Expression) -> Expression:
            carried = at(self.far) @ self._received[part] - at(system.ends[0]) @ self._sent[part]
            return at(system.source_bus) @ given + carried

        w = self.w[:count]
        drawn_q = times(system.shunt.imag, w) + at(system.compensator_bus) @ self.compensation
        return [
            system.load.real + times(system.shunt.real, w) - net(0, self.source_p) == 0,
            system.load.imag + drawn_q - net(1, self.source_q) == 0,
        ]

    def _ranges(self) -> Iterator[tuple[Sequence[Part], str, Any, Any, Any, Floats]]:
        """Yields each quantity that has a lowest and a highest value.

        An item has the elements, the quantity's name, its expression, its two bounds as
        expressions, and the numeric range that they come from.
        """
        system, w = self.system, self.w
        buses, tapped = len(system.buses), [system.branches[k] for k in system.free_taps]
        for parts, what, value, bounds, per in (
            (system.buses, "voltage", w[:buses], system.v_range**2, None),
            (system.sources, "kW", self.source_p, system.p_range, None),
            (system.sources, "kvar", self.source_q, system.q_range, None),
            (tapped, "tap", w[system.ends[0, system.free_taps]], system.tap_range**2, w[buses:]),
            (
                system.compensators,
                "kvar",
                self.compensation,
                system.compensator_range,
                w[system.compensator_bus],
            ),
        ):
            if parts:
                low, high = np.where(np.isfinite(bounds), bounds, 0)
                if per is not None:
                    low, high = times(low, per), times(high, per)
                yield parts, what, value, low, high, bounds

    def _ratings(self) -> Iterator[Limit]:
        system, b = self.system, self.system.y_half.imag
        for parts, (p, q), most in (
            (system.branches, self._sent, system.s_max),
            (system.branches, self._received, system.s_max),
            (system.sources, (self.source_p, self.source_q), system.source_s_max),
        ):
            if (at := np.isfinite(most)).any():
                size = cp.norm(cp.vstack((p[at], q[at])), 2, axis=0)
                names = [limit_name(parts[i], "rating_kva") for i in np.flatnonzero(at)]
                yield Limit(names, size - most[at])
        if (at := np.isfinite(system.i_max)).any():
            most = np.where(at, system.i_max, 1)
            for charging in (
                -self.q - self._sent[1],
                2 * self._received[1] - times(b, self.w[self.far]),
            ):
                squared = self.i2 + times(b, charging)
                yield _limit(system.branches, "rating_a", times(1 / most, squared) - most, at)
        # Angle limits at most 180 degrees apart form a convex wedge. Wider ones are left to the
        # power flow.
        low, high = system.angle_range
        if len(wedged := np.flatnonzero(high - low <= math.pi)):
            for what, edge, sign in (("lowest angle", low, -1), ("highest angle", high, 1)):
                _, past = self.product(wedged, system.tap[wedged] * np.exp(-1j * edge[wedged]))
                yield Limit([limit_name(system.branches[k], what) for k in wedged], sign * past)

    def _curves(self, name: CurveName) -> list[Curve]:
        return [getattr(source, name) or Curve() for source in self.system.sources]

    def _scale(self, name: Name) -> float:
        """Returns a typical size of the part of an objective that dispatch can change."""
        system = self.system
        total_kw = max(abs(system.load.real).sum(), 1.0) * system.base_kva
        if name == "loss":
            return float(0.02 * total_kw)
        room = system.p_range[1].clip(1e-9, total_kw / system.base_kva)
        shares = zip(self._curves(name), total_kw * room / room.sum(), strict=True)
        return float(sum(abs(curve.at(kw) - curve.at(0)) for curve, kw in shares)) or 1.0

    def _objective(self, name: Name) -> Expression:
        base = self.system.base_kva
        if name == "loss":
            return base * self.system.z.real @ self.i2
        curves = self._curves(name)
        constant, linear, square = np.array([(c.per_h, c.per_kwh, c.per_kw2h) for c in curves]).T
        total = constant.sum() + base * linear @ self.source_p
        if (at := square > 0).any():
            total += base**2 * square[at] @ cp.square(self.source_p[at])
        for i, curve in enumerate(curves):
            if curve.points:
                slope, start = np.array(curve.segments).T / self._scale(name)
                total += self._scale(name) * cp.max(base * slope * self.source_p[i] + start)
        return total


def _limit(parts: Sequence[Part], what: str, excess: Expression, where: Any) -> Limit:
    return Limit(
        [limit_name(parts[i], what) for i in np.flatnonzero(where).tolist()], excess[where]
    )
