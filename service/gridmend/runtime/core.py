"""The service without sockets or clocks: native messages come in, and publications go out.

The core decodes each message into an event and gives it to the state machine in `control`. It
writes the event and its effects to the journal before anything is published. The daemon and the
storms (the simulator's random trials) both run this code, so what the storms show holds for the
daemon.
"""

import math
import sqlite3
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Literal

from gridmend.control import events
from gridmend.control.machine import handle
from gridmend.control.model.taps import present_positions, reporting_controls
from gridmend.control.policy import Policy
from gridmend.control.recovery import resume
from gridmend.control.site import Site
from gridmend.control.state import State
from gridmend.control.telemetry.forecasts import Forecaster
from gridmend.control.telemetry.meter_watch import MeterWatch
from gridmend.control.telemetry.meters import Meters
from gridmend.network.controls import Positions
from gridmend.network.model import Grid
from gridmend.runtime.clock import SiteClock
from gridmend.runtime.journal import codec
from gridmend.runtime.journal.store import Entry, Journal, Segment
from gridmend.runtime.messages import Publication, Rejected
from gridmend.runtime.protocols.native.complaints import Complaints
from gridmend.runtime.protocols.native.payloads import Flaw
from gridmend.runtime.protocols.native.wire import Decoder, Forecasted, Reading, encode
from gridmend_contracts import PlanStatus
from gridmend_contracts.messages import Mode, Report

_METER_INTERVAL_S = 1.0
_JOURNAL_RETRY_S = 2.0
_CLOCK_STEP_S = 0.05

Observe = Callable[[events.Effect | Rejected], None]


def recall(journal: Journal) -> State:
    """Returns the control state that the last run saved in the journal, or an empty one."""
    stored = journal.kept("memory")
    return codec.load_state(stored) if stored else State()


class Core:
    """The state machine of one site, with its journal, its meters and its message decoder.

    The caller gives it input through `receive` and `feed`, calls `advance` at the time that `due`
    names, and publishes what `commit` returns. Each `now` is a time by the steady clock.
    """

    def __init__(
        self,
        grid: Grid,
        policy: Policy,
        site_name: str,
        journal: Journal,
        observe: Observe,
        *,
        now: float,
        epoch: int,
        instance: str,
        mode: Mode | None = None,
    ) -> None:
        self._site_name, self._journal, self._observe = site_name, journal, observe
        state = recall(journal)
        resume(grid, policy, state, epoch, instance, now, mode)
        self.site = Site(grid, policy, state)
        self.meters = Meters(grid, policy, self.site.model.tree)
        self._watch = MeterWatch(self.site)
        self._forecaster = Forecaster(self.site, journal.kept("history") or "")
        if self.site.state.incident and (stored := journal.kept("Demand")):
            demand = codec.load("Demand", stored)
            assert isinstance(demand, events.LoadsEstimated)
            self.meters.seed(now, demand)
        # The caller takes these requests, runs them, and feeds the answers back as events.
        self.solve: events.Solve | None = None
        self.dispatch: list[events.AskDispatch | events.AskSchedule] = []
        self._decoder, self._complaints = Decoder(grid, site_name), Complaints()
        self._clock = SiteClock(policy.grace / 2)
        self._network = grid.network.model_dump_json(exclude_defaults=True)
        self._entries: list[Entry] = []
        self._effects: list[events.Effect] = []
        self._keep: dict[str, str] = {}
        self._kept_memory = ""
        self._metered_at, self._stale_at, self._retry_at = -math.inf, math.inf, math.inf
        self._begin_segment(now)

    @property
    def link_state(self) -> Literal["down", "up", "synced"]:
        """`up` once the broker is connected, and `synced` once every device has been reported."""
        return self.site.state.connection.broker

    @property
    def mode(self) -> Mode:
        return self.site.state.authority.mode

    @property
    def journal_problem(self) -> str | None:
        """The reason why the journal cannot be written, or None if it can."""
        return self.site.state.connection.journal_problem

    @property
    def has_command(self) -> bool:
        """Whether a command is waiting for `commit`."""
        return any(isinstance(effect, events.Command) for effect in self._effects)

    @property
    def is_unwritten(self) -> bool:
        """Whether any journal entries are waiting for `commit`."""
        return bool(self._entries)

    def read_clock(self, now: float, system_offset_s: float) -> None:
        """Takes a reading of this machine's wall clock, as its lead over the steady clock."""
        self._clock.take_system(system_offset_s)
        self._set_clock(now)

    def _set_clock(self, now: float) -> None:
        """Tells the state machine if the site's wall clock has moved against the steady clock."""
        known, (offset_s, system_s) = self.site.state.connection, self._clock.offsets_s()
        moves_s = offset_s - known.offset_s, (system_s or 0) - (known.system_offset_s or 0)
        if max(map(abs, moves_s)) > _CLOCK_STEP_S:
            self.feed(now, events.ClockSet(offset_s, system_s))

    def receive(
        self, now: float, topic: str, payload: bytes, retained: bool, held_s: float = 0.0
    ) -> None:
        """Handles one native message.

        `held_s` is how long a gateway kept the report before it sent it.
        """
        item, sender, body, flaw = self._decoder.decode(topic, payload, retained, held_s)
        if isinstance(item, Rejected):
            self._reject(now, item, sender, flaw, retained)
            return
        if isinstance(item, Forecasted):
            if news := self._forecaster.take(item.body):
                self.feed(now, news)
            return
        if isinstance(body, Report) and not retained:
            self._clock.take_report(now, sender, body.ts.timestamp() + held_s)
            if self._clock.has_stepped:
                self._set_clock(now)
        if flaw:
            self._observe(Rejected("bad_field", topic, flaw.cause))
        dropped, complaints = self._take(now, item), self._complaints
        if dropped:
            self._observe(Rejected(dropped.reason, topic))
        if body is None or not sender:
            return
        if dropped is None:
            self._raise(now, complaints.take_used(now, sender, flaw, body.model_fields_set))
        elif dropped.reason == "out_of_order" and isinstance(body, Report) and not retained:
            lag_s = now + self.site.state.connection.offset_s - body.ts.timestamp()
            self._raise(now, complaints.take_older(now, sender, lag_s))

    def _take(self, now: float, item: events.Event | Reading) -> events.Dropped | None:
        """Passes on a decoded message. Returns the reason if it was dropped."""
        if isinstance(item, Reading):
            news = self.meters.take(now, self.site.state.connection.offset_s, *item)
            if isinstance(news, events.Dropped):
                return news
            for finding in self._watch.take(now, self.meters.heard_at(item.element), *item):
                self.feed(now, finding)
            if news is None:
                return None
            item = news
        self.feed(now, item)
        return next((e for e in self.site.effects if isinstance(e, events.Dropped)), None)

    def _reject(
        self, now: float, rejected: Rejected, sender: str, flaw: Flaw | None, retained: bool
    ) -> None:
        """Logs a message that cannot be used, and counts it against its sender."""
        if flaw and sender:
            self._raise(now, self._complaints.take_unreadable(now, sender, flaw, retained))
        elif sender.startswith("fault:"):
            # This is a deleted fault report, or the repair of an unknown element. A deletion is
            # worth logging only while its fault is active.
            self._raise(now, self._complaints.take_used(now, sender, None))
            fault = self.site.state.faults.by_name.get(sender.removeprefix("fault:"))
            if rejected.reason == "malformed" and not (fault and fault.active):
                return
        self._observe(rejected)

    def _raise(self, now: float, concern: events.WireProblem | None) -> None:
        if concern:
            self.feed(now, concern)

    def feed(self, now: float, event: events.Event) -> None:
        """Runs the state machine on one event, and holds the effects for the next `commit`."""
        site = self.site
        # A reset may clear a loss of supply that is still measured, so it must be reported again.
        if isinstance(event, events.Requested):
            self.meters.forget_supply()
            self.meters.forget_order()
        before = site.state.incident
        effects = handle(site, now, event)
        incident = site.state.incident or before
        stamp = now, site.unix_s, incident.id if incident else None
        self._entries.append(Entry(*stamp, *codec.dump(event)))
        for effect in effects:
            if isinstance(effect, events.Solve):
                self.solve = effect
                self._keep.update([codec.dump(events.LoadsEstimated(site.state.loads.estimates))])
            elif isinstance(effect, events.AskDispatch):
                self.dispatch.append(effect)
            elif isinstance(effect, events.AskSchedule):
                job = replace(effect.job, outlook=self._forecaster.outlook())
                self.dispatch.append(replace(effect, job=job))
            elif not isinstance(effect, events.Dropped):
                event_id = effect.event_id if isinstance(effect, PlanStatus) else stamp[2]
                self._entries.append(Entry(now, site.unix_s, event_id, *codec.dump(effect)))
                self._effects.append(effect)

    def due(self) -> float:
        """Returns the time at which `advance` is next needed, or infinity."""
        wanted = self.site.wake_at
        machine_due = math.inf if wanted is None else wanted
        return min(machine_due, self._meters_due(), self._estimate_due(), self._retry_at)

    def _estimate_due(self) -> float:
        """State estimation waits for a switching command's answer, which may release another."""
        is_switching = self.site.state.commands.in_flight("switching")
        return math.inf if is_switching else self.meters.estimate_due()

    def _meters_due(self) -> float:
        earliest = self._metered_at + _METER_INTERVAL_S
        has_news = self.meters.has_news or self._watch.has_news
        return earliest if has_news else max(earliest, self._stale_at)

    def advance(self, now: float) -> None:
        """Does the work that has fallen due: a journal retry, new load estimates, and timers."""
        if now >= self._retry_at:
            self._begin_segment(now)
        site = self.site
        deciding = site.wake_at is not None and site.wake_at <= now
        if deciding and self.link_state == "synced":
            states = site.switches.states
            may_be_open = (states.doubtful & states.closed).any()
            is_certain = not (may_be_open or site.state.commands.in_flight("switching"))
            self.meters.retrace(now, site.model.tree, is_certain)
            self._watch.follow_model(now)
        if now >= self._meters_due() or (deciding and self.meters.has_news):
            if demand := self.meters.flush(now):
                self.feed(now, demand)
            if extremes := self.meters.extremes(now):
                self.feed(now, extremes)
            if limits := self._watch.flush(now):
                self.feed(now, limits)
            if site.policy.schedule:
                self._learn(now)
            self._metered_at, self._stale_at = now, self.meters.stale_at(now)
        if site.wake_at is not None and site.wake_at <= now:
            self.feed(now, events.Tick())
        elif now >= self._estimate_due():
            for problem in self.meters.estimate(now, self._taps):
                self.feed(now, problem)

    def _learn(self, now: float) -> None:
        """Adds the present loads to the site's history, and now and then has the history saved."""
        site = self.site
        fresh = self.meters.fresh(now) & site.model.tree.live[site.grid.demand_node]
        names = set(compress(site.grid.demand_names, fresh))
        if history := self._forecaster.sample(now + site.state.connection.offset_s, names):
            self._keep["history"] = history

    def _taps(self) -> tuple[Positions, list[bool]]:
        grid, state = self.site.grid, self.site.state
        return present_positions(grid, state), reporting_controls(grid, state)

    def commit(self, now: float) -> list[Publication]:
        """Writes the waiting entries to the journal, and returns the messages to publish.

        If the write fails, the commands are left out. No command is ever sent that the journal
        lacks.
        """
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
        """Starts a new segment of the journal, which opens with a copy of the whole state."""
        site = self.site
        state = codec.dump_state(site.state)
        segment = Segment(self._network, site.policy.model_dump_json(), state)
        self._keep["site"] = self._site_name
        if self._store(now, partial(self._journal.begin_segment, segment)):
            self._entries.clear()  # The segment's state already includes their effects.
            self._retry_at = math.inf
            if self.journal_problem:
                self.feed(now, events.JournalHealth(None))

    def _store(self, now: float, write: Callable[[dict[str, str]], None]) -> bool:
        """Runs a journal write, also saving the state for a restart. Returns whether it worked."""
        memory = codec.dump_kept_state(self.site.state)
        if memory != self._kept_memory:
            self._keep["memory"] = memory
        try:
            write(self._keep)
        except sqlite3.Error as error:
            self._retry_at = now + _JOURNAL_RETRY_S
            if self.journal_problem is None:
                self.feed(now, events.JournalHealth(str(error)))
            return False
        self._keep, self._kept_memory = {}, memory
        return True


def _is_command(effect: events.Effect) -> bool:
    """Returns whether an effect is a command, or a note which says that one was sent."""
    if isinstance(effect, events.Note):
        return effect.kind in ("command", "set_points")
    return isinstance(effect, events.Command)
