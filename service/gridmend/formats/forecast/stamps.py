"""Reads one cell that holds a date, a time of day or both, however it is spelt."""

import re
import unicodedata
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from gridmend.formats.forecast.options import DateOrder, find_zone

# The starts of the months' names in English, German, French, Spanish, Italian, Portuguese, Dutch.
_MONTHS = "jan|ene|gen feb|fev mar|mrz|mrt apr|avr|abr may|mai|mag|mei jun|juin|giu jul|juil|lug"
_MONTHS += " aug|aou|ago sep|set oct|okt|ott|out nov dec|dez|dic"
# Abbreviations that have one meaning. CST, IST and BST each have several.
_ZONE_HOURS = {"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_HOURS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,2})(?:(?::|h(?=\d))(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.? ?m\b)|h$)(?: ?(?P<half>[ap])\.? ?m\b\.?)?(?: ?uhr| ?h\b)?"
)
_DOTTED_CLOCK = re.compile(r"(^|\d[ ,t]+)(\d\d?)\.([0-5]\d)(?:\.([0-5]\d))?$")
_RANGE_END = re.compile(r"(?<=:\d\d) (?:-|\u2013|to) .*\d:\d\d.*")
_SERIAL_ZERO = datetime(1899, 12, 30, tzinfo=UTC)


class Stamp(NamedTuple):
    days: dict[DateOrder, date] | None  # The date in each order that fits. None if it has no date.
    clock: timedelta | None
    zone: tzinfo | str | None = None  # A string is an abbreviation that does not settle the offset.


def read_stamp(cell: str) -> Stamp:
    """Raises `ValueError` if the cell is neither a date nor a time."""
    text = " ".join(unicodedata.normalize("NFKC", cell[:100]).lower().lstrip("'").split())
    if re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", text) and (stamp := _from_number(text)):
        return stamp
    with suppress(ValueError):
        if re.match(r"\d{8}t", text):
            return _from_time(datetime.fromisoformat(text.upper()))
    text = _RANGE_END.sub("", text).partition("[")[0]
    if ":" not in text and not re.fullmatch(r"\d+\.\d+\.\d+", text):
        text = _DOTTED_CLOCK.sub(lambda m: f"{m[1]}{m[2]}:{m[3]}:{m[4] or '00'}", text)
    if not (found := _CLOCK.search(text)):
        return Stamp(_days(text), None)
    hour = int(found["h"])
    if hour > (12 if found["half"] else 24):
        raise ValueError
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = float((found["s"] or "0").replace(",", "."))
    clock = timedelta(hours=hour, minutes=int(found["m"] or 0), seconds=round(seconds))
    before, after = text[: found.start()].rstrip("t_ ,"), text[found.end() :].strip(" ,")
    zone: tzinfo | str | None = find_zone(after) if after[:1] in "+-zug" else None
    if not zone and re.fullmatch("[a-z]{2,5}", after):
        hours = _ZONE_HOURS.get(after)
        zone = after.upper() if hours is None else timezone(timedelta(hours=hours))
    if after and not zone and (after[0] in "+-" or len(re.findall(r"\d+", before)) > 2):
        raise ValueError
    day = before if zone else f"{before} {after}".strip()
    return Stamp(_days(day) if day else None, clock, zone)


def _from_time(time: datetime) -> Stamp:
    clock = timedelta(hours=time.hour, minutes=time.minute, seconds=time.second)
    return Stamp(_in_any_order(time.date()), clock, time.tzinfo)


def _from_number(text: str) -> Stamp | None:
    """Reads 202607011300, Unix seconds or milliseconds, or a spreadsheet's count of days."""
    number = float(text.replace(",", "."))
    if re.fullmatch(r"20\d{6}(\d\d){0,3}", text):
        time = _from_time(datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}"))
        return time if text[8:] else time._replace(clock=None)
    if 1e9 <= number < 4e9 or 1e12 <= number < 4e12:
        return _from_time(datetime.fromtimestamp(round(number / 1e3 ** (number > 4e9)), UTC))
    if 20_000 <= number < 80_000:
        # A saved serial number is often rounded, by up to half a minute.
        time = _from_time(_SERIAL_ZERO + timedelta(minutes=round(number * 1440)))
        return Stamp(time.days, time.clock)
    return None


def _in_any_order(day: date) -> dict[DateOrder, date]:
    return {"dmy": day, "mdy": day, "ymd": day}


@lru_cache(1024)
def _days(text: str) -> dict[DateOrder, date]:
    numbers = re.findall(r"\d+", text)
    words = re.findall(
        "[a-z]{3,}", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    )
    # The last name is taken, since `mar` is also a Tuesday in French and Spanish.
    named = [n for w in words for n, m in enumerate(_MONTHS.split(), 1) if re.match(m, w)]
    if named and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _in_any_order(_date(year, str(named[-1]), day))
    if len(numbers) != 3:
        raise ValueError
    one, two, three = numbers
    if len(one) == 4:
        return _in_any_order(_date(one, two, three))
    orders: dict[DateOrder, tuple[str, str, str]]
    orders = {"dmy": (three, two, one), "mdy": (three, one, two), "ymd": (one, two, three)}
    days = {}
    for order, parts in orders.items():
        with suppress(ValueError):
            days[order] = _date(*parts)
    if not days:
        raise ValueError
    return days


def _date(year: str, month: str, day: str) -> date:
    full_year = int(year) + 2000 * (len(year) == 2)
    if not 1900 < full_year < 2200 or max(len(month), len(day)) > 2:
        raise ValueError
    return date(full_year, int(month), int(day))
