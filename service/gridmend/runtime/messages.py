"""The small records that pass between the core, the protocol adapters and the log."""

from typing import NamedTuple

from gridmend_contracts.plan import Message
from gridmend_contracts.topics import Channel


class Publication(NamedTuple):
    """One outgoing message, such as a command, a plan or the service's status."""

    topic: str
    payload: bytes
    retain: bool


class Rejected(NamedTuple):
    """The record of an incoming message that was ignored, for the log and the metrics."""

    reason: str  # One of a few fixed words, because it is a metric's label.
    topic: str
    detail: str = ""


class Notice(NamedTuple):
    """A warning from an adapter, for the log. Repeats of a `text` are logged at a limited rate."""

    text: str
    cause: str


def publication(channel: Channel, site: str, body: Message, name: str = "") -> Publication:
    """Returns `body` as a native message. `name` is the id in its topic, if the topic has one."""
    return Publication(channel.topic(site, name), body.model_dump_json().encode(), channel.retained)
