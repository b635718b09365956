"""Runs a field against an MQTT broker, in real or faster time."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable
from functools import partial

import aiomqtt
from pydantic import ValidationError

from gridmend_contracts import ControllerStatus, PlanStatus, Reply, topics
from gridmend_contracts.scenario import Event
from gridmend_sim.devices.telemetry import GATEWAY, Publication
from gridmend_sim.field import COMMANDS, Field
from gridmend_sim.timeline import Entry

MOST_CONNECTIONS = 250
"""The most MQTT connections. Further controllers share the gateway's, and so have no will."""
RETRY_S = 0.5
KEEP_ALIVE_S = 5
SIGN_OFF_S = 2.0
LOOK_S = 0.5

_OFFLINE = ControllerStatus(online=False).model_dump_json()
_FOR_OPERATOR: dict[topics.Channel, type[PlanStatus | Reply]] = {
    topics.PLAN: PlanStatus,
    topics.REPLY: Reply,
}

Connect = Callable[..., aiomqtt.Client]
"""A function that makes a new MQTT client, with an optional `will` argument."""


def plain_connector(host: str, port: int) -> Connect:
    no_delay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return partial(aiomqtt.Client, host, port, keepalive=KEEP_ALIVE_S, socket_options=[no_delay])


async def _first_online(client: aiomqtt.Client) -> str:
    while True:
        message = await anext(client.messages)
        with contextlib.suppress(ValueError):
            if ControllerStatus.model_validate_json(message.payload).online:
                return message.topic.value


class Wire:
    """Carries a field's messages to and from an MQTT broker, and keeps the field's clock running.

    Each controller has its own connection, as real ones do, so that each has its own MQTT will.
    """

    def __init__(
        self,
        field: Field,
        site: str,
        connect: Connect,
        show: Callable[[Entry], None],
        speed: float = 1.0,
    ) -> None:
        self._field, self._site, self._connect = field, site, connect
        self._show, self._speed = show, speed
        names = list(field.stations)
        self._members = {name: [name] for name in names[:MOST_CONNECTIONS]}
        self._members[GATEWAY] += names[MOST_CONNECTIONS:]
        self._queues: dict[str, asyncio.Queue[Publication]] = {}
        self._changed = asyncio.Event()
        self._started_s: float | None = None
        self._shown = 0
        self._failing: set[str] = set()

    async def find_controller(self) -> str | None:
        """Returns the status topic of a controller that is already online at the site, if any."""
        while True:
            try:
                async with self._connect() as client:
                    await client.subscribe(topics.CONTROLLER_STATUS.subscription(self._site))
                    with contextlib.suppress(TimeoutError):
                        return await asyncio.wait_for(_first_online(client), LOOK_S)
                    return None
            except aiomqtt.MqttError as error:
                self._note_failure(GATEWAY, error)
                await asyncio.sleep(RETRY_S)

    async def run(self) -> None:
        """Starts the scenario once every controller is connected, and ends at its `duration_s`."""
        async with asyncio.TaskGroup() as group:
            links = [group.create_task(self._stay_connected(name)) for name in self._members]
            while len(self._queues) < len(self._field.stations):
                await self._wait(None)
            self._started_s = time.monotonic()
            await self._keep_time()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SIGN_OFF_S):
                    await asyncio.gather(*(queue.join() for queue in self._queues.values()))
            for link in links:
                link.cancel()

    def sync(self) -> None:
        """Advances the field to the present, queues its messages and shows new timeline entries."""
        field = self._field
        if self._started_s is not None:
            now_s = (time.monotonic() - self._started_s) * self._speed
            # Each advance is capped, so a machine too slow for `speed` falls behind but keeps
            # serving its connections.
            last_s = field.agenda.now_s + 10 * field.scenario.measurement_interval_s
            field.advance(min(now_s, last_s, field.scenario.duration_s or now_s))
        for publication in field.telemetry.take():
            if queue := self._queues.get(publication.sender):
                queue.put_nowait(publication)
        for entry in field.timeline[self._shown :]:
            self._show(entry)
        self._shown = len(field.timeline)

    def play(self, event: Event) -> None:
        """Makes an event happen now, besides those of the scenario."""
        self.sync()
        self._field.play(event)
        self._changed.set()

    async def _keep_time(self) -> None:
        field, end_s = self._field, self._field.scenario.duration_s
        self.sync()
        while end_s is None or field.agenda.now_s < end_s:
            due_s = min(at_s for at_s in (field.due_s(), end_s) if at_s is not None)
            await self._wait((due_s - field.agenda.now_s) / self._speed)
            self.sync()

    async def _wait(self, most_s: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(most_s):
                await self._changed.wait()
        self._changed.clear()

    async def _stay_connected(self, name: str) -> None:
        """Keeps one controller connected to the broker until the task is cancelled."""
        status = topics.CONTROLLER_STATUS.topic(self._site, name)
        will = aiomqtt.Will(status, _OFFLINE, qos=1, retain=True) if name != GATEWAY else None
        task = asyncio.current_task()
        # A failure to disconnect can hide the cancellation that caused it.
        while not (task and task.cancelling()):
            try:
                # A new client each time: an old one would resend what it failed to publish.
                async with self._connect(will=will) as client:
                    await self._exchange(name, client)
            except* aiomqtt.MqttError as errors:
                self._note_failure(name, errors.exceptions[0])
            if not (task and task.cancelling()):
                await asyncio.sleep(RETRY_S)

    def _note_failure(self, name: str, error: Exception) -> None:
        """Logs a broker outage once, however many connections it breaks."""
        if not self._failing:
            self._field.note("broker", f"{error}; trying again")
            self.sync()
        self._failing.add(name)

    async def _exchange(self, name: str, client: aiomqtt.Client) -> None:
        """Subscribes to a controller's commands, then sends and receives until the link ends."""
        field, members = self._field, self._members[name]
        wanted = []
        for station in (field.stations[member] for member in members):
            wanted += [topics.SWITCH_COMMAND.topic(self._site, each) for each in station.switches]
            wanted += [topics.SOURCE_COMMAND.topic(self._site, each) for each in station.sources]
            wanted += [topics.LOAD_COMMAND.topic(self._site, each) for each in station.loads]
        if name == GATEWAY and field.operator.on_duty:
            wanted += [channel.topic(self._site) for channel in _FOR_OPERATOR]
        if wanted:
            await client.subscribe([(topic, 1) for topic in wanted])
        if self._failing == {name}:
            field.note("broker", "connected")
        self._failing.discard(name)
        queue: asyncio.Queue[Publication] = asyncio.Queue()
        try:
            self.sync()
            for member in members:
                self._queues[member] = queue
                field.connect(member)
                if not field.stations[member].alive:
                    field.telemetry.status(member, False)
            self._changed.set()
            self.sync()
            async with asyncio.TaskGroup() as group:
                group.create_task(self._publish(client, queue))
                await self._listen(client)
        except asyncio.CancelledError:
            await self._sign_off(client, members)
            raise
        finally:
            for member in members:
                self._queues.pop(member, None)
                field.disconnect(member)

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            parsed = topics.parse_topic(self._site, message.topic.value)
            if parsed and parsed[0] in COMMANDS:
                self.sync()
                self._field.command(*parsed, message.payload, message.retain)
            elif parsed and parsed[0] in _FOR_OPERATOR:
                self.sync()
                with contextlib.suppress(ValidationError):
                    body = _FOR_OPERATOR[parsed[0]].model_validate_json(message.payload)
                    self._field.operator.hear(body)
            self._changed.set()

    async def _publish(self, client: aiomqtt.Client, queue: asyncio.Queue[Publication]) -> None:
        task = asyncio.current_task()
        # A publication that completes just as it is cancelled hides the cancellation.
        while not (task and task.cancelling()):
            sent = await queue.get()
            topic, retained = sent.channel.topic(self._site, sent.name), sent.channel.retained
            # Waiting for each measurement to be acknowledged would leave the gateway behind.
            await client.publish(topic, sent.payload(), qos=int(retained), retain=retained)
            queue.task_done()

    async def _sign_off(self, client: aiomqtt.Client, members: list[str]) -> None:
        """Publishes each controller's offline status, since a clean disconnection sends no will."""
        with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(SIGN_OFF_S):
                for member in filter(None, members):
                    status = topics.CONTROLLER_STATUS.topic(self._site, member)
                    await client.publish(status, _OFFLINE, qos=1, retain=True)
