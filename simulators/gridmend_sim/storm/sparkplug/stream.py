"""Translates an edge node's messages into what a conforming Sparkplug host learns from them."""

from collections.abc import Iterator

from gridmend_contracts import ControllerStatus, topics
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.storm.sparkplug.model import EdgeNode
from gridmend_sim.storm.sparkplug.node import Message


class Stream:
    """The messages from one edge node to one connection of the service.

    A message counts as delivered only if none has been lost since the node's birth. An NDEATH or a
    gap in the sequence numbers counts as a report that the controller is offline.
    """

    def __init__(self, habits: EdgeNode) -> None:
        self._habits = habits
        self.sent, self.arrives_s = 0, 0.0
        self._next_serial: int | None = None
        self._next_seq: int | None = None

    def tells(self, serial: int, message: Message) -> Iterator[Publication]:
        """Yields the native reports that count as delivered when this message arrives."""
        verb = message.topic.split("/")[2]
        if verb == "NBIRTH":
            self._next_serial, self._next_seq = serial, message.seq
        if message.seq is None or self._next_seq not in (None, message.seq):
            self._next_serial = self._next_seq = None
            yield self._status(False)
        elif self._next_seq is not None:
            self._next_seq = (message.seq + 1) % 256
        if serial != self._next_serial:
            return
        self._next_serial = serial + 1
        if message.shows:
            yield message.shows
            if verb == "DBIRTH" and message.shows.name == self._habits.switches[-1]:
                yield self._status(True)

    def _status(self, online: bool) -> Publication:
        name = self._habits.controller
        return Publication(0, name, topics.CONTROLLER_STATUS, name, ControllerStatus(online=online))
