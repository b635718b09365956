"""Sums up a study of survival: its distribution, its worst starts, and by month and by hour."""

import calendar
from collections.abc import Iterator
from datetime import date, datetime

import numpy as np
from pydantic import BaseModel

from gridmend.formats.forecast.wording import some
from gridmend.network.jit import Floats
from gridmend.study.survival import Survival
from gridmend.study.survival.dispatch import ENDLESS, ENERGY, NETWORK, POWER

CAUSES = {ENDLESS: "none", ENERGY: "energy", POWER: "power", NETWORK: "network"}
_CAUSE_WORDS = {
    "none": "they outlast the study",
    "energy": "fuel and charge run out, or cannot be used",
    "power": "the load exceeds the sources' ratings",
    "network": "a voltage, a branch or a source's kVA is past its limit",
}
_DURATIONS_H = (1, 2, 4, 8, 12, 24, 36, 48, 72, 96, 120, 168, 240, 336, 504, 720)
_WORST_DAYS = 5


class Spread(BaseModel):
    """The hours that the critical loads last, over some starts."""

    least_h: float
    p5_h: float  # 95% of the starts last at least this long.
    median_h: float
    mean_h: float
    most_h: float


class Lasting(BaseModel):
    hours: float
    share: float  # Of the starts that last at least this long.


class Start(BaseModel):
    start: datetime
    hours: float
    cause: str


class Report(BaseModel):
    starts: int
    limit_h: float
    hours: Spread
    lasting: list[Lasting]
    causes: dict[str, int]
    worst: list[Start]  # The worst start of each of the worst days.
    by_month: dict[int, Spread]
    by_hour: dict[int, Spread]
    critical: list[str]
    unreached: list[str]
    carried: list[str]
    sources: list[str]


def summarise(survival: Survival) -> Report:
    hours, starts = survival.hours, survival.starts

    def by(keys: list[int]) -> dict[int, Spread]:
        return {key: _spread(hours[np.equal(keys, key)]) for key in sorted(set(keys))}

    worst: dict[date, Start] = {}
    for at in np.argsort(hours, kind="stable").tolist():
        if len(worst) < _WORST_DAYS and (cause := survival.causes[at]) != ENDLESS:
            start = Start(start=starts[at], hours=hours[at], cause=CAUSES[cause])
            worst.setdefault(starts[at].date(), start)
    durations = [*(h for h in _DURATIONS_H if h < survival.most_h), survival.most_h]
    return Report(
        starts=len(starts),
        limit_h=survival.most_h,
        hours=_spread(hours),
        lasting=[Lasting(hours=h, share=(hours >= h - 1e-9).mean()) for h in durations],
        causes={name: (survival.causes == cause).sum() for cause, name in CAUSES.items()},
        worst=[*worst.values()],
        by_month=by([start.month for start in starts]),
        by_hour=by([start.hour for start in starts]),
        critical=survival.critical,
        unreached=survival.unreached,
        carried=survival.carried,
        sources=survival.sources,
    )


def _spread(hours: Floats) -> Spread:
    least, p5, median, most = np.percentile(hours, [0, 5, 50, 100], method="lower").round(3)
    return Spread(
        least_h=least, p5_h=p5, median_h=median, mean_h=hours.mean().round(3), most_h=most
    )


def describe(report: Report) -> Iterator[str]:
    def shown(hours: float) -> str:
        return f"{round(hours, 1):g}" + "+" * (hours >= report.limit_h - 1e-3)

    def table(heading: str, rows: dict[str, Spread]) -> Iterator[str]:
        yield f"\n{heading:<16}least    95%  median    most"
        for name, s in rows.items():
            least, p5, median, most = map(shown, (s.least_h, s.p5_h, s.median_h, s.most_h))
            yield f"  {name:<12}{least:>7}{p5:>7}{median:>8}{most:>8}"

    whole = report.hours
    yield f"Critical loads: {some(report.critical)}. Sources: {some(report.sources)}."
    if report.unreached:
        yield f"Left out, as no island reaches these critical loads: {some(report.unreached)}."
    if report.carried:
        yield f"No switch separates these other loads, so they are on too: {some(report.carried)}."
    yield (
        f"Over {report.starts:,} starts, the critical loads last {shown(whole.least_h)} hours at"
        f" the least, and {shown(whole.median_h)} at the median."
    )
    for cause, count in report.causes.items():
        if count:
            yield f"  In {count:,} of them, {_CAUSE_WORDS[cause]}."
    if not report.worst:
        return
    yield "\nShare of starts that last"
    first = max(sum(each.share == 1 for each in report.lasting) - 1, 0)
    for each in report.lasting[first:]:
        percent = np.floor(each.share * 1000 + 1e-9) / 10  # Never rounded up to 100.
        yield f"  {each.hours:>4g} h  {percent:5.1f}%  {'#' * round(40 * each.share)}".rstrip()
        if not each.share:
            break
    yield "\nWorst starts, one a day"
    for worst in report.worst:
        why = _CAUSE_WORDS[worst.cause]
        yield f"  {worst.start:%Y-%m-%d %H:%M}  {shown(worst.hours):>5} h  {why}"
    yield from table(
        "Hours by month", {calendar.month_abbr[m]: s for m, s in report.by_month.items()}
    )
    yield from table("Hours by start", {f"{hour:02}:00": s for hour, s in report.by_hour.items()})
