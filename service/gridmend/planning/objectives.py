"""The quantities that plans are scored by: weighted load served, loss and peak loading."""

from dataclasses import replace

import numpy as np

from gridmend.checks.checker import Verdict
from gridmend.network.model import Grid
from gridmend.network.units import BASE_KVA
from gridmend_contracts.plan import Objective

OPERATION_SHARE = 1e-6
"""The share of the loss or loading that an operation must save, so that ties go to fewer steps."""
_NEVER_REACHED = 100.0  # A stand-in rating that no flow reaches, in multiples of the whole demand.


def served_weighted_load(grid: Grid, end: Verdict) -> float:
    """Returns the weighted load of the nodes that are live in a state."""
    return float(grid.weighted_load[end.tree.live].sum())


def cost(grid: Grid, end: Verdict, objective: Objective) -> float:
    """Returns a state's cost: the highest branch loading for `balance`, and else the loss in kW."""
    assert end.flow is not None
    if objective != "balance":
        return end.flow.loss_kw
    return float(end.flow.loading[: grid.branch_count].max(initial=0)) * grid.loading_scale


def rated_for_balance(grid: Grid) -> Grid:
    """Returns a grid whose branch loadings can be compared, even if no branch has a rating.

    With no ratings, each branch's flow is measured against the whole nominal demand. That figure
    must not act as a limit, so each branch gets a far higher rating, and `loading_scale` converts
    the loading back.
    """
    if np.isfinite(grid.edges["s_max"]).any() or np.isfinite(grid.edges["i_max"]).any():
        return grid
    s_max_pu = np.full(len(grid.edges), np.inf)
    s_max_pu[: grid.branch_count] = _NEVER_REACHED * (abs(grid.nominal_kva).sum() / BASE_KVA or 1.0)
    return replace(grid.with_ratings(s_max_pu), loading_scale=_NEVER_REACHED)
