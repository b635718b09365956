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
from gridmend.runtime.broker.access import AccessMonitor
from gridmend.runtime.broker.claim import SiteClaim
from gridmend.runtime.broker.client import (
    DeniedError,
    Inbox,
    connector,
    first_cause,
    refusal,
    refused,
    until_broken,
)
from gridmend.runtime.broker.probes import Probe, probes_for
from gridmend.runtime.broker.session import BrokerSession
from gridmend.runtime.clock import steady_now
from gridmend.runtime.config import Connection
from gridmend.runtime.driver import Driver
from gridmend.runtime.messages import Publication, Rejected, publication
from gridmend.runtime.monitoring.observer import Observer
from gridmend.runtime.protocols.native.repairs import Repairs
from gridmend.runtime.protocols.native.subscriptions import Subscriptions
from gridmend.runtime.protocols.sparkplug.host import Host
from gridmend.runtime.protocols.sparkplug.mapping import SiteMap
from gridmend_contracts import Network, ServiceStatus, topics
from gridmend_contracts.messages import Mode

log = structlog.get_logger()
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0
_SUBSCRIBE_AGAIN_S = 10.0


class Connections:
    """`start` is called once the site is claimed, since only then is the epoch known."""

    def __init__(
        self,
        settings: Connection,
        network: Network,
        site_map: SiteMap | None,
        tenure: SiteClaim,
        observer: Observer,
        first_mode: Mode,
        start: Callable[[], Awaitable[Driver]],
    ) -> None:
        self._site, self._connect, self._site_map = settings.site, connector(settings), site_map
        self._network, self._tenure, self._observer = network, tenure, observer
        self._first_mode, self._start = first_mode, start
        self.driver: Driver | None = None
        self._link: BrokerSession | None = None
        self._host: Host | None = None
        self._access: AccessMonitor | None = None
        self._repairs = Repairs(self._site)
        self.problems: dict[str, str] = {}  # With the broker's access list or its queue.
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
        if binding := self._site_map and self._site_map.commanded.get(message.topic):
            if self._host:
                self._host.command(message)
                self._expect(binding.element, binding.address.topic("CMD"), None)
        elif self._link:
            self._link.publish(message)
            channel, name = topics.parse_topic(self._site, message.topic) or (None, "")
            if channel is topics.PLAN and self._access:
                self._access.expect_plan(message.payload)
            elif channel and name:
                element = f"{channel.pattern.partition('/')[0]}:{name}"
                self._expect(element, message.topic, message.payload)

    def take_confirmation(self) -> None:
        if self._access:
            self._access.take_confirmation()

    def _expect(self, element: str, topic: str, payload: bytes | None) -> None:
        if self._access:  # Later: the core is our caller, and the command goes first.
            later = asyncio.get_running_loop().call_soon
            later(self._access.expect_command, element, topic, payload)

    def _complain(self, subject: str, text: str | None) -> None:
        """With no text, the problem is mended."""
        if self.problems.get(subject) == text:
            return
        if text:
            self.problems[subject] = text
        else:
            del self.problems[subject]
        self._observer.broker_problems.set(len(self.problems))
        if self.driver:
            self.driver.feed(events.Concern(f"broker {subject}", text))
            if self._link and self.driver.core.site.state.link == "up":
                self._link.publish(self._status("starting"))

    async def _persist(self, session: Callable[[], Awaitable[None]]) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            began = steady_now()
            if cause := await until_broken(session()):
                self._observer.warn("broker", "no link to the broker", cause=str(cause))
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
            except* DeniedError as group:
                self._complain("link", str(first_cause(group)))
                raise
            finally:
                # Leaving the block disconnects cleanly, and then the broker sends no will.
                await self._say_offline(client)

    async def _hold(self, client: aiomqtt.Client, inbox: Inbox) -> None:
        self._observer.connected.set(1)
        try:
            async with asyncio.TaskGroup() as group:
                link = BrokerSession(
                    client, inbox, group, self._site, self._tenure, self._receive_report
                )
                self._link = link
                await link.claim_site()
                link.publish(self._status("starting"))
                if self.driver is None:
                    self.driver = await self._start()
                    self._started.set()
                await self._sync(link, group, self.driver)
        finally:
            self._link = self._host = self._access = None
            self._observer.connected.set(0)
            if self.driver:
                self.driver.feed(events.Link("down"))

    async def _sync(self, link: BrokerSession, group: asyncio.TaskGroup, driver: Driver) -> None:
        """All runs in the connection's group, so the core's link is down if any part of it is."""
        driver.feed(events.Link("up"))
        if self._site_map:
            self._host = Host(self._site_map, driver, self._observer, self._complain)
            group.create_task(self._host.run(self._connect, self._tenure))
        await link.catch_up()
        self._watch_access(link, group, driver)
        self._repairs, state = Repairs(self._site), driver.core.site.state
        group.create_task(
            self._repairs.sweep(link, self._connect, lambda: not state.journal_problem)
        )
        subscriptions = Subscriptions(link, self._network, self._complain)
        await subscriptions.take_all()
        group.create_task(subscriptions.keep_whole())
        await self._measuring.wait()
        if self._host:
            await self._host.synced.wait()
        self._complain("link", None)
        driver.feed(events.Link("synced"))
        log.info("ready", epoch=self._tenure.epoch, mode=self._mode())

    def _watch_access(self, link: BrokerSession, group: asyncio.TaskGroup, driver: Driver) -> None:
        plan, status = topics.PLAN.topic(self._site), topics.STATUS.topic(self._site)
        self._complain(plan, None)
        unheard = Probe(status, status, b"").complaint("silent")
        self._complain(status, None if link.is_status_heard else unheard)
        probes = probes_for(self._site, self._network, self._site_map)
        self._access = AccessMonitor(probes, plan, self._complain, driver.feed)
        group.create_task(self._access.run(self._connect))

    async def _say_offline(self, client: aiomqtt.Client) -> None:
        if self._tenure.holding:
            topic, payload, _ = self._status("offline")
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(topic, payload, qos=1, retain=True, timeout=0.5)

    async def _measure(self) -> None:
        inbox, name = Inbox(), f"gridmend-{self._tenure.instance}-m"
        try:
            async with (
                self._connect(identifier=name, queue_type=inbox.queue_type) as client,
                asyncio.TaskGroup() as group,
            ):
                receive = partial(self._receive, self._observer.measurements)
                group.create_task(inbox.serve(client, receive))
                filters = [c.subscription(self._site) for c in topics.MEASUREMENT.values()]
                while filters:
                    filters = await refused(client, filters, qos=0)
                    self._complain("measurements", refusal(filters))
                    self._measuring.set()
                    await asyncio.sleep(_SUBSCRIBE_AGAIN_S if filters else 0)
        finally:
            self._measuring.clear()

    def _receive_report(self, topic: str, payload: bytes, retained: bool) -> None:
        self._receive(self._observer.reports, topic, payload, retained)
        if (overtaken := self._repairs.take(topic, payload)) and self._link:
            self._link.publish(overtaken)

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
        problems = tuple(self.problems.values())
        status = ServiceStatus(
            state=state, mode=self._mode(), epoch=epoch, instance=instance, problems=problems
        )
        return publication(topics.STATUS, self._site, status)
