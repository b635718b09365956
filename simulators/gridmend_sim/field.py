"""The simulated field, which takes commands and plays a scenario in virtual time, with no I/O."""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial

from pydantic import ValidationError

from gridmend_contracts import LoadCommand, PlanStatus, SourceCommand, SwitchCommand, topics
from gridmend_contracts import scenario as events
from gridmend_contracts.files import explain
from gridmend_sim.devices.generators import setting_of
from gridmend_sim.devices.operator import Operator
from gridmend_sim.devices.parallels import Parallel, Parallels
from gridmend_sim.devices.states import Command, CommandFlags
from gridmend_sim.devices.telemetry import GATEWAY
from gridmend_sim.equipment import Equipment
from gridmend_sim.feeder_modes import against_mode
from gridmend_sim.hazards import (
    Hazards,
    foresee,
    foresee_group,
    foresee_limit,
    foresee_setting,
    foresee_transfer,
)
from gridmend_sim.long_outage import forecast_of, outage_of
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
        self.parallels = Parallels(plant, self.agenda, self._overrun)
        self.operator = Operator(
            plant,
            self.telemetry,
            self.agenda,
            scenario,
            clock,
            self.note,
            self._order,
            self._carry_out,
        )
        self.events_left = len(scenario.events)
        self.agenda.at(0, self._measure_regularly)
        if scenario.forecast:
            self.agenda.at(outage_of(scenario)[1], partial(self._forecast, scenario.forecast))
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
                self.metering.supply(grid)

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
            case SwitchCommand(action="set_group"):
                return foresee_group(plant, name, command.setting_group or 0)
            case SwitchCommand():
                on, branch = self.parallels.on, plant.topology.switches[name].branch
                if on and name != on.closed and branch in on.loop and not (close or plant.feeds()):
                    return foresee_transfer(plant, on.closed, name, restoring)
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
                self.metering.supply(event.source)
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
            case _:
                self._play_surprise(event)
        self._settle()

    def _play_surprise(self, event: events.Event) -> None:
        """Plays the events that are neither a fault nor a failure to communicate."""
        match event:
            case events.Shed():
                self._shed(event)
            case events.Release():
                self._release(event)
            case events.Backfeed(active=True):
                self.plant.unknown_generators[event.bus] = event.v_pu
            case events.Backfeed():
                self.plant.unknown_generators.pop(event.bus, None)
            case events.FalseClose():
                device = self.devices[event.switch]
                device.broken_linkage = event.active
                if device.shows_closed and not event.active:
                    device.shows_closed = False
                    self.telemetry.switch(event.switch)
            case events.MeterError():
                self.metering.errors[event.element] = event
            case events.Impedance():
                self.plant.set_impedance(event.factor)
            case events.Relay():
                if event.ignores is not None:
                    self.devices[event.switch].ignores_groups = event.ignores
                if event.setting_group is not None:
                    self._set_group(event.switch, event.setting_group)
            case events.SetMode():
                self.operator.set_mode(event.feeder, event.mode)

    def measure(self) -> None:
        """Queues one round of meter readings."""
        plant = self.plant
        if self.scenario.metered or self.metering.buses or plant.generators or plant.controls:
            self.update_loads()
            self.generators.review()
            self.controls.review()
        self.metering.read(self.generators.soc() if self.scenario.metered else {})

    def _play_scheduled(self, event: events.Event) -> None:
        if self.witness.holds(event):
            self.agenda.after(_HOLD_S, partial(self._play_scheduled, event))
            return
        self.events_left -= 1
        self.play(event)

    def _forecast(self, errors: events.ForecastErrors) -> None:
        start = self._clock(self.agenda.now_s)
        self.telemetry.forecast(forecast_of(self.scenario, self.plant.network, errors, start))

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
            case SwitchCommand(action="set_group"):
                self._obey_relay(name, command)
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
        if close and device.broken_linkage and not self.plant.is_closed(switch):
            self.note("failed", f"{switch} reports closed, and stays open")
            device.shows_closed, device.command_id = True, command.command_id
            self.telemetry.switch(switch)
            return
        if close != self.plant.is_closed(switch) or switch in self.plant.open_pole:
            self.update_loads()
            self._warn(switch, command)
        if close and device.controller and self.stations[device.controller].dies_on_close:
            self.stations[device.controller].dies_on_close = False
            self.note("controller", f"{device.controller} dies as it closes {switch}")
            self._set_alive(device.controller, False)
        device.command_id = command.command_id
        self.protection.overrule(switch, close)
        self._move(switch, close, "command")

    def _obey_relay(self, switch: str, command: SwitchCommand) -> None:
        device, group = self.devices[switch], command.setting_group
        known = (each.group for each in self.plant.topology.switches[switch].setting_groups)
        if group is None or group not in known or device.ignores_groups or device.block():
            self.note("failed", f"{switch} stays in its setting group")
            return
        self.update_loads()
        self._warn(switch, command)
        device.command_id = command.command_id
        self.note("relay", f"{switch} changes to setting group {group}")
        self._set_group(switch, group)

    def _set_group(self, switch: str, group: int) -> None:
        self.plant.groups[switch] = group
        self.telemetry.switch(switch)

    def _order(self, switch: str, order: SwitchCommand) -> None:
        self.witness.ordered(switch, order)

    def _carry_out(self, switch: str, order: SwitchCommand) -> None:
        """Has a crew operate a manual switch, just as the service has ordered."""
        close = order.action == "close"
        if close != self.plant.is_closed(switch):
            self.update_loads()
            self._warn(switch, order)
            self.protection.overrule(switch, close)
            self._move(switch, close, "order")

    def _overrun(self, parallel: Parallel) -> None:
        self.note("unsafe", f"the parallel at {parallel.closed} outlasts its {parallel.most_s:g} s")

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
        texts = list(describe_hazards(self.plant, hazards, self.telemetry.faults, hot))
        on = self.parallels.on
        if hazards.parallel:
            self.note("parallel", f"at {name}, across {self.plant.angle_deg(name):.2f} degrees")
            self.parallels.begin(name, hazards.parallel)
        # No mode keeps the service from undoing its own parallel.
        if isinstance(command, SwitchCommand) and not (on and on.closed == name):
            modes, approved = self.operator.modes, command.plan_id in self.operator.approved
            texts += filter(
                None, [against_mode(self.plant, modes, name, hazards.energised, approved)]
            )
        for text in texts:
            self.note("unsafe", f"{describe_command(name, command)} {text}")
