"""Reads the data that only an optimal power flow uses: generator limits, costs and angle limits.

An ordinary power flow needs none of this. A cost that gridmend cannot represent is therefore left
out with a note, and is not an error.
"""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import ValidationError

from gridmend.formats.fields import Fields, tidy
from gridmend.formats.matpower.case import Case, Table
from gridmend_contracts import Curve
from gridmend_contracts.files import explain

_PIECEWISE, _POLYNOMIAL = 1, 2
_RANGES = {"p_min_kw": "PMIN", "p_max_kw": "PMAX", "q_min_kvar": "QMIN", "q_max_kvar": "QMAX"}
_RAMP_MINUTES = {"RAMP_AGC": 1, "RAMP_10": 10, "RAMP_30": 30}


def generator_fields(case: Case, row: int, name: str, notes: list[str]) -> Fields:
    """Returns one generator's power limits, ramp rate and cost.

    Anything that is left out is described in `notes`.
    """
    cell = {column: _cell(case.gen, column, row) for column in case.gen.columns}
    fields: Fields = {
        field: _kilo(value)
        for field, column in _RANGES.items()
        if (value := cell[column]) is not None and not math.isinf(value)
    }
    for column, minutes in _RAMP_MINUTES.items():
        if 0 < (ramp_mw := cell[column] or 0) < math.inf:
            fields.setdefault("ramp_kw_per_min", _kilo(ramp_mw / minutes))
    if cell["PC1"] != cell["PC2"] and cell["PC2"] is not None:
        notes.append(f"generator {name}: its capability curve is left out")
    if cell["PMAX"] == 0 and (cell["PMIN"] or 0) < 0 and (cell["QMIN"] or cell["QMAX"]):
        notes.append(f"generator {name}: a dispatchable load, whose power factor is not held")
    if case.gencost is not None:
        try:
            fields["cost"] = _cost(case.gencost.values[row : row + 1].ravel().tolist())
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            notes.append(f"generator {name}: gencost row {row + 1} is left out: {cause}")
    return fields


def angle_fields(branch: Table) -> Iterator[dict[str, float]]:
    """Yields the limits on the angle difference across each branch.

    As in MATPOWER, 360 degrees means no limit, and so does 0 for both the lower and upper limit.
    """
    count = len(branch["F_BUS"])
    lowest, highest = (
        branch[column] if branch.has(column) else np.zeros(count) for column in ("ANGMIN", "ANGMAX")
    )
    for low, high in zip(lowest.tolist(), highest.tolist(), strict=True):
        limits = {"angle_min_deg": low, "angle_max_deg": high} if low or high else {}
        yield {field: degrees for field, degrees in limits.items() if abs(degrees) < 360}


def case_notes(case: Case) -> Iterator[str]:
    """Yields a note for each kind of data in the case that gridmend leaves out."""
    if case.gencost is not None and case.gencost.values[len(case.gen["PG"]) :, 4:].any():
        yield "gencost: costs of reactive power are left out"
    if case.has_dc_lines:
        yield "dcline: left out"


def _cost(row: list[float]) -> Curve:
    """Converts a row of `gencost` from MW to kW. Raises `ValueError` if it cannot be used."""
    if len(row) < 4:
        raise ValueError("it is missing or too short")
    model, _, _, count, *figures = row
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise ValueError(f"MODEL is {model:g}, but must be 1 or 2")
    needed = count * (2 if model == _PIECEWISE else 1)
    if not 0 <= needed <= len(figures) or count % 1:
        raise ValueError(f"NCOST is {count:g}, but {len(figures)} figures follow")
    figures = figures[: int(needed)]
    if model == _PIECEWISE:
        return Curve(points=tuple(zip(map(_kilo, figures[::2]), figures[1::2], strict=True)))
    constant, linear, square, *higher = *reversed(figures), 0.0, 0.0, 0.0
    if any(higher) or square < 0:
        raise ValueError("it is not a convex polynomial of degree 2 or less")
    return Curve(per_h=constant, per_kwh=_kilo(linear / 1e6), per_kw2h=_kilo(square / 1e9))


def _cell(table: Table, column: str, row: int) -> float | None:
    return float(table[column][row]) if table.has(column) else None


def _kilo(mega: float) -> float:
    return tidy(mega * 1e3)
