"""Entries of the bus impedance matrix Z, the inverse of a symmetric admittance matrix Y.

Z is dense, but a fault study needs only its entries within a node and within an edge. Those lie in
the pattern of Y's factors, and Takahashi's recurrence finds them at the cost of one factorisation.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridmend.network.circuit import Circuit
from gridmend.network.jit import Complexes, Indices, kernel
from gridmend.network.model import Grid
from gridmend.powerflow.nodal.factors import Factors, eliminate, solve
from gridmend.powerflow.nodal.ordering import Ordering, order_conductors
from gridmend.powerflow.nodal.solver import Entries, blank_factors, edge_entries, places


class Pattern(NamedTuple):
    """The order of elimination for one network, and the places of its edges' admittances."""

    ordering: Ordering
    node: Indices  # For each conductor.
    edge: Indices  # For each entry of `Circuit.y_pu`.
    place: Indices


_PATTERNS: WeakKeyDictionary[Circuit, Pattern] = WeakKeyDictionary()


def pattern_for(grid: Grid) -> Pattern:
    """Returns a pattern that joins all the conductors of each node, and all those of each edge."""
    if grid.circuit not in _PATTERNS:
        edge, rows, columns = edge_entries(grid.circuit)
        conductor = grid.circuit.nodes["conductor"]
        within = np.array(np.broadcast_arrays(conductor[:, :, None], conductor[:, None, :]))
        pairs = np.hstack((within[:, (within >= 0).all(axis=0)], [rows, columns]))
        node = (conductor >= 0).nonzero()[0]
        none = np.zeros(len(node), bool)
        ordering = order_conductors(grid.graph, node, pairs[:, (pairs >= 0).all(0)], none, none)
        _PATTERNS[grid.circuit] = Pattern(ordering, node, edge, places(ordering, rows, columns))
    return _PATTERNS[grid.circuit]


class Matrix:
    """A factorised admittance matrix. Its methods take conductors, where -1 is the ground."""

    def __init__(self, pattern: Pattern, edge_y_pu: Complexes, *more: Entries) -> None:
        self._ordering = ordering = pattern.ordering
        self._factors = blank_factors(ordering)
        np.add.at(self._factors.values, pattern.place, edge_y_pu)
        for rows, columns, y_pu in more:
            np.add.at(self._factors.values, places(ordering, rows, columns), y_pu)
        eliminate(self._factors, 0, len(pattern.node))
        self._z_pu: Complexes | None = None

    def impedances(self, rows: Indices, columns: Indices) -> Complexes:
        """Returns Z for pairs of conductors. Each pair must be within one node or one edge."""
        if self._z_pu is None:
            self._z_pu = np.zeros_like(self._factors.values)
            _invert(self._factors, self._z_pu)
        return self._z_pu[places(self._ordering, rows, columns)]

    def voltages(self, conductors: Indices, currents: Complexes, at: Indices) -> Complexes:
        """Returns the voltages at the conductors `at`, for each row of injected `currents`."""
        column = self._ordering.column
        j, v = np.zeros((2, len(currents), len(column)), np.complex128)
        j[:, column[conductors]] = currents
        _solve_each(self._factors, j, v)
        return v[:, column[at]]


@kernel
def _solve_each(factors: Factors, j: Complexes, v: Complexes) -> None:
    for row in range(len(j)):
        solve(factors, 0, j[row], v[row])


@kernel
def _invert(factors: Factors, z: Complexes) -> None:
    """Fills `z`, which is laid out like `factors.values`, with the entries of the inverse."""
    first, rows, values = factors.first, factors.rows, factors.values
    count, entries = len(first) - 1, len(rows)
    lower, below, above = values[count:], z[count:], z[count + entries :]
    for k in range(count - 1, -1, -1):
        for a in range(first[k], first[k + 1]):
            below[a] -= z[rows[a]] * lower[a]
            at = first[rows[a]]
            for b in range(a + 1, first[k + 1]):
                while rows[at] != rows[b]:
                    at += 1
                below[a] -= below[at] * lower[b]
                below[b] -= below[at] * lower[a]
        z[k] = values[k]
        for a in range(first[k], first[k + 1]):
            z[k] -= lower[a] * below[a]
            above[a] = below[a]
