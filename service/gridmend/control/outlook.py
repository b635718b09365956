"""The live state, as plans that are computed ahead start from it."""

from dataclasses import replace

from gridmend.control.proposals import is_calm
from gridmend.control.site import Site
from gridmend.planning.ahead import Outlook
from gridmend.planning.problem import Problem


def outlook(site: Site) -> Outlook | None:
    """None unless the service is idle."""
    grid, policy = site.grid, site.policy
    if not policy.plan_ahead or site.state.link != "synced" or not is_calm(site):
        return None
    view, breakers = site.view, grid.starts.copy()
    tripping = [switch.id for switch in grid.network.switches if switch.kind == "breaker"]
    breakers[[*map(grid.switch_edge, tripping)]] = True
    dark = ~view.tree.live | view.situation.forbidden
    situation = replace(view.situation, forbidden=dark)
    problem = Problem(
        situation, min(policy.budget_s, 1.0), site.max_operations, pool=view.grid.pool
    )
    return Outlook(problem, breakers, policy.cold_load_factor)
