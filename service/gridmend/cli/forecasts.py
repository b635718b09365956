"""The flags that say how to read a forecast or a profile."""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import fields
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

from gridmend.cli.networks import positive

if TYPE_CHECKING:
    from gridmend.formats.forecast import ForecastOptions


def add_forecast_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that `forecast_options` collects. The command adds the file's own flag."""
    group = parser.add_argument_group("reading the file of loads and sources over time")
    group.add_argument(
        "--time-zone",
        type=_zone,
        metavar="ZONE",
        help="of times with no offset, such as Europe/Berlin or UTC+01:00; default: UTC",
    )
    group.add_argument(
        "--date-order", choices=("dmy", "mdy", "ymd"), help="if the file does not settle it"
    )
    group.add_argument(
        "--decimal", choices=("point", "comma"), help="the mark, if the file does not settle it"
    )
    group.add_argument(
        "--period",
        dest="period_min",
        type=positive,
        metavar="MIN",
        help="5 to 60 minutes; default: the file's",
    )
    group.add_argument(
        "--start",
        type=_time,
        metavar="TIME",
        help="such as 2026-07-01T13:00; default: the file's first",
    )
    group.add_argument("--hours", type=positive, metavar="H", help="default: to the file's end")


def forecast_options(args: argparse.Namespace) -> "ForecastOptions":
    from gridmend.formats.forecast import ForecastOptions

    return ForecastOptions(**{f.name: getattr(args, f.name) for f in fields(ForecastOptions)})


def print_forecast_notes(path: Path, notes: Iterable[str]) -> None:
    """Prints what the reader filled in, left out or assumed, to standard error."""
    for note in notes:
        print(f"gridmend: {path}: note: {note}", file=sys.stderr)


def _zone(text: str) -> tzinfo:
    from gridmend.formats.forecast.options import find_zone

    if (zone := find_zone(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a zone like Europe/Berlin or UTC+01:00")
    return zone


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = None
    if time is None or not 1900 < time.year < 2200:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 2026-07-01T13:00")
    return time
