"""Parses MATLAB expressions, and computes their values in the same pass."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridmend.formats.matpower import matrix
from gridmend.formats.matpower.limits import MAX_NESTING, MAX_TOTAL_CELLS, CaseError, check_size
from gridmend.formats.matpower.matrix import Matrix
from gridmend.formats.matpower.scanner import Scanner, Token

Value = Matrix | None
"""The value of an expression.

None stands for text or a cell array: a case may contain those, but gridmend reads nothing from
them.
"""

_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0} | {
    name: float(name) for name in ("Inf", "inf", "NaN", "nan")
}
_POWERS = ("^", ".^")
_TRANSPOSES = ("'", ".'")


class Evaluator:
    """A recursive-descent evaluator, with one method for each level of operator precedence."""

    def __init__(self, scanner: Scanner) -> None:
        self.variables: dict[str, Value] = {}
        """The variables by their full names. A field of a struct is stored as `mpc.bus`."""
        self._scanner = scanner
        self._brackets: list[str] = []
        self._extents: list[int] = []
        self._total_cells = 0

    def expression(self) -> Value:
        line = self._scanner.token.line
        parts = [self._sum()]
        while len(parts) < 3 and self._scanner.accept(":"):
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        first, *step, last = (matrix.scalar(numeric(part, line), line) for part in parts)
        return self._count_work(
            matrix.number_range(first, step[0] if step else 1, last, line), line
        )

    def variable(self, name: Token) -> Value:
        if name.text not in self.variables:
            raise CaseError(name.line, f"cannot follow {name}: not a known variable or function")
        value = self.variables[name.text]
        return value and self._count_work(value, name.line)

    def subscripts(self, target: Matrix) -> tuple[Matrix, Matrix]:
        """Reads `(ROWS, COLUMNS)`, and returns the row and column numbers that it selects."""
        with self._inside("(", ")"):
            rows = self._subscript(target.values.shape[0])
            if not self._scanner.accept(","):
                raise self._scanner.unexpected("both a row and a column subscript")
            return rows, self._subscript(target.values.shape[1])

    def _count_work(self, result: Matrix, line: int) -> Matrix:
        """Adds the result's cells to a running total, and refuses the file past a limit.

        Without the limit, a short file could fill the memory or take minutes to read.
        """
        self._total_cells += result.size
        if self._total_cells > MAX_TOTAL_CELLS:
            raise CaseError(line, f"the file works on more than {MAX_TOTAL_CELLS:,} cells in all")
        return result

    def _subscript(self, extent: int) -> Matrix:
        line = self._scanner.token.line
        if self._scanner.accept(":"):
            return matrix.number_range(1, 1, extent, line)
        self._extents.append(extent)
        subscript = numeric(self.expression(), line)
        self._extents.pop()
        return subscript

    def _sum(self) -> Value:
        value = self._product()
        while self._scanner.token.text in ("+", "-"):
            # Between brackets `1 -2` is two cells, while `1 - 2` and `1-2` are one.
            if self._may_start_cell() and not self._scanner.space_follows():
                break
            value = self._combined(value, self._scanner.take(), self._product())
        return value

    def _product(self) -> Value:
        value = self._signed()
        while self._scanner.token.text in ("*", "/", ".*", "./"):
            value = self._combined(value, self._scanner.take(), self._signed())
        return value

    def _signed(self, *, exponent: bool = False) -> Value:
        """Reads a value with any leading plus or minus signs.

        A sign applies after a power, so -2^2 is -4. A sign inside an exponent, as in 2^-2, applies
        first.
        """
        line = self._scanner.token.line
        negative = False
        while self._scanner.token.text in ("+", "-"):
            negative ^= self._scanner.take().text == "-"
        value = self._operand() if exponent else self._power()
        return matrix.applied(np.negative, numeric(value, line)) if negative else value

    def _power(self) -> Value:
        value = self._operand()
        while self._scanner.token.text in _POWERS + _TRANSPOSES:
            operator = self._scanner.take()
            if operator.text in _POWERS:
                value = self._combined(value, operator, self._signed(exponent=True))
            elif value is not None:
                value = matrix.transposed(value)
        return value

    def _operand(self) -> Value:
        token = self._scanner.token
        if token.kind == "number":
            self._scanner.take()
            return matrix.from_values(float(token.text.lower().replace("d", "e")), token.line)
        if token.kind == "name":
            return self._named(self._scanner.take())
        if token.kind == "text":
            self._scanner.take()
            return None
        if token.text == "(":
            with self._inside("(", ")"):
                return self.expression()
        if token.text in ("[", "{"):
            return self._bracketed(token)
        raise self._scanner.unexpected("a value")

    def _named(self, name: Token) -> Value:
        called = self._scanner.token.text == "(" and not self._may_start_cell()
        if name.text not in self.variables:
            if name.text == "end" and self._extents:
                return matrix.from_values(self._extents[-1], name.line)
            if name.text in _CONSTANTS:
                return matrix.from_values(_CONSTANTS[name.text], name.line)
            if name.text in matrix.FUNCTIONS:
                with self._inside("(", ")"):
                    argument = numeric(self.expression(), name.line)
                return self._count_work(
                    matrix.applied(matrix.FUNCTIONS[name.text], argument), name.line
                )
        value = self.variable(name)
        if not called:
            return value
        target = numeric(value, name.line)
        return self._count_work(
            matrix.selected(target, *self.subscripts(target), name.line), name.line
        )

    def _bracketed(self, opening: Token) -> Value:
        scanner = self._scanner
        closing = "]" if opening.text == "[" else "}"
        blocks: list[Value] = []
        with self._inside(opening.text, closing):
            while scanner.token.text != closing:
                if scanner.token.kind == "eof":
                    raise CaseError(opening.line, f"this {opening} is never closed")
                if scanner.token.kind == "newline" or scanner.token.text == ";":
                    scanner.take()
                else:
                    plain = self._plain_rows() if closing == "]" else None
                    blocks.append(plain or self._row(closing))
        return None if closing == "}" else _joined(blocks, 0, opening.line)

    def _plain_rows(self) -> Matrix | None:
        """Reads a run of matrix rows that hold only plain numbers. Returns None if none do."""
        rows: list[list[float]] = []
        lines: list[int] = []
        for cells, line in self._scanner.plain_rows():
            if rows and len(cells) != len(rows[0]):
                raise matrix.uneven_error("columns", len(cells), len(rows[0]), line)
            rows.append(cells)
            lines.append(line)
            check_size(len(rows), len(cells), line)
        if not rows:
            return None
        return self._count_work(matrix.from_values(rows, np.array(lines)[:, None]), lines[-1])

    def _row(self, closing: str) -> Value:
        scanner = self._scanner
        line = scanner.token.line
        cells = [self.expression()]
        while True:
            separated = scanner.accept(",") or scanner.token.spaced
            if scanner.token.kind in ("newline", "eof") or scanner.token.text in (";", closing):
                return None if closing == "}" else _joined(cells, 1, line)
            if not separated:
                raise scanner.unexpected("a space or a comma between cells")
            cells.append(self.expression())

    def _combined(self, left: Value, operator: Token, right: Value) -> Matrix:
        line = operator.line
        result = matrix.combined(operator.text, numeric(left, line), numeric(right, line), line)
        return self._count_work(result, line)

    def _may_start_cell(self) -> bool:
        """Returns whether the next token follows a space in a matrix, and so may start a cell."""
        return self._scanner.token.spaced and self._brackets[-1:] in (["["], ["{"])

    @contextmanager
    def _inside(self, opening: str, closing: str) -> Iterator[None]:
        if len(self._brackets) == MAX_NESTING:
            raise CaseError(self._scanner.token.line, f"brackets nest more than {MAX_NESTING} deep")
        self._scanner.expect(opening)
        self._brackets.append(opening)
        yield
        self._brackets.pop()
        self._scanner.expect(closing)


def numeric(value: Value, line: int) -> Matrix:
    """Returns the value as a matrix, and refuses text or a cell array."""
    if value is None:
        raise CaseError(line, "expected numbers, found text or a cell array")
    return value


def _joined(parts: list[Value], axis: int, line: int) -> Value:
    if parts and not any(parts):
        return None
    return matrix.joined([numeric(part, line) for part in parts], axis, line)
