"""The Sparkplug host's connection. It is one of its own, because STATE needs a will of its own."""

import asyncio
import contextlib
import json
import math
import time
from collections import deque
from collections.abc import Callable, Iterable

import aiomqtt

from gridmend.runtime.claim import Tenure
from gridmend.runtime.driver import Driver, steady_now
from gridmend.runtime.mqtt import Connect, Inbox, publish_in, subscribe
from gridmend.runtime.observe import Observer
from gridmend.runtime.sparkplug.mapping import SiteMap
from gridmend.runtime.sparkplug.payload import says_online, state_topic
from gridmend.runtime.sparkplug.reports import Instant
from gridmend.runtime.sparkplug.translator import Notice, Output, Send, Translator
from gridmend.runtime.wire import Publication, Rejected


def _instant() -> Instant:
    return Instant(steady_now(), time.time())


def _state(online: bool, unix_s: float) -> bytes:
    return json.dumps({"online": online, "timestamp": int(unix_s * 1000)}).encode()


class Host:
    """Lasts for one connection, which is made only by the instance that holds the site."""

    def __init__(self, site_map: SiteMap, driver: Driver, observer: Observer) -> None:
        self._map, self._driver, self._observer = site_map, driver, observer
        self._topic, self._began_s = state_topic(site_map.file.host_id), time.time()
        self.synced = asyncio.Event()
        self._translator: Translator | None = None
        self._send: Callable[[str, bytes, int], object]
        self._inbound: deque[Publication] = deque()
        self._alarm, self._wake_at = asyncio.Event(), math.inf

    async def run(self, connect: Connect, tenure: Tenure) -> None:
        inbox = Inbox()
        will = aiomqtt.Will(self._topic, _state(False, self._began_s), qos=1, retain=True)
        name = f"gridmend-{tenure.instance}-s"
        async with connect(identifier=name, queue_type=inbox.queue_type, will=will) as client:
            client.pending_calls_threshold = 10_000
            try:
                await self._serve(client, inbox)
            finally:
                self._translator = None
                # With a later time than a successor's, nodes would take its word for outdated.
                death = _state(False, time.time() if tenure.holding else self._began_s)
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(self._topic, death, qos=1, retain=True, timeout=0.5)

    def command(self, message: Publication) -> None:
        if self._translator:
            self._route(self._translator.command(_instant(), message))
            self._alarm.set()  # The core is our caller, so what there is for it has to wait.

    async def _serve(self, client: aiomqtt.Client, inbox: Inbox) -> None:
        site = self._driver.core.site
        faults = [name for name, fault in site.memory.faults.items() if fault.active]
        await subscribe(client, [self._topic, *self._map.subscriptions])
        translator = Translator(self._map, site.policy, _instant(), faults)
        async with asyncio.TaskGroup() as group:

            def send(topic: str, payload: bytes, qos: int) -> None:
                # Only STATE has QoS 1, and only it is retained.
                publish_in(group, client, topic, payload, qos, retain=qos == 1)

            self._translator, self._send = translator, send
            send(self._topic, _state(True, self._began_s), 1)
            group.create_task(inbox.serve(client, self._take))
            await self._keep_time(translator)

    async def _keep_time(self, translator: Translator) -> None:
        while True:
            self._alarm.clear()
            self._route(translator.advance(_instant()))
            self._deliver(translator)
            self._wake_at = translator.due()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(self._wake_at - steady_now(), 3600)):
                    await self._alarm.wait()

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._topic:
            # A will, a rival's or that of our own last connection, must not stand for us.
            if not retained and not says_online(payload):
                self._send(topic, _state(True, self._began_s), 1)
        elif translator := self._translator:
            self._observer.reports.inc()
            self._route(translator.receive(_instant(), topic, payload, retained))
            self._deliver(translator)
            if translator.due() < self._wake_at:
                self._alarm.set()

    def _route(self, outputs: Iterable[Output]) -> None:
        for item in outputs:
            match item:
                case Send():
                    self._send(item.topic, item.payload, 0)
                case Notice():
                    self._observer.warn(item.text, item.text, cause=item.cause)
                case Rejected():
                    self._observer.see(item)
                case Publication():
                    self._inbound.append(item)

    def _deliver(self, translator: Translator) -> None:
        while self._inbound:
            topic, payload, _ = self._inbound.popleft()
            self._driver.receive(topic, payload, False)
        if translator.is_synced:
            self.synced.set()
