"""The plant with its protection and controllers, playing a scenario in virtual time. No I/O."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import TypeVar

from pydantic import ValidationError

from gridmend_contracts import SourceCommand, SwitchCommand
from gridmend_contracts import scenario as events
from gridmend_contracts.files import explain
from gridmend_sim import meters
from gridmend_sim.agenda import Agenda
from gridmend_sim.devices import Device, Panel
from gridmend_sim.dispatch import Setting
from gridmend_sim.generators import Generators, SourceCause, setting_of
from gridmend_sim.hazards import Hazards, foresee, foresee_setting, joined_systems
from gridmend_sim.narration import (
    describe_command,
    describe_event,
    describe_hazards,
    describe_move,
    describe_setting,
)
from gridmend_sim.plant import Plant
from gridmend_sim.protection import Cause, Protection
from gridmend_sim.scenarios.names import without_alias
from gridmend_sim.telemetry import GATEWAY, Telemetry
from gridmend_sim.timeline import Entry
from gridmend_sim.witness import Witness

_Command = TypeVar("_Command", SwitchCommand, SourceCommand)
_HOLD_S = 0.1


class Field:
    """Call `advance` at `due_s` and before any other input, and then send what `telemetry` has.

    `clock` gives the true time of day for a virtual time. The plant is reset.
    """

    def __init__(
        self, plant: Plant, scenario: events.Scenario, clock: Callable[[float], datetime]
    ) -> None:
        plant.reset()
        self.plant, self.scenario, self._clock = plant, scenario, clock
        self.agenda = Agenda()
        self.telemetry = Telemetry(plant, lambda: clock(self.agenda.now_s))
        self.devices, self.stations = self.telemetry.devices, self.telemetry.stations
        self.protection = Protection(plant, self.devices, self.agenda, scenario, self._move)
        self.panels = self.telemetry.panels
        self.generators = Generators(
            plant, self.telemetry, self.protection, self.agenda, scenario, self._set_source
        )
        self.witness = Witness()
        self.timeline: list[Entry] = []
        self.events_left = len(scenario.events)
        self._momentary: list[str] = []
        self._to_report: list[str] = []
        self._served_kw = plant.served_kw()
        # A site with no grid is dark from the start.
        loads = (max(load.total_kva.real, 0) for load in plant.network.loads)
        self.total_kw = self._served_kw or sum(loads)
        self.agenda.at(0, self._measure_regularly)
        for event in scenario.events:
            self.agenda.at(event.at_s, partial(self._play_scheduled, event))

    def due_s(self) -> float | None:
        return self.agenda.due_s()

    def advance(self, now_s: float) -> None:
        self.agenda.advance(now_s)

    def connect(self, controller: str) -> None:
        self.stations[controller].linked = True
        self.telemetry.everything(controller)
        if controller == GATEWAY:
            for grid in self.plant.grids:
                self.telemetry.reading(meters.read_supply(self.plant, grid))

    def disconnect(self, controller: str) -> None:
        self.stations[controller].linked = False

    def command(self, switch: str, payload: bytes, retained: bool = False) -> None:
        """A message has arrived on a switch's command topic."""
        device = self.devices.get(switch)
        if command := self._admit(switch, device, SwitchCommand, payload, retained):
            self.agenda.after(self.scenario.operating_time_s, partial(self._obey, switch, command))

    def command_source(self, source: str, payload: bytes, retained: bool = False) -> None:
        """A message has arrived on a source's command topic."""
        panel = self.panels.get(source)
        if command := self._admit(source, panel, SourceCommand, payload, retained):
            obey = partial(self._obey_source, source, command)
            self.agenda.after(self.scenario.operating_time_s, obey)

    def play(self, event: events.Event) -> None:
        """Makes an event happen now, whatever its `at_s`."""
        event = without_alias(event, self.plant.network)
        self.witness.playing(event)
        if text := describe_event(event):
            self.note(event.type, text)
        match event:
            case events.Fault() | events.Repair():
                self._set_fault(event)
            case events.Supply():
                self.plant.set_supply(event.source, event.available)
                self.telemetry.reading(meters.read_supply(self.plant, event.source))
            case events.Operate():
                self.protection.overrule(event.switch, event.action == "close")
                self._move(event.switch, event.action == "close", "hand")
            case events.Flags() | events.Sensor():
                changes = event.model_dump(exclude={"type", "at_s", "switch"}, exclude_none=True)
                vars(self.devices[event.switch]).update(changes)
                self.telemetry.switch(event.switch)
            case events.Generator():
                if refusal := self.generators.play(event):
                    self.note("failed", f"{event.source} is not {event.role}: {refusal}")
            case events.Stuck():
                self.devices[event.switch].stuck = event.stuck
            case events.Controller():
                self._set_alive(event.controller, event.online)
            case events.Clock():
                self.stations[event.controller].offset_s = event.offset_s
                self.telemetry.everything(event.controller)
        self._settle()

    def measure(self) -> None:
        if self.scenario.metered or self.plant.generators:
            self.update_loads()
            self.generators.review()
        if self.scenario.metered:
            readings = meters.read_all(self.plant, self.generators.soc())
        else:
            readings = (meters.read_supply(self.plant, grid) for grid in self.plant.grids)
        for reading in readings:
            self.telemetry.reading(reading)

    def update_loads(self) -> None:
        """Profiles are followed only when somebody looks, to save power flows."""
        meters.follow_profiles(self.scenario, self.plant, self.agenda.now_s)

    def note(self, kind: str, text: str) -> None:
        self.timeline.append(Entry(self.agenda.now_s, kind, text))

    def _admit(
        self,
        name: str,
        target: Device | Panel | None,
        model: type[_Command],
        payload: bytes,
        retained: bool,
    ) -> _Command | None:
        if target is None or target.controller is None:
            return None
        if not (station := self.stations[target.controller]).online:
            return None
        try:
            command = model.model_validate_json(payload)
        except ValidationError as error:
            self.note("dropped", f"a malformed command to {name}: {explain(error)}")
            return None
        wall, act = self._clock(self.agenda.now_s), describe_command(name, command)
        if reason := "retained" if retained else station.admit(command, wall):
            self.note("dropped", f"{act}: {reason}")
        elif block := target.block():
            self.note("unsafe", f"{act} refused: it is {block}")
        else:
            return command
        return None

    def _play_scheduled(self, event: events.Event) -> None:
        if self.witness.holds(event):
            self.agenda.after(_HOLD_S, partial(self._play_scheduled, event))
            return
        self.events_left -= 1
        self.play(event)

    def _measure_regularly(self) -> None:
        self.measure()
        self.agenda.after(self.scenario.measurement_interval_s, self._measure_regularly)

    def _set_fault(self, event: events.Fault | events.Repair) -> None:
        element = event.element
        self.plant.set_fault(element, isinstance(event, events.Fault))
        self._momentary = [other for other in self._momentary if other != element]
        self._to_report = [other for other in self._to_report if other != element]
        if isinstance(event, events.Repair):
            self.telemetry.fault(element, False)
            self.protection.repaired(element)
        elif not event.permanent:
            self._momentary.append(element)
        elif event.reported:
            self._to_report.append(element)
        if self.plant.is_grid(element):
            self.telemetry.reading(meters.read_supply(self.plant, element.partition(":")[2]))
        for feed in self.plant.feeds():
            from_grid = feed.source in self.plant.grids
            if feed.fault == element and from_grid and not self.protection.breaker_of(feed):
                self.note("unsafe", f"no breaker stands between {element} and its source")

    def _set_alive(self, controller: str, alive: bool) -> None:
        station = self.stations[controller]
        if station.online and not alive:
            self.telemetry.status(controller, False)
        station.alive = alive
        self.telemetry.everything(controller)

    def _obey(self, switch: str, command: SwitchCommand) -> None:
        device, close = self.devices[switch], command.action == "close"
        if device.stuck or device.block():
            self.note("failed", f"{switch} does not {command.action}")
            return
        if close != self.plant.is_closed(switch):
            self.update_loads()
            self._warn(switch, command, foresee(self.plant, switch, close))
        device.command_id = command.command_id
        self.protection.overrule(switch, close)
        self._move(switch, close, "command")

    def _obey_source(self, source: str, command: SourceCommand) -> None:
        panel, setting = self.panels[source], setting_of(command)
        if command.keep_role and command.role != self.plant.units[source].setting.role:
            self.note("failed", f"{source} drops set-points for a role that it no longer has")
        elif refusal := self.generators.refusal(source, setting) or panel.block():
            self.note("failed", f"{source} is not {command.role}: {refusal}")
        elif panel.stuck:
            self.note("failed", f"{source} ignores its command")
        else:
            self.update_loads()
            self._warn(source, command, foresee_setting(self.plant, source, setting))
            panel.command_id = command.command_id
            self._set_source(source, setting, "command")

    def _warn(self, name: str, command: SwitchCommand | SourceCommand, hazards: Hazards) -> None:
        self.witness.operating(name, command, hazards)
        hot = [switch for switch, device in self.devices.items() if device.hot_line]
        for text in describe_hazards(self.plant, hazards, self.telemetry.faults, hot):
            self.note("unsafe", f"{describe_command(name, command)} {text}")

    def _set_source(self, source: str, setting: Setting, cause: SourceCause) -> None:
        panel, old = self.panels[source], self.plant.units[source].setting
        self.witness.setting(source, setting, cause)
        self.plant.set_source(source, setting)
        if cause in ("fault", "overload", "failure"):
            panel.trip = cause
        elif setting.role != "off":
            panel.trip = None
        self.note(*describe_setting(source, old, setting, cause))
        self.telemetry.source(source)
        self._settle()

    def _move(self, switch: str, close: bool, cause: Cause) -> None:
        if close != self.plant.is_closed(switch):
            self.witness.moving(switch, close, cause)
            checked = close and self.plant.topology.switches[switch].sync_check
            if checked and (joined := joined_systems(self.plant, switch)):
                self.note("sync", f"{switch} finds {' and '.join(joined)} in step")
            self.plant.set_switch(switch, close)
            self.note(*describe_move(switch, close, cause))
        self.telemetry.switch(switch)
        self._settle()

    def _settle(self) -> None:
        fed = {feed.fault for feed in self.plant.feeds()}
        for element in [element for element in self._momentary if element not in fed]:
            self._momentary.remove(element)
            self.plant.set_fault(element, False)
            self.note("fault", f"the momentary fault at {element} is gone")
        for switch in self.protection.review():
            self.telemetry.switch(switch)
        # Until reclosing has ended, nobody can tell that a fault is permanent.
        if not (self.scenario.reclose_s and self.protection.busy):
            while self._to_report:
                self.telemetry.fault(self._to_report.pop(0), True)
        served_kw = self.plant.served_kw()
        # The moment for which a close feeds a fault is no restoration.
        if served_kw < self._served_kw or (served_kw > self._served_kw and not fed):
            change_kw, self._served_kw = served_kw - self._served_kw, served_kw
            total = f"{served_kw:,.0f} of {self.total_kw:,.0f} kW have supply"
            self.note("restored" if change_kw > 0 else "lost", f"{abs(change_kw):,.0f} kW: {total}")
        self.generators.review()
        self.protection.replace_next()
