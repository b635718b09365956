"""Computes the set-points of islands' generators in a child process.

The process runs at a low priority, so that dispatch never delays the response to a fault.
"""

import asyncio
import os
import sys
from collections.abc import Callable

import structlog

from gridmend.control.events import AskDispatch, Dispatched
from gridmend.control.policy import Policy
from gridmend.dispatch.live.answer import Dispatch
from gridmend.network.model import Grid
from gridmend.runtime.workers.pipes import Send, receive, run_child, spawned

log = structlog.get_logger()

_COMMAND = (sys.executable, "-P", "-m", "gridmend.runtime.workers.dispatcher")
_ANSWER_S = 60.0


def as_event(token: int, found: dict[str, Dispatch | str]) -> Dispatched:
    """Turns each island's set-points, or its reason for failing, into one event for the core."""
    good = [answer for answer in found.values() if isinstance(answer, Dispatch)]
    return Dispatched(
        token,
        {name: (p_kw, q_kvar) for each in good for name, (p_kw, q_kvar) in each.set_points.items()},
        {reference: answer for reference, answer in found.items() if isinstance(answer, str)},
        tuple(reference for each in good for reference in each.outran_ramps),
    )


class Dispatcher:
    """Sends dispatch jobs to the child process, and replaces it if it dies or overruns."""

    def __init__(self, grid: Grid, policy: Policy, answer: Callable[[Dispatched], None]) -> None:
        self._grid, self._answer = grid, answer
        self._wanted = policy.dispatch == "optimal"
        self._requests = asyncio.Queue[AskDispatch]()
        self.submit = self._requests.put_nowait

    async def run(self) -> None:
        """Runs the process. It starts before any job, so that no island waits for its imports."""
        while self._wanted:
            async with spawned(_COMMAND) as child:
                child.send(self._grid)
                try:
                    while True:
                        request = await self._requests.get()
                        child.send(request.job)
                        async with asyncio.timeout(_ANSWER_S):
                            [found] = await child.receive()
                        self._answer(as_event(request.token, found))
                except (TimeoutError, asyncio.IncompleteReadError) as error:
                    cause = "overran" if isinstance(error, TimeoutError) else "died"
            log.error("the dispatch process is replaced", cause=cause)
            failures = dict.fromkeys(request.job.references, f"the dispatch process {cause}")
            self._answer(Dispatched(request.token, {}, failures))


def _serve(send: Send) -> None:
    """Answers dispatch jobs. This is the child process's main loop."""
    from gridmend.dispatch.live.desk import Desk

    os.nice(5)
    desk = Desk(*receive())
    while True:
        send(desk.answer(*receive()))


if __name__ == "__main__":
    run_child(_serve)
