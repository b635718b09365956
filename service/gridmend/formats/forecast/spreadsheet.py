"""Reads a profile from a CSV file, as a person or a spreadsheet saved it."""

import numpy as np

from gridmend.formats.forecast.columns import KW_PER_UNIT, Elements
from gridmend.formats.forecast.gaps import Periods, filled, find_periods
from gridmend.formats.forecast.numbers import find_decimal, read_numbers
from gridmend.formats.forecast.options import ForecastOptions, check_size
from gridmend.formats.forecast.table import Table, read_table
from gridmend.formats.forecast.times import read_times
from gridmend.formats.forecast.wording import some
from gridmend.network.jit import Floats
from gridmend.network.profile import Profile
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming

_NOT_ACTIVE_POWER = ("var", "kvar", "mvar", "va", "kva", "mva")


def read_spreadsheet(text: str, network: Network, options: ForecastOptions) -> Profile:
    notes: list[str] = []
    elements = Elements.of(network)
    table = read_table(text, elements, notes)
    times = read_times(table, options, notes)
    periods = find_periods(times, [row.line for row in table.rows], options.period_min or 60, notes)
    with naming(f"line {table.header.line}"):
        columns = _power_columns(table, elements, times.columns, notes)
    check_size(periods.count, len(columns))
    decimal = find_decimal(table, [at for at, _ in columns.values()], options.decimal)
    series: dict[str, Floats] = {}
    for name, (at, unit) in columns.items():
        hours = periods.period_min / 60 if unit.endswith("h") else 1
        kw = np.full(periods.count, np.nan)
        kw[periods.of_row] = read_numbers(table, at, unit, decimal) * KW_PER_UNIT[unit] / hours
        if not np.isnan(kw).all():
            series[name] = kw
    if not series:
        raise InputError("no column of a load or a source has any value")
    notes += _gap_notes(series, periods, table)
    for name, kw in series.items():
        with naming(name):
            series[name] = filled(kw, periods)
    return Profile(periods.start, periods.period_min, series, tuple(notes), periods.clock_changes)


def _power_columns(
    table: Table, elements: Elements, time_columns: list[int], notes: list[str]
) -> dict[str, tuple[int, str]]:
    """Returns the column and the unit of each element."""
    columns: dict[str, tuple[int, str]] = {}
    others = []
    for at, heading in enumerate(table.header.cells):
        if at in time_columns:
            continue
        name, unit = elements.find(heading) or ("", "")
        unit = unit or table.units[at] or "kw"
        if not name or unit in _NOT_ACTIVE_POWER:
            if any(table.column(at)):
                others.append(repr(heading) if heading else f"column {at + 1}")
        elif unit not in KW_PER_UNIT:
            raise InputError(f"{name} is in {unit!r}; give it in W, kW, MW, Wh, kWh or MWh")
        elif name in columns:
            raise InputError(f"columns {columns[name][0] + 1} and {at + 1} are both for {name}")
        else:
            columns[name] = at, unit
    if others:
        notes.append(f"left out, as not the power of a load or a source: {some(others)}")
    return columns


def _gap_notes(series: dict[str, Floats], periods: Periods, table: Table) -> list[str]:
    notes = []
    absent = np.setdiff1d(np.arange(periods.count), periods.of_row)
    if len(absent):
        shown = some([periods.shown(period) for period in absent[:5].tolist()], len(absent))
        notes.append(f"filled in, as they have no row: {shown}")
    empty = [(name, np.flatnonzero(np.isnan(kw[periods.of_row]))) for name, kw in series.items()]
    cells = [f"{name} on line {table.rows[row].line}" for name, rows in empty for row in rows[:5]]
    if cells:
        notes.append(
            f"filled in, as they have no value: {some(cells, sum(len(r) for _, r in empty))}"
        )
    return notes
