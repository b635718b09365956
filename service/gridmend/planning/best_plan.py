"""Turns the search's best states into checked plans, and keeps the best plan so far."""

import contextlib
import math
import time
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Operation, UnsafeError, Verdict
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend.planning.objectives import OPERATION_SHARE, cost, served_weighted_load
from gridmend.planning.protection_screen import admits
from gridmend.planning.range_screen import RangeScreen
from gridmend.planning.search.anneal import restart
from gridmend.planning.search.walk import Walk, ban, forget_feeders, set_best
from gridmend.planning.sequence import HeldBackError, order_steps, target_for
from gridmend_contracts.plan import Objective

_CHECK_SHARE = 0.6  # The largest share of the remaining time that checking one plan may take.
_MESHED_SLOWER = 4  # Checking a meshed state is slower, since it takes the nodal power flow.
_MOST_SCREENED = 8  # How many states in a row the protection check may refuse between two slices.


class Checked(NamedTuple):
    """The steps of a plan that has passed the checker, and the verdict on its final state."""

    steps: tuple[Operation, ...]
    end: Verdict


class BestPlanKeeper:
    """Holds the best checked plan of one search, in `best`.

    The search proposes final states only. This class orders the steps to such a state, and has them
    checked. A state that fails, or that needs more steps than the search counted, is banned from
    the search, and `refused` is set.
    """

    def __init__(
        self,
        grid: Grid,
        situation: Situation,
        walk: Walk,
        objective: Objective = "restore",
        to_beat: float | None = None,
        range_screen: RangeScreen | None = None,
    ) -> None:
        self._range_screen = range_screen
        self._grid, self._situation, self._walk = grid, situation, walk
        self.best: Checked | None = None
        self.refused = False
        self._protected = np.zeros(0, bool)  # The last state that passed the protection check.
        self._objective = objective
        self._floor = -0.5 if to_beat is None else to_beat + walk.tally[0]["tolerance"]
        self._checked_at = time.perf_counter()
        self._step_s = 1.5e-4 + (2e-7 if grid.plain else 6e-7) * len(situation.closed)
        if situation.meshed:
            self._step_s *= _MESHED_SLOWER

    def check_s(self) -> float:
        """Returns a cautious estimate of the seconds needed to check the search's best state."""
        step_s = (
            max(self._step_s, 1.5 * self._range_screen.screen_s)
            if self._range_screen
            else self._step_s
        )
        return 2 * step_s * (3 + int(self._walk.tally[0]["best_operations"]))

    def fit_to(self, left_s: float, flow_s: float) -> None:
        """Caps the search's operations at the number that can be checked in `left_s` seconds.

        `flow_s` is the time that one power flow takes.
        """
        self._step_s = max(self._step_s, 1.25 * flow_s)
        least, tally = len(self.best.steps) if self.best else 0, self._walk.tally[0]
        affordable = int(_CHECK_SHARE * left_s / (2.5 * flow_s + 1e-9))
        tally["max_operations"] = min(tally["max_operations"], max(affordable, least, 2))

    def is_due(self) -> bool:
        """Returns whether the search has run long enough to justify another check."""
        return time.perf_counter() - self._checked_at > 5 * self.check_s()

    def screen_protection(self) -> bool:
        """Returns whether the search's best state passes the protection check.

        A state that fails is banned, and the search is given the cuts that it breaks. What is left
        of it within those cuts is tried next.
        """
        walk, refused = self._walk, 0
        while self._grid.protection.has_data and refused < _MOST_SCREENED:
            state, known = walk.best.copy(), self._protected
            if walk.tally[0]["best_served"] <= self._floor or np.array_equal(state, known):
                break
            if admits(self._grid, self._situation, walk, state):
                self._protected = state
                break
            refused += 1
            ban(walk, state)
            self._set_best()
            if self._objective != "restore" or self._situation.meshed:
                break
            for each in (known, state) if len(known) else (state,):
                restart(walk, each, False, len(walk.zones))
        return not refused

    def screen(self, timed: bool = False) -> bool:
        """Returns whether the search's best state may stand, given the uncertainty ranges.

        A state that fails in its worst case is banned, and the search is given the failing
        scenario. With `timed`, the check is skipped if such checks have used up their share of the
        time.
        """
        walk, range_screen = self._walk, self._range_screen
        if range_screen is None or walk.tally[0]["best_served"] <= self._floor:
            return True
        if (timed and not range_screen.is_due()) or range_screen.admits(state := walk.best.copy()):
            return True
        ban(walk, state)
        self._set_best()
        if self._objective == "restore":
            restart(walk, state, False, len(walk.zones))
        return False

    def check(self) -> Checked | None:
        """Orders and checks the steps to the search's best state.

        Returns the plan if it is new, safe, and better than the best so far. Otherwise returns
        None.
        """
        walk, self.refused = self._walk, not self.screen_protection()
        is_old = self.best and (walk.best == self.best.end.closed).all()
        if walk.tally[0]["best_served"] <= self._floor or is_old:
            return None
        if not self.screen():
            self.refused = True
            return None
        began, state = time.perf_counter(), walk.best.copy()
        found = self._ordered(state)
        self._checked_at = time.perf_counter()
        counted = int(walk.tally[0]["best_operations"])
        self._step_s = max(self._step_s, (self._checked_at - began) / (3 + counted))
        is_refused = (
            found is None or len(found.steps) > counted or (found.end.closed != state).any()
        )
        if found:
            self._offer(found)
        if is_refused:
            self.refused = True
            ban(walk, state)
            self._set_best()
        return found if found is self.best else None

    def _ordered(self, state: Mask) -> Checked | None:
        """Returns the checked steps to a state, or None if no safe order is found.

        If the brief limits stop the pickup part of the way, the steps lead to the part that can be
        reached. The search is then told to respect the brief limits itself.
        """
        grid, situation = self._grid, self._situation
        try:
            return Checked(*order_steps(grid, situation, state))
        except HeldBackError as error:
            part = target_for(grid, situation, error.closed)
        except UnsafeError:
            return None
        self._walk.tally["at_once"] = True
        forget_feeders(self._walk)
        with contextlib.suppress(UnsafeError):
            found = Checked(*order_steps(grid, situation, part))
            is_whole = found.end.tree.live[self._walk.zones["kept"]].all()
            if is_whole and served_weighted_load(grid, found.end) > self._floor:
                return found
        return None

    def adopt(self, found: Checked) -> bool:
        """Offers a plan from another search. Returns whether it is now the best."""
        self._offer(found)
        self._set_best()
        return found is self.best

    def _offer(self, found: Checked) -> None:
        within_cap = len(found.steps) <= self._walk.tally[0]["max_operations"]
        if within_cap and is_better(self._grid, self._objective, found, self.best):
            self.best = found

    def _set_best(self) -> None:
        """Resets the search's best state and score to those of the best checked plan."""
        if self.best is None:
            set_best(self._walk, self._walk.best, -1.0, 0, 0.0)
            return
        (steps, end), grid = self.best, self._grid
        unit = grid.loading_scale if self._objective == "balance" else BASE_KVA
        cost_pu = cost(grid, end, self._objective) / unit
        set_best(self._walk, end.closed, served_weighted_load(grid, end), len(steps), cost_pu)


def is_better(grid: Grid, objective: Objective, new: Checked, old: Checked | None) -> bool:
    """Returns whether plan `new` is to be preferred to plan `old`.

    The plan that serves more weighted load wins. In restoration, ties go to fewer operations, then
    to fewer switches left off normal, and then to less loss. So a tripped breaker is closed again
    where a tie switch would do as well. For other objectives, ties go to the lower cost.
    """
    if old is None:
        return True
    new_load, old_load = served_weighted_load(grid, new.end), served_weighted_load(grid, old.end)
    if not math.isclose(new_load, old_load):
        return new_load > old_load

    def rank(found: Checked) -> tuple[float, ...]:
        operations, value = len(found.steps), cost(grid, found.end, objective)
        if objective == "restore":
            return operations, int((found.end.closed != grid.normally_closed).sum()), value
        return value * (1 + OPERATION_SHARE * operations), operations

    return rank(new) < rank(old)
