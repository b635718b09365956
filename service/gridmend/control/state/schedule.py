"""The parts of the control state that record the forecast and the schedule.

A time whose name ends in `_s` is on the clock of `model.schedule_clock`.
"""

import math
from dataclasses import dataclass, field

from gridmend.control.state.part import Kept, Names, Part
from gridmend_contracts.schedule import Schedule


@dataclass
class ForecastNews(Part):
    """What the machine needs of the latest forecast. Owner: `telemetry.forecasts`."""

    received: int = 0  # Counts the forecasts of this run.
    start_s: float | None = None
    repairs_s: dict[str, float] = field(default_factory=dict)  # By element.


@dataclass(frozen=True)
class Duty:
    """How a load or a source has been switched while islands have run."""

    is_on: bool
    since_s: float | None = None  # None if it has not been switched.
    earlier_h: float = 0.0  # How long it had been on by then.
    starts_s: tuple[float, ...] = ()  # When it was switched on, within the last day.

    def minutes_since(self, at_s: float) -> float:
        return math.inf if self.since_s is None else max(at_s - self.since_s, 0.0) / 60

    def hours_on(self, at_s: float) -> float:
        is_counting = self.is_on and self.since_s is not None
        return self.earlier_h + (self.minutes_since(at_s) / 60 if is_counting else 0.0)


@dataclass(frozen=True)
class AwaitedSchedule:
    asked_at: float
    start_kwh: dict[str, float]  # The usable energy that it starts from, by source.
    is_ahead: bool  # It begins with the next period, and leaves the present one as it is.


@dataclass
class Horizon(Part):
    """The rolling schedule, and the request for the next. Owner: `islands.horizon`."""

    schedule: Schedule | None = None
    start_kwh: tuple[dict[str, float], ...] = ()  # For each period: the energy at its start.
    critical_until_s: float | None = None
    failure: str | None = None  # Why the last request gave no schedule.
    token: int = 0
    awaited: AwaitedSchedule | None = None
    layout: tuple[str, ...] = ()  # What the last request was made for.
    asked_s: float = 0.0
    rolled_to_s: float = 0.0  # The start of the last request's horizon.
    duties: dict[str, Duty] = field(default_factory=dict)  # By element.


@dataclass
class PeriodInForce(Part):
    """What the schedule rules out just now. Owner: `islands.period`."""

    start_s: Kept[float | None] = None  # None while no schedule is followed.
    resting: Kept[tuple[str, ...]] = ()  # The switches of the loads that are to be off.
    stopped: Kept[Names] = field(default_factory=dict)  # The sources that we have stopped for it.
