"""Tests a plan's final state against random loads and generation, with a full AC power flow."""

import math

import numpy as np
from pydantic import BaseModel

from gridmend.checks.checker import judge
from gridmend.checks.extremes import in_scenario
from gridmend.network.curtailment import curtail
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, sample
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import reach
from gridmend_contracts import Plan

_Z_95 = 1.959964


class Trials(BaseModel):
    """The result of testing one plan. A sample is a success if it breaks no limit."""

    samples: int
    successes: int
    restored_kw: float  # The mean over all samples. One that breaks a limit counts as 0.

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Wilson confidence interval for the rate of success.

        Wilson's formula stays valid even if every sample succeeds.
        """
        rate, spread = self.successes / self.samples, _Z_95**2 / self.samples
        half = math.sqrt(spread * rate * (1 - rate) + spread**2 / 4)
        low, high = ((rate + spread / 2 + way * half) / (1 + spread) for way in (-1, 1))
        return max(low, 0.0), min(high, 1.0)


def try_plan(
    grid: Grid, situation: Situation, plan: Plan, ranges: Ranges, count: int, seed: int
) -> Trials:
    """Tests the plan's final state on `count` random samples from the ranges.

    A load counts as restored if the plan supplies it and its normal path to a source led through a
    fault.
    """
    closed, situation = grid.end_of(plan), situation.nominal
    roots = grid.sources & ~situation.forbidden
    healthy = reach(grid.graph, situation.closed & ~barrier(grid, situation), roots)
    restored = (reach(grid.graph, closed, roots) & ~healthy)[grid.demand_node]
    draws = sample(
        ranges, np.ones(len(grid.nominal_kva), np.complex128), count, np.random.default_rng(seed)
    )
    successes, total_kw = 0, 0.0
    for factors in draws.real:
        drawn_grid, drawn = in_scenario(grid, situation, factors)
        drawn = curtail(grid, drawn, plan.curtailed)
        verdict = judge(drawn_grid, drawn, closed)
        if not (verdict.defects or verdict.excess.any() or verdict.unsettled.any()):
            successes += 1
            total_kw += drawn.demands(grid).real[restored].clip(0).sum()
    return Trials(samples=count, successes=successes, restored_kw=total_kw / count)
