"""Refers a load's measured power to its rated voltage, which is how the power flow takes loads."""

import math
from typing import Any, cast

import numpy as np

from gridmend.network.conductors import NEUTRAL
from gridmend.network.model import Grid
from gridmend.powerflow.nodal.loads import admittance

_BETWEEN_LINES = (math.sqrt(3), 2.0)  # In pu of a phase: on three phases, and on a split phase.
_LEAST_SHARE = 0.5  # A load that draws less of its rated power has dropped out.


class RatedPower:
    def __init__(self, grid: Grid) -> None:
        legs = grid.circuit.legs
        legs = legs[(legs["response"] > 0) & (legs["demand"] < len(grid.network.loads))]
        responses = list(grid.circuit.responses.view(np.recarray))
        self._laws: dict[int, tuple[Any, float]] = {}
        for load, other, v_base, law in legs[["demand", "other", "v_base", "response"]].tolist():
            nearest = min(_BETWEEN_LINES, key=lambda size: abs(size - v_base))
            self._laws[load] = responses[law], (nearest if other < NEUTRAL else 1.0) / v_base

    def of(self, load: int, kva: complex, v_pu: float) -> complex:
        """Otherwise the power flow would apply the load's response to voltage a second time."""
        if load not in self._laws:
            return kva
        law, scale = self._laws[load]
        across_pu = v_pu * scale
        # Uncompiled, so that no measurement waits for the compiler.
        real, imag = (y * across_pu**2 for y in cast(Any, admittance).py_func(law, across_pu))
        if min(real, imag) < _LEAST_SHARE:
            return kva
        return complex(kva.real / real, kva.imag / imag)
