"""Fronts over any objectives, whichever method found them.

`values` has a row for each point and a column for each objective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridmend.network.jit import Floats, Indices

_SAME = 1e-6
"""Figures that differ by less than this share of their size are a solver's noise."""


class Objective(NamedTuple):
    key: str  # In JSON and CSV.
    label: str  # For people, with its unit.
    maximised: bool = False


def non_dominated(objectives: Sequence[Objective], values: ArrayLike) -> Indices:
    """The rows that no other beats, best first by the first objective, and one of any alike."""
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
    """The weighted mean of fuzzy memberships: 1 at an objective's best, and 0 at its worst."""
    return np.asarray(np.average(1 - _unit(_minimised(objectives, values)), 1, weights))


def compromise(
    objectives: Sequence[Objective], values: ArrayLike, weights: Sequence[float] | None = None
) -> int:
    return int(satisfaction(objectives, values, weights).argmax())


def spacing(values: ArrayLike) -> float:
    """Schott's: the deviation of distances to the nearest point, with each range scaled to 1."""
    points = _unit(np.array(values, np.float64))
    if len(points) < 2:
        return 0.0
    distance = abs(points[:, None] - points).sum(axis=2)
    np.fill_diagonal(distance, np.inf)
    return float(distance.min(axis=1).std(ddof=1))


def _minimised(objectives: Sequence[Objective], values: ArrayLike) -> Floats:
    signs = np.array([-1.0 if objective.maximised else 1.0 for objective in objectives])
    return np.asarray(np.reshape(values, (-1, len(signs))) * signs)


def _unit(costs: Floats) -> Floats:
    span = np.ptp(costs, axis=0)
    return np.asarray((costs - costs.min(axis=0)) / np.where(span > 0, span, 1))
