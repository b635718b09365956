"""Holds the best of the search's states that has passed the checker."""

import math
import time
from typing import NamedTuple

from gridmend.grid.checker import Operation, UnsafeError, Verdict
from gridmend.grid.model import Grid
from gridmend.grid.situation import Situation
from gridmend.planning.search.walk import Walk, ban, set_best
from gridmend.planning.sequence import order_steps


class Checked(NamedTuple):
    steps: tuple[Operation, ...]
    end: Verdict


class Keeper:
    def __init__(self, grid: Grid, situation: Situation, walk: Walk) -> None:
        self._grid, self._situation, self._walk = grid, situation, walk
        self.best: Checked | None = None
        self.refused = False
        self._score = (-1.0, 0, 0.0)  # Worth served, operations and loss in kW.
        self._checked_at = time.perf_counter()
        self._step_s = 1.5e-4 + (2e-7 if grid.phased is None else 4e-6) * len(situation.closed)

    def check_s(self) -> float:
        """A cautious guess of how long checking the search's best state will take."""
        return 2 * self._step_s * (3 + int(self._walk.tally[0]["best_operations"]))

    def is_due(self) -> bool:
        return time.perf_counter() - self._checked_at > 5 * self.check_s()

    def check(self) -> Checked | None:
        """The steps to the search's best state, if that is new, passes and is better."""
        walk, self.refused = self._walk, False
        is_old = self.best and (walk.best == self.best.end.closed).all()
        if walk.tally[0]["best_served"] < 0 or is_old:
            return None
        began, state = time.perf_counter(), walk.best.copy()
        try:
            found = Checked(*order_steps(self._grid, self._situation, state))
        except UnsafeError:
            found = None
        self._checked_at = time.perf_counter()
        counted = int(walk.tally[0]["best_operations"])
        self._step_s = max(self._step_s, (self._checked_at - began) / (3 + counted))
        self.refused = found is None or len(found.steps) > counted
        if found:
            self._offer(found)
        if self.refused:
            ban(walk, state)
            set_best(walk, self.best.end.closed if self.best else state, *self._score)
        return found if found is self.best else None

    def _offer(self, found: Checked) -> None:
        assert found.end.flow is not None
        worth = float(self._grid.worth[found.end.tree.live].sum())
        score = worth, len(found.steps), found.end.flow.loss_kw
        ties = math.isclose(worth, self._score[0])
        is_better = score[1:] < self._score[1:] if ties else worth > self._score[0]
        if is_better and len(found.steps) <= self._walk.tally[0]["max_operations"]:
            self.best, self._score = found, score
