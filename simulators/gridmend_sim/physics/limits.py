"""Checks a solved state against the limits on voltage, loading and unbalance.

There are three sets of limits. Normal limits apply in normal operation, and emergency limits during
a restoration. Brief limits apply just after a step, before taps and capacitors move. An as-found
violation, which was there before the incident, is tolerated with a small allowance.

Voltage limits and `rating_a` apply to each phase. `rating_kva` applies to the total, or to each
winding's current if the branch has `winding_shares`. `unbalance_max` applies at three-phase buses.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend_contracts import Branch, InputError, Network, Violation
from gridmend_contracts.plan import LimitMode
from gridmend_sim.physics.secondaries import service_branches
from gridmend_sim.physics.solution import Solution

TOLERANCE = 1e-5
"""The excess over a limit that is ignored, in pu or as a fraction of a rating.

Two correct power flows differ by less than this.
"""
BRIEF_V_MAX_PU, BRIEF_V_MIN_PU = 1.10, 0.80
AS_FOUND_PU, AS_FOUND_LOADING = 0.01, 0.03
"""How much worse an as-found violation may get: in pu, and as a fraction of the loading."""
_AT_A_BUS: Final = ("undervoltage", "overvoltage", "unbalance")
_WORSE: Final = np.array([-1, 1, 1])

Table = NDArray[np.float64]


@dataclass(frozen=True)
class Rule:
    """The choice of limits. Each field means the same as the service's setting of that name."""

    limits: LimitMode | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    brief_v_max_pu: float | None = None


class Levels(NamedTuple):
    """The voltages and loadings of a state, or the limits on them.

    Signs are chosen so that a higher number is always worse.
    """

    buses: Table
    """A row for each bus: minus its lowest voltage, its highest voltage, and its unbalance.

    The row is NaN at a dead bus.
    """
    branches: Table
    """A row for each branch: its loading as a fraction of `rating_kva`, and of `rating_a`."""


class Limits:
    """The normal, emergency and brief limits of one network."""

    def __init__(self, network: Network, rule: Rule) -> None:
        self._network, self._rule, self.strict = network, rule, rule.limits == "strict"
        buses, branches = network.buses, network.branches
        given = np.array([rule.v_min_pu, rule.v_max_pu, None], dtype=float)
        self._strict_at_bus = self.strict | (~np.isnan(given) & (rule.limits is None))

        def at_buses(rows: list[tuple[float | None, ...]]) -> Table:
            return np.asarray(np.where(np.isnan(given), np.array(rows, float), given) * _WORSE)

        normal = at_buses([(b.v_min_pu, b.v_max_pu, b.unbalance_max or np.inf) for b in buses])
        for at in np.flatnonzero(-normal[:, 0] > normal[:, 1]):
            raise InputError(f"bus {buses[at].id!r}: v_min_pu is above v_max_pu")
        wider = at_buses([(b.emergency_v_min_pu, b.emergency_v_max_pu, None) for b in buses])
        ratings = _table([(b.rating_kva or np.inf, b.rating_a or np.inf) for b in branches])
        higher = _table([(b.emergency_kva or 0, b.emergency_a or 0) for b in branches]) / ratings
        self.normal = Levels(normal, np.ones_like(ratings))
        self._emergency = Levels(np.fmax(normal, wider), np.maximum(higher, 1))
        service = service_branches(network)
        self._is_service = np.array([branch.id in service for branch in branches], dtype=bool)
        kv = {bus.id: bus.base_kv for bus in buses}
        self._rating_kva = ratings[:, 0]
        # A current rating is referred to the to bus, so the from end's is scaled by the ratio.
        self._rating_a = ratings[:, 1:] * _table(
            [(kv[b.to_bus] / kv[b.from_bus] / b.tap, 1) for b in branches]
        )
        self._wound = [at for at, branch in enumerate(branches) if branch.winding_shares]
        per_kv = math.sqrt(3) if network.balanced else 1 / math.sqrt(3)
        self._winding_a = np.array([_winding_a(branches[at], kv, per_kv) for at in self._wound])

    def measure(self, solution: Solution, live: NDArray[np.bool_]) -> Levels:
        """Returns the voltages and loadings of a power flow, in the form that limits have."""
        phases = solution.phases
        highest_pu = phases.v_pu.max(axis=1) if phases else solution.v_pu
        unbalance = phases.unbalance if phases else np.zeros(len(highest_pu))
        # One phase of a bus can be too low while another is too high.
        buses = np.stack((-solution.v_pu, highest_pu, unbalance), axis=1)
        buses[~live] = np.nan
        by_kva = np.abs(solution.into_kva).max(axis=1) / self._rating_kva
        if self._wound:
            i_a = phases.i_a if phases else solution.i_a[:, :, None]
            by_kva[self._wound] = (i_a[self._wound] / self._winding_a).max(axis=(1, 2))
        by_a = (solution.i_a / self._rating_a).max(axis=1)
        return Levels(buses, np.stack((by_kva, by_a), axis=1))

    def settled(self, restoring: bool, found: Iterable[Levels], slack: bool = True) -> Levels:
        """Returns the limits that apply once taps and capacitors have stopped moving.

        An element that is past a normal limit in one of the `found` states may be that far past it
        again. With `slack`, the element gets the as-found allowance on top.
        """
        if self.strict:
            return self.normal
        buses, branches = self._emergency if restoring else self.normal
        for state in found:
            past = state.buses > self.normal.buses + TOLERANCE
            buses = np.where(past, np.fmax(buses, state.buses + AS_FOUND_PU * slack), buses)
            loading = state.branches * (1 + AS_FOUND_LOADING * slack)
            past = state.branches > 1 + TOLERANCE
            branches = np.where(past, np.maximum(branches, loading), branches)
        return Levels(
            np.where(self._strict_at_bus, self.normal.buses, buses),
            np.where(self._is_service[:, None], np.inf, branches),
        )

    def brief(self, settled: Levels) -> Levels:
        """Returns the limits that apply just after a step, before taps and capacitors move."""
        given_pu = self._rule.brief_v_max_pu
        wide = np.maximum(settled.buses, (-BRIEF_V_MIN_PU, given_pu or BRIEF_V_MAX_PU, np.inf))
        kept = self._strict_at_bus & (True, given_pu is None, True)
        branches = settled.branches if self.strict else np.full_like(settled.branches, np.inf)
        return Levels(np.where(kept, settled.buses, wide), branches)

    def exceeded(self, state: Levels, allowed: Levels) -> list[Violation]:
        """Returns a violation for each bus or branch where `state` is past `allowed`."""
        found = [
            Violation(
                kind=_AT_A_BUS[which],
                elements=(f"bus:{self._network.buses[at].id}",),
                value=abs(state.buses[at, which]),
                limit=abs(allowed.buses[at, which]),
            )
            for at, which in np.argwhere(state.buses > allowed.buses + TOLERANCE)
        ]
        over = state.branches - allowed.branches
        for at in np.flatnonzero((over > TOLERANCE).any(axis=1)):
            which, element = over[at].argmax(), f"branch:{self._network.branches[at].id}"
            value, limit = state.branches[at, which], allowed.branches[at, which]
            found.append(Violation(kind="overload", elements=(element,), value=value, limit=limit))
        return found


def _table(rows: list[tuple[float, float]]) -> Table:
    return np.array(rows, dtype=float).reshape(-1, 2)


def _winding_a(branch: Branch, kv: dict[str, float], per_kv: float) -> Table:
    """The rated current at each end, for phases 1 to 3."""
    rated_a, shares = np.full((2, 3), np.inf), iter(branch.winding_shares or ())
    ends = (branch.from_bus, branch.phases), (branch.to_bus, branch.to_phases)
    for end, (bus, phases) in enumerate(ends):
        for phase in phases:
            rated_kva = next(shares) * (branch.rating_kva or np.inf)
            rated_a[end, phase - 1] = rated_kva / (kv[bus] * per_kv)
    return rated_a


def worsened(violations: Iterable[Violation], earlier: Iterable[Violation]) -> list[Violation]:
    """Returns the violations that are new, or worse than in `earlier`, with the worst first."""
    known: dict[tuple[str, tuple[str, ...]], float] = {}
    for old in earlier:
        known[old.kind, old.elements] = max(_excess(old), known.get((old.kind, old.elements), 0))
    fresh = [v for v in violations if _excess(v) > known.get((v.kind, v.elements), -1) + TOLERANCE]
    return sorted(fresh, key=_excess, reverse=True)


def _excess(violation: Violation) -> float:
    return abs((violation.value or 0) - (violation.limit or 0))
