"""Runs the passes of branch and bound that prove a plan optimal, or find a better one.

The prover keeps a ceiling: a score that no state can exceed (see `scores`). Each finished pass
lowers the ceiling. A plan is proven when its own score meets the ceiling.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.checks.checker import UnsafeError, Verdict, check_plan, judge
from gridmend.checks.protection import breaches
from gridmend.network.model import Grid
from gridmend.network.units import BASE_KVA
from gridmend.planning.best_plan import Checked
from gridmend.planning.objectives import cost, served_weighted_load
from gridmend.planning.pickup_ratings import rated_for_pickups
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Problem
from gridmend.planning.proof.branch import EXHAUSTED, FOUND, explore
from gridmend.planning.proof.meshed_loss import least_loss_kw
from gridmend.planning.proof.regions import regions
from gridmend.planning.proof.scores import SAME_LOAD, SAME_LOSS, scale_of
from gridmend.planning.proof.tables import (
    Tables,
    build_tables,
    only_draws,
    skip_past,
    state_of,
    weighted_load_of,
)
from gridmend.planning.protection_screen import doomed_nodes
from gridmend.planning.reconfigure import kept_nodes
from gridmend.planning.searching import count_choices
from gridmend.planning.sequence import order_steps
from gridmend.planning.zones import reduce
from gridmend_contracts import Plan

_SLICE_WORK = 50_000  # About a millisecond.
# With more loops and switched loads than this allows, branching does not improve a bound on loss.
_MOST_CHOICES = 13


def can_prove(grid: Grid, problem: Problem) -> bool:
    """Whether the proof's model covers this problem: a balanced, radial network with no islands."""
    situation = problem.situation
    if situation.ranges is not None:  # The proof knows only the nominal demand.
        return False
    may_island = ((situation.operable | situation.closed) & grid.starts).any()
    is_radial_grid = grid.plain and not situation.meshed and not may_island
    return is_radial_grid and problem.objective != "balance" and problem.target is None


class Prover:
    """The proof for one problem.

    `incumbent` is the best plan that the search has found. One thread may `run` the proof while
    another sets `incumbent` and calls `best`.
    """

    def __init__(self, grid: Grid, problem: Problem, incumbent: Plan) -> None:
        self.incumbent = incumbent
        self.is_met = False  # The best plan is proven.
        self.is_complete = False  # It is also proven that no operation can be saved.
        self._grid, self._problem = grid, problem
        self._zones = reduce(grid, problem.situation)
        self._scale = scale_of(grid, problem, self._zones)
        self._ceiling = self._scale.reachable
        self._own: Plan | None = None  # The best plan that the proof itself has found.
        self._waiting: list[Verdict] = []  # States whose steps are not yet ordered, the best last.
        self._order_at = 0.0  # The earliest time at which `_pause` may order steps again.
        self._conceded: Callable[[], float] = float

    def best(self) -> Plan:
        """Returns the search's plan or the proof's, whichever is better, with the best bound."""
        searched, own = self.incumbent, self._own
        plan = own if own and self._scale.is_better(own, searched) else searched
        return self._scale.bounded(plan, self._ceiling)

    def run(self, conceded: Callable[[], float] = float) -> Iterator[None]:
        """Runs the proof, yielding often so that the caller can stop it.

        `conceded` returns the share, from 0 to 1, of the gap between the best plan and the ceiling
        that may be left unproven. A larger share ends a pass sooner, with a looser bound.
        """
        self._conceded = conceded
        if not (whole := self._tables()):
            return
        yield
        if only_draws(whole, self._zones):
            yield from self._relax(whole)
        is_hopeless = (
            self._scale.loss_price and count_choices(self._grid, self._zones) > _MOST_CHOICES
        )
        if not is_hopeless and not self.best().proven:
            yield from self._lower_ceiling(whole, is_whole=True)
        self.is_met = self.best().proven
        # The last pass may have stopped part of the way, so the next needs fresh tables.
        if self.is_met and (whole := self._tables()):
            yield from self._save_operations(whole)

    def _tables(self) -> Tables | None:
        rated = rated_for_pickups(self._grid, self._zones)
        if tables := build_tables(rated, self._problem.situation, self._zones):
            tables.tally["loss_weight"] = self._scale.loss_price * BASE_KVA
            if self._problem.max_operations is not None:
                tables.tally["max_operations"] = self._problem.max_operations
        return tables

    def _relax(self, whole: Tables) -> Iterator[None]:
        """Lowers the ceiling by shortcuts that are far quicker than a pass over the network."""
        grid, scale = self._grid, self._scale
        if scale.loss_price:
            for loss_kw in least_loss_kw(grid, self._zones, whole):
                short = min(scale.loss_price * loss_kw * (1 - SAME_LOSS), scale.smallest)
                self._ceiling = min(self._ceiling, scale.reachable * (1 + SAME_LOAD) - short)
                yield
            return
        for region in regions(grid, self._zones, whole, lambda: scale.live(self.best())):
            yield from self._lower_ceiling(region, is_whole=False)
            if self.best().proven:
                return

    def _lower_ceiling(self, tables: Tables, is_whole: bool) -> Iterator[None]:
        """Makes one pass of branch and bound, to show that no state scores above a claimed value.

        If the pass finishes, the claim becomes the ceiling. `is_whole` is false when the tables
        describe only a region, whose states are not real plans.
        """
        # The claim only rises during the pass, so what was cut off earlier stays below it.
        claim = known = -math.inf
        scale, searched, outcome = self._scale, None, None
        rounding = SAME_LOAD * scale.reachable
        while outcome != EXHAUSTED:
            if searched is not self.incumbent:
                searched = self.incumbent
                known = max(known, scale.score(scale.weighted_load(searched), searched.loss_kw, 1))
            claim = max(claim, known + self._conceded() * (self._ceiling - known))
            if claim >= self._ceiling - rounding:
                break
            tables.tally["target"] = max(claim + rounding, known + scale.grain * (1 - 1e-3))
            outcome = explore(tables, _SLICE_WORK)
            if outcome == EXHAUSTED:
                self._ceiling = claim + (rounding if scale.loss_price else 0)
            elif outcome == FOUND and not is_whole:
                known = max(known, weighted_load_of(tables))
            elif outcome == FOUND and (end := self._within_limits(tables)):
                # The ceiling must cover this state even if no safe order of steps reaches it.
                score = self._score(end, 1)
                if score > known:
                    known = score
                    self._waiting.append(end)
            yield from self._pause()
        yield from self._order()
        yield

    def _save_operations(self, tables: Tables) -> Iterator[None]:
        """Looks among the states that score as well for fewer operations, then for less loss."""
        plan, scale, outcome = self.best(), self._scale, None
        least = plan.operations, plan.loss_kw
        target = scale.score(scale.weighted_load(plan) * (1 - SAME_LOAD), plan.loss_kw, -1)
        tables.tally["target"] = target
        while outcome != EXHAUSTED:
            tables.tally["max_operations"] = least[0]
            tables.tally["max_loss"] = least[1] * (1 - SAME_LOSS) / BASE_KVA
            outcome = explore(tables, _SLICE_WORK)
            if outcome == FOUND and (end := self._within_limits(tables)):
                operations = int((end.closed != self._problem.situation.closed).sum())
                spent = operations, cost(self._grid, end, "loss")
                if spent < least and self._score(end, 0) >= target:
                    least = spent
                    self._waiting.append(end)
            yield from self._pause()
        yield from self._order()
        plan = self.best()
        self.is_complete = (plan.operations, plan.loss_kw * (1 - SAME_LOSS)) <= least

    def _score(self, end: Verdict, lean: int) -> float:
        return self._scale.score(
            served_weighted_load(self._grid, end), cost(self._grid, end, "loss"), lean
        )

    def _within_limits(self, tables: Tables) -> Verdict | None:
        """Returns the checker's verdict on the tables' present state, or None if it is refused."""
        situation = self._problem.situation
        there = replace(situation, closed=state_of(self._grid, situation, tables))
        try:
            end = check_plan(self._grid, there, ())
        except UnsafeError:
            return None
        found = [*breaches(self._grid, situation, end)]
        skip_past(tables, doomed_nodes(self._grid, end, found))
        return None if found else end

    def _pause(self) -> Iterator[None]:
        """Yields to the caller and, once time is short, turns the waiting states into a plan.

        Ordering steps holds up the branch and bound, so it otherwise waits for the end of a pass.
        """
        yield
        if self._conceded() and time.perf_counter() > self._order_at:
            yield from self._order()

    def _order(self) -> Iterator[None]:
        """Makes a plan of the best waiting state that has a safe order of steps."""
        grid, problem, began = self._grid, self._problem, time.perf_counter()
        while self._waiting:
            end = self._waiting.pop()
            if not self._is_wanted(end):
                continue
            with contextlib.suppress(UnsafeError):
                steps, end = order_steps(grid, problem.situation, end.closed)
                plan = as_plan(grid, steps, end, self._ceiling, problem.objective)
                is_better = self._own is None or self._scale.is_better(plan, self._own)
                if is_better and problem.within_cap(steps):
                    self._own = plan
                    self._waiting.clear()
            yield
        self._order_at = began + 10 * (time.perf_counter() - began)

    def _is_wanted(self, end: Verdict) -> bool:
        """Whether a state that the proof found should still be made into a plan.

        The state is not wanted if the search has since found a better one, or if it switches
        something off only to lower the loss.
        """
        grid, problem, searched = self._grid, self._problem, self.incumbent
        served = self._scale.weighted_load(searched)
        if self._score(end, 1) < self._scale.score(served * (1 - SAME_LOAD), searched.loss_kw, -1):
            return False
        serves_more = served_weighted_load(grid, end) > served * (1 + SAME_LOAD)
        if problem.objective == "restore" or serves_more:
            return True
        first = Checked((), judge(grid, problem.situation, grid.end_of(searched)))
        return not (kept_nodes(grid, problem, first) & ~end.tree.live).any()
