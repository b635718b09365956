"""What a user may say about a forecast file, where the file itself does not settle it."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from gridmend_contracts import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]

MAX_ROWS = 600_000
"""The most rows of a profile, which is more than a year of minutes."""
MAX_VALUES = 25_000_000
"""The most values of a profile, which is more than a year of hours for 2,800 loads."""

MAX_KW = 1e9
WEEK_H = 7 * 24

UNDATED = datetime(2001, 1, 1, tzinfo=UTC)
"""The start of a profile that has no dates. It is a Monday, in a year of 365 days."""

_OFFSET = re.compile(r"(?i)(?:UTC|GMT)?\s*([+-])([01]?\d)(?::?([0-5]\d))?")


@dataclass(frozen=True)
class ForecastOptions:
    time_zone: tzinfo | None = None  # Of the times that have no offset. By default, UTC.
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    period_min: float | None = None  # By default, the file's own, held within 5 to 60 minutes.
    start: datetime | None = None  # By default, the file's first time.
    hours: float | None = None  # By default, up to the file's end.


def first_day(start: datetime | None, hours: float) -> date:
    """Returns the day on which an undated profile begins. One of over a week begins in January."""
    day = (start or UNDATED).date()
    return day.replace(month=1, day=1) if hours > WEEK_H else day


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise InputError(
            f"{rows:,} rows of {columns:,} values are over the limit of {MAX_ROWS:,} rows and"
            f" {MAX_VALUES:,} values"
        )


def find_zone(name: str) -> tzinfo | None:
    """Returns the time zone for a name such as `Europe/Berlin`, `UTC` or `UTC+01:00`."""
    name = name.strip()
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if found := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    # An abbreviation is not looked up: people write CET or EST with or without summer time.
    if "/" in name:
        with suppress(StopIteration):
            return ZoneInfo(next(z for z in available_timezones() if z.lower() == name.lower()))
    return None
