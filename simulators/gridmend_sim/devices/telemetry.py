"""Builds the messages that field controllers publish: states, faults and measurements."""

from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

from gridmend_contracts import (
    ControllerStatus,
    FaultReport,
    LoadState,
    Measurement,
    Request,
    topics,
)
from gridmend_contracts.forecast import Forecast
from gridmend_contracts.messages import CapacitorState, Position, RegulatorState
from gridmend_contracts.plan import Message
from gridmend_contracts.scenario import controller_of
from gridmend_sim.dark_areas import poles_of
from gridmend_sim.devices.meters import Reading
from gridmend_sim.devices.states import CommandFlags, ControllerState, GeneratorFlags, SwitchFlags
from gridmend_sim.plant import Plant
from gridmend_sim.state import control_stations

GATEWAY = ""
"""The id of the gateway, which sends fault reports and most measurements.

The gateway has no switch, no status topic and no MQTT will.
"""


class Publication(NamedTuple):
    """One message from the field, ready to be sent."""

    serial: int
    """The message's place in the true order of all messages, whatever the senders' clocks say."""
    sender: str
    channel: topics.Channel
    name: str
    body: Message
    written: bytes | None = None
    """The exact payload, if the sender's firmware does not write `body` in the standard way."""

    def payload(self) -> bytes:
        return self.written or self.body.model_dump_json(exclude_none=True).encode()


class Telemetry:
    """Queues the reports of every controller in the field.

    An offline controller queues nothing, and reports all its states when it comes back.
    """

    def __init__(self, plant: Plant, wall: Callable[[], datetime]) -> None:
        self._plant, self._wall = plant, wall
        self.devices = {
            s.id: SwitchFlags((s.controller or s.id) if s.controlled else None)
            for s in plant.network.switches
        }
        self.stations = {GATEWAY: ControllerState()}
        for switch, device in self.devices.items():
            if device.controller:
                self.stations.setdefault(device.controller, ControllerState()).switches.append(
                    switch
                )
        self.panels = {unit.id: GeneratorFlags(controller_of(unit)) for unit in plant.generators}
        for source, panel in self.panels.items():
            if panel.controller:
                self.stations.setdefault(panel.controller, ControllerState()).sources.append(source)
        self.limiters = {
            x.id: CommandFlags(x.id) for x in plant.network.loads if x.min_kw is not None
        }
        for load in self.limiters:
            self.stations.setdefault(load, ControllerState()).loads.append(load)
        self.control_stations = control_stations(plant.network)
        for name, controller in self.control_stations.items():
            self.stations.setdefault(controller, ControllerState()).controls.append(name)
        self.faults: dict[str, bool] = {}
        self.serial = 0
        self._outbox: list[Publication] = []

    def take(self) -> list[Publication]:
        """Returns the queued messages, and empties the queue."""
        taken, self._outbox = self._outbox, []
        return taken

    def everything(self, controller: str) -> None:
        """Queues a report of every device that a controller serves, and then its status.

        The status goes last, so that the service never sees `online` beside an outdated state.
        """
        if controller == GATEWAY:
            for element, active in self.faults.items():
                self.fault(element, active)
        elif self.stations[controller].online:
            for switch in self.stations[controller].switches:
                self.switch(switch)
            for source in self.stations[controller].sources:
                self.source(source)
            for load in self.stations[controller].loads:
                self.load(load)
            for name in self.stations[controller].controls:
                self.control(name)
            self.status(controller, True)

    def status(self, controller: str, online: bool) -> None:
        self._send(
            controller, topics.CONTROLLER_STATUS, controller, ControllerStatus(online=online)
        )

    def switch(self, switch: str) -> None:
        device = self.devices[switch]
        if device.controller and (ts := self._stamp(device.controller)):
            plant = self._plant
            poles: tuple[Position, ...] | None = None
            if dead := plant.open_pole.get(switch):
                poles = tuple("open" if p == dead else "closed" for p in poles_of(plant, switch))
            state = device.state(ts, plant.is_closed(switch), poles, plant.groups.get(switch))
            self._send(device.controller, topics.SWITCH_STATE, switch, state)

    def source(self, source: str) -> None:
        panel = self.panels[source]
        if panel.controller and (ts := self._stamp(panel.controller)):
            state = panel.state(ts, self._plant.units[source].setting)
            self._send(panel.controller, topics.SOURCE_STATE, source, state)

    def load(self, load: str) -> None:
        if ts := self._stamp(load):
            state = LoadState(ts=ts, p_kw=self._plant.limits_kw.get(load))
            self._send(load, topics.LOAD_STATE, load, state)

    def control(self, name: str) -> None:
        """Queues the state of a regulator or capacitor, named `regulator:ID` or `capacitor:ID`."""
        sender, (kind, _, own) = self.control_stations[name], name.partition(":")
        if ts := self._stamp(sender):
            at, auto = self._plant.positions[name], name not in self._plant.manual
            if kind == "regulator":
                tap = RegulatorState(ts=ts, tap=at, auto=auto)
                self._send(sender, topics.REGULATOR_STATE, own, tap)
            else:
                bank = CapacitorState(ts=ts, closed=bool(at), auto=auto)
                self._send(sender, topics.CAPACITOR_STATE, own, bank)

    def fault(self, element: str, active: bool) -> None:
        self.faults[element] = active
        if ts := self._stamp(GATEWAY):
            report = FaultReport(ts=ts, element=element, active=active)
            self._send(GATEWAY, topics.FAULT, element, report)

    def reading(self, reading: Reading) -> None:
        sender = self.devices[reading.switch].controller if reading.switch else GATEWAY
        if reading.kind == "source" and reading.name in self.panels:
            sender = self.panels[reading.name].controller or GATEWAY
        if sender is not None and (ts := self._stamp(sender)):
            body = Measurement(ts=ts, **reading.values)
            self._send(sender, topics.MEASUREMENT[reading.kind], reading.name, body)

    def request(self, request: Request) -> None:
        """Queues an operator's request, which travels on the gateway's connection."""
        self._send(GATEWAY, topics.REQUEST, "", request)

    def forecast(self, forecast: Forecast) -> None:
        self._send(GATEWAY, topics.FORECAST, "", forecast)

    def _stamp(self, controller: str) -> datetime | None:
        station = self.stations[controller]
        return station.stamp(self._wall()) if station.online else None

    def _send(self, sender: str, channel: topics.Channel, name: str, body: Message) -> None:
        self.serial += 1
        self._outbox.append(Publication(self.serial, sender, channel, name, body))
