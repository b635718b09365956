"""Violations from before an event. Nobody who has supply is shed for one."""

from dataclasses import replace

from gridmend.checks.checker import judge
from gridmend.checks.leeway import Leeway, leeway_of
from gridmend.control.site import Site


def leeway(site: Site) -> Leeway:
    """For those that are still there. What has gone dark comes back only within its limits."""
    state, incident, view = site.state, site.memory.incident, site.view
    if incident is None or state.mending:  # With no safe order that keeps them, they are mended.
        return {}
    if state.standing is None:
        kva, grid = site.beliefs.present_kva, site.grid
        before = replace(
            view.situation,
            forbidden=view.situation.forbidden & False,
            faulted=view.situation.faulted & False,
            power_pu=grid.node_power_pu(kva),
            demand_kva=kva,
        )
        found = leeway_of(grid, judge(grid, before, grid.closed_but(incident.normal_open)))
        # That state is a reckoning: after a restart, or a crew's moves, it may never have stood.
        unknown, excess = view.verdict.flow is None, view.verdict.excess
        state.standing = {at: room for at, room in found.items() if unknown or excess[at]}
    live = view.tree.live
    state.standing = {at: room for at, room in state.standing.items() if live[_node(site, at)]}
    return state.standing


def _node(site: Site, at: int) -> int:
    """A node that has supply exactly when the limit's place has."""
    grid = site.grid
    edge = at - len(grid.node_names)
    if not 0 <= edge < len(grid.edge_names):
        return at if edge < 0 else edge - len(grid.edge_names)
    near, far = grid.ends[:, edge].tolist()
    return int(far if site.view.tree.live[near] else near)
