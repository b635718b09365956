"""How far each load and renewable source may be from its estimate."""

import math

import numpy as np

from gridmend.control.policy import Policy
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, ranges_of


def configured_ranges(grid: Grid, policy: Policy) -> Ranges | None:
    """Returns the ranges from the network and the settings, or None if there are to be none."""
    shares, budget = (policy.load_range, policy.generation_range), policy.uncertainty_budget
    given = ranges_of(grid, *shares)
    if not policy.learn_ranges:
        return given if given is None or budget is None else ranges_of(grid, *shares, budget)
    budget = grid.network.uncertainty_budget if budget is None else budget
    ranges = given or Ranges.certain(len(grid.nominal_kva))
    return ranges._replace(budget=math.inf if budget is None else budget)


class LiveRanges:
    """The configured ranges, widened to the measured extremes, or widened for lack of a reading."""

    def __init__(self, grid: Grid, policy: Policy, configured: Ranges) -> None:
        self._grid, self._configured = grid, configured
        steady = [s.technology in ("fuel", "storage") for s in grid.network.generators]
        varies = np.append(np.ones(len(grid.network.loads), bool), np.logical_not(steady))
        self._extra = policy.stale_range * varies
        self._seen = np.full((2, len(varies)), np.nan)

    def take(self, changes: dict[str, tuple[float, float] | None]) -> None:
        for element, seen in changes.items():
            self._seen[:, self._grid.demand_of[element]] = seen or np.nan

    def ranges(self) -> Ranges:
        given, (low, high) = self._configured, self._seen
        fresh = ~np.isnan(low)
        return given._replace(
            low=np.where(fresh, np.fmin(given.low, low), (given.low - self._extra).clip(0)),
            high=np.where(fresh, np.fmax(given.high, high), given.high + self._extra),
        )
