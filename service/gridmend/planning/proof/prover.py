"""A proof in progress: it lowers a ceiling on every state's score, and may find a better plan.

The score is the worth served. For least loss, a price on loss is taken from it, so small that load
comes first.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gridmend.grid.checker import UnsafeError, Verdict, check_plan, judge
from gridmend.grid.jit import Floats, Mask
from gridmend.grid.model import Grid
from gridmend.grid.topology import reach
from gridmend.grid.units import BASE_KVA
from gridmend.planning.answer import as_plan
from gridmend.planning.bounds import reachable_worth
from gridmend.planning.keeper import Checked
from gridmend.planning.objectives import OPERATION_SHARE, served_worth
from gridmend.planning.problem import Problem
from gridmend.planning.proof.branch import EXHAUSTED, FOUND, explore
from gridmend.planning.proof.regions import regions
from gridmend.planning.proof.tables import Tables, build_tables, state_of, worth_of
from gridmend.planning.reconfigure import kept_nodes
from gridmend.planning.sequence import order_steps
from gridmend.planning.zones import reduce
from gridmend_contracts import Plan

_SLICE_WORK = 50_000  # About a millisecond.
_SAME_WORTH = 1e-11  # As shares of the value.
_SAME_LOSS = 1e-6


def can_prove(grid: Grid, problem: Problem) -> bool:
    situation = problem.situation
    may_island = ((situation.operable | situation.closed) & grid.starts).any()
    is_radial_grid = grid.phased is None and not situation.meshed and not may_island
    return is_radial_grid and problem.objective != "balance" and problem.target is None


class Prover:
    """One thread may `run` it while another sets `incumbent` and reads `best`."""

    def __init__(self, grid: Grid, problem: Problem, incumbent: Plan) -> None:
        self.incumbent = incumbent
        self.own: Plan | None = None  # The best plan that the proof itself has found.
        self.is_met = False  # The best plan is proven.
        self.is_complete = False  # Nothing is left to gain, even in operations.
        self._grid, self._problem = grid, problem
        self._ceiling = math.inf
        self._loss_price = 0.0  # Worth for each kW.
        self._grain = 0.0  # Every score is a multiple of it.
        self._waiting: list[Verdict] = []  # States with no order of steps yet, the best last.
        self._order_at = 0.0

    def best(self) -> Plan:
        """The better plan, with the tightest bound that is known."""
        searched, own = self.incumbent, self.own
        plan = own if own and self._is_better(own, searched) else searched
        if plan.goal == "restore":
            return plan.with_bound(min(searched.bound, self._ceiling))
        if not self._loss_price:
            return plan
        return plan.with_bound(max((self._worth(plan) - self._ceiling) / self._loss_price, 0))

    def run(self, conceded: Callable[[], float] = float) -> Iterator[None]:
        """Pauses often. `conceded` is the share of the gap to leave open, so as to end sooner."""
        grid, problem = self._grid, self._problem
        zones = reduce(grid, problem.situation)
        tables, reachable = build_tables(grid, problem.situation, zones), reachable_worth(grid, zones)
        if tables is None or not reachable:
            return
        worths = grid.worth[zones.reachable]
        if problem.objective == "loss":
            demand_kva = abs(problem.situation.power_pu).sum() * BASE_KVA + 1
            self._loss_price = max(worths[worths > 0].min(), 1e-4 * reachable) / demand_kva
            tables.tally["loss_weight"] = self._loss_price * BASE_KVA
        else:
            self._grain = common_step(worths)
        self._ceiling = reachable
        if problem.objective == "restore":
            for region in regions(grid, zones, tables, lambda: self._live(self.best())):
                yield from self._lower_ceiling(region, conceded, is_whole=False)
                if self.best().proven:
                    break
        if problem.max_operations is not None:
            tables.tally["max_operations"] = problem.max_operations
        if not self.best().proven:
            yield from self._lower_ceiling(tables, conceded, is_whole=True)
        self.is_met = self.best().proven
        # The last pass may have ended part of the way, so this one needs tables of its own.
        if self.is_met and (tables := build_tables(grid, problem.situation, zones)):
            yield from self._save_operations(tables)

    def _lower_ceiling(
        self, tables: Tables, conceded: Callable[[], float], is_whole: bool
    ) -> Iterator[None]:
        # The claim only rises during the pass, so what was cut off earlier stays below it.
        claim = known = -math.inf
        searched, rounding = None, _SAME_WORTH * self._ceiling
        while True:
            if searched is not self.incumbent:
                searched = self.incumbent
                known = max(known, self._score(self._worth(searched), searched.loss_kw, 1))
            claim = max(claim, known + conceded() * (self._ceiling - known))
            if claim > self._ceiling - rounding:
                break
            tables.tally["target"] = max(claim + rounding, known + self._grain * (1 - 1e-3))
            outcome = explore(tables, _SLICE_WORK)
            if outcome == EXHAUSTED:
                break
            if outcome == FOUND and not is_whole:
                known = max(known, worth_of(tables))
            elif outcome == FOUND and (end := self._within_limits(tables)):
                assert end.flow is not None
                # It counts against the bound even if no safe order of steps is found for it.
                score = self._score(served_worth(self._grid, end), end.flow.loss_kw, 1)
                if score > known:
                    known = score
                    self._waiting.append(end)
            if time.perf_counter() > self._order_at:
                yield from self._order()
            yield
        self._ceiling = min(self._ceiling, claim + (rounding if self._loss_price else 0))
        yield from self._order()
        yield

    def _save_operations(self, tables: Tables) -> Iterator[None]:
        """Among the states that score as well: the fewest operations, and then the least loss."""
        plan = self.best()
        worth, least = self._worth(plan), (plan.operations, plan.loss_kw)
        tables.tally["target"] = self._score(worth * (1 - _SAME_WORTH), plan.loss_kw, -1)
        while True:
            tables.tally["max_operations"] = least[0]
            tables.tally["max_loss"] = least[1] * (1 - _SAME_LOSS) / BASE_KVA
            outcome = explore(tables, _SLICE_WORK)
            if outcome == EXHAUSTED:
                break
            if outcome == FOUND and (end := self._within_limits(tables)):
                assert end.flow is not None
                cost = int((end.closed != self._problem.situation.closed).sum()), end.flow.loss_kw
                score = self._score(served_worth(self._grid, end), cost[1], 0)
                if cost < least and score >= tables.tally[0]["target"]:
                    least = cost
                    self._waiting.append(end)
            if time.perf_counter() > self._order_at:
                yield from self._order()
            yield
        yield from self._order()
        plan = self.best()
        self.is_complete = (plan.operations, plan.loss_kw * (1 - _SAME_LOSS)) <= least

    def _within_limits(self, tables: Tables) -> Verdict | None:
        situation = self._problem.situation
        there = replace(situation, closed=state_of(self._grid, situation, tables))
        with contextlib.suppress(UnsafeError):
            return check_plan(self._grid, there, ())
        return None

    def _order(self) -> Iterator[None]:
        """Makes a plan of the best waiting state that has a safe order. It is slow, so rationed."""
        grid, problem, began = self._grid, self._problem, time.perf_counter()
        while self._waiting:
            end = self._waiting.pop()
            if self._drops_a_kept_node(end):
                continue
            with contextlib.suppress(UnsafeError):
                steps, end = order_steps(grid, problem.situation, end.closed)
                plan = as_plan(grid, steps, end, self.incumbent.bound, problem.objective)
                is_allowed = problem.max_operations is None or len(steps) <= problem.max_operations
                if is_allowed and (self.own is None or self._is_better(plan, self.own)):
                    self.own = plan
                    self._waiting.clear()
            yield
        self._order_at = began + 10 * (time.perf_counter() - began)

    def _drops_a_kept_node(self, end: Verdict) -> bool:
        grid, problem, searched = self._grid, self._problem, self.incumbent
        serves_more = served_worth(grid, end) > self._worth(searched) * (1 + _SAME_WORTH)
        if problem.objective == "restore" or serves_more:
            return False
        first = Checked((), judge(grid, problem.situation, grid.end_of(searched)))
        return bool((kept_nodes(grid, problem, first) & ~end.tree.live).any())

    def _score(self, worth: float, loss_kw: float, lean: int) -> float:
        """`lean` moves it up or down by a loss too small to matter."""
        return worth - self._loss_price * loss_kw * (1 - lean * _SAME_LOSS)

    def _live(self, plan: Plan) -> Mask:
        roots = self._grid.sources & ~self._problem.situation.forbidden
        return reach(self._grid.graph, self._grid.end_of(plan), roots)

    def _worth(self, plan: Plan) -> float:
        if plan.goal == "restore":
            return plan.objective
        return float(self._grid.worth[self._live(plan)].sum())

    def _is_better(self, plan: Plan, other: Plan) -> bool:
        worth, others = self._worth(plan), self._worth(other)
        if not math.isclose(worth, others, rel_tol=_SAME_WORTH):
            return worth > others
        if plan.goal == "restore":
            return (plan.operations, plan.loss_kw) < (other.operations, other.loss_kw)
        saved = other.operations - plan.operations
        return plan.loss_kw < other.loss_kw * (1 + OPERATION_SHARE * saved)


def common_step(worths: Floats) -> float:
    """The largest step that all are multiples of, to three decimals, or else zero."""
    thousandths = worths * 1e3
    whole = thousandths.round()
    if whole.max() > 2**52 or abs(thousandths - whole).sum() > 1e-4:
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64))) / 1e3
