"""The service's connections to the broker, made again whenever they break."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal

import aiomqtt
import structlog
from prometheus_client import Counter

from gridmend.control import events
from gridmend.runtime.claim import Tenure
from gridmend.runtime.config import Connection
from gridmend.runtime.driver import Driver, steady_now
from gridmend.runtime.link import Link
from gridmend.runtime.mqtt import Inbox, connector
from gridmend.runtime.observe import Observer
from gridmend.runtime.sparkplug.host import Host
from gridmend.runtime.sparkplug.mapping import SiteMap
from gridmend.runtime.wire import STATE_CHANNELS, Publication, Rejected, publication
from gridmend_contracts import ServiceStatus, topics
from gridmend_contracts.messages import Mode

log = structlog.get_logger()
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0


def first_cause(error: BaseException) -> BaseException:
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


class Uplink:
    """`start` is called once the site is claimed, since only then is the epoch known."""

    def __init__(
        self,
        settings: Connection,
        site_map: SiteMap | None,
        tenure: Tenure,
        observer: Observer,
        first_mode: Mode,
        start: Callable[[], Awaitable[Driver]],
    ) -> None:
        self._site, self._connect, self._site_map = settings.site, connector(settings), site_map
        self._tenure, self._observer = tenure, observer
        self._first_mode, self._start = first_mode, start
        self.driver: Driver | None = None
        self._link: Link | None = None
        self._host: Host | None = None
        self._started, self._measuring = asyncio.Event(), asyncio.Event()

    @property
    def is_connected(self) -> bool:
        return self._link is not None

    async def started(self) -> Driver:
        await self._started.wait()
        assert self.driver is not None
        return self.driver

    async def keep_commanding(self) -> None:
        """One connection for everything but measurements."""
        await self._persist(self._command)

    async def keep_measuring(self) -> None:
        """Measurements have a connection of their own, so that no flood holds up a fault."""
        await self.started()
        await self._persist(self._measure)

    def publish(self, message: Publication) -> None:
        if self._site_map and message.topic in self._site_map.commanded:
            if self._host:
                self._host.command(message)
        elif self._link:
            self._link.publish(message)

    async def _persist(self, session: Callable[[], Awaitable[None]]) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            began = steady_now()
            try:
                # A task of its own: a task group that fails leaves its task marked as cancelled.
                await asyncio.ensure_future(session())
            except* aiomqtt.MqttError as group:
                cause = str(first_cause(group))
                self._observer.warn("broker", "no link to the broker", cause=cause)
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            lasted = steady_now() - began > _LONGEST_RETRY_S
            delay_s = _FIRST_RETRY_S if lasted else min(2 * delay_s, _LONGEST_RETRY_S)
            await asyncio.sleep(delay_s)

    async def _command(self) -> None:
        inbox, will = Inbox(), self._status("offline")
        client = self._connect(
            identifier=f"gridmend-{self._tenure.instance}",
            queue_type=inbox.queue_type,
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True),
        )
        async with client:
            try:
                await self._hold(client, inbox)
            finally:
                # Leaving the block disconnects cleanly, and then the broker sends no will.
                await self._say_offline(client)

    async def _hold(self, client: aiomqtt.Client, inbox: Inbox) -> None:
        self._observer.connected.set(1)
        try:
            async with asyncio.TaskGroup() as group:
                receive = partial(self._receive, self._observer.reports)
                self._link = link = Link(client, inbox, group, self._site, self._tenure, receive)
                await link.claim_site()
                if self.driver is None:
                    link.publish(self._status("starting"))
                    self.driver = await self._start()
                    self._started.set()
                self.driver.feed(events.Link("up"))
                if self._site_map:
                    # In this group, so that the core's link is down if either connection is.
                    self._host = Host(self._site_map, self.driver, self._observer)
                    group.create_task(self._host.run(self._connect, self._tenure))
                await link.subscribe((*STATE_CHANNELS, topics.REQUEST))
                await link.catch_up()
                await self._measuring.wait()
                if self._host:
                    await self._host.synced.wait()
                self.driver.feed(events.Link("synced"))
                log.info("ready", epoch=self._tenure.epoch, mode=self._mode())
        finally:
            self._link = self._host = None
            self._observer.connected.set(0)
            if self.driver:
                self.driver.feed(events.Link("down"))

    async def _say_offline(self, client: aiomqtt.Client) -> None:
        if self._tenure.holding:
            topic, payload, _ = self._status("offline")
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(topic, payload, qos=1, retain=True, timeout=0.5)

    async def _measure(self) -> None:
        inbox, name = Inbox(), f"gridmend-{self._tenure.instance}-m"
        try:
            async with self._connect(identifier=name, queue_type=inbox.queue_type) as client:
                channels = topics.MEASUREMENT.values()
                await client.subscribe([(c.subscription(self._site), 0) for c in channels])
                self._measuring.set()
                await inbox.serve(client, partial(self._receive, self._observer.measurements))
        finally:
            self._measuring.clear()

    def _receive(self, counter: Counter, topic: str, payload: bytes, retained: bool) -> None:
        counter.inc()
        if self._site_map and self._site_map.replaces(topic):
            self._observer.see(Rejected("unknown_topic", topic, "it is mapped to Sparkplug"))
        elif self.driver:
            self.driver.receive(topic, payload, retained)

    def _mode(self) -> Mode:
        return self.driver.core.site.memory.mode if self.driver else self._first_mode

    def _status(self, state: Literal["starting", "offline"]) -> Publication:
        epoch, instance = self._tenure.epoch, self._tenure.instance
        status = ServiceStatus(state=state, mode=self._mode(), epoch=epoch, instance=instance)
        return publication(topics.STATUS, self._site, status)
