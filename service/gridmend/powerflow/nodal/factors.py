"""The LU factorisation of a sparse admittance matrix, and the solves that use its factors."""

from typing import NamedTuple

from gridmend.network.jit import Complexes, Records, inline_kernel, inner_kernel, kernel

HELD = 1e40
"""An admittance to ground so large that injecting `HELD * v` fixes a conductor's voltage at `v`."""


class Factors(NamedTuple):
    """A sparse admittance matrix, which `eliminate` turns into its LU factors in place.

    `gridmend.powerflow.nodal.ordering` explains `first_loaded` and `first_variable`.
    """

    first: Records  # Each column's first entry.
    columns: Records
    rows: Records
    # The diagonal, the entries below it, their mirror images above it, and one spare place.
    values: Complexes
    first_loaded: int
    first_variable: int


@inline_kernel
def square(value: complex) -> float:
    """Returns the squared magnitude of a complex number."""
    return value.real * value.real + value.imag * value.imag


@inline_kernel
def parts(factors: Factors) -> tuple[Complexes, Complexes, Complexes]:
    """Returns views of the diagonal, of the entries below it, and of those above it."""
    count, entries, values = len(factors.first) - 1, len(factors.rows), factors.values
    return values[:count], values[count : count + entries], values[count + entries :]


@kernel
def eliminate(factors: Factors, start: int, end: int) -> None:
    """Runs Gaussian elimination on the columns from `start` up to `end`.

    Afterwards each of these columns has its pivot inverted and its entries divided by the pivot.
    """
    first, rows = factors.first, factors.rows
    diagonal, lower, upper = parts(factors)
    for k in range(start, end):
        size = square(diagonal[k])
        # An inverse of zero takes a conductor out of the solution. That is right for one with
        # nothing connected (a zero pivot) and for a dead one (a huge pivot).
        inverse = diagonal[k].conjugate() * (1.0 / size) if 1e-60 < size < HELD**3 else 0j
        diagonal[k] = inverse
        for a in range(first[k], first[k + 1]):
            lower[a] *= inverse
        for a in range(first[k], first[k + 1]):
            down, across = lower[a], upper[a]
            upper[a] = across * inverse
            if not inverse:
                continue
            diagonal[rows[a]] -= down * across
            at = first[rows[a]]
            for b in range(a + 1, first[k + 1]):
                while rows[at] != rows[b]:
                    at += 1
                lower[at] -= lower[b] * across
                upper[at] -= down * upper[b]


@inner_kernel
def solve(factors: Factors, start: int, j: Complexes, v: Complexes) -> None:
    """Solves Y v = j for the voltages from column `start` on, and overwrites `j`.

    The currents in the columns before `start` must be zero.
    """
    diagonal, lower, _ = parts(factors)
    skipped = factors.first[start]
    columns, rows, lower = factors.columns[skipped:], factors.rows[skipped:], lower[skipped:]
    for at in range(len(rows)):
        j[rows[at]] -= lower[at] * j[columns[at]]
    pivots, currents, voltages = diagonal[start:], j[start:], v[start:]
    for k in range(len(pivots)):
        voltages[k] = currents[k] * pivots[k]
    substitute(factors, start, len(diagonal), v)


@inner_kernel
def substitute(factors: Factors, start: int, end: int, v: Complexes) -> None:
    """Runs back substitution on the columns from `start` up to `end`.

    The voltages of the later columns must already be in `v`.
    """
    first, last = factors.first[start], factors.first[end]
    columns, rows = factors.columns[first:last][::-1], factors.rows[first:last][::-1]
    upper = parts(factors)[2][first:last][::-1]
    for at in range(len(rows)):
        v[columns[at]] -= upper[at] * v[rows[at]]
