"""Tracks what has changed in the field, and which of those changes the service has been told.

The judge holds the service responsible only for faults that it knows of. A fault becomes known in
one of three ways:

- A report of the fault is delivered.
- The fault alone locks a breaker out, and that lockout is delivered. Either a commanded close must
  have caused the trip, or the indicators must locate the fault. They locate it if the breaker is in
  no loop, and the delivered positions and indicators of the whole tripped area are true.
- A command energises the fault, the fault alone trips an island's reference, and that trip is
  delivered.

Without `strict_indicators`, a trip does not make a fault known while another fault has been
reported in the tripped area. The service may take the reported fault as the cause.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from gridmend_contracts import (
    ControllerStatus,
    FaultReport,
    SourceState,
    SwitchCommand,
    SwitchState,
    topics,
)
from gridmend_contracts.messages import CapacitorState, RegulatorState
from gridmend_sim.devices.generators import SourceCause
from gridmend_sim.devices.protection import Cause
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.dispatch import Setting
from gridmend_sim.field import Field
from gridmend_sim.storm.case_knowledge import CaseKnowledge, CasesTold
from gridmend_sim.storm.firmware import Unreadable

_UNREADABLE_COUNT, _UNREADABLE_SPAN_S = 3, 1.0
"""A device counts as unreadable after this many junk reports in a row, over at least this long."""


class ControlPosition(NamedTuple):
    """The position of a regulator or capacitor, and whether it is in manual."""

    position: int
    manual: bool


PriorState = bool | Setting | ControlPosition
"""The state of an element before a change.

For a switch this is whether it was closed, and for a grid source whether it was available. For a
generator it is the setting, and for a regulator or capacitor the position. For a `stuck:` entry it
is whether the device was stuck.
"""


class Change(NamedTuple):
    """One change in the field, with its cause and the state from before it."""

    serial: int
    """The serial of the last message before the change. Any later report includes the change."""
    element: str
    was: PriorState
    cause: Cause | SourceCause | Literal["supply", "control"]


@dataclass(frozen=True)
class Told:
    """What had been delivered to the service when it published a command.

    Deliveries from before a restart of the service count too.
    """

    faults: frozenset[str]
    hot_lines: tuple[str, ...]
    doubts: frozenset[str]
    """The switches that were reported as unknown or offline, or whose reports were unreadable."""
    by_hand: frozenset[str]
    """The switches that the service could tell a crew had operated, since the last reset."""
    serials: dict[str, int]
    """The serial of the newest delivered report of each element."""
    cases: CasesTold


class _Clue(NamedTuple):
    """A trip from which the service can infer a fault, once the right reports are delivered.

    `expected` has the position and fault indicator that each switch must be seen to report.
    """

    fault: str
    serial: int
    expected: dict[str, tuple[str, bool]]
    area: frozenset[str]


class Knowledge:
    """The history of changes in the field, and of the reports delivered to the service."""

    def __init__(self, field: Field, strict_indicators: bool) -> None:
        self._field, self._strict_indicators = field, strict_indicators
        self.changes: list[Change] = []
        self.closed_onto: set[str] = set()
        self.heard_of_fault = False
        self.undated: frozenset[str] = frozenset()
        """The switches whose reports the service can neither date nor match to a command."""
        self._faults: set[str] = set()
        self._revealed: list[_Clue] = []
        self._offline: set[str] = set()
        self._by_hand: set[str] = set()
        self._newest: dict[str, tuple[int, SwitchState]] = {}
        self._placed: dict[str, SwitchState] = {}
        self._latest: dict[str, datetime] = {}
        self._serials: dict[str, int] = {}
        self._awaited: set[tuple[str, str]] = set()
        self._clues: dict[str, _Clue] = {}
        self._sources: dict[str, SourceState] = {}
        self._tripped_on: dict[str, _Clue] = {}
        self._unreadable_at_s: dict[str, list[float]] = {}  # By topic, since the last good one.
        self.cases = CaseKnowledge(field, self._may_be_closed, self._has_the_truth)

    def told(self) -> Told:
        """Returns a snapshot of what the service has been told so far."""
        states, doubts = self._newest.items(), filter(self._is_in_doubt, self._field.devices)
        return Told(
            faults=frozenset(
                (*self._faults, *(c.fault for c in self._revealed if self._reveals_fault(c)))
            ),
            hot_lines=tuple(s for s, (_, state) in states if state.hot_line),
            doubts=frozenset(f"switch:{switch}" for switch in doubts),
            by_hand=frozenset(self._by_hand),
            serials=dict(self._serials),
            cases=self.cases.told(self._newest),
        )

    def seems_usable(self, switch: str) -> bool:
        """Whether the delivered reports give a switch's true position, and nothing against it."""
        _, state = self._newest.get(switch, (0, None))
        if state is None or state.tagged or state.hot_line or not state.remote:
            return False
        is_true = (state.position == "closed") == self._field.plant.is_closed(switch)
        return is_true and not self._is_in_doubt(switch)

    def _has_the_truth(self) -> bool:
        """Whether every controlled switch's delivered position is the one that it shows now."""
        plant, devices = self._field.plant, self._field.devices.items()
        return all(
            switch in self._placed
            and (self._placed[switch].position == "closed")
            == (plant.is_closed(switch) or device.shows_closed)
            and not self._is_in_doubt(switch)
            for switch, device in devices
            if device.controller
        )

    def _is_in_doubt(self, switch: str) -> bool:
        """Whether a switch was reported as offline or unknown, or its reports are unreadable."""
        return (
            self._field.devices[switch].controller in self._offline
            or (switch in self._newest and self._newest[switch][1].position == "unknown")
            or self._is_unreadable(topics.SWITCH_STATE, switch)
        )

    def _may_be_closed(self, switch: str) -> bool:
        if (state := self._placed.get(switch)) is None:
            return (
                self._field.plant.topology.switches[switch].closed
                or switch in self._field.operator.visited
            )
        return (
            state.position == "closed" or bool(state.phases) or (switch, "closed") in self._awaited
        )

    def _is_unreadable(self, channel: topics.Channel, name: str) -> bool:
        times_s = self._unreadable_at_s.get(channel.pattern + name, [])
        return len(times_s) >= _UNREADABLE_COUNT and times_s[-1] - times_s[0] > _UNREADABLE_SPAN_S

    def _reveals_fault(self, clue: _Clue) -> bool:
        """Whether a trip reveals its fault, and cannot be put down to another, reported fault."""
        reported = (self._field.plant.topology.buses_of(fault) for fault in self._faults)
        return self._strict_indicators or all(map(clue.area.isdisjoint, reported))

    def block(self, switch: str) -> str | None:
        """Returns the reason why a switch must not be commanded, or None.

        A reason counts only if it is still true and the service has been told of it.
        """
        device = self._field.devices[switch]
        if device.controller is None:
            return device.block()
        offline = not self._field.stations[device.controller].online
        reasons = {
            "offline": offline and device.controller in self._offline,
            "unreadable": self._is_unreadable(topics.SWITCH_STATE, switch),
        }
        if switch in self._newest:
            _, state = self._newest[switch]
            reasons |= {
                "tagged": device.tagged and state.tagged,
                "under a hot-line tag": device.hot_line and state.hot_line,
                "under local control": not (device.remote or state.remote),
                "in an unknown position": not device.position_known and state.position == "unknown",
            }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def source_block(self, source: str) -> str | None:
        """Returns the reason why a generator must not be commanded, by the same rule as `block`."""
        panel = self._field.panels[source]
        if panel.controller is None:
            return panel.block()
        if (state := self._sources.get(source)) is None:
            return "not yet heard from"
        offline = not self._field.stations[panel.controller].online
        reasons = {
            "offline": offline and panel.controller in self._offline,
            "unreadable": self._is_unreadable(topics.SOURCE_STATE, source),
            "tagged": panel.tagged and state.tagged,
            "under local control": not (panel.remote or state.remote),
            "failed": panel.trip == state.trip == "failure",
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def commanded(self, switch: str, command: SwitchCommand) -> None:
        if command.action != "set_group":
            self._awaited.add((switch, "closed" if command.action == "close" else "open"))

    def changing(self, element: str, was: bool, cause: Cause | Literal["supply"]) -> None:
        """Records that a switch or a grid supply is about to change."""
        self.changes.append(Change(self._field.telemetry.serial, element, was, cause))
        switch = element.removeprefix("switch:")
        self._clues.pop(switch, None)
        if cause == "lockout" and (clue := self._clue(switch)):
            self._clues[switch] = clue

    def setting(self, source: str, cause: SourceCause) -> None:
        """Records that a generator's role or set-points are about to change.

        The change may be a trip on a fault that one of the service's commands energised. The
        service is then taken to know of that fault, as it would after a breaker's lockout.
        """
        plant, serial = self._field.plant, self._field.telemetry.serial
        self.changes.append(Change(serial, f"source:{source}", plant.units[source].setting, cause))
        self._tripped_on.pop(source, None)
        faults = [feed.fault for feed in plant.feeds() if feed.source == source]
        if cause == "fault" and len(faults) == 1 and faults[0] in self.closed_onto:
            area = frozenset(bus for bus, root in plant.tree.source_of.items() if root == source)
            self._tripped_on[source] = _Clue(faults[0], serial, {}, area)

    def placing(self, name: str) -> None:
        """Records that a regulator or capacitor is about to move, or to change its mode."""
        plant = self._field.plant
        was = ControlPosition(plant.positions[name], name in plant.manual)
        self.changes.append(Change(self._field.telemetry.serial, name, was, "control"))

    def sticking(self, name: str, stuck: bool) -> None:
        """Records that a regulator or capacitor has stuck or been freed.

        No report shows this, so the service is never expected to know that a device is stuck.
        """
        self.changes = [change for change in self.changes if change.element != f"stuck:{name}"]
        if stuck:
            self.changes.append(Change(0, f"stuck:{name}", False, "control"))

    def drifting(self) -> None:
        """Records that the lines are about to differ from the file, which no report says."""
        self.changes.append(Change(0, "impedance:lines", True, "control"))

    def reset(self) -> None:
        self._by_hand.clear()

    def delivered(self, publication: Publication) -> None:
        """Updates what the service has been told, for one delivered message."""
        name, serial = publication.name, publication.serial
        grids, topic = self._field.plant.grids, publication.channel.pattern + name
        if isinstance(publication.body, Unreadable):
            self._unreadable_at_s.setdefault(topic, []).append(self._field.agenda.now_s)
            return
        self._unreadable_at_s.pop(topic, None)
        match publication.body:
            case SwitchState() as state:
                if name not in self._newest or serial > self._newest[name][0]:
                    if name in self.undated and self._newest.get(name, (0, state))[1].lockout:
                        self._clues.pop(name, None)  # A new lockout looks just like the last.
                    self._newest[name] = serial, state
                    self.cases.newest(name, state)
                    self._place(name, serial, state)
                    self._follow_clues()
            case SourceState() as report if serial > self._serials.get(f"source:{name}", 0):
                self._sources[name], self._serials[f"source:{name}"] = report, serial
                clue = self._tripped_on.get(name)
                if clue and report.trip == "fault" and serial > clue.serial:
                    self._revealed.append(self._tripped_on.pop(name))
            case RegulatorState() | CapacitorState():
                element = f"{publication.channel.pattern.partition('/')[0]}:{name}"
                self._serials[element] = max(serial, self._serials.get(element, 0))
            case FaultReport(active=True, element=element):
                self._faults.add(element)
                self.heard_of_fault = True
            case ControllerStatus(online=online):
                # It has no timestamp, so the last to arrive is all that the service can go by.
                (self._offline.discard if online else self._offline.add)(name)
            case _ if publication.channel is topics.MEASUREMENT["source"] and name in grids:
                element = f"source:{name}"
                self._serials[element] = max(serial, self._serials.get(element, 0))
        self.cases.delivered(publication)

    def _place(self, switch: str, serial: int, state: SwitchState) -> None:
        """Notes a delivered switch position, and whether it shows that a crew moved the switch."""
        latest = self._latest[switch] = max(state.ts, self._latest.get(switch, state.ts))
        if state.position == "unknown":
            return
        element, old = f"switch:{switch}", self._placed.get(switch)
        self._serials[element], self._placed[switch] = serial, state
        if old is None or old.position == state.position:
            return
        causes = [c.cause for c in self.changes if c.element == element and c.serial < serial]
        # A crew's move can look just like the service's own command, or like a reclose.
        awaited = (switch, state.position) in self._awaited
        breaker = self._field.plant.topology.switches[switch].kind == "breaker"
        like_reclose = breaker and old.position == "open" and not old.lockout
        # The contract has the service drop a report from a clock that has stepped back.
        if causes[-1:] == ["hand"] and not (awaited or like_reclose or state.ts < latest):
            self._by_hand.add(switch)
        elif like_reclose and not awaited:
            self._by_hand.discard(switch)
        self._awaited.discard((switch, state.position))

    def _clue(self, breaker: str) -> _Clue | None:
        """Returns how the service could infer the fault behind a lockout, or None if it cannot."""
        field, plant = self._field, self._field.plant
        feeds = [feed for feed in plant.feeds() if plant.topology.breaker_of(feed) == breaker]
        if len({feed.fault for feed in feeds}) != 1:
            return None  # One fault can mask another.
        fault, serial = feeds[0].fault, field.telemetry.serial
        topology, passed = plant.topology, field.protection.passed(feeds[0])
        area = frozenset(
            b for b in plant.tree.source_of if breaker in topology.switches_above(plant.tree, b)
        )
        if fault in self.closed_onto:
            return _Clue(fault, serial, {}, area)
        if breaker in feeds[0].parallel:
            return None  # The indicators in a loop do not say where in it the fault is.
        expected = {}
        for name, switch in topology.switches.items():
            if switch.controlled and area.intersection(topology.buses_beside(name)):
                seen = name in passed and switch.fault_indicator
                if field.devices[name].fault_seen != seen:
                    return None
                closed = plant.is_closed(name) and name != breaker
                expected[name] = "closed" if closed else "open", seen
        return _Clue(fault, serial, expected, area)

    def _follow_clues(self) -> None:
        """Marks as known each fault whose lockout and indicators have now all been delivered."""
        for breaker, clue in list(self._clues.items()):
            serial, state = self._newest.get(breaker, (0, None))
            locked_out = state is not None and state.lockout and serial > clue.serial
            if locked_out and all(self._shows(*item) for item in clue.expected.items()):
                self._revealed.append(clue)
                del self._clues[breaker]

    def _shows(self, switch: str, expected: tuple[str, bool]) -> bool:
        _, state = self._newest.get(switch, (0, None))
        return state is not None and (state.position, state.fault_seen) == expected
