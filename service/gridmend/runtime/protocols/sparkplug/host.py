"""The Sparkplug host's connection to the broker.

A host tells edge nodes whether it is online in a retained message called STATE. That message needs
a last will, and an MQTT connection has only one, so the host has a connection of its own.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from functools import partial

import aiomqtt

from gridmend.runtime.broker.client import Inbox, publish_in, subscribe
from gridmend.runtime.broker.probes import Probe
from gridmend.runtime.broker.session import BrokerSession
from gridmend.runtime.clock import steady_now
from gridmend.runtime.messages import Publication
from gridmend.runtime.protocols.adapter import Connection, Context, Ports
from gridmend.runtime.protocols.sparkplug.core_state import clock_offset_s
from gridmend.runtime.protocols.sparkplug.mapping import SiteMap
from gridmend.runtime.protocols.sparkplug.payload import read_state, state_topic, write_state
from gridmend.runtime.protocols.sparkplug.translator import SparkplugTranslator

_ECHO_S = 2.0
_newest_ms: dict[str, int] = {}
"""The newest timestamp seen on each STATE topic. It is kept across connections, because nodes
ignore a STATE that is older than one they have had.
"""


class Host(Connection):
    """The service as a Sparkplug host application. It connects only while it holds the site."""

    def __init__(self, site_map: SiteMap, context: Context) -> None:
        self._map, self._context = site_map, context
        self._driver, self._observer = context.driver, context.observer
        self._set_problem, self._topic = context.set_problem, state_topic(site_map.file.host_id)
        self._translator: SparkplugTranslator | None = None
        self._say_online: Callable[[], None]

    async def run(self, session: BrokerSession, synced: asyncio.Event) -> None:
        self._began_ms = self._new_stamp_ms()
        self._synced, self._state_heard = synced, asyncio.Event()
        self._alarm, self._wake_at = asyncio.Event(), math.inf
        connect, claim = self._context.connect, self._context.claim
        inbox = Inbox()
        will = aiomqtt.Will(self._topic, write_state(False, self._began_ms), qos=1, retain=True)
        name = f"gridmend-{claim.instance}-s"
        async with connect(identifier=name, queue_type=inbox.queue_type, will=will) as client:
            client.pending_calls_threshold = 10_000
            try:
                await self._serve(client, inbox)
            finally:
                was_online, self._translator = self._translator is not None, None
                if was_online and not self._is_outdated:
                    # An instance that has lost the site keeps its old timestamp. With a later one
                    # than its successor's, nodes would ignore the successor's STATE.
                    stamp_ms = self._new_stamp_ms() if claim.holding else self._began_ms
                    death = write_state(False, stamp_ms)
                    with contextlib.suppress(aiomqtt.MqttError):
                        await client.publish(self._topic, death, qos=1, retain=True, timeout=0.5)

    def command(self, message: Publication) -> None:
        if self._translator:
            self._translator.command(steady_now(), message)
            self._alarm.set()
            binding = self._map.commanded[message.topic]
            self._context.expect_command(binding.element, binding.address.topic("CMD"), None)

    @property
    def _is_outdated(self) -> bool:
        """Whether the STATE topic has had a later timestamp than this connection's."""
        return _newest_ms[self._topic] > self._began_ms

    def _new_stamp_ms(self) -> int:
        """Returns a timestamp for STATE that is later than any seen so far."""
        unix_ms = int((steady_now() + clock_offset_s(self._driver.core.site)) * 1000)
        _newest_ms[self._topic] = max(unix_ms, _newest_ms.get(self._topic, 0) + 1)
        return _newest_ms[self._topic]

    async def _serve(self, client: aiomqtt.Client, inbox: Inbox) -> None:
        """Subscribes, announces that the host is online, and runs a new translator."""
        driver = self._driver
        async with asyncio.TaskGroup() as group:
            group.create_task(inbox.serve(client, self._take))
            # The retained STATE arrives before the second subscription is acknowledged.
            await subscribe(client, [self._topic])
            await subscribe(client, self._map.subscriptions)
            publish, birth = partial(publish_in, group, client), write_state(True, self._began_ms)
            self._say_online = partial(publish, self._topic, birth, 1, retain=True)
            self._require_newest()
            self._say_online()
            group.create_task(self._listen_for_state())
            ports = Ports(
                driver.receive,
                lambda message: publish(message.topic, message.payload, qos=0, retain=False),
                self._observer.see,
            )
            self._translator = SparkplugTranslator(self._map, driver.core.site, steady_now(), ports)
            await self._keep_time(self._translator)

    async def _listen_for_state(self) -> None:
        """Shows a problem until our own STATE comes back from the broker.

        If the access list denies that message, a node that waits for its host never sends a birth.
        """
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ECHO_S):
                await self._state_heard.wait()
        if not self._state_heard.is_set():
            self._set_problem(self._topic, Probe(self._topic, self._topic, b"").complaint("silent"))
        await self._state_heard.wait()
        self._set_problem(self._topic, None)

    def _require_newest(self) -> None:
        """Ends the connection if a later STATE than ours has been published.

        The will must have the same timestamp as the online STATE, so a new timestamp needs a new
        connection.
        """
        if self._is_outdated:
            raise aiomqtt.MqttError(
                f"{self._topic} bears a later time than ours: this machine's clock is behind, or"
                " another host has the same host_id"
            )

    async def _keep_time(self, translator: SparkplugTranslator) -> None:
        """Calls the translator's `advance` whenever that is due."""
        while True:
            self._alarm.clear()
            translator.advance(steady_now())
            self._see_if_synced(translator)
            self._wake_at = translator.due()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(max(self._wake_at - steady_now(), 0), 3600)):
                    await self._alarm.wait()

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._topic:
            online, stamp_ms = read_state(payload)
            _newest_ms[topic] = max(_newest_ms[topic], stamp_ms)
            if online and stamp_ms == self._began_ms:
                self._state_heard.set()
            if self._translator:
                self._require_newest()
                # An offline STATE is a will, from a rival or from our own last connection. Ours
                # replaces it.
                if not (retained or online):
                    self._say_online()
        elif translator := self._translator:
            self._observer.reports.inc()
            translator.receive(steady_now(), topic, payload, retained)
            self._see_if_synced(translator)
            if translator.due() < self._wake_at:
                self._alarm.set()

    def _see_if_synced(self, translator: SparkplugTranslator) -> None:
        if translator.is_synced:
            self._synced.set()
