"""Keeps the service connected: first to the broker, then to the devices through each adapter.

Each broker session goes through the same stages. The service claims the site, starts the core if it
is not yet running, starts every adapter, and waits until they have reported all their devices. Only
then is the core told that it is synced, and only then may it command.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Literal

import aiomqtt
import structlog

from gridmend.control import events
from gridmend.runtime.broker.access import AccessMonitor
from gridmend.runtime.broker.claim import SiteClaim
from gridmend.runtime.broker.client import (
    DeniedError,
    Inbox,
    connector,
    first_cause,
    keep_connected,
)
from gridmend.runtime.broker.probes import Probe
from gridmend.runtime.broker.session import BrokerSession
from gridmend.runtime.config import Config
from gridmend.runtime.driver import Driver
from gridmend.runtime.messages import Publication, publication
from gridmend.runtime.monitoring.observer import Observer
from gridmend.runtime.protocols.adapter import Connection, Context
from gridmend.runtime.protocols.routing import Adapters
from gridmend_contracts import ServiceStatus, topics
from gridmend_contracts.messages import Mode

log = structlog.get_logger()


class Connections:
    """The service's broker session and the adapters' connections, made again when they break.

    `start_core` is called once the site is claimed, because only then is the epoch known.
    """

    def __init__(
        self,
        config: Config,
        adapters: Adapters,
        claim: SiteClaim,
        observer: Observer,
        first_mode: Mode,
        start_core: Callable[[], Awaitable[Driver]],
    ) -> None:
        self._site, self._connect = config.site, connector(config)
        self._adapters, self._claim, self._observer = adapters, claim, observer
        self._first_mode, self._start_core = first_mode, start_core
        self._plan_topic = topics.PLAN.topic(config.site)
        self.driver: Driver | None = None
        self.problems: dict[str, str] = {}  # Trouble with the broker's access list or its queue.
        self._connections: list[Connection] = []
        self._session: BrokerSession | None = None
        self._access: AccessMonitor | None = None
        self._started = asyncio.Event()

    @property
    def is_connected(self) -> bool:
        return self._session is not None

    async def started(self) -> Driver:
        """Waits until the core is running, and returns its driver."""
        await self._started.wait()
        assert self.driver is not None
        return self.driver

    async def run_sessions(self) -> None:
        """Holds one broker session after another, until cancelled."""
        await keep_connected(self._open_session, self._observer.warn_disconnected)

    async def run_across_sessions(self) -> None:
        """Runs the work that the adapters go on with when a session ends."""
        await self.started()
        async with asyncio.TaskGroup() as group:
            for connection in self._connections:
                group.create_task(connection.run_across_sessions())

    def publish(self, message: Publication) -> None:
        """Publishes a plan, a status or a reply. The driver gives commands to the adapters."""
        if self._session:
            self._session.publish(message)
            if self._access and message.topic == self._plan_topic:
                self._access.expect_plan(message.payload)

    def take_confirmation(self) -> None:
        """Notes that a device obeyed the last command, so the broker must have passed it on."""
        if self._access:
            self._access.take_confirmation()

    async def _open_session(self) -> None:
        inbox, will = Inbox(), self._status("offline")
        client = self._connect(
            identifier=f"gridmend-{self._claim.instance}",
            queue_type=inbox.queue_type,
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True),
        )
        async with client:
            try:
                await self._hold_site(client, inbox)
            except* DeniedError as group:
                self._set_problem("link", str(first_cause(group)))
                raise
            finally:
                # Leaving the block disconnects cleanly, and then the broker sends no will.
                await self._say_offline(client)

    async def _hold_site(self, client: aiomqtt.Client, inbox: Inbox) -> None:
        self._observer.connected.set(1)
        try:
            async with asyncio.TaskGroup() as group:
                self._session = session = BrokerSession(
                    client, inbox, group, self._site, self._claim, self._receive_unreadable
                )
                await session.claim_site()
                session.publish(self._status("starting"))
                if self.driver is None:
                    self.driver = await self._start_core()
                    self._attach_adapters(self.driver)
                    self._started.set()
                await self._sync(session, group, self.driver)
        finally:
            self._session = self._access = None
            self._observer.connected.set(0)
            if self.driver:
                self.driver.feed(events.BrokerConnection("down"))

    def _attach_adapters(self, driver: Driver) -> None:
        """Makes each adapter's connection, and routes the commands of its elements to it."""
        context = Context(
            driver,
            self._observer,
            self._claim,
            self._connect,
            self._set_problem,
            self._expect_command,
        )
        for adapter in self._adapters:
            connection = adapter.connection(context)
            self._connections.append(connection)
            driver.routes |= dict.fromkeys(adapter.commanded, connection.command)

    async def _sync(self, session: BrokerSession, group: asyncio.TaskGroup, driver: Driver) -> None:
        """Starts the adapters, and tells the core when they have reported all their devices.

        They run in the session's task group, so the core is disconnected if any of them fails.
        """
        driver.feed(events.BrokerConnection("up"))
        await session.catch_up()
        self._monitor_access(session, group, driver)
        synced = [asyncio.Event() for _ in self._connections]
        for connection, event in zip(self._connections, synced, strict=True):
            group.create_task(connection.run(session, event))
        for event in synced:
            await event.wait()
        self._set_problem("link", None)
        driver.feed(events.BrokerConnection("synced"))
        log.info("ready", epoch=self._claim.epoch, mode=self._mode())

    def _monitor_access(
        self, session: BrokerSession, group: asyncio.TaskGroup, driver: Driver
    ) -> None:
        plan, status = self._plan_topic, topics.STATUS.topic(self._site)
        self._set_problem(plan, None)
        unheard = Probe(status, status, b"").complaint("silent")
        self._set_problem(status, None if session.is_status_heard else unheard)
        self._access = AccessMonitor(self._adapters.probes(), plan, self._set_problem, driver.feed)
        group.create_task(self._access.run(self._connect))

    def _expect_command(self, element: str, topic: str, payload: bytes | None) -> None:
        if (
            self._access
        ):  # This is put off, because the core is our caller and the command is first.
            later = asyncio.get_running_loop().call_soon
            later(self._access.expect_command, element, topic, payload)

    def _set_problem(self, subject: str, text: str | None) -> None:
        """Shows a problem in the service's status. A text of None clears the subject's problem."""
        if self.problems.get(subject) == text:
            return
        if text:
            self.problems[subject] = text
        else:
            del self.problems[subject]
        self._observer.broker_problems.set(len(self.problems))
        if self.driver:
            self.driver.feed(events.WireProblem(f"broker {subject}", text))
            if self._session and self.driver.core.link_state == "up":
                self._session.publish(self._status("starting"))

    def _receive_unreadable(self, topic: str, payload: bytes, retained: bool) -> None:
        """Counts an unusable status or claim that comes before the native adapter has started."""
        self._observer.reports.inc()
        if self.driver:
            self.driver.receive(topic, payload, retained)

    async def _say_offline(self, client: aiomqtt.Client) -> None:
        if self._claim.holding:
            topic, payload, _ = self._status("offline")
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(topic, payload, qos=1, retain=True, timeout=0.5)

    def _mode(self) -> Mode:
        return self.driver.core.mode if self.driver else self._first_mode

    def _status(self, state: Literal["starting", "offline"]) -> Publication:
        epoch, instance = self._claim.epoch, self._claim.instance
        problems = tuple(self.problems.values())
        status = ServiceStatus(
            state=state, mode=self._mode(), epoch=epoch, instance=instance, problems=problems
        )
        return publication(topics.STATUS, self._site, status)
