"""Between MQTT messages and the state machine's events and effects."""

import codecs
from typing import NamedTuple

from pydantic import ValidationError

from gridmend.control import events
from gridmend.network.model import Grid
from gridmend_contracts import Source, Switch, messages, topics
from gridmend_contracts.files import explain
from gridmend_contracts.plan import Message
from gridmend_contracts.topics import Channel


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class Reading(NamedTuple):
    element: str
    body: messages.Measurement


class Rejected(NamedTuple):
    reason: str  # One of a few, fit for a metric's label.
    topic: str
    detail: str = ""


FIELD_CHANNELS = (
    topics.CONTROLLER_STATUS,
    topics.SWITCH_STATE,
    topics.SOURCE_STATE,
    topics.LOAD_STATE,
    topics.REGULATOR_STATE,
    topics.CAPACITOR_STATE,
    topics.FAULT,
    topics.REQUEST,
)
_KIND_OF = {channel.pattern: kind for kind, channel in topics.MEASUREMENT.items()}
_MAX_NAME = 200


class Decoder:
    def __init__(self, grid: Grid, site: str) -> None:
        self._grid, self._site = grid, site
        generators = grid.network.generators
        devices: list[Switch | Source] = [*grid.network.switches, *generators]
        loads = {load.id for load in grid.network.loads if load.min_kw is not None}
        self._known = {
            topics.CONTROLLER_STATUS: {device.controller or device.id for device in devices}
            | loads
            | set(grid.controls.controllers),
            topics.REGULATOR_STATE: {regulator.id for regulator in grid.network.regulators},
            topics.CAPACITOR_STATE: {shunt.id for shunt in grid.network.capacitors},
            topics.LOAD_STATE: loads,
            topics.SWITCH_STATE: {switch.id for switch in grid.network.switches},
            topics.SOURCE_STATE: {source.id for source in generators},
        }
        self._routes: dict[str, tuple[Channel, str]] = {}

    def decode(
        self, topic: str, payload: bytes, retained: bool
    ) -> events.Event | Reading | Rejected:
        route = self._routes.get(topic) or self._route(topic)
        if isinstance(route, Rejected):
            return route
        if len(payload) > messages.MAX_PAYLOAD_BYTES:
            return Rejected("oversized", topic, f"over {messages.MAX_PAYLOAD_BYTES} bytes")
        if not payload:
            return Rejected("malformed", topic, "it is empty: deleting a message changes nothing")
        channel, name = route
        try:
            body = channel.body.model_validate_json(payload.removeprefix(codecs.BOM_UTF8))
        except ValidationError as error:
            return Rejected("malformed", topic, explain(error))
        match body:
            case messages.Measurement():
                return Reading(name, body)
            case messages.SwitchState():
                return events.SwitchReported(name, body, retained)
            case messages.SourceState():
                return events.SourceReported(name, body, retained)
            case messages.LoadState():
                return events.LoadReported(name, body)
            case messages.RegulatorState():
                return events.ControlReported(f"regulator:{name}", body)
            case messages.CapacitorState():
                return events.ControlReported(f"capacitor:{name}", body)
            case messages.ControllerStatus():
                return events.ControllerReported(name, body.online)
            case messages.Request():
                return events.Requested(body, retained)
        assert isinstance(body, messages.FaultReport)
        if not self._has(body.element):
            return Rejected("unknown_device", topic, f"the network has no {body.element}")
        return events.FaultReported(name, body)

    def _has(self, element: str) -> bool:
        grid = self._grid
        k = grid.edge_of.get(element)
        return element in grid.node_of if k is None else not grid.starts[k]

    def _route(self, topic: str) -> tuple[Channel, str] | Rejected:
        channel, name = topics.parse_topic(self._site, topic) or (None, "")
        if channel is None or channel.sender == "service" or len(name) > _MAX_NAME:
            return Rejected("unknown_topic", topic)
        if channel in (topics.FAULT, topics.REQUEST):
            return channel, name
        kind = _KIND_OF.get(channel.pattern)
        if not (self._has(f"{kind}:{name}") if kind else name in self._known[channel]):
            return Rejected("unknown_device", topic, "it is not in the network")
        route = channel, f"{kind}:{name}" if kind else name
        if topic == channel.topic(self._site, name):  # Other spellings are without number.
            self._routes[topic] = route
        return route


def encode(site: str, effect: events.Effect) -> Publication | None:
    match effect:
        case events.Command(body=messages.SwitchCommand()):
            return publication(topics.SWITCH_COMMAND, site, effect.body, effect.device)
        case events.Command(body=messages.LoadCommand()):
            return publication(topics.LOAD_COMMAND, site, effect.body, effect.device)
        case events.Command():
            return publication(topics.SOURCE_COMMAND, site, effect.body, effect.device)
        case messages.PlanStatus():
            return publication(topics.PLAN, site, effect)
        case messages.ServiceStatus():
            return publication(topics.STATUS, site, effect)
        case messages.Reply():
            return publication(topics.REPLY, site, effect)
    return None


def publication(channel: Channel, site: str, body: Message, name: str = "") -> Publication:
    return Publication(channel.topic(site, name), body.model_dump_json().encode(), channel.retained)
