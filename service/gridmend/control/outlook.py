"""The live state, as plans that are computed ahead start from it."""

from dataclasses import replace

from gridmend.control.as_found import at_present
from gridmend.control.proposals import is_calm
from gridmend.control.site import Site
from gridmend.planning.contingency import ContingencyBase
from gridmend.planning.problem import Problem


def outlook(site: Site) -> ContingencyBase | None:
    """None unless the service is idle."""
    policy = site.policy
    if not policy.plan_ahead or site.state.link != "synced" or not is_calm(site):
        return None
    view = site.view
    dark = ~view.tree.live | view.situation.forbidden
    situation = replace(view.situation, forbidden=dark)
    problem = Problem(
        situation,
        min(policy.budget_s, 1.0),
        site.max_operations,
        pool=view.grid.pool,
        as_found=at_present(site),
    )
    return ContingencyBase(problem, site.beliefs.breakers, policy.cold_load_factor)
