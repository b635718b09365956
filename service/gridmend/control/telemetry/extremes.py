"""Tracks the lowest and highest recent power of each load and renewable source."""

import math

import numpy as np

from gridmend.control.events import ExtremesMeasured
from gridmend.control.policy import Policy
from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.model import Grid

_DEADBAND = 0.02
_WIDEST = 10.0  # Times the estimate.


class Extremes:
    """The recent extremes of each demand. With time, they fade towards its present power."""

    def __init__(self, grid: Grid, policy: Policy) -> None:
        self._grid, self._policy = grid, policy
        self._kw, self._told = np.full((2, 2, len(grid.nominal_kva)), np.nan)
        self._at = 0.0

    def update(
        self, now: float, kva: Complexes, fresh: Mask, live: Mask
    ) -> ExtremesMeasured | None:
        """Returns the extremes that have changed, as multiples of `kva`. Dead loads keep theirs."""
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
        return ExtremesMeasured(
            {
                self._grid.demand_names[d]: tuple(shares[:, d].round(3).tolist())
                if fresh[d]
                else None
                for d in np.flatnonzero(changed).tolist()
            }
        )
