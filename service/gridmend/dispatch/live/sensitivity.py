"""Linearises an island's AC power flow in its followers' outputs, by finite differences.

Power is measured in shares of `size_pu`. A vector of outputs has every member's P, and then every
member's Q. The reference's columns are zero, because its output follows from the others'.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gridmend.dispatch.live.island import LiveIsland, Reading, pool_of
from gridmend.network.jit import Complexes, Floats
from gridmend.network.model import Grid
from gridmend.network.situation import Situation

_STEP = 5e-3


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of an island's power flow by each output, at the operating point `at`."""

    size_pu: float  # The island's firm power.
    at: Reading
    reference: Floats  # Of the reference's output: one row for its P, and one for its Q.
    loss: Floats
    excess: Floats  # Of the limits' excess: one row for each limit.
    curvature: Floats  # The second derivatives of loss, made positive semidefinite.

    def vector(self, output: Complexes) -> Floats:
        """Returns complex outputs in pu as a vector of outputs: every P, and then every Q."""
        return np.concatenate((output.real, output.imag)) / self.size_pu


def linearise(
    grid: Grid,
    situation: Situation,
    island: LiveIsland,
    at: Reading,
    curvature: Floats | None = None,
) -> Sensitivity:
    """Returns the island's sensitivities at the operating point `at`.

    The curvature of loss takes most of the power flows and hardly changes, so an earlier
    `curvature` may be passed in.
    """
    count, size_pu = len(island.members), float(pool_of(grid).firm_pu[island.members].sum())
    moves = _STEP * size_pu * np.concatenate((np.eye(count), 1j * np.eye(count)))
    free = [i for i in range(2 * count) if i % count]

    def change(move: Complexes) -> Floats:
        moved = island.read(grid, situation, at.output + move)
        more = moved.output[0] - at.output[0]
        powers = np.array([more.real, more.imag, moved.loss_pu - at.loss_pu]) / size_pu
        return np.concatenate((powers, moved.excess - at.excess))

    up, down = np.zeros((2, 3 + len(at.excess), 2 * count))
    for i in free:
        up[:, i], down[:, i] = change(moves[i]), change(-moves[i])
    if curvature is None:
        second = np.diag(up[2] + down[2])
        for i, j in combinations(free, 2):
            second[i, j] = second[j, i] = change(moves[i] + moves[j])[2] - up[2, i] - up[2, j]
        values, vectors = np.linalg.eigh(second / _STEP**2)
        curvature = vectors * values.clip(0) @ vectors.T
    slope = (up - down) / (2 * _STEP)
    return Sensitivity(size_pu, at, slope[:2], slope[2], slope[3:], curvature)
