"""Simulates fuses, fault indicators, and breakers that trip, reclose and lock out."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal

from gridmend_contracts.scenario import Scenario
from gridmend_sim.dark_areas import faults_in, partly_live, poles_of
from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.devices.states import SwitchFlags
from gridmend_sim.physics.topology import Feed
from gridmend_sim.plant import Plant

Cause = Literal[
    "command", "order", "hand", "trip", "lockout", "reclose", "blow", "replace", "shed", "release"
]
"""Why a switch moves. An `order` is a crew's step in the service's plan."""


class Protection:
    """Clears faults by opening the nearest breaker or fuse, and sets the fault indicators.

    The callback `move(switch, close, cause)` must operate the switch.
    """

    def __init__(
        self,
        plant: Plant,
        devices: Mapping[str, SwitchFlags],
        agenda: Agenda,
        scenario: Scenario,
        move: Callable[[str, bool, Cause], None],
    ) -> None:
        self._plant, self._devices, self._agenda, self._move = plant, devices, agenda, move
        self._trip_time_s, self._reclose_s = scenario.trip_time_s, scenario.reclose_s
        self._timing: set[str] = set()
        self._shots: dict[str, int] = {}
        self._reclose_at_s: dict[str, float] = {}
        # The blown fuses and uncontrolled breakers that only a crew can close again, each with the
        # faults that must be repaired first.
        self._out: dict[str, set[str]] = {}

    @property
    def busy(self) -> bool:
        """Whether any breaker is about to trip or to reclose."""
        return bool(self._timing or self._reclose_at_s)

    def passed(self, feed: Feed) -> set[str]:
        """Returns the switches that carry fault current along one path to a fault.

        These include the switches that carry the contribution of generators inside the area that
        will trip.
        """
        plant, breaker = self._plant, self._plant.topology.breaker_of(feed)
        switches = set(feed.carrying)
        island = breaker is None and feed.source in plant.tree.references
        for unit in plant.running().values():
            above = plant.topology.switches_above(plant.tree, unit.source.bus)
            if breaker in above or (
                island and plant.tree.source_of[unit.source.bus] == feed.source
            ):
                switches.update(above)
        return switches

    def review(self) -> list[str]:
        """Starts a trip timer for each fault that is being fed, and updates the indicators.

        Returns the switches whose fault indicators changed.
        """
        feeds = self._plant.feeds()
        for breaker in (*map(self._plant.topology.breaker_of, feeds), *self._on_healthy_poles()):
            if breaker and breaker not in self._timing:
                self._timing.add(breaker)
                self._agenda.after(self._trip_time_s, partial(self._trip, breaker))
        for breaker in list(self._shots):
            if breaker not in self._timing and self._plant.is_closed(breaker):
                del self._shots[breaker]
        return self._indicate(feeds)

    def overrule(self, switch: str, close: bool) -> None:
        """Ends a switch's reclosing sequence, because a command or a crew is operating it.

        A breaker that is closed this way onto a fault locks out at its first trip.
        """
        self._out.pop(switch, None)
        self._plant.open_pole.pop(switch, None)
        was_waiting = self._reclose_at_s.pop(switch, None) is not None
        if close:
            self._devices[switch].lockout = False
            self._shots[switch] = len(self._reclose_s)
        elif was_waiting:
            self._devices[switch].lockout = True

    def repaired(self, element: str) -> None:
        """Notes a repair, so that a blown fuse or an uncontrolled breaker can be closed again."""
        for switch, faults in self._out.items():
            faults.difference_update(set(faults) if element == f"switch:{switch}" else {element})

    def replace_next(self) -> None:
        """Closes one blown fuse or uncontrolled breaker whose faults are all repaired.

        A device with supply on both sides stays open for now, because closing it would make a loop.
        """
        for switch, faults in self._out.items():
            beside = self._plant.topology.buses_beside(switch)
            if not faults and sum(map(self._plant.is_live, beside)) < 2:
                self.overrule(switch, True)
                self._move(switch, True, "replace")
                return

    def _on_healthy_poles(self) -> list[str]:
        """Returns the breakers with one pole open whose other poles feed a fault."""
        plant, area = self._plant, partly_live(self._plant)
        return [
            breaker
            for breaker, dead in plant.open_pole.items()
            for fault in faults_in(plant, {bus for bus in area if area[bus] == breaker})
            if plant.fault_phase.get(fault) != dead
        ]

    def _record_trip(self, breaker: str, faults: set[str]) -> None:
        """Sets the poles that a breaker opens, and the cause and the current that it reports."""
        plant, device = self._plant, self._devices[breaker]
        phases = {plant.fault_phase.get(fault) for fault in faults}
        phase, poles = phases.pop() if len(phases) == 1 else None, poles_of(plant, breaker)
        device.trip = "fault"
        if device.controller is None:
            return
        on_a_branch = plant.topology.switches[breaker].branch is not None
        if phase and phase in poles and len(poles) > 1 and on_a_branch:
            plant.open_pole[breaker] = phase
        # A faulted branch is taken to be faulted at its far end, which has the lower current.
        currents_a = []
        branch = plant.topology.switches[breaker].branch
        for fault in faults:
            # A balanced network has no model of a fault on one phase.
            ends = plant.topology.buses_of(fault) if not (phase and plant.balanced) else ()
            found = (plant.relay_current_a(branch, bus, phase) for bus in ends if branch)
            currents_a.append(min(filter(None, found), default=0.0))
        device.fault_a = round(max(currents_a), 1) or None

    def _indicate(self, feeds: Sequence[Feed]) -> list[str]:
        """Sets and resets the fault indicators, and returns the switches that changed."""
        passed = {switch for feed in feeds for switch in self.passed(feed)}
        topology, changed = self._plant.topology, []
        for switch, device in self._devices.items():
            if not (feeds or device.fault_seen):
                continue
            if switch in passed or (feeds and device.indicator == "jumpy"):
                seen = topology.switches[switch].fault_indicator and device.indicator != "blind"
            else:
                beside = topology.buses_beside(switch)
                # An indicator resets when both sides are live. In a loop, the first breaker to trip
                # is live on both sides until the others trip, and must not reset for that.
                first = bool(feeds) and not self._plant.is_closed(switch)
                seen = device.fault_seen and (first or not all(map(self._plant.is_live, beside)))
            if seen != device.fault_seen:
                device.fault_seen = seen
                changed.append(switch)
        return changed

    def _trip(self, breaker: str) -> None:
        self._timing.discard(breaker)
        faults = {
            feed.fault
            for feed in self._plant.feeds()
            if self._plant.topology.breaker_of(feed) == breaker
        }
        if breaker in self._on_healthy_poles():
            self.overrule(breaker, False)
            self._move(breaker, False, "lockout")
        if not faults:
            self._shots.pop(breaker, None)
            return
        self._record_trip(breaker, faults)
        shots = self._shots.get(breaker, 0)
        fuse = self._plant.topology.switches[breaker].kind == "fuse"
        if shots < len(self._reclose_s) and not fuse:
            self._shots[breaker] = shots + 1
            self._reclose_at_s[breaker] = at_s = self._agenda.now_s + self._reclose_s[shots]
            self._agenda.at(at_s, partial(self._reclose, breaker, at_s))
            self._move(breaker, False, "trip")
        else:
            self._devices[breaker].lockout = True
            if fuse or self._devices[breaker].controller is None:
                self._out[breaker] = faults
            self._move(breaker, False, "blow" if fuse else "lockout")

    def _reclose(self, breaker: str, at_s: float) -> None:
        if self._reclose_at_s.get(breaker) == at_s:
            del self._reclose_at_s[breaker]
            self._move(breaker, True, "reclose")
