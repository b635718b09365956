"""A MILP whose variables and constraints are added as arrays, with the period on the first axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.planning.methods.robust_ccg import program
from gridmend.planning.methods.robust_ccg.program import Values

NONE = 0
"""The column that stands in for an absent variable. It is fixed at zero."""


class Matrices(NamedTuple):
    """A finished program: maximise `gain @ x`, with `least <= matrix @ x <= most`."""

    matrix: csc_array
    least: Floats
    most: Floats
    low: Floats
    high: Floats
    gain: Floats
    rank: Indices  # For a binary column: its place in the order of rounding. Otherwise -1.
    period: Indices  # Or -1 for a column that ties the periods together, such as stored energy.

    def part(self, x: Floats, kept: Indices) -> "Matrices":
        """Returns the program in the `kept` columns alone, with the others fixed as in `x`."""
        given = x.copy()
        given[kept] = 0
        matrix = self.matrix[:, kept]
        rows = np.unique(matrix.indices)
        taken = (self.matrix @ given)[rows]
        return Matrices(
            csc_array(matrix[rows]),
            self.least[rows] - taken,
            self.most[rows] - taken,
            self.low[kept],
            self.high[kept],
            self.gain[kept],
            self.rank[kept],
            self.period[kept],
        )

    def during(self, first: int, end: int) -> Indices:
        """Returns the columns of these periods, and those that tie the periods together."""
        return np.flatnonzero((self.period < 0) | ((self.period >= first) & (self.period < end)))


class Program(program.Program):
    """Adds variables and constraints wherever a mask is true. An absent row has the number -1."""

    def __init__(self) -> None:
        super().__init__()
        self.columns(1, 0, 0)
        self._gains: list[list[NDArray[Any]]] = []
        self._binaries: list[tuple[Indices, int]] = []
        self._periods: list[Indices] = [np.array([-1])]

    def reals(self, mask: Mask, low: Values, high: Values, period: Values | None = None) -> Indices:
        """Adds variables. `period` gives their periods, if those are not along the first axis."""
        self._periods.append(mask.nonzero()[0] if period is None else _under(mask, period))
        columns = np.full(mask.shape, NONE)
        columns[mask] = self.columns(mask.sum(), _under(mask, low), _under(mask, high))
        return columns

    def binaries(self, mask: Mask, rank: int, low: Values = 0) -> Indices:
        columns = self.reals(mask, low, 1)
        self._binaries.append((columns[mask], rank))
        return columns

    @contextmanager
    def relaxed(self) -> Iterator[None]:
        """Lets the binaries that are added meanwhile take any value from 0 to 1."""
        count = len(self._binaries)
        yield
        del self._binaries[count:]

    def where(
        self, mask: Mask, low: Values, high: Values, *terms: tuple[Values, Indices]
    ) -> Indices:
        """Adds the constraints `low <= sum of terms <= high`, and returns their rows."""
        rows = np.full(mask.shape, -1)
        rows[mask] = self.rows(mask.sum(), _under(mask, low), _under(mask, high))
        for values, columns in terms:
            self.put(rows, values, columns)
        return rows

    def put(self, rows: Indices, values: Values, columns: Indices) -> None:
        """Adds coefficients, wherever both the row and the column exist."""
        rows, values, columns = np.broadcast_arrays(rows, values, columns)
        used = (rows >= 0) & (columns != NONE) & (values != 0)
        self.add(rows[used], values[used], columns[used])

    def gain(self, columns: Indices, values: Values) -> None:
        """Adds to these columns' coefficients in the objective."""
        self._gains.append([part.ravel() for part in np.broadcast_arrays(columns, values)])

    def matrices(self) -> Matrices:
        rows, values, columns = map(np.concatenate, zip(*self._entries, strict=True))
        shape = self._height, self._width
        low, high, gain, _ = np.hstack(self._columns)
        for at, gains in self._gains:
            gain += np.bincount(at, gains, len(gain))
        gain[NONE] = 0
        rank, period = np.full(len(gain), -1), np.concatenate(self._periods)
        for own, own_rank in self._binaries:
            rank[own] = own_rank
        least, most = np.hstack(self._sides)
        matrix = csc_array((values * 1.0, (rows, columns)), shape=shape)
        return Matrices(matrix, least, most, low, high, gain, rank, period)


def _under(mask: Mask, values: Values) -> NDArray[Any]:
    return np.broadcast_to(values, mask.shape)[mask]
