"""Reads the time of each row, and settles the order of dates and the changes of the clock."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import pairwise

from gridmend.formats.forecast.columns import TimeRole, time_role
from gridmend.formats.forecast.options import (
    UNDATED,
    DateOrder,
    ForecastOptions,
    find_zone,
    first_day,
)
from gridmend.formats.forecast.stamps import Stamp, read_stamp
from gridmend.formats.forecast.table import Table
from gridmend.network.profile import fixed_offset
from gridmend_contracts import InputError

_DAY, _HOUR = timedelta(days=1), timedelta(hours=1)
_COUNT = re.compile(r"\d{1,4}([.,]\d+)?")
_SPAN = re.compile(r"(.*\d:\d\d)[-\u2013](\d\d?:\d\d)")
_ZONE_FIX = "give --time-zone, such as Europe/Berlin or UTC+01:00"


@dataclass(frozen=True)
class Times:
    columns: list[int]
    texts: list[str]  # For each row, as the file has it.
    times: list[datetime]  # For each row, with a fixed offset from UTC.
    mark_ends: bool  # Whether a row's time is the end of its period.
    zone_assumed: bool


def read_times(table: Table, options: ForecastOptions, notes: list[str]) -> Times:
    roles, remarks = _time_columns(table)
    lines = [row.line for row in table.rows]
    texts, counts_hours = _texts(table, roles)
    stamps = []
    for line, text in zip(lines, texts, strict=True):
        try:
            stamps.append(_joined(text, counts_hours))
        except ValueError:
            shown = " ".join(text).strip()[:60]
            raise InputError(
                f"line {line}: {shown!r} is not a time; write it like 2026-07-01 13:00"
            ) from None
    shown_texts = [" ".join(text).strip() for text in texts]
    clocks = [stamp.clock or timedelta() for stamp in stamps]
    if any(stamp.days for stamp in stamps):
        order = options.date_order or _hinted_order(remarks)
        days = _settle_days(stamps, lines, shown_texts, order)
    else:
        after = _count_days(clocks)
        first = first_day(options.start, (after[-1] + clocks[-1] - clocks[0]) / _HOUR)
        days = [first + each for each in after]
        if not options.start:
            notes.append(f"there are no dates, so the first day is taken as {first}; see --start")
    # Utilities number a day's hours from 1 to 24, by their ends.
    by_ends = max(clocks) >= _DAY and min(clocks) > timedelta()
    by_ends = by_ends and (min(clocks) == clocks[0] or not counts_hours or len(set(days)) > 1)
    mark_ends = "end" in roles or (by_ends and (max(clocks) == _DAY or clocks[0] == _HOUR))
    if mark_ends:
        notes.append("each time is taken as the end of its period")
    zone = options.time_zone or next(filter(None, map(find_zone, remarks)), None)
    walls = [datetime.combine(day, time()) + clock for day, clock in zip(days, clocks, strict=True)]
    assumed = zone is None and not any(stamp.zone for stamp in stamps)
    if assumed and any(stamp.days for stamp in stamps):
        notes.append("the times have no time zone, and are taken as UTC; see --time-zone")
    times = _placed(walls, stamps, lines, shown_texts, UTC if assumed else zone)
    return Times([*roles.values()], shown_texts, times, mark_ends, assumed)


def _time_columns(table: Table) -> tuple[dict[TimeRole, int], list[str]]:
    """Returns the columns that make up the time, and the remarks in their headings."""
    roles: dict[TimeRole, int] = {}
    remarks: dict[TimeRole, list[str]] = {}
    for at, heading in enumerate(table.header.cells):
        if (found := time_role(heading)) and found[0] not in roles:
            roles[found[0]], remarks[found[0]] = at, [found[1], table.units[at]]
    clock: list[TimeRole] = next(([r] for r in ("time", "end", "hour") if r in roles), [])
    if clock == ["hour"] and "minute" in roles:
        clock.append("minute")
    day: list[TimeRole] = ["date"] if "date" in roles else []
    if not day and {"month", "day"} <= roles.keys():
        day = [r for r in ("year", "month", "day") if r in roles]
    used = {role: roles[role] for role in day + clock}
    if not used and re.match("(?i)load|source", table.header.cells[0]):
        raise InputError(f"line {table.header.line}: no column is headed `time`; add one")
    # Otherwise the times are in the first column, whatever its heading.
    return used or {"time": 0}, [remark for role in used for remark in remarks[role]]


def _texts(table: Table, roles: dict[TimeRole, int]) -> tuple[list[tuple[str, str]], bool]:
    """Returns each row's date and time as text, and whether the times are counts of hours."""
    cells = {role: table.column(at) for role, at in roles.items()}
    blank = [""] * len(table.rows)
    days = cells.get("date", blank)
    if "month" in cells:
        years = cells.get("year", [str(UNDATED.year)] * len(blank))
        days = ["-".join(parts) for parts in zip(years, cells["month"], cells["day"], strict=True)]
    clocks = cells.get("time") or cells.get("end") or cells.get("hour") or blank
    if "minute" in cells:
        clocks = [f"{h}:{m:0>2}" for h, m in zip(clocks, cells["minute"], strict=True)]
    if clocks is not blank:
        # A merged cell is saved with its date in the first of its rows only.
        for at in range(1, len(days)):
            days[at] = days[at] or days[at - 1]
    # In 13:00-14:00 the second time is the period's end if it varies, and else an offset from UTC.
    spans = [_SPAN.fullmatch(clock) for clock in clocks]
    if all(spans) and 2 * len({span[2] for span in spans[:12] if span}) > max(len(spans[:12]), 2):
        clocks = [span[1] for span in spans if span]
    is_dotted = all(re.fullmatch(r"\d\d?\.(00|15|30|45)", clock) for clock in clocks)
    counts = not is_dotted and all(_COUNT.fullmatch(clock) for clock in clocks)
    return list(zip(days, clocks, strict=True)), counts


def _joined(text: tuple[str, str], counts_hours: bool) -> Stamp:
    day, clock = text
    if counts_hours:
        stamp = Stamp(None, timedelta(minutes=round(60 * float(clock.replace(",", ".")))))
    else:
        stamp = read_stamp(clock or day)
    return stamp._replace(days=read_stamp(day).days) if day and clock else stamp


def _hinted_order(remarks: list[str]) -> DateOrder | None:
    """Returns the order of dates that a heading such as `date (dd/mm/yyyy)` gives."""
    hints: dict[DateOrder, str] = {"ymd": r"yy\Wmm\Wdd", "dmy": r"dd\Wmm", "mdy": r"mm\Wdd"}
    text = " ".join(remarks).lower()
    return next((order for order, hint in hints.items() if re.search(hint, text)), None)


def _count_days(clocks: list[timedelta]) -> list[timedelta]:
    """Counts the days since the first row. One begins when the clock goes back by hours."""
    days = [timedelta()]
    for before, clock in pairwise(clocks):
        days.append(days[-1] + _DAY * (before - clock > 2 * _HOUR))
    return days


def _settle_days(
    stamps: list[Stamp], lines: list[int], texts: list[str], given: DateOrder | None
) -> list[date]:
    """Returns each row's date, in the one order of day and month that fits the whole file."""
    orders: list[DateOrder] = [given] if given else ["dmy", "mdy", "ymd"]
    choices: list[dict[DateOrder, date]] = []
    for stamp, line, text in zip(stamps, lines, texts, strict=True):
        if not (stamp.days or choices):
            raise InputError(f"line {line}: {text!r} has no date, though later rows have one")
        choices.append(stamp.days or choices[-1])
        if not (fitting := [order for order in orders if order in choices[-1]]):
            why = "that was given" if given else "of the rows above"
            raise InputError(f"line {line}: {text!r} is no date in the order {why}, {orders[0]}")
        orders = fitting
    readings = {order: [days[order] for days in choices] for order in orders}
    # In a wrong order, the next day looks like the next month or year.
    spans = {order: (max(days) - min(days)).days for order, days in readings.items()}
    orders = [order for order in orders if spans[order] < min(spans.values()) + 20]
    if len(orders) > 1 and "/" in texts[0]:
        orders = [order for order in orders if order != "ymd"]
    if "dmy" in orders and re.search(r"\d\. ?\d+\. ?\d", texts[0]):
        orders = ["dmy"]  # Dates with points have the day first, wherever they are used.
    for at, days in enumerate(choices):
        if len(meanings := {days[order]: order for order in reversed(orders)}) > 1:
            either = " or ".join(f"{day.day} {day:%B %Y}" for day in reversed(meanings))
            fixes = " or ".join(reversed(meanings.values()))
            raise InputError(
                f"line {lines[at]}: {texts[at]!r} could be {either}; give --date-order {fixes}"
            )
    return readings[orders[0]]


def _placed(
    walls: list[datetime],
    stamps: list[Stamp],
    lines: list[int],
    texts: list[str],
    zone: tzinfo | None,
) -> list[datetime]:
    """Gives each time its offset from UTC. An hour that comes twice is told by the rows' order."""
    times: dict[int, datetime] = {}
    seen: set[datetime] = set()
    for at in range(len(walls))[:: 1 if walls[0] <= walls[-1] else -1]:
        wall, own, place = walls[at], stamps[at].zone, f"line {lines[at]}: {texts[at]!r}"
        if isinstance(own, tzinfo):
            placed = wall.replace(tzinfo=own)
            times[at] = fixed_offset(placed.astimezone(zone)) if zone else placed
            continue
        if zone is None:
            lack = (
                f"has the time zone {own}, which"
                if own
                else "has no offset, unlike other rows, and"
            )
            raise InputError(f"{place} {lack} could mean several times; {_ZONE_FIX}")
        placed = wall.replace(tzinfo=zone)
        if placed.astimezone(UTC).astimezone(zone).replace(tzinfo=None) != wall:
            raise InputError(
                f"{place} does not exist in {zone}, where the clocks go forward then; if the"
                f" file's clock never changes, give --time-zone {fixed_offset(placed).tzname()}"
            )
        latest = next(reversed(times.values()), None)
        again = wall in seen or (latest is not None and fixed_offset(placed) < latest)
        times[at] = fixed_offset(placed.replace(fold=int(again)))
        seen.add(wall)
    return [times[at] for at in range(len(walls))]
