"""The process of `gridmend serve`: it joins the core to the field, the solvers and HTTP."""

import asyncio
import contextlib
import gc
import os
import signal
from typing import get_args

import numpy as np
import structlog
from prometheus_client import generate_latest

from gridmend.checks.checker import judge
from gridmend.checks.protection import load_protection
from gridmend.control import events
from gridmend.control.flisr.contingency import contingency_base
from gridmend.control.model.ranges import configured_ranges
from gridmend.control.policy import Policy
from gridmend.control.recovery import fit_to_network
from gridmend.network.model import Grid
from gridmend.network.situation import from_file
from gridmend.powerflow.sensitivity import load_kernel
from gridmend.runtime.broker.claim import SiteClaim
from gridmend.runtime.broker.client import first_cause
from gridmend.runtime.clock import steady_now
from gridmend.runtime.config import Config
from gridmend.runtime.connections import Connections
from gridmend.runtime.core import Core, recall
from gridmend.runtime.driver import Driver
from gridmend.runtime.journal.store import FILE_NAME, Journal, open_journal, reading
from gridmend.runtime.messages import Rejected
from gridmend.runtime.monitoring.observer import Observer
from gridmend.runtime.monitoring.systemd import keep_informed
from gridmend.runtime.protocols.routing import Adapters
from gridmend.runtime.state_folder import locked
from gridmend.runtime.web import serving
from gridmend.runtime.workers.dispatcher import Dispatcher
from gridmend.runtime.workers.solver import Solver
from gridmend_contracts import InputError
from gridmend_contracts.files import naming
from gridmend_contracts.messages import Mode

log = structlog.get_logger()

_CONTINGENCY_INTERVAL_S = 2.0


def serve(config: Config, grid: Grid, adapters: Adapters, caps_mode: bool) -> None:
    """Runs the service until SIGINT or SIGTERM.

    A mode that an operator set normally outlasts a restart. With `caps_mode`, the service starts in
    the more cautious of that mode and the configured one. Raises `RivalError` if another instance
    holds the site.
    """
    with (
        locked(config.state_dir),
        contextlib.closing(open_journal(config.state_dir, config.journal_mb * 1e6)) as journal,
    ):
        try:
            asyncio.run(_Daemon(config, grid, journal, adapters, caps_mode).run())
        except BaseExceptionGroup as group:
            raise first_cause(group) from None


class _Daemon:
    """Builds the parts of the service, and runs their tasks on one event loop."""

    def __init__(
        self,
        config: Config,
        grid: Grid,
        journal: Journal,
        adapters: Adapters,
        caps_mode: bool,
    ) -> None:
        self.config, self.grid, self.journal = config, grid, journal
        with reading(config.state_dir / FILE_NAME):
            kept, site = recall(journal), journal.kept("site")
        with naming(str(config.state_dir)):
            if site not in (None, config.site):
                raise InputError(f"it belongs to site {site!r}; use another --state-dir")
            fit_to_network(grid, kept)
        self.claim, self.observer = SiteClaim(kept.run.epoch), Observer()
        self.solver = Solver(grid, config.policy, self._solved, self.observer)
        self.dispatcher = Dispatcher(grid, config.policy, self._solved)
        mode = kept.authority.mode_under(config.mode)
        if caps_mode:
            mode = min(mode, config.mode, key=get_args(Mode).index)
        if mode != config.mode:
            log.warning("the mode is as an operator set it", mode=mode, configured=config.mode)
        self.first_mode = mode
        self.connections = Connections(
            config, adapters, self.claim, self.observer, mode, self._start_core
        )

    @property
    def driver(self) -> Driver | None:
        return self.connections.driver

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
                *(self.solver.run(), self.dispatcher.run(), self._plan_contingencies()),
                *(
                    self._drive(),
                    self.connections.run_sessions(),
                    self.connections.run_across_sessions(),
                ),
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
        await (await self.connections.started()).run()

    async def _plan_contingencies(self) -> None:
        """Keeps the solver told of the present state, so that it can plan for faults in advance."""
        site = (await self.connections.started()).core.site
        while True:
            await asyncio.sleep(_CONTINGENCY_INTERVAL_S)
            self.solver.plan_contingencies(contingency_base(site))

    async def _start_core(self) -> Driver:
        """Waits for the solver to warm up, then makes the core and returns its driver."""
        await self.solver.warm.wait()
        # The solver has now compiled the Numba kernels into their cache. This process loads them in
        # a thread, so that the broker's connection does not stall.
        await asyncio.to_thread(_load_kernels, self.grid, self.config.policy)
        config = self.config
        core = Core(
            self.grid,
            config.policy,
            config.site,
            self.journal,
            self._observe,
            now=steady_now(),
            epoch=self.claim.epoch,
            instance=self.claim.instance,
            mode=self.first_mode,
        )
        gc.freeze()
        return Driver(core, self.connections.publish, self.solver.submit, self.dispatcher.submit)

    def _observe(self, item: events.Effect | Rejected) -> None:
        later = asyncio.get_running_loop().call_later
        if isinstance(item, events.Note) and item.kind == "confirmed":
            later(0, self.connections.take_confirmation)
        # Logging is put off, so that a command is sent before its log line is written.
        later(0.001, self.observer.see, item)

    def _solved(self, answer: events.Event) -> None:
        assert self.driver is not None
        self.driver.feed(answer)

    def why_not_ready(self) -> str | None:
        """Returns the reason that /readyz gives for failing, or None if the service is ready."""
        if self.driver is None or self.driver.core.link_state != "synced":
            stage = "starting" if self.connections.is_connected else "no link to the broker"
            return "; ".join((stage, *self.connections.problems.values()))
        problem = self.driver.core.journal_problem
        return problem and f"the journal cannot be written: {problem}"

    def metrics(self) -> bytes:
        """Returns the metrics in Prometheus's text format."""
        if self.driver:
            self.observer.sample(self.driver.core, steady_now())
        self.observer.ready.set(self.why_not_ready() is None)
        return generate_latest(self.observer.registry)


def _load_kernels(grid: Grid, policy: Policy) -> None:
    """Runs the checker once, so that the first fault does not wait for compiled code to load.

    The first run has every edge open. That state has no loop, so the power flow is sure to run.
    """
    judge(grid, from_file(grid), np.zeros(len(grid.edge_names), bool))
    if policy.meshed or grid.looped.any() or grid.parallel_s.any():
        judge(grid, from_file(grid, meshed=policy.meshed), ~grid.starts, in_parallel=True)
    load_protection(grid)
    if configured_ranges(grid, policy):
        load_kernel(grid)
