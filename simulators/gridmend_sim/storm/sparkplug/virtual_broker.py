"""The virtual broker of a storm with edge nodes.

A node's messages may be lost or late, but keep their order, as on one MQTT connection.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import partial
from random import Random

from gridmend_contracts import ControllerStatus, SwitchCommand, SwitchState, topics
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.field import Field
from gridmend_sim.storm.model import Storm
from gridmend_sim.storm.sparkplug.codec import decode_command
from gridmend_sim.storm.sparkplug.node import REBIRTH, Message, Node
from gridmend_sim.storm.sparkplug.stream import Stream
from gridmend_sim.storm.virtual_broker import LATEST_ACKS, Delivery, VirtualBroker

_STALL_CHANCE = 0.25


class SparkplugBroker(VirtualBroker):
    """A virtual broker that also carries Sparkplug. With no edge nodes, it acts as its base."""

    def __init__(
        self,
        storm: Storm,
        field: Field,
        random: Random,
        counts: Counter[str],
        deliver: Callable[[Delivery, bool], None],
        clock: Callable[[float], datetime],
    ) -> None:
        super().__init__(storm, field, random, counts, deliver)
        self._clock = clock
        self._nodes = {
            habits.controller: Node(habits, partial(self._time_at, habits.controller))
            for habits in storm.edge_nodes
        }
        self._named = {node.habits.name: node for node in self._nodes.values()}
        self._streams = {node: Stream(node.habits) for node in self._nodes.values()}
        self._heard_s = dict.fromkeys(self._streams, 0.0)  # When its backlog will be empty.
        self._wills: dict[Node, Message] = {}
        self._plans: dict[str, str] = {}  # By command.
        counts["storms with Sparkplug"] += bool(storm.edge_nodes)
        for node in self._streams:
            for at_s in node.habits.rebirths_s:
                self._agenda.at(at_s, partial(self._rebirth, node))

    def unsubscribe(self) -> None:
        super().unsubscribe()
        self._streams = {node: Stream(node.habits) for node in self._streams}

    def crash(self) -> None:
        super().crash()
        for node in self._streams:
            node.die()

    def from_field(self, publication: Publication) -> None:
        node, body = self._nodes.get(publication.sender), publication.body
        if node and isinstance(body, SwitchState):
            self._hear(node, publication, self._stall_s(node))
        elif node and body == ControllerStatus(online=True):
            self._birth(node)
        else:
            if node and isinstance(body, ControllerStatus):
                self._wills[node] = node.die()
            super().from_field(publication)

    def to_field(self, channel: topics.Channel, name: str, payload: bytes) -> None:
        """Passes a native command on to its controller.

        If an edge node serves the switch, only the plan's id is kept, for the judge. The command
        itself arrives through `to_node`.
        """
        if self._field.controller_for(channel, name) in self._nodes:
            command = SwitchCommand.model_validate_json(payload)
            self._plans[command.command_id] = command.plan_id
        else:
            super().to_field(channel, name, payload)

    def to_node(self, topic: str, payload: bytes) -> None:
        """Passes a Sparkplug command or a rebirth request from the service to an edge node."""
        _, _, _, name, *device = topic.split("/")
        node = self._named[name]
        if device:
            self._counts["Sparkplug commands"] += 1
            switch, command = node.read_command(device[0], payload)
            command = command.model_copy(update={"plan_id": self._plans[command.command_id]})
            super().to_field(topics.SWITCH_COMMAND, switch, command.model_dump_json().encode())
        elif decode_command(payload) == {REBIRTH: True}:
            for delay_s in self._delays_s("rebirth requests", bounded=False):
                self._agenda.after(delay_s, partial(self._rebirth, node))

    def _accept(self, publication: Publication) -> None:
        node = self._nodes.get(publication.sender)
        if node and isinstance(publication.body, ControllerStatus):
            self._send(node, [self._wills[node]])
        else:
            super()._accept(publication)

    def _time_at(self, controller: str) -> datetime:
        offset = timedelta(seconds=self._field.stations[controller].offset_s)
        return self._clock(self._agenda.now_s) + offset

    def _stall_s(self, node: Node) -> float:
        """Draws how long a node takes to notice a change at its switch. Usually this is zero."""
        is_rough = self.weather.late > 0
        if not (node.habits.stalls and is_rough and self._random.random() < _STALL_CHANCE):
            return 0.0
        return self._random.uniform(0, LATEST_ACKS * self._storm.settings.ack_timeout_s)

    def _hear(self, node: Node, report: Publication, after_s: float) -> None:
        """Has a node read a switch's report after a delay, behind any reports still waiting."""
        node.backlog.append(report)
        if not after_s and len(node.backlog) == 1:
            self._send(node, node.capture())
            return
        self._counts["reports that a node heard late"] += 1
        self._heard_s[node] = at_s = max(self._heard_s[node], self._agenda.now_s + after_s)
        self._field.note("stall", f"{report.name} is not heard by its node until {at_s:.1f} s")
        self.empty_at_s = max(self.empty_at_s, at_s)
        self._agenda.at(at_s, lambda: self._send(node, node.capture()))

    def _rebirth(self, node: Node) -> None:
        if node.is_born:
            self._birth(node)

    def _birth(self, node: Node) -> None:
        if (stall_s := self._stall_s(node)) and (present := node.rewind()):
            self._hear(node, present, stall_s)
        self._counts["Sparkplug births"] += 1
        self._counts["births with outdated values"] += bool(node.backlog)
        self._send(node, node.births())
        stored = [*node.forward()]
        self._counts["stored values forwarded"] += len(stored)
        self._send(node, stored)

    def _send(self, node: Node, messages: Iterable[Message]) -> None:
        stream, bounded = self._streams[node], not self._storm.settings.lossy_reports
        for message in messages:
            stream.sent += 1
            delays_s = self._delays_s("Sparkplug messages", bounded, once=True)
            if delays_s and self.subscribed:
                stream.arrives_s = max(stream.arrives_s, self._agenda.now_s + delays_s[0])
                arrive = partial(self._hand_over, node, stream, stream.sent, message)
                self._agenda.at(stream.arrives_s, arrive)

    def _hand_over(self, node: Node, stream: Stream, serial: int, message: Message) -> None:
        if stream is self._streams[node] and self.subscribed:
            told = tuple(stream.tells(serial, message))
            self._deliver(Delivery(message.topic, message.payload, told), False)
