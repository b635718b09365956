"""The simulated field, which takes commands and plays a scenario in virtual time, with no I/O."""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial

from pydantic import ValidationError

from gridmend_contracts import LoadCommand, PlanStatus, SourceCommand, SwitchCommand, topics
from gridmend_contracts import scenario as events
from gridmend_contracts.files import explain
from gridmend_sim.devices import meters
from gridmend_sim.devices.generators import setting_of
from gridmend_sim.devices.states import Command, CommandFlags
from gridmend_sim.devices.telemetry import GATEWAY
from gridmend_sim.equipment import Equipment
from gridmend_sim.hazards import Hazards, foresee, foresee_limit, foresee_setting
from gridmend_sim.narration import (
    describe_command,
    describe_event,
    describe_hazards,
    describe_limit,
)
from gridmend_sim.plant import Plant
from gridmend_sim.scenarios.names import without_alias

COMMANDS: dict[topics.Channel, type[Command]] = {
    topics.SWITCH_COMMAND: SwitchCommand,
    topics.SOURCE_COMMAND: SourceCommand,
    topics.LOAD_COMMAND: LoadCommand,
}
_HOLD_S = 0.1


class Field(Equipment):
    """The plant and its devices, driven by a scenario's events and the service's commands.

    Call `advance` when `due_s` is reached, and before giving any other input. Then send the
    messages that `telemetry.take` returns.

    `clock` converts a virtual time to the true time of day. Creating a field resets its plant.
    """

    def __init__(
        self, plant: Plant, scenario: events.Scenario, clock: Callable[[float], datetime]
    ) -> None:
        super().__init__(plant, scenario, clock)
        self._targets: dict[topics.Channel, Mapping[str, CommandFlags]] = {
            topics.SWITCH_COMMAND: self.devices,
            topics.SOURCE_COMMAND: self.panels,
            topics.LOAD_COMMAND: self.telemetry.limiters,
        }
        self._restores: dict[tuple[str, str, str], bool] = {}
        self.events_left = len(scenario.events)
        self.agenda.at(0, self._measure_regularly)
        for event in scenario.events:
            self.agenda.at(event.at_s, partial(self._play_scheduled, event))

    def due_s(self) -> float | None:
        return self.agenda.due_s()

    def advance(self, now_s: float) -> None:
        self.agenda.advance(now_s)

    def connect(self, controller: str) -> None:
        """Connects a controller to the broker. The controller then reports all its states."""
        self.stations[controller].linked = True
        self.telemetry.everything(controller)
        if controller == GATEWAY:
            for grid in self.plant.grids:
                self.telemetry.reading(meters.read_supply(self.plant, grid))

    def disconnect(self, controller: str) -> None:
        self.stations[controller].linked = False

    def controller_for(self, channel: topics.Channel, name: str) -> str | None:
        """Returns the controller that takes this device's commands, if there is one."""
        target = self._targets[channel].get(name)
        return target.controller if target else None

    def command(
        self, channel: topics.Channel, name: str, payload: bytes, retained: bool = False
    ) -> None:
        """Handles a message on a command topic.

        A command that the controller accepts takes effect after the scenario's `operating_time_s`.
        """
        controller = self.controller_for(channel, name)
        if controller is None or not (station := self.stations[controller]).online:
            return
        try:
            command = COMMANDS[channel].model_validate_json(payload)
        except ValidationError as error:
            self.note("dropped", f"a malformed command to {name}: {explain(error)}")
            return
        wall, act = self._clock(self.agenda.now_s), describe_command(name, command)
        if reason := "retained" if retained else station.admit(command, wall):
            self.note("dropped", f"{act}: {reason}")
        elif block := self._targets[channel][name].block():
            self.note("unsafe", f"{act} refused: it is {block}")
        else:
            self.agenda.after(self.scenario.operating_time_s, partial(self._obey, name, command))

    def hear(self, plan: PlanStatus) -> None:
        """Notes which steps of the service's plan isolate a fault or restore load.

        Those steps are judged by the emergency limits, and the others by the normal limits.
        """
        for step in plan.steps:
            restores = step.purpose in ("isolate", "restore")
            if step.state != "done":
                self._restores[plan.plan_id, step.device, step.action] = restores

    def foresee(self, name: str, command: Command) -> Hazards:
        """Returns the hazards of carrying out a command now.

        A command that no plan has described is judged as part of a restoration if an incident is
        under way.
        """
        plant, close = self.plant, isinstance(command, SwitchCommand) and command.action == "close"
        step = command.plan_id, name, "close" if close else "open"
        restoring = self._restores.get(step, self.in_incident)
        match command:
            case SwitchCommand():
                return foresee(plant, name, close, restoring)
            case SourceCommand():
                return foresee_setting(plant, name, setting_of(command), self.in_incident)
            case LoadCommand():
                return foresee_limit(plant, name, command.p_kw, self.in_incident)

    def play(self, event: events.Event) -> None:
        """Makes an event happen now, whatever its `at_s`."""
        event = without_alias(event, self.plant.network)
        self.witness.playing(event)
        if isinstance(event, events.Fault) or (
            isinstance(event, events.Supply) and not event.available
        ):
            self._begin_incident()
        if text := describe_event(event):
            self.note(event.kind, text)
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
                vars(self.devices[event.switch]).update(event.changes())
                self.telemetry.switch(event.switch)
            case events.Generator():
                if refusal := self.generators.play(event):
                    self.note("failed", f"{event.source} is not {event.role}: {refusal}")
            case events.RegulatorChange() | events.CapacitorChange():
                self.controls.play(event)
                if event.auto is not None:
                    self.telemetry.control(event.device)
            case events.Stuck():
                self.devices[event.switch].stuck = event.stuck
            case events.Controller(on_close=True):
                self.stations[event.controller].dies_on_close = True
            case events.Controller():
                self._set_alive(event.controller, event.online)
            case events.Clock():
                self.stations[event.controller].offset_s = event.offset_s
                self.telemetry.everything(event.controller)
        self._settle()

    def measure(self) -> None:
        """Queues one round of meter readings."""
        if self.scenario.metered or self.plant.generators or self.plant.controls:
            self.update_loads()
            self.generators.review()
            self.controls.review()
        if self.scenario.metered:
            readings = meters.read_all(self.plant, self.generators.soc())
        else:
            readings = (meters.read_supply(self.plant, grid) for grid in self.plant.grids)
        for reading in readings:
            self.telemetry.reading(reading)

    def _play_scheduled(self, event: events.Event) -> None:
        if self.witness.holds(event):
            self.agenda.after(_HOLD_S, partial(self._play_scheduled, event))
            return
        self.events_left -= 1
        self.play(event)

    def _measure_regularly(self) -> None:
        self.measure()
        self.agenda.after(self.scenario.measurement_interval_s, self._measure_regularly)

    def _set_alive(self, controller: str, alive: bool) -> None:
        station = self.stations[controller]
        if station.online and not alive:
            self.telemetry.status(controller, False)
        station.alive = alive
        self.telemetry.everything(controller)

    def _obey(self, name: str, command: Command) -> None:
        match command:
            case SwitchCommand():
                self._obey_switch(name, command)
            case SourceCommand():
                self._obey_source(name, command)
            case LoadCommand():
                self._obey_load(name, command)

    def _obey_switch(self, switch: str, command: SwitchCommand) -> None:
        device, close = self.devices[switch], command.action == "close"
        if device.stuck or device.block():
            self.note("failed", f"{switch} does not {command.action}")
            return
        if close != self.plant.is_closed(switch):
            self.update_loads()
            self._warn(switch, command)
        if close and device.controller and self.stations[device.controller].dies_on_close:
            self.stations[device.controller].dies_on_close = False
            self.note("controller", f"{device.controller} dies as it closes {switch}")
            self._set_alive(device.controller, False)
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
            self._warn(source, command)
            panel.command_id = command.command_id
            self._set_source(source, setting, "command")

    def _obey_load(self, load: str, command: LoadCommand) -> None:
        """Limits a load as commanded, but not below its `min_kw`, and reports the limit."""
        least_kw = self.plant.topology.loads[load].min_kw or 0.0
        p_kw = None if command.p_kw is None else max(command.p_kw, least_kw)
        self.update_loads()
        self._warn(load, command.model_copy(update={"p_kw": p_kw}))
        self.plant.set_limit(load, p_kw)
        self.note("limit", describe_limit(load, p_kw))
        self.telemetry.load(load)
        self._settle()

    def _warn(self, name: str, command: Command) -> None:
        """Checks a command just before it acts, and logs each hazard as an `unsafe` entry."""
        hazards = self.foresee(name, command)
        self.witness.operating(name, command, hazards)
        hot = [switch for switch, device in self.devices.items() if device.hot_line]
        for text in describe_hazards(self.plant, hazards, self.telemetry.faults, hot):
            self.note("unsafe", f"{describe_command(name, command)} {text}")
