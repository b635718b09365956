"""How far each load and renewable source may be from its estimate."""

import math

import numpy as np

from gridmend.control.events import Spread
from gridmend.control.policy import Policy
from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, ranges_of

_DEADBAND = 0.02
_WIDEST = 10.0  # Times the estimate.


def configured_ranges(grid: Grid, policy: Policy) -> Ranges | None:
    """None if nothing is uncertain, and nothing is to be learned."""
    shares, budget = (policy.load_range, policy.generation_range), policy.uncertainty_budget
    given = ranges_of(grid, *shares)
    if not policy.learn_ranges:
        return given if given is None or budget is None else ranges_of(grid, *shares, budget)
    budget = grid.network.uncertainty_budget if budget is None else budget
    ranges = given or Ranges.certain(len(grid.nominal_kva))
    return ranges._replace(budget=math.inf if budget is None else budget)


class LiveRanges:
    """The configured ranges, widened by what has been measured, or for want of measurements."""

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


class Envelope:
    """The lowest and highest power of each demand of late. They fade towards the present."""

    def __init__(self, grid: Grid, policy: Policy) -> None:
        self._grid, self._policy = grid, policy
        self._kw, self._told = np.full((2, 2, len(grid.nominal_kva)), np.nan)
        self._at = 0.0

    def update(self, now: float, kva: Complexes, fresh: Mask, live: Mask) -> Spread | None:
        """What has changed, as multiples of `kva`. A dark demand keeps what it had."""
        kw, kept = abs(kva.real), math.exp(min(self._at - now, 0) / self._policy.average_time)
        faded, self._at = kw + (self._kw - kw) * kept, now
        self._kw = np.where(fresh & live, [np.fmin(faded[0], kw), np.fmax(faded[1], kw)], self._kw)
        shares: Floats = np.ones_like(self._kw)
        if self._policy.learn_ranges:
            np.divide(self._kw, kw, out=shares, where=(kw > 0) & ~np.isnan(self._kw))
        shares = np.where(fresh, [shares[0].clip(0, 1), shares[1].clip(1, _WIDEST)], np.nan)
        changed = ~np.isclose(shares, self._told, 0, _DEADBAND, equal_nan=True).all(axis=0)
        if not changed.any():
            return None
        self._told[:, changed] = shares[:, changed]
        return Spread(
            {
                self._grid.demand_names[d]: tuple(shares[:, d].round(3).tolist())
                if fresh[d]
                else None
                for d in np.flatnonzero(changed).tolist()
            }
        )
