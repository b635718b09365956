"""Computes the pi sections of lines, transformers, impedances and switches.

The equations are pandapower's, so that the two power flows agree.
"""

import cmath
import math
from dataclasses import dataclass

from gridmend.formats.pandapower.tables import Net, Row
from gridmend.formats.pandapower.taps import tapped

_SWITCH_R_OVER_X = 2  # pandapower's default.
_NEUTRALS = ("dyn", "ynyn")


@dataclass(frozen=True)
class PiSection:
    """A series impedance with a shunt admittance at each end, all referred to the to bus.

    `z_ohm` is None if no current passes from one end to the other.
    """

    z_ohm: complex | None
    from_s: complex = 0j
    to_s: complex = 0j


@dataclass(frozen=True)
class BranchModel:
    """One branch's positive- and zero-sequence pi sections, its ratio and its ratings."""

    positive: PiSection
    zero: PiSection
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_a: float | None = None
    rating_kva: float | None = None


def has_zero_sequence(row: Row) -> bool:
    if row.table == "trafo":
        return _vector_group(row) in _NEUTRALS and row.has("vk0_percent", "vkr0_percent")
    if row.table == "line":
        return row.has("r0_ohm_per_km", "x0_ohm_per_km")
    return row.table == "impedance" and row.has("rft0_pu", "xft0_pu")


def line(row: Row, from_kv: float, to_kv: float, f_hz: float) -> BranchModel:
    count, length_km = row.positive("parallel", 1), row.number("length_km")
    if length_km < 0:
        raise row.error("length_km", "cannot be negative")
    referred = (to_kv / from_kv) ** 2  # pandapower takes a line to be at its from bus's voltage.

    def section(n: str) -> PiSection:
        ohm = complex(row.number(f"r{n}_ohm_per_km"), row.number(f"x{n}_ohm_per_km"))
        b_us = 2e-3 * math.pi * f_hz * row.number(f"c{n}_nf_per_km", 0)
        half = complex(row.number(f"g{n}_us_per_km", 0), b_us) * 0.5e-6 * length_km * count
        return PiSection(ohm * length_km / count * referred, half / referred, half / referred)

    rating_a = row.limit("max_i_ka", 1e3 * count * _derating(row) * from_kv / to_kv)
    return BranchModel(
        section(""), section("0" if has_zero_sequence(row) else ""), rating_a=rating_a
    )


def impedance(row: Row, to_kv: float) -> BranchModel:
    base_ohm = to_kv**2 / row.positive("sn_mva")

    def section(n: str) -> PiSection:
        ends = (complex(row.number(f"g{e}{n}_pu", 0), row.number(f"b{e}{n}_pu", 0)) for e in "ft")
        z_pu = complex(row.number(f"rft{n}_pu"), row.number(f"xft{n}_pu"))
        return PiSection(z_pu * base_ohm, *(y_pu / base_ohm for y_pu in ends))

    return BranchModel(section(""), section("0" if has_zero_sequence(row) else ""))


def switch(row: Row) -> BranchModel:
    """Returns a switch's model. As in pandapower, only a bus-to-bus switch has an impedance."""
    size_ohm = row.number("z_ohm", 0) if row.text("et") == "b" else 0
    section = PiSection(cmath.rect(size_ohm, math.atan2(1, _SWITCH_R_OVER_X)))
    return BranchModel(section, section, rating_a=row.limit("in_ka", 1e3))


def transformer(net: Net, row: Row, from_kv: float, to_kv: float) -> BranchModel:
    hv_kv, lv_kv, shift_deg = tapped(net, row)
    count, size_mva = row.positive("parallel", 1), row.positive("sn_mva")
    base_ohm = lv_kv**2 / (size_mva * count)
    z_ohm = leakage_pu(row, "") * base_ohm
    g_pu, size_pu = row.number("pfe_kw", 0) / 1e3 / size_mva, row.number("i0_percent", 0) / 100
    core_s = complex(g_pu, -math.sqrt(max(size_pu**2 - g_pu**2, 0))) / base_ohm
    hv_ohm = complex(
        z_ohm.real * row.number("leakage_resistance_ratio_hv", 0.5),
        z_ohm.imag * row.number("leakage_reactance_ratio_hv", 0.5),
    )
    positive = _from_tee(hv_ohm, z_ohm - hv_ohm, core_s)
    return BranchModel(
        positive,
        _zero_sequence(row, base_ohm, to_kv / from_kv) if has_zero_sequence(row) else positive,
        tap=(hv_kv / lv_kv) / (from_kv / to_kv),
        shift_deg=shift_deg,
        rating_kva=row.limit("sn_mva", 1e3 * count * _derating(row)),
    )


def _derating(row: Row) -> float:
    return row.positive("df", 1) * (row.limit("max_loading_percent", 0.01) or 1)


def _vector_group(row: Row) -> str:
    return row.text("vector_group").rstrip("0123456789")


def leakage_pu(row: Row, n: str) -> complex:
    """Returns a transformer's leakage impedance, from its `vk` and `vkr` columns.

    `n` completes the columns' names: "" for positive sequence, "0" for zero sequence, or a side
    such as "_hv".
    """
    # pandapower reads a zero-sequence figure of 0 as the positive-sequence one.
    size, r = (row.number(f"{v}{n}_percent") or row.number(f"{v}_percent") for v in ("vk", "vkr"))
    if not size or abs(r) > abs(size):
        raise row.error(f"vk{n}_percent", f"cannot be 0 or less than vkr{n}_percent")
    return complex(r, math.copysign(math.sqrt(size**2 - r**2), size)) / 100


def _from_tee(from_ohm: complex, to_ohm: complex, middle_s: complex) -> PiSection:
    """Converts a T equivalent circuit to a pi section."""
    z_ohm = from_ohm + to_ohm + from_ohm * to_ohm * middle_s
    return PiSection(z_ohm, to_ohm * middle_s / z_ohm, from_ohm * middle_s / z_ohm)


def _zero_sequence(row: Row, base_ohm: float, ratio: float) -> PiSection:
    delta = _vector_group(row) == "dyn"
    leakage_ohm = leakage_pu(row, "0") * base_ohm
    neutral_ohm = complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
    z_ohm = leakage_ohm + 3 * neutral_ohm * (1 if delta else ratio**2)
    core_s = 0j
    if share := row.limit("mag0_percent", 0.01):
        core_s = 1 / cmath.rect(abs(leakage_ohm) * share, math.atan2(1, row.number("mag0_rx", 0)))
    hv_ohm = z_ohm * row.number("si0_hv_partial", 0.5)
    section = _from_tee(hv_ohm, z_ohm - hv_ohm, core_s)
    assert section.z_ohm is not None
    # A delta winding shorts the zero sequence, and passes none of it on.
    return PiSection(None, 0j, section.to_s + 1 / section.z_ohm) if delta else section
