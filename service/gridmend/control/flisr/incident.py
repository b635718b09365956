"""When an incident begins and ends, and what runs out with time while it lasts."""

from dataclasses import replace
from typing import Any

from gridmend.control.execution import commands, set_points
from gridmend.control.flisr import as_found, authority, holds, parallel, plans, shedding
from gridmend.control.islands import balancing
from gridmend.control.model.constraints import is_live
from gridmend.control.site import Site
from gridmend.control.state.flisr import Incident
from gridmend.control.telemetry import taps
from gridmend.control.wording import listing
from gridmend.network.jit import Mask
from gridmend.network.setting_groups import group_changes
from gridmend.network.topology import reach


def begin_if_needed(site: Site) -> None:
    """Opens an incident for trouble, or for shed load to bring back. Records the normal state."""
    grid, state = site.grid, site.state
    if state.incident or not (state.has_trouble or shedding.released(site)):
        return
    trips, normal = state.protection.trips, site.switches.states.closed.copy()
    tripped = [breaker for breaker, trip in trips.items() if trip.was_closed]
    tripped += [*state.protection.reclosing, *state.shedding.breakers]
    normal[[grid.switch_edge(name) for name in tripped]] = True
    # A site with no grid and nothing running is in a blackout, and was not switched off for work.
    blackout = grid.sources.sum() == grid.starts.sum() and not (normal & grid.starts).any()
    dark = grid.names(~reach(grid.graph, normal | (grid.starts & blackout), grid.sources))
    text = "the event begins"
    if locked_out := [breaker for breaker in trips if breaker in state.switches.locked_out]:
        text += f": {listing(locked_out)} locked out"
    if state.switches.lit_at:
        text += f", with indicators lit at {listing(list(state.switches.lit_at), 40)}"
    begin(site, Incident(site.take_id(), grid.open_switches(normal), dark), text)


def begin(site: Site, incident: Incident, text: str) -> None:
    site.state.incidents.current = incident
    authority.begin_incident(site)
    site.note("begin", text)


def end(site: Site, text: str) -> None:
    """Closes the incident, and has each owner forget what it kept for it."""
    site.note("end", text)
    in_use = {*balancing.unreleased(site), *site.fleet.islands(site.model.tree)}
    in_use |= {each.device.removeprefix("source:") for each in site.state.commands.pending.values()}
    set_points.forget_incident(site, in_use)
    commands.forget_incident(site)
    plans.forget_incident(site)
    parallel.forget_incident(site)
    shedding.forget_incident(site)
    as_found.forget(site)
    taps.forget_stalled(site)
    site.state.incidents.current = None


def awaits_protection(site: Site) -> bool:
    """Whether every fault still has supply and nothing has been switched, so nobody is dark."""
    state, fed = site.state, site.model.fed
    is_untouched = state.incident is not None and not state.commands.operations
    has_outage = state.protection.trips or state.switches.locked_out or state.supply.lost
    return bool(fed) and len(fed) == len(state.faulted_elements) and is_untouched and not has_outage


def normal_state(site: Site) -> Mask:
    """Returns the edges that were closed before the incident. Moves by hand since then stand."""
    grid, latches = site.grid, site.state.latches
    assert site.state.incident is not None
    normal = grid.closed_but(site.state.incident.normal_open)
    for switch in filter(latches.is_by_hand, latches.reasons):
        normal[grid.switch_edge(switch)] = site.switches.is_closed(switch)
    return normal


def is_back_to_normal(site: Site) -> bool:
    """Whether the faults are repaired, every command is answered and every switch is normal."""
    state = site.state
    assert state.incident is not None
    if state.commands.pending or state.commands.unsure or not state.is_repaired:
        return False
    # A breaker that is still locked out has load to give back, once its latch is reset.
    if any(name not in state.incident.normal_open for name in state.switches.locked_out):
        return False
    if site.loads.limits_kw().keys() - site.loads.uncommandable():
        return False
    model = site.model
    if group_changes(site.grid, model.situation.closed, [], model.groups)[0]:
        return False
    kept_dead = model.situation.forbidden & ~model.buffers
    is_all_served = not site.grid.weighted_load[~model.tree.live & ~kept_dead].any()
    return is_all_served and bool((normal_state(site) == site.switches.states.closed).all())


def count_as_normally_closed(site: Site, breaker: str) -> None:
    """Corrects the normal state for a breaker that seemed opened by hand, but had tripped."""
    grid, incident = site.grid, site.state.incident
    if incident is None:
        return
    normal_open = tuple(name for name in incident.normal_open if name != breaker)
    live = reach(grid.graph, grid.closed_but(normal_open), grid.sources)
    dark_before = tuple(name for name in incident.dark_before if not live[grid.node_of[name]])
    _change(site, normal_open=normal_open, dark_before=dark_before)
    as_found.forget(site)


def count_overload(site: Site) -> None:
    """Counts a source's trip on overload. Each trip lowers what islands are planned for."""
    if site.state.incident:
        _change(site, overloads=site.state.incident.overloads + 1)


def forget_overloads(site: Site) -> None:
    if site.state.incident:
        _change(site, overloads=0)


def mark_dead_load_cold(site: Site) -> None:
    """Notes that all that is dead now will come back as cold load.

    This is called when a plan is asked for. The brief outage of a planned transfer does not count.
    """
    if site.policy.cold_load_factor > 1 and (incident := site.state.incident):
        dead = dict.fromkeys(site.grid.names(~site.model.tree.live))
        _change(site, cold_until={**incident.cold_until, **dead})


def run_timers(site: Site) -> None:
    """Ends the holds and the cold load whose time is up, and notices when the repairs are over."""
    grid, state, states, live = site.grid, site.state, site.switches.states, site.model.tree.live
    surely_live = reach(grid.graph, states.closed & ~states.doubtful, grid.sources & live)

    def is_dead(element: str) -> bool:
        return not is_live(grid, states.closed, surely_live, element)

    holds.run_timers(site, is_dead)
    if (incident := state.incident) is None:
        return
    if state.is_repaired and not incident.repaired:
        commands.restart_count(site)  # The return to normal has a cap of its own.
        authority.reopen_window(site)
    _change(
        site,
        dark_before=tuple(filter(is_dead, incident.dark_before)),
        cold_until=_remaining_cold_load(site, incident, live),
        repaired=state.is_repaired,
    )


def _remaining_cold_load(site: Site, incident: Incident, live: Mask) -> dict[str, float | None]:
    """Returns the incident's new `cold_until`.

    A node that has supply again gets an end time. A node whose end time has passed is left out.
    """
    remaining = {}
    for name, until in incident.cold_until.items():
        if until is None and live[site.grid.node_of[name]]:
            until = site.now + site.policy.cold_load_time
        if until is not None and site.run_timer(until):
            plans.allow_retry(site)
        else:
            remaining[name] = until
    return remaining


def _change(site: Site, **changes: Any) -> None:
    assert site.state.incident is not None
    site.state.incidents.current = replace(site.state.incident, **changes)
