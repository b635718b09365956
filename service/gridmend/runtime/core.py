"""The service without its sockets and clocks: messages in, journalled publications out.

The daemon and the storms both run this, so what the storms prove holds for the daemon.
"""

import math
import sqlite3
from collections.abc import Callable
from functools import partial

from gridmend.control import events
from gridmend.control.machine import handle
from gridmend.control.meters import Meters
from gridmend.control.policy import Policy
from gridmend.control.recovery import resume
from gridmend.control.site import Site
from gridmend.control.state import Memory
from gridmend.network.model import Grid
from gridmend.runtime import codec
from gridmend.runtime.journal import Entry, Journal, Segment
from gridmend.runtime.wire import Decoder, Publication, Reading, Rejected, encode
from gridmend_contracts import PlanStatus
from gridmend_contracts.messages import Mode

_METER_INTERVAL_S = 1.0
_JOURNAL_RETRY_S = 2.0

Observer = Callable[[events.Effect | Rejected], None]


def recall(journal: Journal) -> Memory:
    stored = journal.kept("memory")
    return codec.MEMORY.validate_json(stored) if stored else Memory()


class Core:
    def __init__(
        self,
        grid: Grid,
        policy: Policy,
        site_name: str,
        journal: Journal,
        observe: Observer,
        *,
        now: float,
        epoch: int,
        instance: str,
        mode: Mode | None = None,
    ) -> None:
        self._site_name, self._journal, self._observe = site_name, journal, observe
        self.site = Site(grid, policy, resume(grid, policy, recall(journal), epoch, instance, now))
        self.site.memory.mode = mode or self.site.memory.mode
        self.meters = Meters(grid, policy, self.site.view.tree)
        if self.site.memory.incident and (stored := journal.kept("Demand")):
            demand = codec.load("Demand", stored)
            assert isinstance(demand, events.Demand)
            self.meters.seed(now, demand)
        self.solve: events.Solve | None = None  # For the caller to take, run and feed back.
        self.dispatch: events.AskDispatch | None = None  # So too.
        self._decoder = Decoder(grid, site_name)
        self._network = grid.network.model_dump_json(exclude_defaults=True)
        self._entries: list[Entry] = []
        self._effects: list[events.Effect] = []
        self._keep: dict[str, str] = {}
        self._kept_memory = ""
        self._metered_at, self._stale_at, self._retry_at = -math.inf, math.inf, math.inf
        self._begin_segment(now)

    @property
    def has_command(self) -> bool:
        return any(isinstance(effect, events.Command) for effect in self._effects)

    @property
    def is_unwritten(self) -> bool:
        return bool(self._entries)

    def receive(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        event: events.Event | Reading | Rejected | events.Dropped | None
        event = self._decoder.decode(topic, payload, retained)
        if isinstance(event, Reading):
            event = self.meters.take(now, now + self.site.state.offset_s, *event)
        if isinstance(event, events.Dropped):
            self._observe(Rejected(event.reason, topic))
        elif isinstance(event, Rejected):
            self._observe(event)
        elif event is not None:
            self.feed(now, event, topic)

    def feed(self, now: float, event: events.Event, topic: str = "") -> None:
        site = self.site
        if isinstance(event, events.Requested):  # A reset may end a loss that is still measured.
            self.meters.forget_supply()
        before = site.memory.incident
        effects = handle(site, now, event)
        incident = site.memory.incident or before
        stamp = now, site.unix_s, incident.id if incident else None
        self._entries.append(Entry(*stamp, *codec.dump(event)))
        for effect in effects:
            if isinstance(effect, events.Dropped):
                self._observe(Rejected(effect.reason, topic))
            elif isinstance(effect, events.Solve):
                self.solve = effect
                self._keep.update([codec.dump(events.Demand(site.state.demand))])
            elif isinstance(effect, events.AskDispatch):
                self.dispatch = effect
            else:
                event_id = effect.event_id if isinstance(effect, PlanStatus) else stamp[2]
                self._entries.append(Entry(now, site.unix_s, event_id, *codec.dump(effect)))
                self._effects.append(effect)

    def due(self) -> float:
        """When `advance` is next needed. Infinite if never."""
        wanted = self.site.state.due
        return min(math.inf if wanted is None else wanted, self._meters_due(), self._retry_at)

    def _meters_due(self) -> float:
        earliest = self._metered_at + _METER_INTERVAL_S
        return earliest if self.meters.has_news else max(earliest, self._stale_at)

    def advance(self, now: float) -> None:
        if now >= self._retry_at:
            self._begin_segment(now)
        state = self.site.state
        deciding = state.due is not None and state.due <= now
        if deciding and state.link == "synced":
            beliefs = self.site.beliefs
            doubt = state.memory.order or (beliefs.doubtful & beliefs.closed).any()
            self.meters.retrace(now, self.site.view.tree, certain=not doubt)
        if now >= self._meters_due() or (deciding and self.meters.has_news):
            if demand := self.meters.flush(now):
                self.feed(now, demand)
            if spread := self.meters.spread(now):
                self.feed(now, spread)
            self._metered_at, self._stale_at = now, self.meters.stale_at(now)
        if state.due is not None and state.due <= now:
            self.feed(now, events.Tick())

    def commit(self, now: float) -> list[Publication]:
        """Writes the journal, then gives what may be published. No command leaves unwritten."""
        if not self._entries:
            return []
        entries, self._entries, effects, self._effects = self._entries, [], self._effects, []
        healthy = self._retry_at == math.inf
        if not (healthy and self._store(now, partial(self._journal.write, entries))):
            effects = [effect for effect in effects if not _is_command(effect)]
        elif self._journal.segment_is_full and not any(map(_is_command, effects)):
            self._begin_segment(now)
        publications = [encode(self._site_name, effect) for effect in effects]
        for effect in effects:
            self._observe(effect)
        return [publication for publication in publications if publication]

    def _begin_segment(self, now: float) -> None:
        site = self.site
        state = codec.STATE.dump_json(site.state).decode()
        segment = Segment(self._network, site.policy.model_dump_json(), state)
        self._keep["site"] = self._site_name
        if self._store(now, partial(self._journal.begin_segment, segment)):
            self._entries.clear()  # The new segment's state has taken them in.
            self._retry_at = math.inf
            if site.state.journal_problem:
                self.feed(now, events.JournalHealth(None))

    def _store(self, now: float, write: Callable[[dict[str, str]], None]) -> bool:
        memory = codec.MEMORY.dump_json(self.site.memory).decode()
        if memory != self._kept_memory:
            self._keep["memory"] = memory
        try:
            write(self._keep)
        except sqlite3.Error as error:
            self._retry_at = now + _JOURNAL_RETRY_S
            if self.site.state.journal_problem is None:
                self.feed(now, events.JournalHealth(str(error)))
            return False
        self._keep, self._kept_memory = {}, memory
        return True


def _is_command(effect: events.Effect) -> bool:
    if isinstance(effect, events.Note):
        return effect.kind in ("command", "set_points")
    return isinstance(effect, events.Command)
