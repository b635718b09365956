"""Decodes native messages into the state machine's events, and encodes its effects as messages.

The core uses this module for every protocol, since all adapters deliver native messages.
"""

from typing import NamedTuple

from gridmend.control import events
from gridmend.network.model import Grid
from gridmend.runtime.messages import Publication, Rejected, publication
from gridmend.runtime.protocols.native import payloads
from gridmend_contracts import Network, Source, Switch, messages, topics
from gridmend_contracts.forecast import Forecast
from gridmend_contracts.plan import Message
from gridmend_contracts.schedule import Schedule
from gridmend_contracts.topics import Channel


class Reading(NamedTuple):
    """One measurement of an element. It goes to the meters, and not to the state machine."""

    element: str
    body: messages.Measurement


class Forecasted(NamedTuple):
    """A forecast, or None if it has been deleted. It does not go to the state machine either."""

    body: Forecast | None


class Decoded(NamedTuple):
    """The result of decoding one message: what it means, who sent it, and any flaw in it."""

    item: events.Event | Reading | Forecasted | Rejected
    sender: str = ""  # The sender as `Complaints` names it, or empty if that is not known.
    body: Message | None = None
    flaw: payloads.Flaw | None = None


class _Route(NamedTuple):
    """What a topic says: the kind of message, the id or element it is about, and its sender."""

    channel: Channel
    name: str
    sender: str


STATE_CHANNELS = (
    topics.CONTROLLER_STATUS,
    topics.SWITCH_STATE,
    topics.SOURCE_STATE,
    topics.LOAD_STATE,
    topics.REGULATOR_STATE,
    topics.CAPACITOR_STATE,
    topics.FAULT,
)
"""The kinds of message that controllers leave on the broker as retained messages."""
_MAX_NAME = 200
_MAX_FORECAST_BYTES = 2**20


def reported_channels(network: Network) -> list[Channel]:
    """Returns the state channels for which this network has devices."""
    devices = {
        topics.SOURCE_STATE: bool(network.generators),
        topics.LOAD_STATE: any(load.min_kw is not None for load in network.loads),
        topics.REGULATOR_STATE: bool(network.regulators),
        topics.CAPACITOR_STATE: bool(network.capacitors),
    }
    return [channel for channel in STATE_CHANNELS if devices.get(channel, True)]


class Decoder:
    """Checks a message's topic against the site's network, and parses its payload."""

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
        self._routes: dict[str, _Route] = {}

    def decode(self, topic: str, payload: bytes, retained: bool, held_s: float = 0.0) -> Decoded:
        """Decodes one message. `held_s` is how long a gateway kept it before sending it."""
        route = self._routes.get(topic) or self._route(topic)
        if isinstance(route, Rejected):
            return Decoded(route)
        channel, name, sender = route
        if channel is topics.FORECAST:
            return self._decode_forecast(topic, payload)
        if not payload:
            cause = "it is empty: deleting a message changes nothing"
            return Decoded(Rejected("malformed", topic, cause), sender)
        if len(payload) > messages.MAX_PAYLOAD_BYTES:
            cause = f"over {messages.MAX_PAYLOAD_BYTES} bytes"
            return Decoded(
                Rejected("oversized", topic, cause), sender, None, payloads.Flaw("", cause)
            )
        body, flaw = payloads.read(channel.body, payload)
        if body is None:
            assert flaw is not None
            return Decoded(Rejected("malformed", topic, flaw.cause), sender, None, flaw)
        if isinstance(body, messages.FaultReport) and not self._has(body.element):
            # An active fault that cannot be placed must not pass unnoticed.
            flaw = payloads.Flaw("element", f"the network has no {body.element}", body.active)
            rejected = Rejected("unknown_device", topic, flaw.cause)
            return Decoded(rejected, sender, None, flaw if body.active else None)
        return Decoded(_as_event(name, body, retained, held_s), sender, body, flaw)

    def _decode_forecast(self, topic: str, payload: bytes) -> Decoded:
        if not payload:
            return Decoded(Forecasted(None))
        if len(payload) > _MAX_FORECAST_BYTES:
            return Decoded(Rejected("oversized", topic, f"over {_MAX_FORECAST_BYTES} bytes"))
        body, flaw = payloads.read(Forecast, payload)
        if not isinstance(body, Forecast):
            return Decoded(Rejected("malformed", topic, flaw.cause if flaw else ""))
        refuelled = (f"source:{each.source}" for each in body.refuellings)
        unknown = [name for name in (*body.p_kw, *refuelled) if name not in self._grid.demand_of]
        for name in (*unknown, *(name for name in body.repairs if not self._has(name))):
            return Decoded(Rejected("unknown_device", topic, f"{name} cannot be forecast here"))
        return Decoded(Forecasted(body))

    def _has(self, element: str) -> bool:
        """Returns whether the network has an element. The edges that model a source's start do not
        count.
        """
        grid = self._grid
        k = grid.edge_of.get(element)
        return element in grid.node_of if k is None else not grid.starts[k]

    def _route(self, topic: str) -> _Route | Rejected:
        channel, name = topics.parse_topic(self._site, topic) or (None, "")
        if channel is None or channel.sender == "service" or len(name) > _MAX_NAME:
            return Rejected("unknown_topic", topic)
        if channel.sender == "operator":
            return _Route(channel, name, "")
        route = _Route(channel, name, f"{channel.pattern.partition('/')[0]}:{name}")
        if channel is topics.FAULT:
            return route
        if is_meter := channel.body is messages.Measurement:
            route = _Route(channel, route.sender, f"meter:{route.sender}")
        if not (self._has(route.name) if is_meter else name in self._known[channel]):
            return Rejected("unknown_device", topic, "it is not in the network")
        # Only the standard spelling is cached, since percent-encoding allows endless others.
        if topic == channel.topic(self._site, name):
            self._routes[topic] = route
        return route


def _as_event(name: str, body: Message, retained: bool, held_s: float) -> events.Event | Reading:
    match body:
        case messages.Measurement():
            return Reading(name, body)
        case messages.SwitchState():
            return events.SwitchReported(name, body, retained, held_s)
        case messages.SourceState():
            return events.SourceReported(name, body, retained, held_s)
        case messages.LoadState():
            return events.LoadReported(name, body)
        case messages.RegulatorState():
            return events.ControlReported(f"regulator:{name}", body)
        case messages.CapacitorState():
            return events.ControlReported(f"capacitor:{name}", body)
        case messages.ControllerStatus():
            return events.ControllerReported(name, body.online)
        case messages.FaultReport():
            return events.FaultReported(name, body, retained, held_s)
    assert isinstance(body, messages.Request)
    return events.Requested(body, retained)


def encode(site: str, effect: events.Effect) -> Publication | None:
    """Returns the message that publishes an effect, or None for an effect that is not published."""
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
        case Schedule():
            return publication(topics.SCHEDULE, site, effect)
        case messages.Reply():
            return publication(topics.REPLY, site, effect)
    return None
