"""Remembers the limits that the network already broke before an incident.

A restoration may break those limits again by as much. `gridmend.checks.limits` has that rule.
"""

from dataclasses import replace

from gridmend.checks.checker import judge
from gridmend.checks.limits import AsFound, as_found_in, not_strict, still_allowed
from gridmend.control.site import Site


def update(site: Site) -> None:
    """Works out the as-found violations at the start of an incident, and drops those that end.

    They are worked out only once, so that load which grows during the incident is relieved.
    """
    state, grid = site.state, site.grid
    if state.incident is None:
        if not state.protection.reclosing:
            state.as_found.calm_open = grid.open_switches(site.switches.states.closed)
        return
    found, calm_open = state.as_found.excess, state.as_found.calm_open
    if found is None:
        found = _violations_with(site, state.incident.normal_open)
        # A move that was reported together with the trip may have come after it.
        if found and calm_open is not None and calm_open != state.incident.normal_open:
            seen = _violations_with(site, calm_open)
            found = {at: min(excess, seen[at]) for at, excess in found.items() if at in seen}
    state.as_found.excess = still_allowed(grid, found, site.model.verdict) if found else found


def at_present(site: Site) -> AsFound:
    """Returns the present violations. In normal operation, a plan takes those as found."""
    return not_strict(site.grid, as_found_in(site.grid, site.model.verdict))


def take_present(site: Site) -> None:
    site.state.as_found.excess = at_present(site)


def forget(site: Site) -> None:
    site.state.as_found.excess = None


def _violations_with(site: Site, open_switches: tuple[str, ...]) -> AsFound:
    """Returns the violations with these switches open, no fault, and the present load."""
    grid, kva, situation = site.grid, site.loads.present_kva, site.model.situation
    before = replace(
        situation,
        forbidden=situation.forbidden & False,
        faulted=situation.faulted & False,
        power_pu=grid.node_power_pu(kva),
        demand_kva=kva,
    )
    known = (switch for switch in open_switches if switch in site.switches.by_name)
    return as_found_in(grid, judge(grid, before, grid.closed_but(known)))
