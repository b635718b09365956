"""Tools for Pareto fronts: filtering the points, choosing a compromise, and measuring the spread.

They work for any objectives and any method. `values` has a row for each point and a column for each
objective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridmend.network.jit import Floats, Indices

_SAME = 1e-6
"""Values that differ by less than this share of their size count as equal (solver noise).
"""


class Objective(NamedTuple):
    """One objective of a Pareto front: its names, and whether more is better."""

    key: str  # Its name in JSON and CSV.
    label: str  # Its name for people, with its unit.
    maximised: bool = False


def non_dominated(objectives: Sequence[Objective], values: ArrayLike) -> Indices:
    """Returns the indices of the points that no other point dominates.

    They are sorted by the first objective, best first. Of several equal points, one is kept.
    """
    costs = _minimised(objectives, values)
    covers = np.asarray((costs[:, None] <= costs + _SAME * abs(costs)).all(axis=2))
    beaten = np.asarray((covers & ~covers.T).any(axis=0))
    kept: list[int] = []
    for row in np.lexsort(costs.T[::-1]).tolist():
        if not beaten[row] and not covers[kept, row].any():
            kept.append(row)
    return np.array(kept, np.int64)


def satisfaction(
    objectives: Sequence[Objective], values: ArrayLike, weights: Sequence[float] | None = None
) -> Floats:
    """Scores each point by the weighted mean of its fuzzy memberships.

    A membership is 1 at an objective's best value on the front, 0 at its worst, and linear between.
    """
    return np.asarray(np.average(1 - _unit(_minimised(objectives, values)), 1, weights))


def compromise(
    objectives: Sequence[Objective], values: ArrayLike, weights: Sequence[float] | None = None
) -> int:
    """Returns the index of the best compromise: the point with the highest `satisfaction`."""
    return int(satisfaction(objectives, values, weights).argmax())


def spacing(values: ArrayLike) -> float:
    """Returns Schott's spacing metric, which is zero for evenly spread points.

    The metric is the standard deviation of each point's distance to its nearest neighbour, with
    each objective scaled to a range of 1.
    """
    points = _unit(np.array(values, np.float64))
    if len(points) < 2:
        return 0.0
    distance = abs(points[:, None] - points).sum(axis=2)
    np.fill_diagonal(distance, np.inf)
    return float(distance.min(axis=1).std(ddof=1))


def _minimised(objectives: Sequence[Objective], values: ArrayLike) -> Floats:
    """Returns the values with maximised objectives negated, so that less is always better."""
    signs = np.array([-1.0 if objective.maximised else 1.0 for objective in objectives])
    return np.asarray(np.reshape(values, (-1, len(signs))) * signs)


def _unit(costs: Floats) -> Floats:
    """Scales each column to run from 0 to 1."""
    span = np.ptp(costs, axis=0)
    return np.asarray((costs - costs.min(axis=0)) / np.where(span > 0, span, 1))
