"""Builds the model's equations as sparse matrices over one real vector of variables, x.

cvxpy compiles a few large matrices far faster than thousands of small complex expressions.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridmend.network.jit import Complexes, Floats


class Linear(NamedTuple):
    """A complex vector or matrix whose entries are linear in x.

    Its value is `terms @ x[first : first + n]`, where n is the length of the last axis of `terms`.
    """

    first: int
    terms: Complexes

    def between(self, left: Complexes, right: Complexes) -> "Linear":
        """Returns the matrix product `left @ self @ right^H`."""
        inner = np.einsum("ij,jkx->ikx", left, self.terms)
        return Linear(self.first, np.einsum("ikx,lk->ilx", inner, right.conj()))

    def diagonal(self) -> "Linear":
        return Linear(self.first, np.einsum("iix->ix", self.terms))

    def total(self) -> "Linear":
        return Linear(self.first, self.terms.sum(axis=0, keepdims=True))

    def times(self, factor: complex | Complexes) -> "Linear":
        return Linear(self.first, self.terms * np.asarray(factor)[..., None])

    def pick(self, index: Any) -> "Linear":
        return Linear(self.first, self.terms[index])

    def reals(self) -> "Linear":
        """Returns a Hermitian matrix as real numbers: imaginary parts go below the diagonal."""
        upper = np.triu(np.ones(self.terms.shape[:2], bool))[..., None]
        return Linear(self.first, np.where(upper, self.terms.real, self.terms.imag) + 0j)

    def at(self, x: Floats) -> Complexes:
        """Returns the value for a solved vector `x`."""
        return self.terms @ x[self.first : self.first + self.terms.shape[-1]]


ONE = Linear(0, np.ones((1, 1), complex))
"""The constant 1. The first entry of x is held at 1, so that a constant is a linear term too."""


@cache
def hermitian(size: int) -> Complexes:
    """Returns the terms that build a Hermitian matrix from `size ** 2` real variables."""
    terms = np.zeros((size, size, size, size), complex)
    for i, j in np.ndindex(size, size):
        terms[i, j, i, j], terms[j, i, i, j] = (1, 1) if i <= j else (1j, -1j)
    return terms.reshape(size, size, -1)


class Rows:
    """A sparse complex matrix that is built up a few rows at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._entries = [(np.zeros(0, complex), np.zeros(0, int), np.zeros(0, int))]

    def append(self, *parts: Linear) -> int:
        """Adds new rows that hold the sum of the parts, and returns the number of the first."""
        row = self.count
        self.count += int(np.prod(parts[0].terms.shape[:-1]))
        for part in parts:
            self.add(row, part)
        return row

    def add(self, row: int, part: Linear) -> None:
        """Adds `part` to the existing rows that start at `row`."""
        terms = part.terms.reshape(-1, part.terms.shape[-1])
        rows, columns = (abs(terms) > 1e-13).nonzero()
        self._entries.append((terms[rows, columns], rows + row, columns + part.first))

    def matrix(self, width: int) -> Any:
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.count, width))
