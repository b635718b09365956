"""The voltages and flows of one solved state."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gridmend_sim.physics.sensing import Sensed


@dataclass(frozen=True)
class ByPhase:
    """The last axis is phases 1, 2 and 3. Those that an element lacks are zero."""

    v_pu: NDArray[np.float64]
    """To the bus's neutral or to ground. With neither, from each phase to the next."""
    unbalance: NDArray[np.float64]
    """One a bus: negative- over positive-sequence voltage, or zero without three phases."""
    into_kva: NDArray[np.complex128]
    i_a: NDArray[np.float64]
    drawn_kva: dict[str, NDArray[np.complex128]]
    """By each `load:ID` and `source:ID`, so negative where it supplies."""


@dataclass(frozen=True)
class Solution:
    """Arrays are in the network's order. Each branch has a row: its from end, then its to end."""

    v_pu: NDArray[np.float64]
    """Of the lowest phase."""
    into_kva: NDArray[np.complex128]
    """Power that enters the branch at that end, on all phases."""
    i_a: NDArray[np.float64]
    """Of the phase that carries most."""
    grid_kva: dict[str, complex]
    """From each source of voltage: the grids, and the references of islands."""
    sensed: dict[str, Sensed]
    """What the control of each live regulator and capacitor reads."""
    phases: ByPhase | None = None
    """None on a balanced network."""
    output_kva: dict[str, complex] = field(default_factory=dict)
    """From each generator that runs."""

    @property
    def loss_kw(self) -> float:
        return float(self.into_kva.real.sum())
