"""A proof in progress: it lowers a ceiling on every state's score, and may find a better plan."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from gridmend.checks.checker import UnsafeError, Verdict, check_plan, judge
from gridmend.network.model import Grid
from gridmend.network.units import BASE_KVA
from gridmend.planning.answer import as_plan
from gridmend.planning.keeper import Checked
from gridmend.planning.objectives import cost, served_weighted_load
from gridmend.planning.problem import Problem
from gridmend.planning.proof.branch import EXHAUSTED, FOUND, explore
from gridmend.planning.proof.meshed_loss import least_loss_kw
from gridmend.planning.proof.regions import regions
from gridmend.planning.proof.scores import SAME_LOSS, SAME_WORTH, scale_of
from gridmend.planning.proof.tables import (
    Tables,
    build_tables,
    only_draws,
    state_of,
    weighted_load_of,
)
from gridmend.planning.reconfigure import kept_nodes
from gridmend.planning.searching import count_choices
from gridmend.planning.sequence import order_steps
from gridmend.planning.zones import reduce
from gridmend_contracts import Plan

_SLICE_WORK = 50_000  # About a millisecond.
_MOST_CHOICES = 13  # With more loops than this allows, branching adds nothing to a bound on loss.


def can_prove(grid: Grid, problem: Problem) -> bool:
    situation = problem.situation
    if situation.ranges is not None:  # It would prove and offer plans for the nominal demand.
        return False
    may_island = ((situation.operable | situation.closed) & grid.starts).any()
    is_radial_grid = grid.plain and not situation.meshed and not may_island
    return is_radial_grid and problem.objective != "balance" and problem.target is None


class Prover:
    """One thread may `run` it while another sets `incumbent` and reads `best`."""

    def __init__(self, grid: Grid, problem: Problem, incumbent: Plan) -> None:
        self.incumbent = incumbent
        self.is_met = False  # The best plan is proven.
        self.is_complete = False  # Nor is there an operation to save.
        self._grid, self._problem = grid, problem
        self._zones = reduce(grid, problem.situation)
        self._scale = scale_of(grid, problem, self._zones)
        self._ceiling = self._scale.reachable
        self._own: Plan | None = None  # The best plan that the proof itself has found.
        self._waiting: list[Verdict] = []  # States with no order of steps yet, the best last.
        self._order_at = 0.0
        self._conceded: Callable[[], float] = float

    def best(self) -> Plan:
        """The better plan, with the tightest bound that is known."""
        searched, own = self.incumbent, self._own
        plan = own if own and self._scale.is_better(own, searched) else searched
        return self._scale.bounded(plan, self._ceiling)

    def run(self, conceded: Callable[[], float] = float) -> Iterator[None]:
        """Pauses often. `conceded` is the share of the gap to leave open, so as to end sooner."""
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
        # The last pass may have ended part of the way, so the next needs tables of its own.
        if self.is_met and (whole := self._tables()):
            yield from self._save_operations(whole)

    def _tables(self) -> Tables | None:
        if tables := build_tables(self._grid, self._problem.situation, self._zones):
            tables.tally["loss_weight"] = self._scale.loss_price * BASE_KVA
            if self._problem.max_operations is not None:
                tables.tally["max_operations"] = self._problem.max_operations
        return tables

    def _relax(self, whole: Tables) -> Iterator[None]:
        """Bounds that come far sooner than a pass over the whole network."""
        grid, scale = self._grid, self._scale
        if scale.loss_price:
            for loss_kw in least_loss_kw(grid, self._zones, whole):
                short = min(scale.loss_price * loss_kw * (1 - SAME_LOSS), scale.smallest)
                self._ceiling = min(self._ceiling, scale.reachable * (1 + SAME_WORTH) - short)
                yield
            return
        for region in regions(grid, self._zones, whole, lambda: scale.live(self.best())):
            yield from self._lower_ceiling(region, is_whole=False)
            if self.best().proven:
                return

    def _lower_ceiling(self, tables: Tables, is_whole: bool) -> Iterator[None]:
        # The claim only rises during the pass, so what was cut off earlier stays below it.
        claim = known = -math.inf
        scale, searched, outcome = self._scale, None, None
        rounding = SAME_WORTH * scale.reachable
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
                # It counts against the bound even if no safe order of steps is found for it.
                score = self._score(end, 1)
                if score > known:
                    known = score
                    self._waiting.append(end)
            yield from self._pause()
        yield from self._order()
        yield

    def _save_operations(self, tables: Tables) -> Iterator[None]:
        """Among the states that score as well: the fewest operations, and then the least loss."""
        plan, scale, outcome = self.best(), self._scale, None
        least = plan.operations, plan.loss_kw
        target = scale.score(scale.weighted_load(plan) * (1 - SAME_WORTH), plan.loss_kw, -1)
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
        situation = self._problem.situation
        there = replace(situation, closed=state_of(self._grid, situation, tables))
        with contextlib.suppress(UnsafeError):
            return check_plan(self._grid, there, ())
        return None

    def _pause(self) -> Iterator[None]:
        """Ordering holds up the search, so it waits for the end of a pass until time is short."""
        yield
        if self._conceded() and time.perf_counter() > self._order_at:
            yield from self._order()

    def _order(self) -> Iterator[None]:
        """Makes a plan of the best waiting state that has a safe order."""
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
        """The search has not passed it since, and it switches nothing off just to lower loss."""
        grid, problem, searched = self._grid, self._problem, self.incumbent
        weighted_load = self._scale.weighted_load(searched)
        if self._score(end, 1) < self._scale.score(
            weighted_load * (1 - SAME_WORTH), searched.loss_kw, -1
        ):
            return False
        if problem.objective == "restore" or served_weighted_load(grid, end) > weighted_load * (
            1 + SAME_WORTH
        ):
            return True
        first = Checked((), judge(grid, problem.situation, grid.end_of(searched)))
        return not (kept_nodes(grid, problem, first) & ~end.tree.live).any()
