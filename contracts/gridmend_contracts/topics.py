"""The MQTT topics: which message travels on each, and how ids are written in them."""

from dataclasses import dataclass
from typing import Literal
from urllib.parse import unquote

from gridmend_contracts import messages
from gridmend_contracts.elements import KINDS
from gridmend_contracts.forecast import Forecast
from gridmend_contracts.plan import Message
from gridmend_contracts.schedule import Schedule

__all__ = [
    "CAPACITOR_STATE",
    "CHANNELS",
    "CONTROLLER_STATUS",
    "FAULT",
    "FORECAST",
    "LOAD_COMMAND",
    "LOAD_STATE",
    "MEASUREMENT",
    "PLAN",
    "REGULATOR_STATE",
    "REPLY",
    "REQUEST",
    "SCHEDULE",
    "SOURCE_COMMAND",
    "SOURCE_STATE",
    "STATUS",
    "SWITCH_COMMAND",
    "SWITCH_STATE",
    "Channel",
    "parse_topic",
]

ROOT = "gridmend/v1"

_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "+": "%2B", "#": "%23"})


def escape(name: str) -> str:
    """Percent-encodes the characters that cannot appear in one level of a topic."""
    return name.translate(_ESCAPES)


def prefix(site: str) -> str:
    return f"{ROOT}/{escape(site)}/"


@dataclass(frozen=True)
class Channel:
    """One kind of topic, with its message, its sender and whether the broker retains it.

    `pattern` is the part after `gridmend/v1/SITE/`, with `{id}` in place of an element's id.
    """

    pattern: str
    body: type[Message]
    sender: Literal["controller", "service", "operator"]
    retained: bool

    def topic(self, site: str, name: str = "") -> str:
        """Returns the full topic for the element whose id is `name`."""
        return prefix(site) + self.pattern.replace("{id}", escape(name))

    def subscription(self, site: str) -> str:
        """Returns the topic filter that matches this channel for every id."""
        return prefix(site) + self.pattern.replace("{id}", "+")


SWITCH_STATE = Channel("switch/{id}/state", messages.SwitchState, "controller", True)
SOURCE_STATE = Channel("source/{id}/state", messages.SourceState, "controller", True)
LOAD_STATE = Channel("load/{id}/state", messages.LoadState, "controller", True)
REGULATOR_STATE = Channel("regulator/{id}/state", messages.RegulatorState, "controller", True)
CAPACITOR_STATE = Channel("capacitor/{id}/state", messages.CapacitorState, "controller", True)
FAULT = Channel("fault/{id}", messages.FaultReport, "controller", True)
MEASUREMENT = {
    kind: Channel(f"{kind}/{{id}}/measurement", messages.Measurement, "controller", False)
    for kind in KINDS
}
CONTROLLER_STATUS = Channel("controller/{id}/status", messages.ControllerStatus, "controller", True)
SWITCH_COMMAND = Channel("switch/{id}/command", messages.SwitchCommand, "service", False)
SOURCE_COMMAND = Channel("source/{id}/command", messages.SourceCommand, "service", False)
LOAD_COMMAND = Channel("load/{id}/command", messages.LoadCommand, "service", False)
PLAN = Channel("plan", messages.PlanStatus, "service", True)
SCHEDULE = Channel("schedule", Schedule, "service", True)
STATUS = Channel("status", messages.ServiceStatus, "service", True)
REQUEST = Channel("request", messages.Request, "operator", False)
FORECAST = Channel("forecast", Forecast, "operator", True)
REPLY = Channel("reply", messages.Reply, "service", False)
CLAIM = Channel("claim", messages.Claim, "service", False)

CHANNELS = (
    SWITCH_STATE,
    SOURCE_STATE,
    LOAD_STATE,
    REGULATOR_STATE,
    CAPACITOR_STATE,
    FAULT,
    *MEASUREMENT.values(),
    CONTROLLER_STATUS,
    SWITCH_COMMAND,
    SOURCE_COMMAND,
    LOAD_COMMAND,
    PLAN,
    SCHEDULE,
    STATUS,
    REQUEST,
    FORECAST,
    REPLY,
    CLAIM,
)
_BY_PATTERN = {channel.pattern: channel for channel in CHANNELS}


def parse_topic(site: str, topic: str) -> tuple[Channel, str] | None:
    """Returns a topic's channel and id, or None if the topic is not one of this site's.

    The id is empty for a channel that has none, such as `plan`.
    """
    start = prefix(site)
    if not topic.startswith(start):
        return None
    levels = topic[len(start) :].split("/")
    name = ""
    if len(levels) > 1:
        name, levels[1] = unquote(levels[1]), "{id}"
    channel = _BY_PATTERN.get("/".join(levels))
    return (channel, name) if channel else None
