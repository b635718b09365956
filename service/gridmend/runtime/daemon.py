"""The running service: its broker connections, its solver and its HTTP server."""

import asyncio
import contextlib
import gc
import os
import signal
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal

import aiomqtt
import numpy as np
import structlog
from prometheus_client import Counter, generate_latest

from gridmend.control import events
from gridmend.control.outlook import outlook
from gridmend.control.policy import Policy
from gridmend.control.recovery import fit_to_network
from gridmend.control.spread import configured_ranges
from gridmend.grid.checker import judge
from gridmend.grid.model import Grid
from gridmend.grid.sensitivity import load_kernel
from gridmend.grid.situation import from_file
from gridmend.runtime.claim import Tenure, locked
from gridmend.runtime.config import Config
from gridmend.runtime.core import Core, recall
from gridmend.runtime.dispatcher import Dispatcher
from gridmend.runtime.driver import Driver, steady_now
from gridmend.runtime.journal import FILE_NAME, Journal, open_journal, reading
from gridmend.runtime.link import Link
from gridmend.runtime.mqtt import Inbox, connector
from gridmend.runtime.observe import Observer
from gridmend.runtime.solver import Solver
from gridmend.runtime.sparkplug.host import Host
from gridmend.runtime.sparkplug.mapping import SiteMap
from gridmend.runtime.systemd import keep_informed
from gridmend.runtime.web import serving
from gridmend.runtime.wire import FIELD_CHANNELS, Publication, Rejected, publication
from gridmend_contracts import InputError, ServiceStatus, topics
from gridmend_contracts.files import naming

log = structlog.get_logger()

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0
_OUTLOOK_S = 2.0


def serve(config: Config, grid: Grid, site_map: SiteMap | None = None) -> None:
    """Runs until SIGINT or SIGTERM. Raises `RivalError` if another instance has the site."""
    with (
        locked(config.state_dir),
        contextlib.closing(open_journal(config.state_dir, config.journal_mb * 1e6)) as journal,
    ):
        try:
            asyncio.run(_Daemon(config, grid, journal, site_map).run())
        except BaseExceptionGroup as group:
            raise _first(group) from None


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


class _Daemon:
    def __init__(
        self, config: Config, grid: Grid, journal: Journal, site_map: SiteMap | None
    ) -> None:
        self.config, self.grid, self.journal = config, grid, journal
        self.connect = connector(config)
        with reading(config.state_dir / FILE_NAME):
            memory, site = recall(journal), journal.kept("site")
        with naming(str(config.state_dir)):
            if site not in (None, config.site):
                raise InputError(f"it belongs to site {site!r}; use another --state-dir")
            fit_to_network(grid, memory)
        self.first_mode = memory.mode if memory.configured_mode == config.mode else config.mode
        self.tenure, self.observer = Tenure(memory.epoch), Observer()
        self.solver = Solver(grid, config.policy, self._solved, self.observer)
        self.dispatcher = Dispatcher(grid, config.policy, self._solved)
        self.driver: Driver | None = None
        self.link: Link | None = None
        self.site_map = site_map
        self.host: Host | None = None
        self.started, self.measuring = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        config = self.config
        async with (
            serving(self) as address,
            asyncio.TaskGroup() as group,
        ):
            log.info("starting", site=config.site, broker=config.broker, http=address)
            jobs = (
                *(self.solver.run(), self.dispatcher.run(), self._look_ahead()),
                *(self._drive(), self._persist(self._command), self._listen()),
                keep_informed(os.environ, self.why_not_ready),
            )
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            for task in tasks:
                task.cancel()
        if self.driver:
            self.driver.core.commit(steady_now())
        log.info("stopped")

    async def _drive(self) -> None:
        await self.started.wait()
        assert self.driver is not None
        await self.driver.run()

    async def _look_ahead(self) -> None:
        await self.started.wait()
        while self.driver:
            await asyncio.sleep(_OUTLOOK_S)
            self.solver.look_ahead(outlook(self.driver.core.site))

    async def _listen(self) -> None:
        await self.started.wait()
        await self._persist(self._measure)

    async def _persist(self, session: Callable[[], Awaitable[None]]) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            began = steady_now()
            try:
                # A task of its own: a task group that fails leaves its task marked as cancelled.
                await asyncio.ensure_future(session())
            except* aiomqtt.MqttError as group:
                cause = str(_first(group))
                self.observer.warn("broker", "no link to the broker", cause=cause)
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            lasted = steady_now() - began > _LONGEST_RETRY_S
            delay_s = _FIRST_RETRY_S if lasted else min(2 * delay_s, _LONGEST_RETRY_S)
            await asyncio.sleep(delay_s)

    async def _command(self) -> None:
        """One connection for everything but measurements."""
        site, tenure, inbox = self.config.site, self.tenure, Inbox()
        will = publication(topics.STATUS, site, self._status("offline"))
        client = self.connect(
            identifier=f"gridmend-{tenure.instance}",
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
        self.observer.connected.set(1)
        try:
            async with asyncio.TaskGroup() as group:
                receive = partial(self._receive, self.observer.reports)
                link = Link(client, inbox, group, self.config.site, self.tenure, receive)
                self.link = link
                await link.claim_site()
                if self.driver is None:
                    link.publish(publication(topics.STATUS, link.site, self._status("starting")))
                    await self._start_core()
                assert self.driver is not None
                self.driver.feed(events.Link("up"))
                if self.site_map:
                    # In this group, so that the core's link is down if either connection is.
                    self.host = Host(self.site_map, self.driver, self.observer)
                    group.create_task(self.host.run(self.connect, self.tenure))
                await link.subscribe(FIELD_CHANNELS)
                await link.catch_up()
                await self.measuring.wait()
                if self.host:
                    await self.host.synced.wait()
                self.driver.feed(events.Link("synced"))
                log.info("ready", epoch=self.tenure.epoch, mode=self.driver.core.site.memory.mode)
        finally:
            self.link = self.host = None
            self.observer.connected.set(0)
            if self.driver:
                self.driver.feed(events.Link("down"))

    async def _say_offline(self, client: aiomqtt.Client) -> None:
        if self.tenure.holding:
            topic, payload, _ = publication(
                topics.STATUS, self.config.site, self._status("offline")
            )
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(topic, payload, qos=1, retain=True, timeout=0.5)

    async def _start_core(self) -> None:
        await self.solver.warm.wait()
        # By now the solver has filled the cache of kernels. Loading ours must not stall the link.
        await asyncio.to_thread(_load_kernels, self.grid, self.config.policy)
        config = self.config
        core = Core(
            self.grid,
            config.policy,
            config.site,
            self.journal,
            self._observe,
            now=steady_now(),
            epoch=self.tenure.epoch,
            instance=self.tenure.instance,
        )
        self.driver = Driver(core, self._publish, self.solver.submit, self.dispatcher.submit)
        gc.freeze()
        self.started.set()

    async def _measure(self) -> None:
        """Measurements have a connection of their own, so that no flood holds up a fault."""
        inbox, name = Inbox(), f"gridmend-{self.tenure.instance}-m"
        try:
            async with self.connect(identifier=name, queue_type=inbox.queue_type) as client:
                channels = topics.MEASUREMENT.values()
                await client.subscribe([(c.subscription(self.config.site), 0) for c in channels])
                self.measuring.set()
                await inbox.serve(client, partial(self._receive, self.observer.measurements))
        finally:
            self.measuring.clear()

    def _receive(self, counter: Counter, topic: str, payload: bytes, retained: bool) -> None:
        counter.inc()
        if self.site_map and self.site_map.replaces(topic):
            self.observer.see(Rejected("unknown_topic", topic, "it is mapped to Sparkplug"))
        elif self.driver:
            self.driver.receive(topic, payload, retained)

    def _publish(self, message: Publication) -> None:
        if self.site_map and message.topic in self.site_map.commanded:
            if self.host:
                self.host.command(message)
        elif self.link:
            self.link.publish(message)

    def _observe(self, item: events.Effect | Rejected) -> None:
        # Later, so that a command is on the wire before its line is in the log.
        asyncio.get_running_loop().call_later(0.001, self.observer.see, item)

    def _solved(self, answer: events.Event) -> None:
        assert self.driver is not None
        self.driver.feed(answer)

    def _status(self, state: Literal["starting", "offline"]) -> ServiceStatus:
        mode = self.driver.core.site.memory.mode if self.driver else self.first_mode
        tenure = self.tenure
        return ServiceStatus(state=state, mode=mode, epoch=tenure.epoch, instance=tenure.instance)

    def why_not_ready(self) -> str | None:
        if self.link is None:
            return "no link to the broker"
        if self.driver is None or self.driver.core.site.state.link != "synced":
            return "starting"
        problem = self.driver.core.site.state.journal_problem
        return problem and f"the journal cannot be written: {problem}"

    def metrics(self) -> bytes:
        if self.driver:
            self.observer.sample(self.driver.core, steady_now())
        self.observer.ready.set(self.why_not_ready() is None)
        return generate_latest(self.observer.registry)


def _load_kernels(grid: Grid, policy: Policy) -> None:
    """With every edge open there is no loop, so the power flow is sure to run."""
    judge(grid, from_file(grid), np.zeros(len(grid.edge_names), bool))
    if policy.meshed:
        judge(grid, from_file(grid, meshed=True), ~grid.starts)
    if configured_ranges(grid, policy):
        load_kernel()
