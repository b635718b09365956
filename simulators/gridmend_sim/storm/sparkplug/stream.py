"""What a node's messages tell a host that keeps the specification, in the judge's own terms."""

from collections.abc import Iterator

from gridmend_contracts import ControllerStatus, topics
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.storm.sparkplug.model import EdgeNode
from gridmend_sim.storm.sparkplug.node import Message


class Stream:
    """From one node to one connection of the service.

    A message counts as delivered if none has been lost since its node's birth. A death or a gap
    in the sequence numbers counts as word that the controller is offline.
    """

    def __init__(self, habits: EdgeNode) -> None:
        self._habits = habits
        self.sent, self.arrives_s = 0, 0.0
        self._next_serial: int | None = None
        self._next_seq: int | None = None

    def tells(self, serial: int, message: Message) -> Iterator[Publication]:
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
