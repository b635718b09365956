"""The service in virtual time, for storms and tests: the real core, with an instant solver."""

import math
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING

from gridmend.control import events
from gridmend.control.policy import Policy
from gridmend.network.model import Grid
from gridmend.planning.planner import solve
from gridmend.planning.zones import NoPlanError
from gridmend.runtime.core import Core, recall
from gridmend.runtime.journal.store import open_journal
from gridmend.runtime.messages import Rejected
from gridmend.runtime.workers.dispatcher import as_event

if TYPE_CHECKING:
    from gridmend.dispatch.live.desk import Desk

SOLVE_S = 0.25
"""The virtual time that each solve takes, so that the field can change under it."""
_LEAST_WORK, _MOST_WORK = 250_000, 1_500_000  # About 10 ms and 50 ms of search.
_WORK_A_BUS_PAIR = 230  # A move's cost and the number of moves both grow with the feeder.
_WORK_A_LOAD = 30_000


class VirtualService:
    def __init__(self, grid: Grid, policy: Policy, site: str) -> None:
        self._grid, self._policy, self._site = grid, policy, site
        self.journal = open_journal(None, math.inf)
        work = min(max(_WORK_A_BUS_PAIR * grid.bus_count**2, _LEAST_WORK), _MOST_WORK)
        self._work = work + _WORK_A_LOAD * int(grid.load_switches.sum())
        self.log: list[tuple[float, events.Note | Rejected]] = []
        self.core: Core
        self._now = self._start_s = 0.0
        self._solving: tuple[float, events.Solve] | None = None

    def start(self, now_s: float, wall: datetime) -> None:
        self._start_s = wall.timestamp() - now_s
        epoch = recall(self.journal).epoch + 1
        self.core = Core(
            self._grid,
            self._policy,
            self._site,
            self.journal,
            self._observe,
            now=self._at(now_s),
            epoch=epoch,
            instance=f"run-{epoch}",
        )

    def kill(self) -> None:
        self._solving = None

    def connect(self, now_s: float) -> None:
        self.core.feed(self._at(now_s), events.Link("up"))

    def disconnect(self, now_s: float) -> None:
        self.core.feed(self._at(now_s), events.Link("down"))

    def synced(self, now_s: float) -> None:
        self.core.feed(self._at(now_s), events.Link("synced"))

    def deliver(self, now_s: float, topic: str, payload: bytes, retained: bool) -> None:
        self.core.receive(self._at(now_s), topic, payload, retained)

    def step_clock(self, now_s: float, wall: datetime) -> None:
        now = self._at(now_s)
        self.core.read_clock(now, wall.timestamp() - now)

    def due_s(self) -> float | None:
        due = min(self.core.due(), self._solving[0] if self._solving else math.inf)
        # A microsecond late, so that rounding never wakes it just too early.
        return None if due == math.inf else max(due, self._now) - self._start_s + 1e-6

    def advance(self, now_s: float) -> None:
        now = self._at(now_s)
        if self._solving and self._solving[0] <= now:
            request, self._solving = self._solving[1], None
            self.core.feed(now, self._answer(request))
        self.core.advance(now)
        if wanted := self.core.dispatch:
            self.core.dispatch = None
            self.core.feed(now, as_event(wanted.token, self._desk.answer(wanted.job)))
        if self.core.solve:
            self._solving, self.core.solve = (now + SOLVE_S, self.core.solve), None

    def take(self) -> list[tuple[str, bytes, bool]]:
        return [*self.core.commit(self._now)]

    @cached_property
    def _desk(self) -> "Desk":
        from gridmend.dispatch.live.desk import Desk

        return Desk(self._grid)

    def _at(self, now_s: float) -> float:
        self._now = self._start_s + now_s
        return self._now

    def _answer(self, request: events.Solve) -> events.Solved:
        try:
            plan = solve(self._grid, request.problem, self._work)
        except NoPlanError as error:
            return events.Solved(request.token, None, str(error))
        return events.Solved(request.token, plan.model_copy(update={"solve_ms": SOLVE_S * 1e3}))

    def _observe(self, item: events.Effect | Rejected) -> None:
        if isinstance(item, events.Note | Rejected):
            self.log.append((self._now - self._start_s, item))
