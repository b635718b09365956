"""Keeps one solver process warm, and holds it to a deadline from outside."""

import asyncio
import contextlib
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any

import structlog

from gridmend.control.events import Solve, Solved
from gridmend.grid.model import Grid
from gridmend.runtime.worker import HEADER, frame
from gridmend_contracts import Plan
from gridmend_contracts.plan import MethodName

log = structlog.get_logger()

WORKER = (sys.executable, "-P", "-m", "gridmend.runtime.worker")
_NO_SECRETS = {"GRIDMEND_PASSWORD": "", "GRIDMEND_TOKEN": ""}
_TRIES = 3
_FIRST_PLAN_S = 2.0  # The least time allowed for a first plan, however small the budget.


class Solver:
    def __init__(
        self,
        grid: Grid,
        answer: Callable[[Solved], None],
        on_restart: Callable[[str], None],
        command: Sequence[str] = WORKER,
        method: MethodName = "auto",
    ) -> None:
        self._grid, self._command, self._method = grid, command, method
        self._answer, self._on_restart = answer, on_restart
        self.warm = asyncio.Event()
        self._request: Solve | None = None
        self._best: Plan | None = None
        self._tries = self._unfinished = 0
        self._process: asyncio.subprocess.Process | None = None
        self._deadline: asyncio.Timeout | None = None
        self._sent_at = 0.0

    def submit(self, request: Solve) -> None:
        self._request, self._best, self._tries = request, None, 0
        if self.warm.is_set():
            self._send()

    async def run(self) -> None:
        while True:
            self._process = process = await asyncio.create_subprocess_exec(
                *self._command,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ) | _NO_SECRETS,
            )
            try:
                async with asyncio.timeout(None) as self._deadline:
                    await self._converse(process)
            except TimeoutError:
                cause = "overran"
            except asyncio.IncompleteReadError:
                cause = "died"
            finally:
                was_warm = self.warm.is_set()
                self.warm.clear()
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
                await process.wait()
            log.error("the solver process is replaced", cause=cause)
            self._on_restart(cause)
            self._give_up_or_wait(cause)
            await asyncio.sleep(0 if was_warm else 1)

    async def _converse(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout
        grid = self._grid.for_planning() if self._method == "auto" else self._grid
        process.stdin.write(frame((grid, self._method)))
        self._unfinished = 0
        while True:
            [size] = HEADER.unpack(await process.stdout.readexactly(HEADER.size))
            self._take(*pickle.loads(await process.stdout.readexactly(size)))

    def _take(self, token: int | None, kind: str, body: Any) -> None:
        if kind == "ready":
            self.warm.set()
            self._send()
            return
        self._unfinished -= kind == "finished"
        if self._request and token == self._request.token:
            if kind == "plan":
                self._best = body
            else:
                self._finish(body)
        self._set_deadline()

    def _send(self) -> None:
        assert self._process and self._process.stdin
        if self._request:
            self._process.stdin.write(frame((self._request.token, self._request.problem)))
            self._sent_at = asyncio.get_running_loop().time()
            self._unfinished += 1
            self._set_deadline()

    def _set_deadline(self) -> None:
        if self._deadline is None or self._deadline.expired():
            return
        if self._request is None:
            self._deadline.reschedule(None)
            return
        allowed_s = 1.1 * self._request.problem.budget_s + 0.1
        if self._unfinished > 1:  # A convex solver does not notice that it has been overtaken.
            allowed_s = 0.0
        self._deadline.reschedule(
            self._sent_at + max(allowed_s, 0 if self._best else _FIRST_PLAN_S)
        )

    def _give_up_or_wait(self, cause: str) -> None:
        """After an overrun the last plan is the answer. After a crash the next process tries."""
        self._tries += 1
        good_enough = self._best is not None and (cause == "overran" or self._best.proven)
        if self._request and (good_enough or self._tries >= _TRIES):
            self._finish("" if self._best else f"the solver process {cause}", cut_short=True)

    def _finish(self, error: str, cut_short: bool = False) -> None:
        assert self._request is not None
        request, self._request = self._request, None
        self._answer(Solved(request.token, None if error else self._best, error, cut_short))
