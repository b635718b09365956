"""Weighted least squares, as the shortest vector that solves a set of linear equations.

The vector has the prior's unknowns and then the error of each row, all in standard deviations. The
equations say that the unknowns and the errors together give the readings. Of all the vectors that
solve them, the shortest is the most likely. It is the projection of any one of them onto the
equations, so the work lies in finding an orthonormal basis for those.

A library's factorisation would be one long call. This one is done a block of rows at a time.
"""

from collections.abc import Iterator

import numpy as np

from gridmend.network.jit import Floats
from gridmend.powerflow.estimation.steps import Steps

BLOCK_ROWS = 32
_ENTRIES_A_STEP = 250_000


class Equations:
    """An orthonormal basis of the equations, which grows by blocks (Gram-Schmidt)."""

    def __init__(self) -> None:
        self._blocks: list[Floats] = []

    def add(self, block: Floats) -> Steps[Floats]:
        """Adds some equations, one in each row, and returns the rows that they add to the basis."""
        for earlier, is_pause in self._in_steps():
            block -= (block @ earlier.T) @ earlier
            if is_pause:
                yield
        self._blocks.append(np.linalg.inv(np.linalg.cholesky(block @ block.T)) @ block)
        return self._blocks[-1]

    def project(self, vectors: Floats) -> Steps[Floats]:
        """Returns the shortest vectors that have the same effect on the rows as these."""
        shortest = np.zeros_like(vectors)
        for block, is_pause in self._in_steps():
            shortest += (vectors @ block.T) @ block
            if is_pause:
                yield
        return shortest

    def _in_steps(self) -> Iterator[tuple[Floats, bool]]:
        for count, block in enumerate(self._blocks, 1):
            yield block, count % max(_ENTRIES_A_STEP // block.size, 1) == 0


class Fit:
    """The solution of the equations, once some directions of the vector have been loosened.

    Loosening a direction adds an unknown along it. Loosening a row's error leaves the row out.
    """

    def __init__(self, equations: Equations, size: int) -> None:
        self._equations = equations
        self._loose: list[tuple[Floats, Floats]] = []  # Pairs whose products sum to a matrix.
        self._shift = np.zeros(size)

    def loosen(self, direction: Floats, mean: float = 0.0) -> Steps[Floats]:
        """Adds an unknown of this mean, whose standard deviation moves the vector by `direction`.

        Returns the vector whose outer product the projection loses by that.
        """
        self._shift += mean * direction
        lost = yield from self._equations.project(direction)
        added = np.zeros_like(lost)
        for earlier, earlier_added in self._loose:
            overlap = earlier @ direction
            lost, added = lost - overlap * earlier, added - overlap * earlier_added
        scale = 1 / np.sqrt(1 + max(float(lost @ direction), 0))
        self._loose.append((lost * scale, (added + direction) * scale))
        return self._loose[-1][0]

    def solve(self, any_solution: Floats) -> Steps[tuple[Floats, Floats]]:
        """Returns the most likely vector, in two parts: its misfit, and what loosening allows."""
        offset = any_solution - self._shift
        misfit, allowed = (yield from self._equations.project(offset)), self._shift.copy()
        for lost, added in self._loose:
            amount = lost @ offset
            misfit -= amount * lost
            allowed += amount * added
        return misfit, allowed
