"""The voltages and flows of one solved state."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gridmend_sim.physics.sensing import Sensed


@dataclass(frozen=True)
class ByPhase:
    """The per-phase results of an unbalanced power flow.

    In per-phase arrays the last axis is phases 1, 2 and 3, with zero for a phase that the element
    lacks.
    """

    v_pu: NDArray[np.float64]
    """Each bus's voltages to its neutral or to ground, or line to line if it has neither."""
    unbalance: NDArray[np.float64]
    """Each bus's negative- over positive-sequence voltage, or zero without three phases."""
    into_kva: NDArray[np.complex128]
    i_a: NDArray[np.float64]
    drawn_kva: dict[str, NDArray[np.complex128]]
    """The power drawn by each `load:ID` and `source:ID`. Generation is negative."""


@dataclass(frozen=True)
class Solution:
    """The result of one power flow.

    Arrays follow the network's order of buses and branches. A branch's row has its from end, and
    then its to end.
    """

    v_pu: NDArray[np.float64]
    """Each bus's voltage, on its lowest phase."""
    into_kva: NDArray[np.complex128]
    """The power that enters each branch at each end, summed over the phases."""
    i_a: NDArray[np.float64]
    """The current at each end of each branch, on the most loaded phase."""
    grid_kva: dict[str, complex]
    """The power delivered by each grid source, and by each island's reference."""
    sensed: dict[str, Sensed]
    """What the control of each live regulator and capacitor reads."""
    phasors_pu: NDArray[np.complex128]
    """Each bus's voltages to ground on phases 1 to 3, or its one voltage on a balanced network."""
    phases: ByPhase | None = None
    """The results for each phase, or None on a balanced network."""
    output_kva: dict[str, complex] = field(default_factory=dict)
    """The power delivered by each running generator."""

    @property
    def loss_kw(self) -> float:
        return float(self.into_kva.real.sum())
