"""Fuses, breakers that trip, reclose and lock out, and the fault indicators on the way."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal

from gridmend_contracts.scenario import Scenario
from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.devices.memory import Device
from gridmend_sim.physics.topology import Feed
from gridmend_sim.plant import Plant

Cause = Literal["command", "hand", "trip", "lockout", "reclose", "blow", "replace"]


class Protection:
    def __init__(
        self,
        plant: Plant,
        devices: Mapping[str, Device],
        agenda: Agenda,
        scenario: Scenario,
        move: Callable[[str, bool, Cause], None],
    ) -> None:
        self._plant, self._devices, self._agenda, self._move = plant, devices, agenda, move
        self._trip_time_s, self._reclose_s = scenario.trip_time_s, scenario.reclose_s
        self._timing: set[str] = set()
        self._shots: dict[str, int] = {}
        self._reclose_at_s: dict[str, float] = {}
        # What only a crew can put back, with the faults that took it out and await repair.
        self._out: dict[str, set[str]] = {}

    @property
    def busy(self) -> bool:
        """A breaker is about to trip or to reclose."""
        return bool(self._timing or self._reclose_at_s)

    def passed(self, feed: Feed) -> set[str]:
        """The switches with fault current: from its source, and from the generators near it."""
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
        """Answers a change in the plant. Returns the switches whose indicators changed."""
        feeds = self._plant.feeds()
        for breaker in map(self._plant.topology.breaker_of, feeds):
            if breaker and breaker not in self._timing:
                self._timing.add(breaker)
                self._agenda.after(self._trip_time_s, partial(self._trip, breaker))
        for breaker in list(self._shots):
            if breaker not in self._timing and self._plant.is_closed(breaker):
                del self._shots[breaker]
        return self._indicate(feeds)

    def overrule(self, switch: str, close: bool) -> None:
        """A command or a hand ends reclosing. A breaker closed onto a fault locks out at once."""
        self._out.pop(switch, None)
        was_waiting = self._reclose_at_s.pop(switch, None) is not None
        if close:
            self._devices[switch].lockout = False
            self._shots[switch] = len(self._reclose_s)
        elif was_waiting:
            self._devices[switch].lockout = True

    def repaired(self, element: str) -> None:
        """The crew also replaces the fuse, or resets the breaker that has no controller."""
        for switch, faults in self._out.items():
            faults.difference_update(set(faults) if element == f"switch:{switch}" else {element})

    def replace_next(self) -> None:
        """Puts back one that is due. One with supply on both sides waits: it would make a loop."""
        for switch, faults in self._out.items():
            beside = self._plant.topology.buses_beside(switch)
            if not faults and sum(map(self._plant.is_live, beside)) < 2:
                self.overrule(switch, True)
                self._move(switch, True, "replace")
                return

    def _indicate(self, feeds: Sequence[Feed]) -> list[str]:
        passed = {switch for feed in feeds for switch in self.passed(feed)}
        topology, changed = self._plant.topology, []
        for switch, device in self._devices.items():
            if not (feeds or device.fault_seen):
                continue
            if switch in passed or (feeds and device.indicator == "jumpy"):
                seen = topology.switches[switch].fault_indicator and device.indicator != "blind"
            else:
                beside = topology.buses_beside(switch)
                # The first breaker of a loop to trip has both sides live until the others follow.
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
        if not faults:
            self._shots.pop(breaker, None)
            return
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
