"""Converts a branch's sequence impedances to per-phase fields, for one phase or three."""

import cmath
import math

import numpy as np

from gridmend.formats.fields import Fields, tidy
from gridmend.formats.pandapower.pi_sections import BranchModel, PiSection

_TURNS = np.exp(-2j * np.pi / 3 * np.subtract.outer(range(3), range(3)))


def as_section(model: BranchModel, count: int) -> tuple[Fields, complex, complex]:
    """Returns a branch's R, X and B fields on `count` phases, and two leftover admittances.

    A gridmend branch has only line charging, split evenly between its ends. The rest of the shunt
    admittance at the from end and at the to end is returned in siemens.
    """
    positive, zero = model.positive, model.zero if count == 3 else model.positive
    assert positive.z_ohm is not None and zero.z_ohm is not None
    b_s, b0_s = ((section.from_s + section.to_s).imag for section in (positive, zero))
    fields: Fields = {
        "r_ohm": _matrix(positive.z_ohm.real, zero.z_ohm.real, count),
        "x_ohm": _matrix(positive.z_ohm.imag, zero.z_ohm.imag, count),
        "b_us": _matrix(b_s * 1e6, b0_s * 1e6, count) if b_s or b0_s else None,
        "tap": tidy(model.tap),
        "shift_deg": tidy(model.shift_deg),
    }
    return fields, positive.from_s - 0.5j * b_s, positive.to_s - 0.5j * b_s


def as_admittance(model: BranchModel, base_ratio: float) -> Fields:
    """Returns the admittance matrix of a three-phase transformer, as a branch's field.

    `base_ratio` is the from bus's base voltage divided by the to bus's.
    """
    ratio = cmath.rect(model.tap * base_ratio, math.radians(model.shift_deg))
    # A shift of 60, 180 or 300 degrees comes from a reversed winding, which also inverts the
    # zero-sequence voltage.
    reversed_winding = round(model.shift_deg / 60) % 2
    with np.errstate(all="ignore"):  # Overflow leaves an infinity, which the model refuses.
        y = (
            np.kron(_two_port(model.zero, abs(ratio) * (-1) ** reversed_winding), np.ones((3, 3)))
            + np.kron(_two_port(model.positive, ratio), _TURNS)
            + np.kron(_two_port(model.positive, ratio.conjugate()), _TURNS.conj())
        ) / 3
    return {"admittance": {"to_phases": (1, 2, 3), "g_s": y.real.tolist(), "b_s": y.imag.tolist()}}


def _matrix(positive: float, zero: float, count: int) -> list[list[float]]:
    mutual = (zero - positive) / 3
    return [[tidy(mutual + positive * (i == j)) for j in range(count)] for i in range(count)]


def _two_port(section: PiSection, ratio: complex) -> list[list[complex]]:
    y = 0j if section.z_ohm is None else 1 / section.z_ohm
    return [
        [(y + section.from_s) / abs(ratio) ** 2, -y / ratio.conjugate()],
        [-y / ratio, y + section.to_s],
    ]
