"""Adds to a plan a report of its worst case under the demands' uncertainty ranges."""

import numpy as np

from gridmend.checks.checker import LIMIT_TOLERANCE, judge
from gridmend.checks.extremes import COLLAPSED, worst_case
from gridmend.checks.probes import FAR, signed_excess, split
from gridmend.checks.robust import at_limit
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend_contracts import Plan
from gridmend_contracts.plan import WorstCase

_LISTED = 20


def with_worst_case(grid: Grid, situation: Situation, plan: Plan) -> Plan:
    """Returns the plan with its tightest limit in the worst case, and the demands that cause it."""
    # A chance-constrained plan makes no claim about the worst case.
    if situation.ranges is None or (plan.method and plan.method.chance):
        return plan
    end = judge(grid, situation, grid.end_of(plan))
    assert end.flow is not None
    worst = worst_case(grid, situation, end.tree, end.flow, naming=True)
    nominal = signed_excess(grid, end.tree.live, end.flow)
    holds = bool(worst.excess.max() <= LIMIT_TOLERANCE)
    # Limits are compared by the share of their headroom that the worst case uses, which puts
    # voltages and currents on one scale.
    used = (worst.excess - nominal) / np.maximum(-nominal, LIMIT_TOLERANCE)
    excess = worst.excess.copy()
    for voltages in split(grid, excess)[:2]:
        voltages[grid.sources & holds] = FAR  # A source's voltage never moves.
    at = int((used if holds and used.max() > 1e-6 else excess).argmax())
    factors = worst.scenarios[worst.cause[at]]
    deviating = (factors != 1).nonzero()[0]
    moved_kva = abs(situation.demands(grid) * (factors - 1))[deviating]
    listed = deviating[np.argsort(-moved_kva, kind="stable")[:_LISTED]].tolist()
    named = WorstCase(
        holds=holds,
        limit=at_limit(grid, worst, at),
        margin=-worst.excess[at] if worst.excess[at] < COLLAPSED else -1.0,
        deviating=len(deviating),
        factors={grid.demand_names[d]: factors[d] for d in listed},
    )
    return plan.model_copy(update={"worst_case": named})
