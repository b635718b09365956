"""Solves one optimal power flow.

The convex relaxation gives a lower bound and proposes a state. The AC power flow verifies that
state. If the state breaks a limit or misses the bound, `recovery` looks for a better one nearby.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmend.dispatch.opf.costs import DispatchError, hourly, listed, require_curves
from gridmend.dispatch.opf.flow import State, broken_limits, loss_kw, power_flow
from gridmend.dispatch.opf.model import Model, Name
from gridmend.dispatch.opf.recovery import Recovery
from gridmend.dispatch.opf.relaxation import Aim, Relaxation, Relaxed
from gridmend.dispatch.opf.system import System

EXACT_RANK_RATIO = 1e-5
_CLOSED_GAP = 1e-6
_PASSED = 1e-4
_TIE_BREAK = 1e-4
"""The weight of the objectives that do not lead, so that no point is even weakly dominated."""


@dataclass(frozen=True)
class Point:
    """One solved optimal power flow, which is one point of a front.

    The bound, the prices and the rank ratio come from the relaxation. The rest comes from the AC
    power flow.
    """

    values: dict[Name, float]  # An hour's cost and emission, and kW of loss.
    bound: float  # The least that the first objective can be, in any state no worse in the others.
    gap: float  # How far the first objective is above the bound, as a share of the objective.
    rank_ratio: float
    exact: bool  # The relaxation has rank one, and this state meets its bound.
    prices: dict[str, float]  # By bus: what a kW more of load adds to the bound.
    voltages: dict[str, complex]
    outputs_kva: dict[str, complex]
    taps: dict[str, float]
    compensators_kvar: dict[str, float]  # Drawn at 1 pu.


class PowerFlowOptimiser:
    """Minimises the first of `objectives`, with optional caps on the others.

    The problem is compiled once, and can then be solved for many sets of caps.
    """

    def __init__(self, system: System, objectives: Sequence[Name], dense: bool = False) -> None:
        for name in objectives:
            if name != "loss":
                require_curves(system.sources, name)
        self.system, self.names = system, tuple(objectives)
        self._model = Model(system, objectives)
        self._relaxation = Relaxation(self._model, dense)
        self.solver = self._relaxation.solver

    def relaxed(self, lead: Name, caps: Mapping[Name, float] | None = None) -> dict[Name, float]:
        """Returns the value of every objective at the relaxation's minimum of `lead`."""
        values = self._relax(self._aim(lead, caps)).values * self._model.scale
        return dict(zip(self.names, values.tolist(), strict=True))

    def solve(self, caps: Mapping[Name, float] | None = None) -> Point:
        """Returns the best AC state found under the caps, or raises `DispatchError`.

        If the relaxation can meet a cap and no AC state is found that does, the result exceeds the
        cap by about as little as it can.
        """
        aim = self._aim(self.names[0], caps)
        relaxed = self._relax(aim)
        faults, found = ["the power flow does not converge"], None
        for proposed in self._proposals(aim, relaxed):
            state = power_flow(self.system, proposed)
            if state and not (faults := broken_limits(self.system, state)):
                found, kept = self._point(relaxed, state), state
                if found.gap <= _CLOSED_GAP or proposed is not relaxed.state:
                    break
        if found is None:
            raise DispatchError(
                f"the relaxation is not exact (rank ratio {relaxed.rank_ratio:.0e}), and no state"
                f" within limits was found near it; the nearest fails on: {listed(faults)}"
            )
        reached = {name: found.values[name] for name in caps or ()}
        if any(reached[name] > cap + _PASSED * abs(cap) for name, cap in (caps or {}).items()):
            # The state exceeds a cap, so its bound was extrapolated along a tangent. Solving again
            # at the values reached gives a tighter bound.
            return self._point(self._relax(self._aim(self.names[0], reached)), kept)
        return found

    def _proposals(self, aim: Aim, relaxed: Relaxed) -> Iterator[State]:
        """Yields the states to verify: the relaxation's own, and then those recovered from it."""
        yield relaxed.state
        if self.system.branches:
            yield from self._recovery.states(aim, relaxed)

    @cached_property
    def _recovery(self) -> Recovery:
        return Recovery(self._model)

    def _aim(self, lead: Name, caps: Mapping[Name, float] | None) -> Aim:
        return Aim(
            np.array([1.0 if name == lead else _TIE_BREAK for name in self.names]),
            np.array([(caps or {}).get(name, np.inf) for name in self.names]) / self._model.scale,
        )

    def _relax(self, aim: Aim) -> Relaxed:
        if relaxed := self._relaxation.solve(aim):
            return relaxed
        capped = [name for name, cap in zip(self.names, aim.caps, strict=True) if cap < np.inf]
        if capped and self._relaxation.solve(self._aim(self.names[0], None)):
            raise DispatchError(f"infeasible: the cap on {' and '.join(capped)} is too low")
        raise DispatchError(f"infeasible: {self._relaxation.conflict()}")

    def _point(self, relaxed: Relaxed, state: State) -> Point:
        system, scale = self.system, self._model.scale
        sources, buses = [s.id for s in system.sources], [bus.id for bus in system.buses]
        outputs = dict(zip(sources, (state.output * system.base_kva).tolist(), strict=True))
        rates = hourly(system.sources, {name: kva.real for name, kva in outputs.items()})
        known = rates._asdict() | {"loss": loss_kw(system, state)}
        values = np.array([known[name] for name in self.names])
        others = relaxed.multipliers[1:] @ (values / scale)[1:]
        # Rounding can leave the solver's bound just above the verified state's value.
        bound = float(min((relaxed.floor - others) / relaxed.multipliers[0] * scale[0], values[0]))
        gap = float((values[0] - bound) / max(abs(values[0]), 1e-2 * scale[0]))
        prices = relaxed.prices.real * scale[0] / system.base_kva
        kvar = state.compensation * system.base_kva
        return Point(
            values=dict(zip(self.names, values.tolist(), strict=True)),
            bound=bound,
            gap=gap,
            rank_ratio=relaxed.rank_ratio,
            exact=relaxed.rank_ratio <= EXACT_RANK_RATIO and gap <= 100 * _CLOSED_GAP,
            prices=dict(zip(buses, prices.tolist(), strict=True)),
            voltages=dict(zip(buses, state.v.tolist(), strict=True)),
            outputs_kva=outputs,
            taps={
                system.branches[k].id: float(t)
                for k, t in zip(system.free_taps, state.taps, strict=True)
            },
            compensators_kvar={
                c.id: float(q) for c, q in zip(system.compensators, kvar, strict=True)
            },
        )
