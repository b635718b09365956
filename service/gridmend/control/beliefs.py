"""The state's switches and loads as arrays, kept up one change at a time."""

from collections import defaultdict

import numpy as np

from gridmend.control.fleet import Fleet
from gridmend.control.policy import Policy
from gridmend.control.spread import LiveRanges, configured_ranges
from gridmend.control.state import BARRED, DISTRUSTED, State
from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes
from gridmend.network.model import Grid
from gridmend.powerflow.flow import normal_positions
from gridmend_contracts import CapacitorState, RegulatorState, Switch, SwitchState


class Beliefs:
    def __init__(self, grid: Grid, policy: Policy, state: State) -> None:
        self._grid, self._state = grid, state
        self.switches = {switch.id: switch for switch in grid.network.switches}
        self.fleet = Fleet(grid, state)
        starts = grid.starts.nonzero()[0].tolist()
        self.starts = {grid.switch_at[k]: grid.source_at(k) for k in starts}
        for name, source in self.starts.items():
            controller = self.fleet.units[source].controller or source
            self.switches[name] = Switch.model_construct(
                id=name, closed=False, controller=controller
            )
        self.controllers: dict[str, list[str]] = defaultdict(list)
        for switch in self.switches.values():
            self.controllers[switch.controller or switch.id].append(switch.id)
        self.breakers = grid.starts.copy()  # What protection opens. A reference trips too.
        tripping = (switch.id for switch in grid.network.switches if switch.kind == "breaker")
        self.breakers[[*map(grid.switch_edge, tripping)]] = True
        self.closed = grid.normally_closed.copy()  # As last known.
        self.doubtful = grid.switched.copy()
        self.operable, self.hot_line = np.zeros((2, len(self.closed)), bool)
        self.present_kva, self.average_kva = grid.nominal_kva.copy(), grid.nominal_kva.copy()
        for name in self.switches:
            self.refresh(name)
        self.set_demand(state.demand)
        configured = configured_ranges(grid, policy)
        self.spread = None if configured is None else LiveRanges(grid, policy, configured)
        if self.spread:
            self.spread.take(state.spread)
        self._curtailable = [load.id for load in grid.network.loads if load.min_kw is not None]
        self._controller_of = dict(zip(grid.controls.names, grid.controls.controllers, strict=True))

    def control_report(self, name: str) -> RegulatorState | CapacitorState | None:
        """A report holds until its controller goes offline."""
        offline = self._controller_of[name] in self._state.memory.offline
        return None if offline or name in self._state.distrusted else self._state.controls.get(name)

    def positions(self) -> Positions:
        """Of the taps and the capacitors."""
        controls, state = self._grid.controls, self._state
        positions, count = normal_positions(self._grid).copy(), len(controls.regulators)
        for at, name in enumerate(controls.names):
            if (position := state.memory.control_positions.get(name)) is not None:
                if at < count:
                    lowest, highest = controls.regulators[["tap_min", "tap_max"]][at].tolist()
                    positions.tap[at] = min(max(position, lowest), highest)
                    positions.reversed[at] = name in state.memory.reversed
                else:
                    positions.closed[at - count] = position
            # One that was last in manual is not counted on to move, even once it has gone offline.
            if report := state.controls.get(name):
                positions.auto[at] = report.auto and name not in state.stalled
        return positions

    def limits_kw(self) -> dict[str, float]:
        """The set-points in force. A load whose controller is offline may have dropped its own."""
        reports = ((load, r) for load, r in self._state.loads.items() if self._is_heard(load))
        return {load: report.p_kw for load, report in reports if report.p_kw is not None}

    def _is_heard(self, load: str) -> bool:
        state = self._state
        return load not in state.memory.offline and f"load:{load}" not in state.distrusted

    def fixed_loads(self) -> frozenset[str]:
        """Loads that could be curtailed, and cannot be commanded now."""
        memory, reports = self._state.memory, self._state.loads
        return frozenset(
            load
            for load in self._curtailable
            if not self._is_heard(load)
            or f"load:{load}" in self._state.barred
            or f"load:{load}" in memory.latches
            or not (load in reports and reports[load].remote)
        )

    def unlimited(self, kva: Complexes) -> Complexes:
        """A curtailed load's meter does not show what it would draw, nor does its last reading."""
        reports, incident = self._state.loads.items(), self._state.memory.incident
        earlier = incident.curtailed if incident else ()
        limited = [load for load, report in reports if report.p_kw is not None or load in earlier]
        if at := [self._grid.demand_of[f"load:{load}"] for load in limited]:
            kva, nominal = kva.copy(), self._grid.nominal_kva[at]
            kva[at] = np.where(nominal.real > kva[at].real, nominal, kva[at])
        return kva

    def last_report(self, switch: str) -> SwitchState | None:
        return self._state.reports.get(switch) or self._state.memory.reports.get(switch)

    def is_expected(self, switch: str) -> bool:
        """Whether it should report. A source that never has is taken to have no controller."""
        if switch in self.starts:
            return self.last_report(switch) is not None
        return self.switches[switch].controlled

    def in_words(self, switch: str, closed: bool) -> str:
        return (("not forming", "forming") if switch in self.starts else ("open", "closed"))[closed]

    def is_distrusted(self, switch: str) -> bool:
        return (switch if switch in self.starts else f"switch:{switch}") in self._state.distrusted

    def is_offline(self, switch: str) -> bool:
        return (self.switches[switch].controller or switch) in self._state.memory.offline

    def doubt(self, switch: str) -> str | None:
        """Why the switch's position is not known, if it is not."""
        report, order = self._state.reports.get(switch), self._state.memory.unanswered.get(switch)
        if report is None and not self.is_expected(switch):
            return None  # It stands as the file says.
        if self.is_offline(switch):
            return "its controller is offline"
        if self.is_distrusted(switch):
            return DISTRUSTED
        if report is None:
            return "it has not reported"
        if report.position == "unknown":
            return "its position is unknown"
        return "it has not answered a command" if order and order.unsure else None

    def interlock(self, switch: str) -> str | None:
        """Why the switch may not be commanded, if it may not."""
        if reason := self._state.memory.latches.get(switch) or self.doubt(switch):
            return reason
        if switch in self._state.barred:
            return BARRED
        if switch in self.starts:
            return self.fleet.interlock(self.starts[switch])
        if not self.switches[switch].controlled:
            return "it has no controller"
        reports = self._tag_reports(switch)
        if any(report.hot_line for report in reports):
            return "it has a hot-line tag"
        if any(report.tagged for report in reports):
            return "it is tagged"
        return None if all(report.remote for report in reports) else "it is under local control"

    def _tag_reports(self, switch: str) -> list[SwitchState]:
        return [*filter(None, (self.last_report(switch), self._state.memory.dropped.get(switch)))]

    def refresh(self, switch: str) -> bool:
        """Takes in a change of the state. Returns whether anything but the position changed."""
        k = self._grid.switch_edge(switch)
        before = (self.doubtful[k], self.operable[k], self.hot_line[k])
        self.closed[k] = self._state.memory.positions.get(switch, self.switches[switch].closed)
        self.doubtful[k] = self.doubt(switch) is not None
        self.operable[k] = self.interlock(switch) is None
        self.hot_line[k] = any(report.hot_line for report in self._tag_reports(switch))
        return before != (self.doubtful[k], self.operable[k], self.hot_line[k])

    def set_demand(self, changes: dict[str, tuple[float, float, float, float]]) -> None:
        if changes:
            at = [self._grid.demand_of[element] for element in changes]
            kva = np.array(list(changes.values()), np.float64).view(np.complex128)
            self.present_kva[at], self.average_kva[at] = kva.T
