"""The service in virtual time, for storms (the simulator's random trials) and for tests."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime

from gridmend.control import events
from gridmend.control.policy import Policy
from gridmend.network.model import Grid
from gridmend.planning.planner import solve
from gridmend.planning.zones import NoPlanError
from gridmend.runtime.core import Core, recall
from gridmend.runtime.journal.store import open_journal
from gridmend.runtime.messages import Notice, Rejected
from gridmend.runtime.protocols.adapter import Adapter, MappedAdapter, Ports, Translator
from gridmend.runtime.protocols.routing import Adapters
from gridmend.runtime.workers.dispatcher import Clerk

SOLVE_S = 0.25
"""The virtual time that each solve takes, so that the field can change during a solve."""
_LEAST_WORK, _MOST_WORK = 250_000, 1_500_000  # About 10 ms and 50 ms of search.
_WORK_A_BUS_PAIR = 230  # A move's cost and the number of moves both grow with the feeder.
_WORK_A_LOAD = 30_000
_SCHEDULE_WORK = 1


class VirtualService:
    """The real core, planner and protocol translators, driven by a caller that owns the clock.

    Each `now_s` is a time in seconds on the caller's clock. A solve is limited by a count of work
    and not by real time, so a run gives the same result on any machine. With `mapped` adapters,
    `grid` must hold the network that they give.
    """

    def __init__(
        self, grid: Grid, policy: Policy, site: str, mapped: Sequence[MappedAdapter] = ()
    ) -> None:
        self._grid, self._policy, self._site = grid, policy, site
        self._adapters = Adapters(site, grid.network, mapped)
        self.journal = open_journal(None, math.inf)
        work = min(max(_WORK_A_BUS_PAIR * grid.bus_count**2, _LEAST_WORK), _MOST_WORK)
        self._work = work + _WORK_A_LOAD * int(grid.load_switches.sum())
        self._clerk = Clerk(grid, _SCHEDULE_WORK)
        self.log: list[tuple[float, events.Note | Rejected]] = []
        self.complaints: list[Notice | Rejected] = []  # What the adapters would have logged.
        self.translators: dict[Adapter, Translator] = {}  # Of the mapped adapters, while connected.
        self.core: Core
        self._native: Translator
        self._outbox: list[tuple[str, bytes, bool]] = []
        self._awaits_adapters = False
        self._now = self._start_s = 0.0
        self._solving: tuple[float, events.Solve] | None = None

    def start(self, now_s: float, wall: datetime) -> None:
        """Starts a run from what the journal holds. `wall` is the wall-clock time at `now_s`."""
        self._start_s = wall.timestamp() - now_s
        epoch = recall(self.journal).run.epoch + 1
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
        self._native = self._translator(self._adapters.native, self._to_core)

    def kill(self) -> None:
        """Ends the run as a crash would. Only the journal is left for the next `start`."""
        self._solving = None
        self.translators, self._awaits_adapters = {}, False

    def connect(self, now_s: float) -> None:
        self.core.feed(self._at(now_s), events.BrokerConnection("up"))
        self.translators = {
            adapter: self._translator(adapter, self._translated_to_core)
            for adapter in self._adapters.mapped
        }

    def disconnect(self, now_s: float) -> None:
        self.translators, self._awaits_adapters = {}, False
        self.core.feed(self._at(now_s), events.BrokerConnection("down"))

    def synced(self, now_s: float) -> None:
        """Notes that all retained messages are delivered. The core may still await an adapter."""
        self._awaits_adapters = True
        self._finish_sync(now_s)

    def deliver(self, now_s: float, topic: str, payload: bytes, retained: bool) -> None:
        """Gives the service one message from the field, in any of the site's protocols."""
        translator = self.translators.get(self._adapters.owner_of(topic), self._native)
        translator.receive(self._at(now_s), topic, payload, retained)
        self._finish_sync(now_s)

    def step_clock(self, now_s: float, wall: datetime) -> None:
        """Sets the service's machine clock to `wall`, as NTP or a person might."""
        now = self._at(now_s)
        self.core.read_clock(now, wall.timestamp() - now)

    def due_s(self) -> float | None:
        """Returns the time at which `advance` is next needed, or None."""
        solved_at = self._solving[0] if self._solving else math.inf
        due = min(self.core.due(), solved_at, *(t.due() for t in self.translators.values()))
        # The time is a microsecond late, so that rounding never wakes the core just too early.
        return None if due == math.inf else max(due, self._now) - self._start_s + 1e-6

    def advance(self, now_s: float) -> None:
        """Does the work that has fallen due in the translators, the solvers and the core."""
        now = self._at(now_s)
        for translator in self.translators.values():
            if translator.due() <= now:
                translator.advance(now)
                self._finish_sync(now_s)
        if self._solving and self._solving[0] <= now:
            request, self._solving = self._solving[1], None
            self.core.feed(now, self._answer(request))
        self.core.advance(now)
        while self.core.dispatch:
            self.core.feed(now, self._clerk.answer(self.core.dispatch.pop(0)))
        if self.core.solve:
            self._solving, self.core.solve = (now + SOLVE_S, self.core.solve), None

    def take(self) -> list[tuple[str, bytes, bool]]:
        """Returns the messages that the service has sent since the last call.

        A command for a mapped device also appears in its native form, ahead of its translation. No
        broker would carry that copy, but it tells a storm's judge which plan the command is from.
        """
        self._commit()
        taken, self._outbox = self._outbox, []
        return taken

    def _translator(
        self, adapter: Adapter, deliver: Callable[[str, bytes, bool, float], None]
    ) -> Translator:
        ports = Ports(deliver, lambda message: self._outbox.append(message), self.complaints.append)
        return adapter.translator(self.core.site, self._now, ports)

    def _to_core(self, topic: str, payload: bytes, retained: bool, held_s: float) -> None:
        self.core.receive(self._now, topic, payload, retained, held_s)

    def _translated_to_core(
        self, topic: str, payload: bytes, retained: bool, held_s: float
    ) -> None:
        """Sends a command at once, as the daemon does, even between the reports of one message."""
        self._to_core(topic, payload, retained, held_s)
        if self.core.has_command:
            self._commit()

    def _commit(self) -> None:
        for message in self.core.commit(self._now):
            adapter = self._adapters.commanded.get(message.topic)
            if adapter is self._adapters.native:
                self._native.command(self._now, message)
                continue
            self._outbox.append(message)
            if adapter in self.translators:
                self.translators[adapter].command(self._now, message)

    def _finish_sync(self, now_s: float) -> None:
        if not self._awaits_adapters or len(self.translators) < len(self._adapters.mapped):
            return
        if all(translator.is_synced for translator in self.translators.values()):
            self._awaits_adapters = False
            self.core.feed(self._at(now_s), events.BrokerConnection("synced"))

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
