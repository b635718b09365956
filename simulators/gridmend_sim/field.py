"""The plant with its protection and controllers, playing a scenario in virtual time. No I/O."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

from pydantic import ValidationError

from gridmend_contracts import SwitchCommand
from gridmend_contracts import scenario as events
from gridmend_contracts.files import explain
from gridmend_sim import meters
from gridmend_sim.agenda import Agenda
from gridmend_sim.hazards import Hazards, foresee
from gridmend_sim.narration import describe_event, describe_hazards, describe_move
from gridmend_sim.plant import Plant
from gridmend_sim.protection import Cause, Protection
from gridmend_sim.scenarios.names import without_alias
from gridmend_sim.telemetry import GATEWAY, Telemetry
from gridmend_sim.timeline import Entry


class Witness:
    """Hears of each change just before it happens. This one does nothing about it."""

    def operating(self, switch: str, command: SwitchCommand, hazards: Hazards) -> None:
        """A command is about to move a switch."""

    def moving(self, switch: str, close: bool, cause: Cause) -> None:
        """A switch is about to move, for any cause."""

    def playing(self, event: events.Event) -> None:
        """An event is about to be played."""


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
        self.witness = Witness()
        self.timeline: list[Entry] = []
        self.events_left = len(scenario.events)
        self._momentary: list[str] = []
        self._to_report: list[str] = []
        self._served_kw = self._total_kw = plant.served_kw()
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
        if device is None or device.controller is None:
            return
        if not (station := self.stations[device.controller]).online:
            return
        try:
            command = SwitchCommand.model_validate_json(payload)
        except ValidationError as error:
            self.note("dropped", f"a malformed command to {switch}: {explain(error)}")
            return
        wall = self._clock(self.agenda.now_s)
        if reason := "retained" if retained else station.admit(command, wall):
            self.note("dropped", f"{command.action} {switch}: {reason}")
        elif block := device.block():
            self.note("unsafe", f"{command.action} {switch} refused: it is {block}")
        else:
            self.agenda.after(self.scenario.operating_time_s, partial(self._obey, switch, command))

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
            case events.Stuck():
                self.devices[event.switch].stuck = event.stuck
            case events.Controller():
                self._set_alive(event.controller, event.online)
            case events.Clock():
                self.stations[event.controller].offset_s = event.offset_s
                self.telemetry.everything(event.controller)
        self._settle()

    def measure(self) -> None:
        if self.scenario.metered:
            self.update_loads()
            readings = meters.read_all(self.plant)
        else:
            readings = (meters.read_supply(self.plant, grid) for grid in self.plant.grids)
        for reading in readings:
            self.telemetry.reading(reading)

    def update_loads(self) -> None:
        """Loads follow their profiles only when somebody looks, to save power flows."""
        factors = meters.load_factors(self.scenario, self.plant, self.agenda.now_s)
        self.plant.set_load_factors(factors)

    def note(self, kind: str, text: str) -> None:
        self.timeline.append(Entry(self.agenda.now_s, kind, text))

    def _play_scheduled(self, event: events.Event) -> None:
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
            if feed.fault == element and not self.protection.breaker_of(feed):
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
            hazards = foresee(self.plant, switch, close)
            self.witness.operating(switch, command, hazards)
            hot = [name for name, other in self.devices.items() if other.hot_line]
            for text in describe_hazards(self.plant, hazards, self.telemetry.faults, hot):
                self.note("unsafe", f"{command.action} {switch} {text}")
        device.command_id = command.command_id
        self.protection.overrule(switch, close)
        self._move(switch, close, "command")

    def _move(self, switch: str, close: bool, cause: Cause) -> None:
        if close != self.plant.is_closed(switch):
            self.witness.moving(switch, close, cause)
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
            total = f"{served_kw:,.0f} of {self._total_kw:,.0f} kW have supply"
            self.note("restored" if change_kw > 0 else "lost", f"{abs(change_kw):,.0f} kW: {total}")
        self.protection.replace_next()
