"""Works out the admittance of branches that have regulators, at any tap.

Matrices are scaled to 1 kV on every bus. Their rows and columns are the from bus's conductors,
followed by the to bus's.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from gridmend_contracts import Branch, Network
from gridmend_contracts.controls import Regulator, Side

Matrix = NDArray[np.complex128]
Positions = Mapping[str, int]
"""The tap of each `regulator:ID`, and for each `capacitor:ID`, 1 if it is on and 0 if it is off."""


def turns(regulator: Regulator, tap: int) -> float:
    return regulator.ratio + tap * regulator.step_pu


def slots(branch: Branch, width: int) -> list[int]:
    """Returns the indices of a branch's conductors in a matrix with `width` of them at each end."""
    start, end = branch.conductors
    return [conductor - 1 for conductor in start] + [width + conductor - 1 for conductor in end]


def at_side(side: Side, width: int) -> slice:
    return slice(width) if side == "from" else slice(width, None)


class Admittances:
    """The admittance matrix of every branch, kept in `siemens`, at the taps that were last set."""

    def __init__(self, network: Network, siemens: Matrix) -> None:
        self.siemens, self._width = siemens, siemens.shape[1] // 2
        index = {branch.id: at for at, branch in enumerate(network.branches)}
        kv = {bus.id: bus.base_kv / math.sqrt(3) for bus in network.buses}
        self._regulators: dict[int, list[Regulator]] = {}
        self._units: dict[str, Matrix] = {}
        for regulator in network.regulators:
            at = index[regulator.branch]
            self._regulators.setdefault(at, []).append(regulator)
            if unit := regulator.unit:
                branch, own = network.branches[at], np.zeros_like(siemens[at])
                used = slots(branch, self._width)
                own[np.ix_(used, used)] = np.array(unit.g_s) + 1j * np.array(unit.b_s)
                scale = np.repeat([kv[branch.from_bus], kv[branch.to_bus]], self._width)
                self._units[regulator.id] = own * np.outer(scale, scale)
        self._in_file = {at: siemens[at].copy() for at in self._regulators}
        self._taps = {regulator.id: regulator.tap for regulator in network.regulators}

    def set_taps(self, positions: Positions) -> Iterator[int]:
        """Updates the matrices for new taps, and yields the index of each branch that changed."""
        for at, regulators in self._regulators.items():
            taps = {each.id: positions[f"regulator:{each.id}"] for each in regulators}
            if taps.items() <= self._taps.items():
                continue
            self._taps |= taps
            siemens = self._in_file[at].copy()
            for regulator in (each for each in regulators if each.unit):
                siemens += self._units[regulator.id] * (self._factors(regulator) - 1)
            for regulator in (each for each in regulators if not each.unit):
                siemens *= self._factors(regulator)
            self.siemens[at] = siemens
            yield at

    def of_unit(self, regulator: Regulator) -> Matrix:
        """Returns the admittance of one regulator in a bank, at its present tap."""
        return self._units[regulator.id] * self._factors(regulator)

    def _factors(self, regulator: Regulator) -> NDArray[np.float64]:
        """Returns the factors that take a matrix from the file's tap to the present tap."""
        scale = np.ones(2 * self._width)
        tapped = scale[at_side(regulator.tap_side or regulator.side, self._width)]
        moved = slice(None) if regulator.unit else [phase - 1 for phase in regulator.phases]
        tapped[moved] = turns(regulator, regulator.tap) / turns(regulator, self._taps[regulator.id])
        return np.outer(scale, scale)
