"""Gives the idle solver the live state, from which it prepares a plan for each single fault."""

from dataclasses import replace

from gridmend.control.flisr.as_found import at_present
from gridmend.control.flisr.proposals import is_calm
from gridmend.control.site import Site
from gridmend.planning.contingency import ContingencyBase
from gridmend.planning.problem import Problem


def contingency_base(site: Site) -> ContingencyBase | None:
    """Returns the state that contingency plans start from, or None unless the service is idle."""
    policy = site.policy
    if not policy.plan_ahead or site.state.connection.broker != "synced" or not is_calm(site):
        return None
    model = site.model
    problem = Problem(
        replace(model.situation, forbidden=~model.tree.live | model.situation.forbidden),
        min(policy.budget_s, 1.0),
        site.max_operations,
        pool=model.grid.pool,
        as_found=at_present(site),
    )
    return ContingencyBase(problem, site.switches.breakers, policy.cold_load_factor)
