"""When an event begins and ends, and what runs out with time while it lasts."""

from gridmend.control import balancing, sources
from gridmend.control.site import Site
from gridmend.control.state import BY_HAND, Incident
from gridmend.control.trips import listing
from gridmend.control.view import all_faults, held, is_live
from gridmend.network.jit import Mask
from gridmend.network.topology import reach

_KEPT_CLOSINGS = 100


def has_trouble(site: Site) -> bool:
    memory = site.memory
    return bool(all_faults(memory) or memory.trips or memory.supply_lost)


def awaits_protection(site: Site) -> bool:
    """Every fault still has supply, and nothing has been switched: there is nothing to restore."""
    memory, fed = site.memory, site.view.fed
    untouched = memory.incident is not None and not memory.incident.operations
    no_outage = not (memory.trips or memory.locked_out or memory.supply_lost)
    return bool(fed) and len(fed) == len(all_faults(memory)) and untouched and no_outage


def is_repaired(site: Site) -> bool:
    """No fault is left, and every repair and every supply has stood for long enough."""
    memory = site.memory
    unsettled = held(memory, "repaired") or memory.supply_back_at or memory.reclosing
    return not has_trouble(site) and not unsettled


def begin(site: Site) -> None:
    grid, memory = site.grid, site.memory
    if memory.incident or not has_trouble(site):
        return
    normal = site.beliefs.closed.copy()
    tripped = [switch for switch, trip in memory.trips.items() if trip.was_closed]
    normal[[grid.switch_edge(switch) for switch in (*tripped, *memory.reclosing)]] = True
    # A site with no grid and nothing running is in a blackout, and was not switched off for work.
    blackout = grid.sources.sum() == grid.starts.sum() and not (normal & grid.starts).any()
    dark = grid.names(~reach(grid.graph, normal | (grid.starts & blackout), grid.sources))
    memory.incident = Incident(site.next_id(), grid.open_switches(normal), dark, site.now)
    site.state.lost_kw = 0.0
    lit = f", with indicators lit at {listing(list(memory.seen_at), 40)}" if memory.seen_at else ""
    out = [name for name in memory.trips if name in memory.locked_out]
    site.note("begin", f"the event begins{f': {listing(out)} locked out' * bool(out)}{lit}")
    site.changed()


def count_as_normally_closed(site: Site, switch: str) -> None:
    """For a breaker that was open when the event began, and turns out to have tripped."""
    if event := site.memory.incident:
        grid, site.state.standing = site.grid, None
        event.normal_open = tuple(name for name in event.normal_open if name != switch)
        live = reach(grid.graph, grid.closed_but(event.normal_open), grid.sources)
        event.dark_before = tuple(
            name for name in event.dark_before if not live[grid.node_of[name]]
        )


def normal_state(site: Site) -> Mask:
    """The positions before the event. Those set by hand since are left as they are."""
    assert site.memory.incident is not None
    normal = site.grid.closed_but(site.memory.incident.normal_open)
    for switch, reason in site.memory.latches.items():
        if reason in BY_HAND.values():
            k = site.grid.switch_edge(switch)
            normal[k] = site.beliefs.closed[k]
    return normal


def is_over(site: Site) -> bool:
    memory, event = site.memory, site.memory.incident
    assert event is not None
    in_question = memory.order or any(order.unsure for order in memory.unanswered.values())
    # A breaker that is still locked out has load to give back, once its latch is reset.
    in_question = in_question or any(name not in event.normal_open for name in memory.locked_out)
    curtailed = memory.limiting or site.beliefs.limits_kw().keys() - site.beliefs.fixed_loads()
    if in_question or curtailed or sources.awaited(site) or not is_repaired(site):
        return False
    if not site.reached(memory.hold_until):
        return False
    return bool((normal_state(site) == site.beliefs.closed).all() and _all_served(site))


def _all_served(site: Site) -> bool:
    """Whether nothing is dark but what must stay so."""
    view = site.view
    kept_dark = view.situation.forbidden & ~view.guards
    return not site.grid.weighted_load[~view.tree.live & ~kept_dark].any()


def end(site: Site, reason: str) -> None:
    site.note("end", reason)
    in_use = {*balancing.unreleased(site), *site.beliefs.fleet.islands(site.view.tree)}
    taken = site.memory.taken.items()
    site.memory.taken = {s: t for s, t in taken if s in in_use or s not in site.state.sources}
    site.memory.incident = site.state.plan = site.state.asked = site.state.standing = None
    site.state.stalled.clear()
    site.revise()


def age(site: Site) -> None:
    """Lets go of what time, or supply given back by hand, has made pointless."""
    grid, memory, policy = site.grid, site.memory, site.policy
    closed, live = site.beliefs.closed, site.view.tree.live
    surely_live = reach(grid.graph, closed & ~site.beliefs.doubtful, grid.sources & live)

    def still_dead(elements: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in elements if not is_live(grid, closed, surely_live, name))

    for key, hold in list(memory.holds.items()):
        dead = still_dead(hold.elements)
        if hold.kind != "located":
            hold.elements = dead
        elif dead:
            hold.until = None
        elif hold.until is None:  # It takes supply again and nothing trips.
            hold.until = site.now + policy.return_delay
        if not hold.elements or (hold.until is not None and site.reached(hold.until)):
            del memory.holds[key]
            site.reopen_window()
            site.revise()
    if incident := memory.incident:
        incident.dark_before = still_dead(incident.dark_before)
        del incident.closings[:-_KEPT_CLOSINGS]
        _age_cold_load(site, incident, live)
        if is_repaired(site) and not incident.repaired:
            incident.operations = 0  # The way back has a cap of its own.
            incident.window_from = site.now
            site.revise()
        incident.repaired = is_repaired(site)


def _age_cold_load(site: Site, incident: Incident, live: Mask) -> None:
    for name, until in list(incident.cold_until.items()):
        if until is None and live[site.grid.node_of[name]]:
            until = incident.cold_until[name] = site.now + site.policy.cold_load_time
        if until is not None and site.reached(until):
            del incident.cold_until[name]
            site.state.worth_retrying = True
            site.changed()


def mark_cold(site: Site) -> None:
    """All that is dark when a plan is made will come back cold. A planned transfer is too brief."""
    if site.policy.cold_load_factor > 1 and (incident := site.memory.incident):
        incident.cold_until |= dict.fromkeys(site.grid.names(~site.view.tree.live))
        site.changed()


def account(site: Site) -> None:
    """Notes each change in the load without supply, from which the report sums the energy."""
    if site.memory.incident is None:
        return
    dark = ~site.view.tree.live[site.grid.demand_node]
    lost_kw = round(float(site.beliefs.average_kva.real[dark].clip(0).sum()), 3)
    if lost_kw != site.state.lost_kw:
        site.state.lost_kw = lost_kw
        site.note("unserved", f"{lost_kw:,.1f} kW without supply", kw=lost_kw)
