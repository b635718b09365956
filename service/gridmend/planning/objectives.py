"""What least loss and load balancing measure."""

from dataclasses import replace

import numpy as np

from gridmend.checks.checker import Verdict
from gridmend.network.model import Grid
from gridmend.network.units import BASE_KVA
from gridmend_contracts.plan import Objective

OPERATION_SHARE = 1e-6
"""An operation must save this share of the loss or loading, so that ties go to the fewest."""
_NEVER_REACHED = 100.0  # Times the whole demand.


def served_weighted_load(grid: Grid, end: Verdict) -> float:
    return float(grid.weighted_load[end.tree.live].sum())


def cost(grid: Grid, end: Verdict, objective: Objective) -> float:
    """For `balance` the highest loading of a branch, and otherwise the loss in kW."""
    assert end.flow is not None
    if objective != "balance":
        return end.flow.loss_kw
    return float(end.flow.loading[: grid.branch_count].max(initial=0)) * grid.loading_scale


def rated_for_balance(grid: Grid) -> Grid:
    """Where no branch has a rating, each is measured against the whole nominal demand.

    That must limit nothing, so the rating given is far higher, and `loading_scale` undoes it.
    """
    if np.isfinite(grid.edges["s_max"]).any() or np.isfinite(grid.edges["i_max"]).any():
        return grid
    s_max_pu = np.full(len(grid.edges), np.inf)
    s_max_pu[: grid.branch_count] = _NEVER_REACHED * (abs(grid.nominal_kva).sum() / BASE_KVA or 1.0)
    return replace(grid.with_ratings(s_max_pu), loading_scale=_NEVER_REACHED)
