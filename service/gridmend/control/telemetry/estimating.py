"""Runs the state estimator in the live service, and decides when a meter is named.

An estimate is made in short slices with pauses between them, so that it never holds up a fault
report for long. A switching ends the estimate in hand, because its readings no longer apply.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.control.events import WireProblem
from gridmend.network.jit import Complexes, Floats
from gridmend.powerflow.estimation.estimator import Estimate, Snapshot, estimate_in_steps
from gridmend.powerflow.estimation.readings import Contradiction, Places
from gridmend.powerflow.estimation.steps import Steps
from gridmend.powerflow.sensitivity import load_kernel
from gridmend_contracts import Measurement
from gridmend_contracts.messages import by_phase

_GATHER_S = 0.2  # The readings of one scan arrive one by one.
_LEAST_REST_S, _MOST_REST_S = 0.8, 5.0
_PAUSE_S = 0.004
_RECHECK_S = 600.0
_ROUTINE_CHANGE = 0.1
_NODE_STEPS_A_SLICE = 600

_Held = dict[str, tuple[Measurement, float]]  # By element: the last reading, and when it was made.


class Outcome(NamedTuple):
    """A finished estimate, with the times of the readings behind it."""

    estimate: Estimate
    read_at: Floats  # For each of the estimate's meters.
    oldest_at: float
    newest_at: float


def _is_similar(one: Measurement, other: Measurement) -> bool:
    pairs = (one.p_kw, other.p_kw), (one.q_kvar, other.q_kvar), (one.i_a, other.i_a)
    return all(
        math.isclose(sum(by_phase(old or 0.0)), sum(by_phase(new or 0.0)), rel_tol=_ROUTINE_CHANGE)
        for old, new in (*pairs, (one.v_pu, other.v_pu))
    )


class Estimating:
    """The readings since the last switching, the estimate in hand, and the named meters."""

    def __init__(self, places: Places, stale_after: float) -> None:
        self._places, self._stale_after = places, stale_after
        # A meter may send its voltage and its flow in separate messages.
        self._flows: _Held = {}
        self._voltages: _Held = {}
        self._job: Steps[Outcome | None] | None = None
        self._steps = max(_NODE_STEPS_A_SLICE // len(places.grid.node_names), 1)
        self._news_at = math.inf
        self._began_at = self._next_at = self._valid_from = self._settled_until = -math.inf
        self._has_witness = False
        self._start_kva: Complexes | None = None
        self._suspected_at: dict[str, float] = {}
        self.named: dict[str, Contradiction] = {}
        load_kernel(places.grid)

    def has_suspect(self, estimate: Estimate) -> bool:
        """Whether an estimate leaves out a contradicted meter that is not named yet."""
        found = estimate.contradicted.items()
        return any(name not in self.named and not what.is_turned for name, what in found)

    def take(self, now: float, at: float, element: str, reading: Measurement, direct: bool) -> None:
        """Keeps a reading made at `at`. `direct` means that its power needs no estimate."""
        has_flow = reading.p_kw is not None or reading.i_a is not None
        if at <= self._valid_from or not (has_flow or reading.v_pu is not None):
            return
        earlier = (self._flows if has_flow else self._voltages).get(element)
        is_routine = now < self._settled_until and earlier and _is_similar(earlier[0], reading)
        if has_flow:
            self._flows[element] = reading, at
        if reading.v_pu is not None:
            self._voltages[element] = reading, at
        # The power of loads alone can neither tell of other loads nor contradict anything.
        self._has_witness = self._has_witness or not (
            direct
            and reading.v_pu is None
            and reading.i_a is None
            and min(by_phase(reading.p_kw or 0.0)) >= 0
            and element not in self.named
        )
        if self._has_witness and self._news_at > now and not is_routine:
            self._news_at = now

    def settle(self, now: float, is_settled: bool) -> None:
        """Notes whether all loads have meters that agree, so that routine readings can wait."""
        self._settled_until = now + _RECHECK_S if is_settled else -math.inf

    def forget(self, now: float) -> None:
        """Drops the readings made until now, and the estimate that is being made from them."""
        self._flows, self._voltages, self._suspected_at = {}, {}, {}
        self._job, self._news_at, self._valid_from, self._has_witness = None, math.inf, now, False

    def due(self) -> float:
        """Returns when `work` is next needed, or infinity."""
        return self._next_at if self._job else max(self._next_at, self._news_at + _GATHER_S)

    def work(self, now: float, state: Callable[[], Snapshot | None]) -> Outcome | None:
        """Does one slice of work. `state` gives a snapshot without readings, if one can be used."""
        if self._job is None:
            self._job, self._began_at, self._news_at = self._estimate(now, state()), now, math.inf
        try:
            for _ in range(self._steps):
                next(self._job)
        except StopIteration as end:
            # A long estimate is followed by a long rest.
            rest_s = min(max(now - self._began_at, _LEAST_REST_S), _MOST_REST_S)
            self._job, self._next_at = None, now + rest_s
            outcome: Outcome | None = end.value
            return outcome
        self._next_at = now + _PAUSE_S
        return None

    def _estimate(self, now: float, snapshot: Snapshot | None) -> Steps[Outcome | None]:
        flows, voltages = (self._fresh(now, held) for held in (self._flows, self._voltages))
        if snapshot is None or not (flows or voltages):
            return None
        latest = voltages | flows
        measurements = {element: reading for element, (reading, _) in latest.items()}
        yield
        for element, (reading, _) in voltages.items():
            if (flow := measurements[element]).v_pu is None:
                measurements[element] = flow.model_copy(update={"v_pu": reading.v_pu})
        snapshot = replace(
            snapshot,
            measurements=measurements,
            start_kva=self._start_kva,
            contradicted=dict(self.named),
        )
        estimate = yield from estimate_in_steps(self._places, snapshot)
        # A start with no load on one phase would make a dead phase look normal the next time.
        self._start_kva = None if estimate is None or estimate.lacks_phase else estimate.kva
        if estimate is None:
            return None
        read_at = np.array([at for _, at in latest.values()])
        return Outcome(estimate, read_at, float(read_at.min()), float(read_at.max()))

    def _fresh(self, now: float, held: Mapping[str, tuple[Measurement, float]]) -> _Held:
        return {name: last for name, last in held.items() if now - last[1] < self._stale_after}

    def review(self, outcome: Outcome) -> list[WireProblem]:
        """Names the meters that are still contradicted, and clears those that agree again.

        A meter is named only once every reading has been renewed since it was first contradicted.
        Until then, the load may simply have changed between one meter's reading and another's.
        """
        found, problems = outcome.estimate.contradicted, []
        for element in outcome.estimate.cleared:
            del self.named[element]
            problems.append(WireProblem(f"contradicted:{element}", None))
        earlier, self._suspected_at = self._suspected_at, {}
        for element, what in found.items():
            since = earlier.get(element, outcome.newest_at)
            if element in self.named:
                continue
            if outcome.oldest_at <= since:
                self._suspected_at[element] = since
                continue
            self.named[element] = what
            text = f"the meter at {element} is wrong: {what}"
            problems.append(WireProblem(f"contradicted:{element}", text))
        return sorted(problems, key=lambda problem: problem.subject)
