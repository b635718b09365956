"""The test bench on which one case is played: a field, a new service, and the record of both."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from gridmend_contracts import scenario as events
from gridmend_sim.acceptance.host import Host, Sent, clock
from gridmend_sim.acceptance.model import Check, SiteSettings, Step, Tested
from gridmend_sim.dark_areas import partly_served_kw
from gridmend_sim.field import Field
from gridmend_sim.physics.settling import longest_settling_s
from gridmend_sim.plant import Plant
from gridmend_sim.storm.floor import Floor
from gridmend_sim.timeline import Entry

Value = TypeVar("Value")

_FIRST_STEP_S = 1.0
_IDLE_INTERVAL_S = 30.0  # Where only the supplies are read, and nothing waits for a reading.
_MOST_WAITS = 50
_MOST_ACTIONS = 2_000_000
_MOST_NAMED = 8
_ROUNDING_KW = 0.5
# A tap that hunts, or set-points that follow the load, must not keep a step from ending.
_BACKGROUND = ("tap", "capacitor", "set-point")
_STARTS_RETURN_DELAY = (events.Repair, events.Release, events.Shed)


class RestlessError(Exception):
    """The service never comes to rest."""


def named(names: Iterable[object], none: str = "none") -> str:
    """Returns a list for a sentence, cut short if it is long."""
    texts = [*map(str, names)]
    more = f" and {len(texts) - _MOST_NAMED} more" if texts[_MOST_NAMED:] else ""
    return ", ".join(texts[:_MOST_NAMED]) + more or none


class Bench:
    """One case in progress. A script calls `do` for each step, and then states what it expects.

    `fields` are those of a scenario file. Events are played at once, whatever their `at_s`.
    """

    def __init__(
        self, plant: Plant, service: Tested, settings: SiteSettings, **fields: Any
    ) -> None:
        interval_s = min(5.0, max(settings.ack_timeout_s / 2, 0.5))
        if not (fields.get("metered") or fields.get("voltage_meters")):
            interval_s = _IDLE_INTERVAL_S
        defaults = {"network": "-", "metered": False, "measurement_interval_s": interval_s}
        self.field = Field(plant, events.Scenario(**defaults | fields), clock)
        self.plant, self.service, self.settings = plant, service, settings
        self.host = Host(service, self.field)
        self.steps: list[Step] = []
        self.excused: str | None = None
        """Words that mark a harm which the service could not have foreseen in this case."""
        self._watchers: list[Callable[[], None]] = []
        self._played: list[events.Event] = []
        self._script_s = _FIRST_STEP_S
        self._active_s, self._adjusted_s, self._seen = 0.0, 0.0, 0
        self._is_started = False

    @property
    def now_s(self) -> float:
        return self.field.agenda.now_s

    @property
    def served_kw(self) -> float:
        return self.plant.served_kw() + partly_served_kw(self.plant)

    @property
    def has_priorities(self) -> bool:
        """Whether the service may rightly prefer a plan that serves fewer kW."""
        network = self.plant.network
        return network.objective != "weighted_kw" or len({x.priority for x in network.loads}) > 1

    @property
    def sent(self) -> list[Sent]:
        """The commands that were published in this step."""
        return [sent for sent in self.host.sent if sent.at_s >= self.steps[-1].at_s]

    def entries(self, *kinds: str) -> list[Entry]:
        """Returns this step's entries of the timeline that are of these kinds."""
        since_s = self.steps[-1].at_s
        return [e for e in self.field.timeline if e.kind in kinds and e.at_s >= since_s]

    def watch(self, read: Callable[[], Value]) -> list[tuple[float, Value]]:
        """Returns a list that gets the time and the value whenever `read` gives a new one."""
        seen = [(self.now_s, read())]

        def look() -> None:
            if (value := read()) != seen[-1][1]:
                seen.append((self.now_s, value))

        self._watchers.append(look)
        return seen

    def do(self, text: str, *happenings: events.Event) -> None:
        """Plays the events of one step, and runs until the service has nothing more to do."""
        self.steps.append(Step(self.now_s if self._is_started else _FIRST_STEP_S, text))
        if not self._is_started:
            self._start()
        began_s = self._active_s = self.now_s
        for event in happenings:
            self._played.append(event.model_copy(update={"at_s": self._script_s}))
            self.field.play(event)
            self._look()
        quiet_s = self._longest_wait_s(any(isinstance(e, _STARTS_RETURN_DELAY) for e in happenings))
        settling_s = longest_settling_s(self.plant.network)
        while (end_s := self._end_s(quiet_s, settling_s)) > self.now_s:
            if end_s > began_s + _MOST_WAITS * (quiet_s + settling_s):
                raise RestlessError(f"it is still at work after {self.now_s - began_s:,.0f} s")
            self._run_until(end_s)
            self._approve_late_plan()
        self._script_s += math.ceil(self._active_s - began_s + self.settings.ack_timeout_s + 2)

    def expect(self, expected: str, passed: object, happened: str) -> None:
        self.steps[-1].checks.append(Check(expected, happened, bool(passed)))

    def expect_served(self, due: Floor, what: str = "a simple plan") -> None:
        if self.has_priorities:
            weighted = self.plant.weighted_load()
            self.expect(
                f"The priority-weighted load with supply is at least {due.weighted_load:,.1f},"
                f" which {what} achieves.",
                weighted >= due.weighted_load * (1 - 1e-9),
                f"It is {weighted:,.1f}, with {self.served_kw:,.0f} kW.",
            )
            return
        self.expect(
            f"At least {due.served_kw:,.0f} kW has supply, which {what} achieves.",
            self.served_kw >= due.served_kw - _ROUNDING_KW,
            f"{self.served_kw:,.0f} of {self.field.total_kw:,.0f} kW has supply.",
        )

    def expect_no_command(self, expected: str = "The service sends no command.") -> None:
        self.expect(expected, not self.sent, f"Commands: {named(self.sent)}.")

    def expect_normal(self) -> None:
        abnormal = self.plant.abnormal()
        self.expect(
            "Every switch returns to its normal position, with no reset by an operator.",
            not abnormal,
            f"Off normal: {named(abnormal)}.",
        )

    def unsafe(self) -> list[str]:
        """Returns what the plant has found unsafe, at any time of the case and now."""
        harms = (entry.text for entry in self.field.timeline if entry.kind == "unsafe")
        return [
            *(harm for harm in harms if not (self.excused and self.excused in harm)),
            *(f"the fault at {feed.fault} is still fed" for feed in self.plant.feeds()),
            *(f"a loop is left: {named(loop)}" for loop in self.plant.loops()),
        ]

    def timeline(self) -> tuple[Entry, ...]:
        """Returns what happened in the field, with the service's own notes in between."""
        notes = (Entry(at_s, "journal", text) for at_s, text in self.service.notes())
        return tuple(sorted((*self.field.timeline, *notes), key=lambda e: round(e.at_s, 5)))

    def scenario(self) -> events.Scenario:
        return self.field.scenario.model_copy(update={"events": tuple(self._played)})

    def _start(self) -> None:
        self._is_started = True
        self.field.advance(0)
        self.host.start()
        for controller in self.field.stations:
            self.field.connect(controller)
        self.field.measure()
        self._run_until(_FIRST_STEP_S)

    def _approve_late_plan(self) -> None:
        """Approves a plan that waits only for the window, which a long cold load can outlast."""
        operator = self.field.operator
        for plan in self.host.plans[-1:]:
            is_late = any("window has closed" in text for text in plan.reasons)
            if plan.state == "proposed" and is_late and plan.plan_id not in operator.approved:
                operator.approve(plan.plan_id)
                self._active_s = self.now_s

    def _end_s(self, quiet_s: float, settling_s: float) -> float:
        """Returns when a step ends if nothing more happens. Taps add `settling_s` at most."""
        is_running = any(plan.state == "running" for plan in self.host.plans[-1:])
        last_s = self.now_s if is_running or self.field.controls.busy else self._adjusted_s
        return min(max(last_s, self._active_s), self._active_s + settling_s) + quiet_s

    def _longest_wait_s(self, may_return: bool) -> float:
        """Returns a time longer than any that the service may rightly let pass between commands."""
        settings, scenario = self.settings, self.field.scenario
        wait_s = settings.settle_s + settings.close_hold_s + 3 * settings.ack_timeout_s
        wait_s += settings.overload_delay_s + (scenario.crew_travel_s or 0) + 5
        if scenario.metered or scenario.voltage_meters:
            wait_s += 3 * scenario.measurement_interval_s
        if settings.cold_load_factor > 1:
            wait_s += settings.cold_load_time_s
        return wait_s + max(settings.pickup_delay_s, settings.return_delay_s * may_return)

    def _run_until(self, end_s: float) -> None:
        for _ in range(_MOST_ACTIONS):
            if not self.host.step(end_s):
                return
            self._look()
        raise RestlessError(f"it asks to be woken again and again, at {self.now_s:,.1f} s")

    def _look(self) -> None:
        """Runs the watchers, if anything has happened since they last ran."""
        timeline = self.field.timeline
        if news := timeline[self._seen :]:
            self._seen, self._adjusted_s = len(timeline), self.now_s
            if any(entry.kind not in _BACKGROUND for entry in news):
                self._active_s = self.now_s
            for look in self._watchers:
                look()
