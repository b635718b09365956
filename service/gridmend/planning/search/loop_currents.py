"""Proposes meshed states of low loss, from a linear model in which loads draw fixed currents.

In that model, opening a branch changes only the currents that circulate round the loops. So one
product of small matrices gives the change in loss for every branch at once. The model ignores
limits, and the AC power flow checks what it proposes.
"""

from collections.abc import Iterator

import numpy as np

from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, trace
from gridmend.planning.search.mesh import Mesh

_MOST_WORK = 2e7  # The model is skipped if one call of `price` needs more multiplications.
_FRUITLESS_PER_LOOP = 2


def propose(grid: Grid, mesh: Mesh, closed: Mask, operable: Mask) -> Iterator[Mask | None]:
    """Yields states of ever lower estimated loss, and None whenever the caller may check the clock.

    `mesh` must hold the solved power flow of the state `closed`.
    """
    tree = trace(grid.graph, closed, mesh.roots)
    if not 0 < len(tree.chords) ** 2 * len(closed) <= _MOST_WORK or not mesh.v.any():
        return
    basis = _loop_basis(grid, tree)
    edges = np.flatnonzero(basis.any(axis=1))
    branches, (near, far) = mesh.branches[edges], mesh.v[grid.ends[:, edges]]
    current = (near * branches["ratio"] - far) * branches["y"]
    model = _Loops(basis[edges], 1 / branches["y"], current, operable[edges])
    random, fruitless = np.random.default_rng(0), 0
    best: list[int] = []
    least, opened = np.inf, best.copy()
    while fruitless < _FRUITLESS_PER_LOOP * len(tree.chords):
        yield from model.descend(opened)
        loss, _ = model.price(opened)
        fruitless += 1
        if loss < least - 1e-6 * model.scale:
            best, least, fruitless = opened, loss, 0
            state = closed.copy()
            state[edges[best]] = False
            yield state
        # To escape a local minimum, close about two of the opened branches and open a random one.
        opened = [k for k in best if random.random() > 2 / len(best)]
        if len(free := np.isfinite(model.price(opened)[1]).nonzero()[0]):
            opened.append(int(random.choice(free)))


class _Loops:
    """The linear model of how opening branches changes the loop currents, and so the loss."""

    def __init__(self, basis: Floats, z: Complexes, current: Complexes, operable: Mask) -> None:
        self._basis, self._current, self._operable = basis + 0j, current, operable
        # The loop currents that a unit of voltage in each branch drives.
        self._driven = np.linalg.pinv(basis.T * z @ basis) @ basis.T
        self._own = abs((basis.T * self._driven).sum(axis=0))
        self._resistance = basis.T * z.real @ basis + 0j
        self._slope = basis.T @ (z.real * current)
        self.scale = float(z.real @ np.abs(current) ** 2)

    def price(self, opened: list[int]) -> tuple[float, Floats]:
        """Returns the change in loss with the branches `opened` open, and the cost of opening each
        other.

        The cost is the further change in loss. It is infinite for a branch that cannot be opened.
        """
        rows, columns = self._basis[opened], self._driven[:, opened]
        cancel = columns @ np.linalg.inv(rows @ columns)
        loops = -cancel @ self._current[opened]
        driven = self._driven - cancel @ (rows @ self._driven)
        own = (self._basis.T * driven).sum(axis=0)
        # A branch can open only while on a loop.
        can_open = self._operable & (abs(own) > 1e-7 * self._own)
        steps = driven * (-(self._current + self._basis @ loops) / np.where(can_open, own, 1))
        slope = self._slope + self._resistance @ loops
        added = 2 * slope.conj() @ steps + (steps.conj() * (self._resistance @ steps)).sum(axis=0)
        loss = ((slope + self._slope).conj() @ loops).real
        return float(loss), np.where(can_open, added.real, np.inf)

    def descend(self, opened: list[int]) -> Iterator[None]:
        """Improves the list `opened` in place by local search, and yields after each step.

        Each step closes one of the branches, and then opens whichever lower the loss most. The
        search ends when a whole pass gains nothing.
        """
        settled, least, noise = 0, np.inf, 1e-7 * self.scale
        while settled <= len(opened):
            del opened[:1]
            loss, added = self.price(opened)
            while added.min() < -noise:
                opened.append(int(added.argmin()))
                loss, added = self.price(opened)
            settled, least = (0, loss) if loss < least - noise else (settled + 1, least)
            yield None


def _loop_basis(grid: Grid, tree: Tree) -> Floats:
    """Returns the loop incidence matrix, with a row for each edge and a column for each chord.

    An entry is 1 or -1 where the chord's loop runs with or against the edge, and otherwise 0.
    """
    basis = np.zeros((grid.ends.shape[1], len(tree.chords)))
    for loop, chord in enumerate(tree.chords.tolist()):
        basis[chord, loop] = 1
        for node, down in zip(grid.ends[:, chord].tolist(), (1, -1), strict=True):
            while (edge := tree.via[node]) >= 0:
                basis[edge, loop] += down if grid.ends[1, edge] == node else -down
                node = tree.parent[node]
    return basis
