"""Computes how a tap changer alters its transformer's ratio, phase shift and impedance."""

import cmath
import math
from dataclasses import replace

import numpy as np

from gridmend.formats.pandapower.draft import Draft
from gridmend.formats.pandapower.tables import Net, Row

_IMPEDANCES = [f"{v}{side}_percent" for v in ("vk", "vkr") for side in ("", "_hv", "_mv", "_lv")]


def tapped(net: Net, row: Row) -> tuple[float, float, float]:
    """Returns the high-side kV, the low-side kV and the phase shift at the present taps."""
    kv = {"hv": row.positive("vn_hv_kv"), "lv": row.positive("vn_lv_kv")}
    shift_deg = row.number("shift_degree", 0)
    for tap in ("tap", "tap2"):
        if (side := row.text(f"{tap}_side")) not in kv or not row.has(f"{tap}_pos"):
            continue
        factor = turns(net, row, row.number(f"{tap}_pos"), tap)
        if row.flag("tap_at_star_point"):
            side, factor = "lv" if side == "hv" else "hv", 1 / factor
        kv[side] *= abs(factor)
        shift_deg += (1 if side == "hv" else -1) * math.degrees(cmath.phase(factor))
    return kv["hv"], kv["lv"], shift_deg


def turns(net: Net, row: Row, position: float, tap: str = "tap") -> complex:
    """Returns the tapped winding's voltage at a tap position, as a multiple of its rated one."""
    if tap == "tap" and row.flag("tap_dependency_table"):
        entry = table_entry(net, row, "trafo_characteristic_table", position)
        angle = math.radians(entry.number("angle_deg", 0))
        return cmath.rect(entry.positive("voltage_ratio"), angle)
    kind = row.text(f"{tap}_changer_type")
    if not kind and (net.major_version == 2 or row.has(f"{tap}_phase_shifter")):
        kind = "ideal" if row.flag(f"{tap}_phase_shifter") else "ratio"
    if kind not in ("ratio", "symmetrical", "ideal") or not row.has(f"{tap}_neutral"):
        return 1
    if row.flag("tap_at_star_point") and not row.has("tap_step_degree"):
        return 1  # pandapower ignores such a tap too. `wiring.py` adds a note.
    steps = position - row.number(f"{tap}_neutral")
    rise = steps * row.number(f"{tap}_step_percent", 0) / 100
    step = math.radians(row.number(f"{tap}_step_degree", 0))
    if abs(rise) >= 1:
        raise row.error(f"{tap}_pos", "moves the voltage by 100% or more")
    if kind == "ideal":
        return cmath.rect(1, steps * step or 2 * math.asin(rise / 2))
    return 1 + cmath.rect(rise, step)


def table_entry(net: Net, row: Row, table: str, step: float) -> Row:
    """Returns the row of a characteristic table for one step of a transformer or shunt."""
    number = row.number("id_characteristic_table")
    for entry in net.rows(table):
        if (entry.number("id_characteristic"), entry.number("step")) == (number, step):
            return entry
    raise row.error("id_characteristic_table", f"{table} has no step {step:g} for id {number:g}")


def with_impedance_at_tap(draft: Draft, row: Row) -> Row:
    """Returns the row with the impedances for its present tap, if they depend on the tap."""
    found: dict[str, float] = {}
    if row.flag("tap_dependency_table"):
        entry = table_entry(draft.net, row, "trafo_characteristic_table", row.number("tap_pos"))
        found = {column: entry.number(column) for column in _IMPEDANCES if entry.has(column)}
    elif row.flag("tap_dependent_impedance"):  # Before pandapower 3.
        curved = (column for column in _IMPEDANCES if row.has(f"{column}_characteristic"))
        found = {column: _on_curve(draft, row, f"{column}_characteristic") for column in curved}
    return replace(row, cells=row.cells | found)


def _on_curve(draft: Draft, row: Row, column: str) -> float:
    kind, curve = draft.net.follow(row, column, "characteristic").saved_object()
    positions, values = curve.numbers("x_vals"), curve.numbers("y_vals")
    if len(positions) != len(values):
        raise curve.error("y_vals", "expected one for each of x_vals")
    if kind != "Characteristic" and row.number("tap_pos") not in positions:
        draft.note(row, "its characteristic is taken as straight between its points")
    order = np.argsort(positions)
    return float(
        np.interp(row.number("tap_pos"), np.take(positions, order), np.take(values, order))
    )
