"""The power of loads and sources over time, and how to cut it to a schedule's horizon."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from typing import Self

import numpy as np

from gridmend.network.jit import Floats
from gridmend_contracts.forecast import Forecast

DAY_MIN = 24 * 60


@dataclass(frozen=True, eq=False)
class Profile:
    """Mean powers over equal periods. Unlike a `Forecast`, it may have any length and period."""

    start: datetime  # With a fixed offset from UTC, so that adding to it gives elapsed time.
    period_min: float
    p_kw: Mapping[str, Floats]  # By `load:ID` or `source:ID`.
    notes: tuple[str, ...] = ()
    clock_changes: tuple[datetime, ...] = ()  # Each has the offset that holds from then on.

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        series = {name: np.array(kw) for name, kw in forecast.p_kw.items()}
        return cls(fixed_offset(forecast.start), forecast.period_min, series, forecast.notes)

    @property
    def periods(self) -> int:
        return len(next(iter(self.p_kw.values())))

    @property
    def hours(self) -> float:
        return self.periods * self.period_min / 60

    def time_of(self, period: int) -> datetime:
        """Returns when a period begins, by the local clock."""
        return local_time(self.start, period * self.period_min, self.clock_changes)

    def cut(self, start: datetime, period_min: float, periods: int) -> Self:
        """Returns the mean powers over other periods, with the same energy.

        The last day is repeated after the profile's end, and the first day before its start. A
        profile that is shorter than a day says nothing of some hours. In those, a load is taken at
        its highest power, and a source at zero.
        """
        first_min = (start - self.start).total_seconds() / 60
        edges_min = first_min + period_min * np.arange(periods + 1)
        given = np.array([*self.p_kw.values()])
        kw = _means(given, self.period_min, edges_min)
        cautious = given.max(axis=1) * [name.startswith("load:") for name in self.p_kw]
        kw = np.where(np.isnan(kw), cautious[:, None], kw)
        series = dict(zip(self.p_kw, kw, strict=True))
        return replace(self, start=fixed_offset(start), period_min=period_min, p_kw=series)

    def as_forecast(self) -> Forecast:
        series = {name: kw.round(6).tolist() for name, kw in self.p_kw.items()}
        return Forecast(start=self.start, period_min=self.period_min, p_kw=series, notes=self.notes)


def cut(forecast: Forecast, start: datetime, period_min: float, periods: int) -> Forecast:
    """Resamples a forecast to a horizon, and continues it as `Profile.cut` does."""
    part = Profile.of(forecast).cut(start, period_min, periods).as_forecast()
    return part.model_copy(
        update={"repairs": forecast.repairs, "refuellings": forecast.refuellings}
    )


def local_time(start: datetime, minutes: float, clock_changes: tuple[datetime, ...]) -> datetime:
    """Returns the time some minutes after `start`, with the offset from UTC that holds then."""
    time = start + timedelta(minutes=minutes)
    changes = [change for change in clock_changes if change <= time]
    return time.astimezone(changes[-1].tzinfo) if changes else time


def fixed_offset(time: datetime) -> datetime:
    """Returns the same time, with its present offset from UTC in place of its time zone."""
    return time.replace(tzinfo=timezone(time.utcoffset() or timedelta()))


def _means(kw: Floats, period_min: float, edges_min: Floats) -> Floats:
    """Returns each row's mean between edges, in minutes from its start, or NaN if it has none."""
    length_min = kw.shape[1] * period_min
    energy = np.pad(kw.cumsum(axis=1), ((0, 0), (1, 0))) * period_min

    def within(minutes: Floats) -> Floats:
        minutes = minutes.clip(0, length_min)
        at = np.minimum(minutes // period_min, kw.shape[1] - 1).astype(np.int64)
        until: Floats = energy[:, at] + kw[:, at] * (minutes - at * period_min)
        return until

    # Each edge is moved by whole days into the first or the last day.
    end_min = max(length_min, DAY_MIN)
    early = np.ceil(np.maximum(-edges_min, 0) / DAY_MIN)
    late = np.ceil(np.maximum(edges_min - end_min, 0) / DAY_MIN)
    moved_min = edges_min + (early - late) * DAY_MIN
    first, before_last = within(np.array([DAY_MIN, end_min - DAY_MIN])).T[:, :, None]
    total = within(moved_min) - early * first + late * (energy[:, -1:] - before_last)
    known_min = np.diff(
        np.minimum(moved_min, length_min) + (late - early) * min(length_min, DAY_MIN)
    )
    means: Floats = np.diff(total) / np.where(known_min > 1e-6, known_min, math.nan)
    return means
