"""Reads the power of loads and sources over time, from a CSV file or from OpenDSS load shapes.

A CSV file passes through `table`, `columns`, `times`, `numbers` and `gaps`, in `spreadsheet`.
Whatever a reader fills in, leaves out or assumes is listed in the result's `notes`.
"""

import math
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from gridmend.formats.forecast.options import MAX_KW, WEEK_H, ForecastOptions, check_size
from gridmend.formats.forecast.spreadsheet import read_spreadsheet
from gridmend.formats.forecast.wording import cut_short, some
from gridmend.network.profile import Profile, fixed_offset
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, read_text
from gridmend_contracts.forecast import Forecast

__all__ = ["ForecastOptions", "read_forecast", "read_profile"]

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_SUSPECT_RATIO = 100


def read_forecast(path: Path, network: Network, options: ForecastOptions | None = None) -> Forecast:
    """Reads a forecast of at most a week. Every problem is raised as an `InputError`."""
    options = options or ForecastOptions()
    if (options.hours or 0) > WEEK_H:
        raise InputError(f"--hours: a forecast covers at most {WEEK_H} hours")
    return _read(path, network, options, ("daily", "yearly"), WEEK_H).as_forecast()


def read_profile(path: Path, network: Network, options: ForecastOptions | None = None) -> Profile:
    """Reads a profile of any length, such as a year, from the same kinds of file."""
    return _read(path, network, options or ForecastOptions(), ("yearly", "daily"), math.inf)


def _read(
    path: Path, network: Network, options: ForecastOptions, shapes: tuple[str, str], most_h: float
) -> Profile:
    if not 5 <= (60 if options.period_min is None else options.period_min) <= 60:
        raise InputError("--period: a period lasts from 5 to 60 minutes")
    if path.suffix.lower() in _WORKBOOKS:
        raise InputError(f"{path}: this is a workbook; save its sheet as CSV")
    if path.suffix.lower() == ".dss":
        # The engine takes most of a second to import.
        from gridmend.formats.forecast.load_shapes import read_load_shapes

        whole = read_load_shapes(path, network, options, shapes, most_h)
    else:
        text = read_text(path)
        with naming(str(path)):
            whole = read_spreadsheet(text, network, options)
    with naming(str(path)):
        return _window(_checked(whole, network), options, most_h)


def _checked(profile: Profile, network: Network) -> Profile:
    """Compares the profile with the network, to catch a wrong sign or unit, or a missing column."""
    series, notes = dict(profile.p_kw), [*profile.notes]
    for name in (name for name, kw in series.items() if abs(kw).max() > MAX_KW):
        raise InputError(f"{name}: its power is over the limit of {MAX_KW:,.0f} kW")
    sizes_kw = {f"load:{load.id}": load.total_kva.real for load in network.loads}
    for source in network.sources:
        name = f"source:{source.id}"
        sizes_kw[name] = source.rating_kw or source.rating_kva or 0
        if name in series and series[name].min() < 0:
            if series[name].sum() < 0:
                raise InputError(f"{name} is negative; give the power that it could generate")
            series[name] = np.maximum(series[name], 0)
            notes.append(f"{name}: its negative values are taken as zero")
    peaks = {name: kw.max() / sizes_kw[name] for name, kw in series.items() if sizes_kw[name] > 0}
    if odd := [
        n for n, peak in peaks.items() if peak > _SUSPECT_RATIO or 0 < peak * _SUSPECT_RATIO < 1
    ]:
        notes.append(f"check the unit, as the network's kW differ a hundredfold: {some(odd)}")
    varying = [f"load:{load.id}" for load in network.loads]
    varying += [f"source:{source.id}" for source in network.sources if source.technology == "pv"]
    if absent := [name for name in varying if name not in series]:
        notes.append(
            f"kept at the network's power, as the file has nothing for them: {some(absent)}"
        )
    return replace(profile, p_kw=series, notes=tuple(notes))


def _window(whole: Profile, options: ForecastOptions, most_h: float) -> Profile:
    """Returns the part of the profile that the options ask for, in periods of 5 to 60 minutes."""
    own_min, notes = whole.period_min, [*whole.notes]
    period_min = options.period_min or min(own_min * math.ceil(5 / own_min - 1e-9), 60)
    start, end = options.start or whole.start, whole.start + timedelta(hours=whole.hours)
    if start.tzinfo is None:
        zone = options.time_zone or whole.time_of(0).tzinfo
        for change in () if options.time_zone else whole.clock_changes:
            zone = change.tzinfo if change.replace(tzinfo=None) <= start else zone
        start = start.replace(tzinfo=zone)
    start = fixed_offset(start)
    if not whole.start <= start < end:
        raise InputError(
            f"--start is {start.isoformat(' ', 'minutes')}, and the file runs from"
            f" {whole.start.isoformat(' ', 'minutes')} to {end.isoformat(' ', 'minutes')}"
        )
    left_h = (end - start) / timedelta(hours=1)
    hours = options.hours or min(left_h, most_h)
    periods = max(math.floor(hours * 60 / period_min + 1e-6), 1)
    check_size(periods, len(whole.p_kw))
    if hours > left_h + 1e-6:
        rule = "its last day is repeated"
        if whole.hours < 24:
            rule += ", with the highest loads and no generation in the hours that it lacks"
        notes.append(f"the file ends after {left_h:g} hours, so {rule}")
    elif left_h > most_h and not options.hours:
        notes.append(cut_short(most_h, left_h))
    if period_min != own_min:
        notes.append(
            f"its periods of {own_min:g} minutes are turned into periods of {period_min:g}"
        )
    if (start, period_min, periods) != (whole.start, own_min, whole.periods):
        whole = whole.cut(start, period_min, periods)
    return replace(whole, notes=tuple(notes))
