"""Checks at start-up that the settings suit the network, so that no incident finds a mismatch."""

from gridmend.control.model.feeders import is_feeder
from gridmend.control.model.ranges import configured_ranges
from gridmend.control.policy import Policy
from gridmend.dispatch.opf.costs import DispatchError, require_curves
from gridmend.network.model import Grid
from gridmend.planning.methods.registry import check
from gridmend_contracts import InputError


def check_policy(grid: Grid, policy: Policy) -> None:
    for feeder, _ in policy.feeder_modes:
        if not is_feeder(grid, feeder):
            raise InputError(
                f"feeder_modes: {feeder!r} is not a switch that normally feeds an area"
            )
    ranged = configured_ranges(grid, policy) is not None
    if policy.uncertainty_budget and not ranged:
        raise InputError("uncertainty_budget: nothing has a range")
    if policy.method != "chance" and policy.chance != Policy().chance:
        raise InputError("epsilon, beta, preference and least_margin go only with method chance")
    check(grid, policy.method, "restore", policy.meshed, ranged, policy.chance)
    if policy.propose != "off":
        check(grid, policy.method, policy.propose, policy.meshed, ranged)
        if not (policy.interrupt_healthy or policy.meshed):
            raise InputError("propose needs interrupt_healthy: a radial transfer drops its load")
    if policy.schedule and grid.pool is None:
        raise InputError("schedule is for islands, and no source is grid-forming")
    if policy.schedule and not policy.interrupt_healthy:
        raise InputError("schedule needs interrupt_healthy: loads are switched off to save energy")
    if policy.dispatch == "optimal":
        _check_dispatch(grid, policy)


def _check_dispatch(grid: Grid, policy: Policy) -> None:
    if grid.pool is None:
        raise InputError("dispatch = optimal is for islands, and no source is grid-forming")
    if not (policy.cost_weight or policy.loss_weight or policy.emission_weight):
        raise InputError("cost_weight, loss_weight and emission_weight are all zero")
    generators = grid.network.generators
    firm = [unit for unit, firm_pu in zip(generators, grid.pool.firm_pu, strict=True) if firm_pu]
    try:
        require_curves(firm, "cost")
    except DispatchError as error:
        raise InputError(str(error)) from None
