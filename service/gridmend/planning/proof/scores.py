"""The score by which the proof compares states.

A state's score is the weighted load that it serves. When the objective is least loss, a small price
for each kW of loss is subtracted.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import reach
from gridmend.network.units import BASE_KVA
from gridmend.planning.objectives import OPERATION_SHARE
from gridmend.planning.problem import Problem
from gridmend.planning.zones import Zones
from gridmend_contracts import Plan

# Two weighted loads, or two losses, that differ by less than this share count as equal.
SAME_LOAD = 1e-11
SAME_LOSS = 1e-6


@dataclass(frozen=True, eq=False)
class Scale:
    """How one problem's states are scored, and how a bound on the score becomes a plan's bound."""

    grid: Grid
    roots: Mask
    reachable: float  # The weighted load that the sources could reach if there were no limits.
    smallest: float  # The least weighted load of any node that has load.
    loss_price: float  # For each kW of loss. It is so small that serving load always comes first.
    grain: float  # Every score is a multiple of this. Zero if there is no such step.

    def score(self, weighted_load: float, loss_kw: float, lean: int) -> float:
        """Returns a state's score.

        A `lean` of 1 or -1 moves the score up or down by a loss that is too small to matter, so
        that rounding does not decide a comparison.
        """
        return weighted_load - self.loss_price * loss_kw * (1 - lean * SAME_LOSS)

    def live(self, plan: Plan) -> Mask:
        return reach(self.grid.graph, self.grid.end_of(plan), self.roots)

    def weighted_load(self, plan: Plan) -> float:
        if plan.goal == "restore":
            return plan.objective
        return float(self.grid.weighted_load[self.live(plan)].sum())

    def bounded(self, plan: Plan, ceiling: float) -> Plan:
        """Returns the plan with the bound that follows if no state scores above `ceiling`."""
        if plan.goal == "restore":
            return plan.with_bound(ceiling)
        return plan.with_bound(max((self.weighted_load(plan) - ceiling) / self.loss_price, 0))

    def is_better(self, plan: Plan, other: Plan) -> bool:
        weighted_load, others = self.weighted_load(plan), self.weighted_load(other)
        if not math.isclose(weighted_load, others, rel_tol=SAME_LOAD):
            return weighted_load > others
        if plan.goal == "restore":
            return (plan.operations, plan.loss_kw) < (other.operations, other.loss_kw)
        saved = other.operations - plan.operations
        return plan.loss_kw < other.loss_kw * (1 + OPERATION_SHARE * saved)


def scale_of(grid: Grid, problem: Problem, zones: Zones) -> Scale:
    weighted_loads = grid.weighted_load[zones.reachable]
    reachable = float(weighted_loads.sum())
    smallest = float(weighted_loads[weighted_loads > 0].min()) if reachable else 1.0
    if problem.objective == "restore":
        return Scale(grid, zones.roots, reachable, smallest, 0.0, common_step(weighted_loads))
    # A price that is too small would be lost in rounding.
    demand_kva = abs(problem.situation.power_pu).sum() * BASE_KVA + 1
    price = float(max(smallest, 1e-4 * reachable) / demand_kva)
    return Scale(grid, zones.roots, reachable, smallest, price, 0.0)


def common_step(weighted_loads: Floats) -> float:
    """Returns the largest number, to three decimals, that divides every value. Zero if none."""
    thousandths = weighted_loads * 1e3
    whole = thousandths.round()
    if whole.max(initial=0) > 2**52 or abs(thousandths - whole).sum() > 1e-4:
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64))) / 1e3
