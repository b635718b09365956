"""Limits on voltage, loading and unbalance, judged on a solved state.

Voltage limits and `rating_a` hold for each phase, and `rating_kva` for all together.
`unbalance_max` holds at buses with three phases.
"""

from collections.abc import Container, Iterable
from typing import Final

import numpy as np

from gridmend_contracts import Network, Violation
from gridmend_sim.physics.solution import Solution

TOLERANCE = 1e-5
"""Two correct power flows differ by less, in pu or as a fraction of a rating."""
_AT_A_BUS: Final = ("undervoltage", "overvoltage", "unbalance")


class Limits:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._v_min_pu = np.array([bus.v_min_pu for bus in network.buses])
        self._v_max_pu = np.array([bus.v_max_pu for bus in network.buses])
        self._unbalance_max = np.array([bus.unbalance_max or np.inf for bus in network.buses])
        self._rating_kva = np.array([b.rating_kva or np.inf for b in network.branches])
        kv = {bus.id: bus.base_kv for bus in network.buses}
        # A current rating is referred to the to bus, so the from end's is scaled by the ratio.
        self._rating_a = np.array(
            [
                (b.rating_a or np.inf) * np.array([kv[b.to_bus] / kv[b.from_bus] / b.tap, 1])
                for b in network.branches
            ]
        ).reshape(-1, 2)

    def exceeded(self, solution: Solution, live: Container[str]) -> list[Violation]:
        found = []
        phases = solution.phases
        highest_pu = phases.v_pu.max(axis=1) if phases else solution.v_pu
        unbalance = phases.unbalance if phases else np.zeros(len(highest_pu))
        # One phase of a bus can be too low while another is too high.
        values = np.stack((solution.v_pu, highest_pu, unbalance), axis=1)
        limits = np.stack((self._v_min_pu, self._v_max_pu, self._unbalance_max), axis=1)
        for at, which in np.argwhere((values - limits) * (-1, 1, 1) > TOLERANCE):
            bus = self._network.buses[at]
            if bus.id in live:
                found.append(
                    Violation(
                        kind=_AT_A_BUS[which],
                        elements=(f"bus:{bus.id}",),
                        value=values[at, which],
                        limit=limits[at, which],
                    )
                )
        loading = np.maximum(
            np.abs(solution.into_kva).max(axis=1) / self._rating_kva,
            (solution.i_a / self._rating_a).max(axis=1),
        )
        for at in np.flatnonzero(loading > 1 + TOLERANCE):
            element = f"branch:{self._network.branches[at].id}"
            found.append(
                Violation(kind="overload", elements=(element,), value=loading[at], limit=1)
            )
        return found


def worsened(violations: Iterable[Violation], earlier: Iterable[Violation]) -> list[Violation]:
    """Those that are new or worse than any earlier one at the same place, the worst first."""
    known: dict[tuple[str, tuple[str, ...]], float] = {}
    for old in earlier:
        known[old.kind, old.elements] = max(_excess(old), known.get((old.kind, old.elements), 0))
    fresh = [v for v in violations if _excess(v) > known.get((v.kind, v.elements), -1) + TOLERANCE]
    return sorted(fresh, key=_excess, reverse=True)


def _excess(violation: Violation) -> float:
    return abs((violation.value or 0) - (violation.limit or 0))
