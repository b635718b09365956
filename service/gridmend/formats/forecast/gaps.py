"""Puts rows on equal periods, and fills the gaps between them."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from gridmend.formats.forecast.times import Times
from gridmend.network.jit import Floats, Indices
from gridmend.network.profile import DAY_MIN, local_time
from gridmend_contracts import InputError

SHORT_GAP_MIN = 180
MAX_GAP_DAYS = 7
_CLOCK_HINT = "; if the clocks changed then, give --time-zone, such as Europe/Berlin"


@dataclass(frozen=True)
class Periods:
    start: datetime
    period_min: float
    count: int
    of_row: Indices
    clock_changes: tuple[datetime, ...]

    def shown(self, period: int) -> str:
        time = local_time(self.start, period * self.period_min, self.clock_changes)
        return f"{time:%Y-%m-%d %H:%M}"


def find_periods(times: Times, lines: list[int], lone_min: float, notes: list[str]) -> Periods:
    """Finds the period of each row. A single row lasts `lone_min`."""
    seconds = np.array([round(time.timestamp()) for time in times.times])
    # Loggers and spreadsheets are often a second or two out.
    if len(seconds) < 2 or np.median(np.diff(np.sort(seconds))) > 55:
        seconds = (seconds + 30) // 60 * 60
    order = np.argsort(seconds, kind="stable")
    steps = np.diff(seconds[order])

    def place(step: int) -> str:
        row = order[step + 1]
        return f"line {lines[row]}: {times.texts[row]!r}"

    def hint(step: int) -> str:
        before = times.times[order[step]]
        at_night = (before + timedelta(hours=1)).hour <= 4 and before.month in (3, 4, 9, 10, 11)
        return _CLOCK_HINT if times.zone_assumed and at_night else ""

    if len(steps) and not steps.min():
        at = int(steps.argmin())
        raise InputError(f"{place(at)} is also the time of line {lines[order[at]]}{hint(at)}")
    counts = Counter(sorted(steps.tolist()))
    step_s = counts.most_common(1)[0][0] if counts else round(lone_min * 60)
    if counts and 4 * counts[min(counts)] >= len(steps):
        step_s = min(counts)
    if step_s >= DAY_MIN * 60:
        raise InputError(f"{place(0)} is a day or more after the row before; add times of day")
    for at in np.flatnonzero((steps % step_s > 0) | (steps > MAX_GAP_DAYS * 86_400 + step_s))[:1]:
        if steps[at] % step_s:
            raise InputError(
                f"{place(at)} is {steps[at] / 60:g} minutes after the row before, and most rows are"
                f" {step_s / 60:g} minutes apart; use equal periods"
            )
        raise InputError(
            f"{place(at)} is {steps[at] / 86_400:.0f} days after {times.texts[order[at]]!r}, and"
            f" the longest gap that is filled is {MAX_GAP_DAYS} days; correct the date, or add rows"
        )
    for at in np.flatnonzero(steps == step_s + 3600).tolist():
        if hint(at):
            notes.append(f"{place(at)} follows a missing hour{hint(at)}")
    of_row = (seconds - seconds.min()) // step_s
    ordered = [times.times[row] for row in order]
    changes = tuple(time for before, time in pairwise(ordered) if time.tzinfo != before.tzinfo)
    start = datetime.fromtimestamp(seconds.min() - step_s * times.mark_ends, ordered[0].tzinfo)
    return Periods(start, step_s / 60, int(of_row.max()) + 1, of_row, changes)


def filled(kw: Floats, periods: Periods) -> Floats:
    """Returns the series with its NaN filled in.

    A short gap gets a straight line. A longer one is copied from the nearest day that has it,
    since a line across a night would invent sunshine.
    """
    known = np.flatnonzero(~np.isnan(kw))
    result: Floats = np.interp(np.arange(len(kw)), known, kw[known])
    bounds = np.concatenate([[-1], known, [len(kw)]])
    longest = max(SHORT_GAP_MIN / periods.period_min, 1)
    day = round(DAY_MIN / periods.period_min)
    long_gaps, usable = np.flatnonzero(np.diff(bounds) - 1 > longest), np.ones(len(kw), bool)
    for at in long_gaps:
        usable[bounds[at] + 1 : bounds[at + 1]] = False
    for at in long_gaps:
        left = np.arange(bounds[at] + 1, bounds[at + 1])
        for shift in (sign * n * day for n in range(1, MAX_GAP_DAYS + 1) for sign in (-1, 1)):
            other = left + shift
            has = (other >= 0) & (other < len(kw)) & usable[other.clip(0, len(kw) - 1)]
            result[left[has]] = result[other[has]]
            left = left[~has]
        if len(left):
            raise InputError(
                f"there are no values from {periods.shown(bounds[at] + 1)} to"
                f" {periods.shown(bounds[at + 1])}, and no day within {MAX_GAP_DAYS} days has those"
                " hours; fill them in"
            )
    return result
