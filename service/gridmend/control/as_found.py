"""Keeps the violations from before an incident, for the rule in `gridmend.checks.limits`."""

from dataclasses import replace

from gridmend.checks.checker import judge
from gridmend.checks.limits import AsFound, as_found_in, not_strict, still_allowed
from gridmend.control.site import Site


def update(site: Site) -> None:
    """They are worked out once, so that load which grows during the incident is relieved."""
    state, incident, grid = site.state, site.memory.incident, site.grid
    if incident is None:
        return
    found = state.standing
    if found is None:
        kva, situation = site.beliefs.present_kva, site.view.situation
        before = replace(
            situation,
            forbidden=situation.forbidden & False,
            faulted=situation.faulted & False,
            power_pu=grid.node_power_pu(kva),
            demand_kva=kva,
        )
        found = as_found_in(grid, judge(grid, before, grid.closed_but(incident.normal_open)))
    if found:
        found = still_allowed(grid, found, site.view.verdict)
    if found != (state.standing or {}):
        site.changed()
    state.standing = found


def at_present(site: Site) -> AsFound:
    """In normal operation, the state as it is now is what a plan finds."""
    return not_strict(site.grid, as_found_in(site.grid, site.view.verdict))
