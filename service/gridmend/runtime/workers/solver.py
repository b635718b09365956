"""Supervises the solver process: keeps it warmed up, and kills it if it overruns its deadline."""

import asyncio
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import structlog

from gridmend.control.events import Proved, Solve, Solved
from gridmend.control.policy import Policy, deadline_s
from gridmend.network.model import Grid
from gridmend.planning.contingency import ContingencyBase
from gridmend.runtime.monitoring.observer import Observer
from gridmend.runtime.workers.pipes import Child, spawned
from gridmend_contracts import Plan

log = structlog.get_logger()

WORKER = (sys.executable, "-P", "-m", "gridmend.runtime.workers.solver_process")
_TRIES = 3
_FIRST_PLAN_S = 2.0  # The least time allowed for a first plan, however small the budget.
_LEAST_START_S = 30.0


class Solver:
    """Sends planning problems to the solver process, and gives its answers to the core.

    A solve is answered with `Solved` once its plan is fit to act on. The process may then go on to
    prove how good that plan is, and each tighter bound is passed on as `Proved`.
    """

    def __init__(
        self,
        grid: Grid,
        policy: Policy,
        answer: Callable[[Solved | Proved], None],
        observer: Observer,
        command: Sequence[str] = WORKER,
    ) -> None:
        self._grid, self._policy, self._command = grid, policy, command
        self._answer, self._observer = answer, observer
        self.warm = asyncio.Event()
        self._request: Solve | None = None
        self._best: Plan | None = None
        self._answered: Solved | None = None  # The answer whose proof is still running.
        self._contingency_base: ContingencyBase | None = None
        self._tries = self._unfinished = 0
        self._child: Child | None = None
        self._deadline: asyncio.Timeout | None = None
        self._sent_at = 0.0
        self._start_s: float | None = None  # The first process may compile, so it has no limit.

    def submit(self, request: Solve) -> None:
        """Starts a solve, in place of any that is running."""
        self._request, self._tries = request, 0
        self._best = self._answered = self._contingency_base = None
        self._send()

    def plan_contingencies(self, base: ContingencyBase | None) -> None:
        """Has the idle process make a contingency plan for each single fault from this state.

        Nothing is sent if the process already has a like state. A `base` of None stops the work.
        """
        last = self._contingency_base
        is_same = last.is_like(base) if last and base else last is base
        if self._child and self.warm.is_set() and not self._unfinished and not is_same:
            self._contingency_base = base
            self._child.send(None, base)

    async def run(self) -> None:
        """Runs one solver process after another, until cancelled."""
        while True:
            async with spawned(self._command) as self._child:
                try:
                    async with asyncio.timeout(self._start_s) as self._deadline:
                        await self._converse(self._child)
                except TimeoutError:
                    cause = "overran"
                except asyncio.IncompleteReadError:
                    cause = "died"
                finally:
                    was_warm = self.warm.is_set()
                    self.warm.clear()
            log.error("the solver process is replaced", cause=cause)
            self._observer.solver_restarts.labels(cause).inc()
            self._observer.plans_ahead.set(0)
            self._give_up_or_wait(cause)
            await asyncio.sleep(0 if was_warm else 1)

    async def _converse(self, child: Child) -> None:
        """Sends a new process the network, waits until it is ready, and takes its messages."""
        is_default = self._policy.method == "auto"
        child.send(self._grid.for_planning() if is_default else self._grid, self._policy)
        self._unfinished, self._contingency_base, self._answered = 0, None, None
        began = time.monotonic()
        ready = await child.receive()
        self._start_s = self._start_s or max(3 * (time.monotonic() - began), _LEAST_START_S)
        self._take(*ready)
        while True:
            self._take(*await child.receive())

    def _take(self, token: int | None, kind: str, body: Any) -> None:
        """Handles one message from the process. `solver_process` describes the kinds."""
        self._unfinished -= kind == "finished"
        if kind == "ready":
            self.warm.set()
            self._send()
        elif kind == "ahead":
            self._observer.plans_ahead.set(body)
        elif kind == "start":
            self._observer.solves.labels(body).inc()
        elif self._request and token == self._request.token:
            if kind == "plan":
                self._best = body
            else:
                self._finish(body or "")
        elif self._answered and token == self._answered.token and kind == "plan":
            self._tighten(self._answered, body)
        self._set_deadline()

    def _tighten(self, answered: Solved, plan: Plan) -> None:
        """Tells the core of a bound or a better plan that was found after the solve's answer."""
        assert answered.plan is not None and self._best is not None
        better = plan.open if plan.objective > answered.plan.objective else None
        if (plan.bound, plan.objective) != (self._best.bound, self._best.objective):
            self._best = plan
            self._answer(Proved(answered.token, plan.bound, better))

    def _send(self) -> None:
        if self._request and self._child and self.warm.is_set():
            self._child.send(self._request.token, self._request.problem)
            self._sent_at = asyncio.get_running_loop().time()
            self._unfinished += 1
            self._set_deadline()

    def _set_deadline(self) -> None:
        """Sets the time at which the process is killed if it has not answered the request."""
        if self._deadline is None or self._deadline.expired():
            return
        if self._request is None:
            self._deadline.reschedule(None)
            return
        allowed_s = deadline_s(self._request.problem.budget_s)
        # The process may be stuck on an older problem, since a convex solver cannot be interrupted.
        if self._unfinished > 1:
            allowed_s = 0.0
        self._deadline.reschedule(
            self._sent_at + max(allowed_s, 0 if self._best else _FIRST_PLAN_S)
        )

    def _give_up_or_wait(self, cause: str) -> None:
        """Decides what becomes of the open request when the process is lost.

        After an overrun, the last plan received is the answer. After a crash, the next process
        tries again, unless that plan was proven optimal. A request gets three tries.
        """
        self._tries += 1
        good_enough = self._best is not None and (cause == "overran" or self._best.proven)
        if self._request and (good_enough or self._tries >= _TRIES):
            self._finish("" if self._best else f"the solver process {cause}", cut_short=True)

    def _finish(self, error: str, cut_short: bool = False) -> None:
        assert self._request is not None
        answer = Solved(self._request.token, None if error else self._best, error, cut_short)
        self._request, self._answered = None, answer if answer.plan else None
        self._answer(answer)
