"""Settles the cause of each lockout: a reported fault, a close of ours, or a fault to locate."""

import numpy as np

from gridmend.control.location import locate_fault
from gridmend.control.site import Site
from gridmend.control.state import Closing, Hold, Trip
from gridmend.control.view import lost_sources, reported_faults
from gridmend.grid.jit import Mask
from gridmend.grid.situation import locate
from gridmend.grid.topology import Tree, reach, trace
from gridmend_contracts import SwitchState

_INDICATOR_MEMORY_S = 120.0
"""An indicator lit for longer than this before a lockout is left over from something else."""


def start_trip(site: Site, switch: str, report: SwitchState, was_closed: bool) -> None:
    site.memory.reclosing.pop(switch, None)
    happened_at = min(site.now, report.ts.timestamp() - site.state.offset_s)
    site.memory.trips[switch] = Trip(site.now, happened_at, was_closed)
    site.note("trip", f"{switch} locked out")
    site.reopen_window()
    site.revise()


def end_reclosing(site: Site) -> None:
    """A breaker that stays open was locked out if it saw a fault, and opened by hand if not."""
    for switch, at in list(site.memory.reclosing.items()):
        if site.reached(at + site.policy.reclose_wait):
            del site.memory.reclosing[switch]
            site.revise()
            report = site.beliefs.last_report(switch)
            if report and report.fault_seen:
                start_trip(site, switch, report, was_closed=True)


def record_topology(site: Site) -> None:
    """With a command in flight, what the breaker was feeding is not known yet."""
    for trip in site.memory.trips.values() if site.memory.order is None else ():
        if trip.open_then is None:
            trip.open_then = site.grid.open_switches(site.beliefs.closed)


def settle_trips(site: Site) -> list[str]:
    """Settles the trips whose time is up. Returns the others that no close should go ahead of."""
    waiting = []
    for switch, trip in list(site.memory.trips.items()):
        if trip.open_then is None:
            waiting.append(switch)
            continue
        area = _area(site, switch, trip.open_then)
        suspects, reason = _suspects(site, switch, trip, area)
        if not site.reached(max(trip.at, site.state.synced_at) + site.policy.settle):
            waiting += [switch] if suspects.any() or not reason else []
            continue
        del site.memory.trips[switch]
        for k in (site.grid.switch_edge(switch), *area.via[area.via >= 0].tolist()):
            site.memory.seen_at.pop(site.grid.switch_at.get(k, ""), None)
        if suspects.any():
            elements = site.grid.names(suspects)
            site.memory.holds[f"located {site.next_id()}"] = Hold("located", elements, reason)
            site.note("fault", f"fault located in {listing(elements)}: {reason}")
        if suspects.any() or not reason:
            site.revise()
    return waiting


def explain_located(site: Site, element: str) -> None:
    """A report on an element takes the place of the wider guess that holds it."""
    nodes, edges = locate(site.grid, [element])
    nodes[site.grid.ends[:, edges]] = True
    for key, hold in list(site.memory.holds.items()):
        inside = element in hold.elements or (locate(site.grid, hold.elements)[0] & nodes).any()
        if hold.kind == "located" and inside:
            del site.memory.holds[key]


def listing(names: tuple[str, ...] | list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _area(site: Site, switch: str, open_then: tuple[str, ...]) -> Tree:
    """What the breaker was feeding."""
    grid = site.grid
    closed = grid.closed_but(open_then)
    k = grid.switch_edge(switch)
    closed[k] = False
    # Breakers in series can trip together. The lower one's supply side is then dead too.
    before = closed.copy()
    others = (*site.memory.trips, *site.memory.reclosing)
    before[[grid.switch_edge(other) for other in others if other != switch]] = True
    roots = np.zeros(len(grid.node_names), bool)
    roots[grid.ends[:, k]] = True
    below = roots & ~reach(grid.graph, before, grid.sources)
    if not below.any():
        below = roots & ~reach(grid.graph, closed, grid.sources)
    return trace(grid.graph, closed, below)


def _suspects(site: Site, switch: str, trip: Trip, area: Tree) -> tuple[Mask, str]:
    """The nodes that may hold a fault that no report names, and why. No reason means no fault."""
    grid, memory = site.grid, site.memory
    suspects = np.zeros(len(grid.node_names), bool)
    seen = _indicators(site, trip, area)
    generating = np.zeros(len(suspects), bool)
    exporting = (grid.nominal_kva.real < 0) | (site.beliefs.average_kva.real < 0)
    generating[grid.demand_node[exporting]] = True
    location = locate_fault(area, seen, generating)

    known = _reported_in(site, switch, area)
    if known:
        # A trail of indicators that does not lead towards a reported fault is another fault.
        above = {node for start in known for node in _ancestry(area, start)}
        for end, nodes in location.trail_ends.items():
            suspects[list(nodes)] |= end not in above
        return suspects, f"indicators below {switch} point there, away from the reported fault"

    closings = _closings_before(site, switch, trip, area)
    suspects = locate(grid, (name for closing in closings for name in closing.picks_up))[0]
    report = site.beliefs.last_report(switch)
    evidence = any(seen.values()) or (report is not None and report.fault_seen)
    if evidence and (memory.indicators_work or not closings):
        suspects[list(location.likeliest.union(*location.trail_ends.values()))] = True
    if closings:
        return suspects, f"{switch} tripped when {closings[-1].switch} was closed"
    if evidence:
        return suspects, f"by the indicators below {switch}"
    if (reach(grid.graph, site.beliefs.closed, lost_sources(grid, memory)) & ~area.live)[
        grid.ends[:, grid.switch_edge(switch)]
    ].any():
        return suspects, ""
    return area.live, f"{switch} locked out and no indicator says where the fault is"


def _indicators(site: Site, trip: Trip, area: Tree) -> dict[int, bool]:
    seen = {}
    for k in area.via[area.via >= 0].tolist():
        name = site.grid.switch_at.get(k)
        report = site.state.reports.get(name) if name else None
        if name is None or report is None:
            continue
        in_touch = not site.beliefs.is_offline(name) and name not in site.state.unheard
        if site.memory.seen_at.get(name, -np.inf) > trip.at - _INDICATOR_MEMORY_S:
            seen[k] = True
        elif not report.fault_seen and site.beliefs.switches[name].fault_indicator and in_touch:
            seen[k] = False
    return seen


def _reported_in(site: Site, switch: str, area: Tree) -> list[int]:
    """The lowest node of each reported fault that the breaker was feeding."""
    grid = site.grid
    nodes, edges = locate(grid, reported_faults(site.memory))
    nodes |= (area.via >= 0) & edges[area.via]
    if edges[k := grid.switch_edge(switch)]:
        nodes[grid.ends[:, k]] = True
    return list((nodes & area.live).nonzero()[0].tolist())


def _ancestry(area: Tree, node: int) -> list[int]:
    nodes = [node]
    while (node := int(area.parent[node])) >= 0:
        nodes.append(node)
    return nodes


def _closings_before(site: Site, switch: str, trip: Trip, area: Tree) -> list[Closing]:
    """Our closes in the area, so shortly before the trip that they may have caused it."""
    incident, policy = site.memory.incident, site.policy
    since = trip.happened_at - max(policy.close_hold, policy.grace)
    return [
        closing
        for closing in (incident.closings if incident else ())
        if closing.at >= since
        and (closing.switch == switch or site.grid.switch_edge(closing.switch) in area.via)
    ]
