"""MATLAB's matrices and the operations on them that cases use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmend.formats.matpower.limits import MAX_CELLS, CaseError, check_size

FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


@dataclass(frozen=True)
class Matrix:
    """A matrix of numbers. Each cell remembers its line in the file, for error messages."""

    values: NDArray[np.float64]
    lines: NDArray[np.int32]

    @property
    def size(self) -> int:
        return self.values.size

    def __str__(self) -> str:
        return "{} by {}".format(*self.values.shape)


def from_values(values: ArrayLike, lines: ArrayLike) -> Matrix:
    """Builds a matrix from numbers and the line or lines of the file that they came from."""
    cells = np.array(values, np.float64, ndmin=2)
    return Matrix(cells, np.full(cells.shape, lines, np.int32))


def scalar(matrix: Matrix, line: int) -> float:
    if matrix.size != 1:
        raise CaseError(line, f"expected one number, found a {matrix} matrix")
    return matrix.values.item()


def transposed(matrix: Matrix) -> Matrix:
    return Matrix(matrix.values.T, matrix.lines.T)


def applied(function: np.ufunc, matrix: Matrix) -> Matrix:
    # A result that is not a number is refused later, if it lands in a column that is read.
    with np.errstate(all="ignore"):
        return Matrix(function(matrix.values), matrix.lines)


def combined(operator: str, left: Matrix, right: Matrix, line: int) -> Matrix:
    """Applies an arithmetic operator to two matrices, cell by cell.

    Where MATLAB would do linear algebra instead, as for `*` between two matrices, the operation is
    refused.
    """
    left_many, right_many = left.size != 1, right.size != 1
    algebra = {"*": left_many and right_many, "/": right_many, "^": left_many or right_many}
    if algebra.get(operator):
        raise CaseError(
            line, f"cannot follow {operator} as matrix algebra; did you mean .{operator}?"
        )
    if left_many and right_many and left.values.shape != right.values.shape:
        raise CaseError(
            line, f"{operator} has a {left} matrix on one side and {right} on the other"
        )
    with np.errstate(all="ignore"):
        values = _OPERATORS[operator[-1]](left.values, right.values)
    return Matrix(values, right.lines if right_many else left.lines)


def number_range(first: float, step: float, last: float, line: int) -> Matrix:
    """Returns MATLAB's range `first:step:last` as one row."""
    if not all(map(math.isfinite, (first, step, last))):
        raise CaseError(line, "a range needs finite numbers")
    steps = max((last - first) / step, -1) if step else -1
    if steps >= MAX_CELLS:
        raise CaseError(line, f"a range is limited to {MAX_CELLS:,} cells")
    # Adding 1e-10 keeps the last cell of 0:0.1:0.3, which rounding would lose.
    return from_values(first + step * np.arange(math.floor(steps + 1e-10) + 1), line)


def joined(parts: Sequence[Matrix], axis: int, line: int) -> Matrix:
    """Concatenates matrices, one below another (axis 0) or side by side (axis 1)."""
    parts = [part for part in parts if part.size]
    if not parts:
        return from_values(np.empty((0, 0)), line)
    if len(parts) == 1:
        return parts[0]
    across = parts[0].values.shape[1 - axis]
    for part in parts:
        if (found := part.values.shape[1 - axis]) != across:
            raise uneven_error(("columns", "rows")[axis], found, across, int(part.lines[0, 0]))
    along = sum(part.values.shape[axis] for part in parts)
    rows, columns = (across, along) if axis else (along, across)
    check_size(rows, columns, line)
    return Matrix(
        np.concatenate([part.values for part in parts], axis),
        np.concatenate([part.lines for part in parts], axis),
    )


def uneven_error(what: str, found: int, expected: int, line: int) -> CaseError:
    return CaseError(line, f"{found} {what} here, after {expected} {what} earlier in the matrix")


def selected(matrix: Matrix, rows: Matrix, columns: Matrix, line: int) -> Matrix:
    """Returns MATLAB's `matrix(rows, columns)`."""
    place = _place(matrix, rows, columns, line)
    return Matrix(matrix.values[place], matrix.lines[place])


def replaced(matrix: Matrix, rows: Matrix, columns: Matrix, new: Matrix, line: int) -> Matrix:
    """Returns a copy of the matrix after MATLAB's `matrix(rows, columns) = new`."""
    place = _place(matrix, rows, columns, line)
    shape = (rows.size, columns.size)
    if 1 in shape and new.values.shape == shape[::-1]:
        new = transposed(new)
    if new.size != 1 and new.values.shape != shape:
        raise CaseError(line, f"cannot put a {new} matrix into {shape[0]} by {shape[1]} cells")
    result = Matrix(matrix.values.copy(), matrix.lines.copy())
    result.values[place], result.lines[place] = new.values, new.lines
    return result


def _place(
    matrix: Matrix, rows: Matrix, columns: Matrix, line: int
) -> tuple[NDArray[np.intp], ...]:
    check_size(rows.size, columns.size, line)
    indices = []
    for axis, subscript in enumerate((rows, columns)):
        numbers = subscript.values.ravel(order="F")
        inside = (numbers >= 1) & (numbers <= matrix.values.shape[axis])
        wrong = numbers[~inside | (numbers != np.floor(numbers))]
        if wrong.size:
            what = ("row", "column")[axis]
            raise CaseError(line, f"there is no {what} {wrong[0]:g} in a {matrix} matrix")
        indices.append(numbers.astype(np.intp) - 1)
    return np.ix_(*indices)
