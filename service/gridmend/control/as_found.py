"""Keeps the violations from before an incident, for the rule in `gridmend.checks.limits`."""

from dataclasses import replace

from gridmend.checks.checker import judge
from gridmend.checks.limits import AsFound, as_found_in, not_strict, still_allowed
from gridmend.control.site import Site


def update(site: Site) -> None:
    """They are worked out once, so that load which grows during the incident is relieved."""
    state, memory, grid = site.state, site.memory, site.grid
    if memory.incident is None:
        if not memory.reclosing:
            memory.calm_open = grid.open_switches(site.beliefs.closed)
        return
    found = state.standing
    if found is None:
        found = _violations_with(site, memory.incident.normal_open)
        # Moves that were heard of together with the trip may have come after it.
        if found and memory.calm_open not in (None, memory.incident.normal_open):
            seen = _violations_with(site, memory.calm_open or ())
            found = {at: min(excess, seen[at]) for at, excess in found.items() if at in seen}
    if found:
        found = still_allowed(grid, found, site.view.verdict)
    if found != (state.standing or {}):
        site.changed()
    state.standing = found


def at_present(site: Site) -> AsFound:
    """In normal operation, the state as it is now is what a plan finds."""
    return not_strict(site.grid, as_found_in(site.grid, site.view.verdict))


def _violations_with(site: Site, open_switches: tuple[str, ...]) -> AsFound:
    grid, kva, situation = site.grid, site.beliefs.present_kva, site.view.situation
    before = replace(
        situation,
        forbidden=situation.forbidden & False,
        faulted=situation.faulted & False,
        power_pu=grid.node_power_pu(kva),
        demand_kva=kva,
    )
    known = (switch for switch in open_switches if switch in site.beliefs.switches)
    return as_found_in(grid, judge(grid, before, grid.closed_but(known)))
