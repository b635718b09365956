"""Converts a load's measured power to the power that it would draw at rated voltage.

The power flow takes loads at rated voltage, and applies their voltage dependence itself. Given a
raw measurement, it would apply that dependence twice.
"""

import math
from typing import Any, cast

import numpy as np

from gridmend.network.conductors import NEUTRAL
from gridmend.network.model import Grid
from gridmend.powerflow.nodal.loads import admittance

_BETWEEN_LINES = (math.sqrt(3), 2.0)  # Line-to-line over phase voltage: three-phase, split-phase.
_LEAST_SHARE = 0.5  # A load that draws less than this share of its rated power has dropped out.


class RatedPower:
    """Converts the measurements of a grid's voltage-dependent loads to rated voltage."""

    def __init__(self, grid: Grid) -> None:
        legs = grid.circuit.legs
        legs = legs[(legs["response"] > 0) & (legs["demand"] < len(grid.network.loads))]
        responses = list(grid.circuit.responses.view(np.recarray))
        self._laws: dict[int, tuple[Any, float]] = {}
        for load, other, v_base, law in legs[["demand", "other", "v_base", "response"]].tolist():
            nearest = min(_BETWEEN_LINES, key=lambda size: abs(size - v_base))
            self._laws[load] = responses[law], (nearest if other < NEUTRAL else 1.0) / v_base

    def of(self, load: int, kva: complex, v_pu: float) -> complex:
        """Returns the kVA at rated voltage of a load that is measured to draw `kva` at `v_pu`."""
        if load not in self._laws:
            return kva
        law, scale = self._laws[load]
        across_pu = v_pu * scale
        # `py_func` is the uncompiled function, so that no measurement waits for the compiler.
        real, imag = (y * across_pu**2 for y in cast(Any, admittance).py_func(law, across_pu))
        if min(real, imag) < _LEAST_SHARE:
            return kva
        return complex(kva.real / real, kva.imag / imag)
