"""Computes islands' set-points and schedules in a child process.

The process runs at a low priority, so that it never delays the response to a fault.
"""

import asyncio
import importlib
import os
import sys
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import structlog

from gridmend.control.events import AskDispatch, AskSchedule, Dispatched, Scheduled
from gridmend.control.policy import Policy
from gridmend.dispatch.live import schedule_job
from gridmend.dispatch.live.answer import Dispatch
from gridmend.network.model import Grid
from gridmend.planning.warmup import warm_up_for
from gridmend.runtime.workers.pipes import Send, receive, run_child, spawned

if TYPE_CHECKING:
    from gridmend.dispatch.live.desk import Desk

log = structlog.get_logger()

Request = AskDispatch | AskSchedule

_COMMAND = (sys.executable, "-P", "-m", "gridmend.runtime.workers.dispatcher")
_ANSWER_S = 60.0


class Clerk:
    """Answers each request with the event for the core. `max_work` makes schedules repeatable."""

    def __init__(self, grid: Grid, max_work: int | None = None) -> None:
        self._grid, self._max_work = grid, max_work

    @cached_property
    def desk(self) -> "Desk":
        from gridmend.dispatch.live.desk import Desk

        return Desk(self._grid)

    def answer(self, request: Request) -> Dispatched | Scheduled:
        if isinstance(request, AskSchedule):
            found = schedule_job.answer(self._grid, request.job, self._max_work)
            return (
                _failure(request, found)
                if isinstance(found, str)
                else Scheduled(request.token, found)
            )
        by_island = self.desk.answer(request.job)
        good = [answer for answer in by_island.values() if isinstance(answer, Dispatch)]
        return Dispatched(
            request.token,
            {
                name: (p_kw, q_kvar)
                for each in good
                for name, (p_kw, q_kvar) in each.set_points.items()
            },
            {reference: why for reference, why in by_island.items() if isinstance(why, str)},
            tuple(reference for each in good for reference in each.outran_ramps),
        )


def _failure(request: Request, why: str) -> Dispatched | Scheduled:
    if isinstance(request, AskSchedule):
        return Scheduled(request.token, None, why)
    return Dispatched(request.token, {}, dict.fromkeys(request.job.references, why))


class Dispatcher:
    """Sends requests to the child process, and replaces it if it dies or overruns."""

    def __init__(
        self, grid: Grid, policy: Policy, answer: Callable[[Dispatched | Scheduled], None]
    ) -> None:
        self._grid, self._policy, self._answer = grid, policy, answer
        self._requests = asyncio.Queue[Request]()
        self.submit = self._requests.put_nowait

    async def run(self) -> None:
        """Runs the process. It starts before any job, so that no island waits for its imports."""
        while self._policy.dispatch == "optimal" or self._policy.schedule:
            async with spawned(_COMMAND) as child:
                child.send(self._grid, self._policy)
                try:
                    while True:
                        request = await self._requests.get()
                        child.send(request)
                        async with asyncio.timeout(_ANSWER_S):
                            [event] = await child.receive()
                        self._answer(event)
                except (TimeoutError, asyncio.IncompleteReadError) as error:
                    cause = "overran" if isinstance(error, TimeoutError) else "died"
            log.error("the dispatch process is replaced", cause=cause)
            self._answer(_failure(request, f"the dispatch process {cause}"))


def _serve(send: Send) -> None:
    """Answers requests. This is the child process's main loop."""
    os.nice(5)
    grid, policy = receive()
    if policy.dispatch == "optimal":
        importlib.import_module("gridmend.dispatch.live.desk")
    if policy.schedule:
        importlib.import_module("gridmend.planning.schedule.solver")
        warm_up_for(grid)
    clerk = Clerk(grid)
    while True:
        send(clerk.answer(*receive()))


if __name__ == "__main__":
    run_child(_serve)
