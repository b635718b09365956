"""Settles the cause of each lockout: a reported fault, a close of ours, or a fault to locate."""

from dataclasses import replace

import numpy as np

from gridmend.control import quality
from gridmend.control.location import locate_fault
from gridmend.control.site import Site
from gridmend.control.state import Closing, Hold, Trip
from gridmend.control.view import all_faults, lost_sources
from gridmend.network.jit import Mask
from gridmend.network.situation import locate
from gridmend.network.topology import DEAD, Tree, on_loops, reach, trace
from gridmend_contracts import SwitchState

_INDICATOR_MEMORY_S = 120.0
"""An indicator lit for longer than this before a lockout is left over from something else."""
_SAME_MOMENT_S = 0.5
"""A fault reported later than this after a trip on closing may be another, in the dead area."""
_TICK_S = 0.001  # Reports that are made at one instant are still stamped one after another.


def start_trip(site: Site, switch: str, report: SwitchState, was_closed: bool) -> None:
    happened_at = min(site.now, quality.happened_at(site, site.element(switch), report))
    began_at = _first_opened(site, switch, site.memory.reclosing.pop(switch, happened_at))
    site.memory.trips[switch] = Trip(site.now, happened_at, began_at, was_closed)
    site.note("trip", f"{switch} {'tripped' if switch in site.beliefs.starts else 'locked out'}")
    site.reopen_window()
    site.revise()


def take_reclose(site: Site, switch: str) -> None:
    memory = site.memory
    memory.reclosed[switch] = _first_opened(site, switch, memory.reclosing.pop(switch)), site.now
    memory.hold_until = site.now + site.policy.close_hold


def _first_opened(site: Site, switch: str, opened_at: float) -> float:
    """A breaker that opens again straight after it recloses is still on the same fault."""
    first_at, reclosed_at = site.memory.reclosed.pop(switch, (opened_at, opened_at))
    return min(first_at, opened_at) if opened_at < reclosed_at + _watch_s(site) else opened_at


def _watch_s(site: Site) -> float:
    """How long after a close a trip is put down to it."""
    return max(site.policy.close_hold, site.policy.grace)


def record_topology(site: Site) -> None:
    """With a command in flight, what the breaker was feeding is not known yet."""
    for trip in site.memory.trips.values() if site.memory.order is None else ():
        if trip.open_then is None:
            trip.open_then = site.grid.open_switches(site.beliefs.closed)


def correct_topology(site: Site, switch: str, report: SwitchState) -> None:
    """A move from before a trip may be reported after it, and changes what the breaker fed."""
    moved_at = quality.happened_at(site, site.element(switch), report)
    for trip in site.memory.trips.values():
        if trip.open_then is not None and moved_at <= trip.happened_at:
            others = (name for name in trip.open_then if name != switch)
            trip.open_then = (*others, *[switch] * (report.position == "open"))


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
            in_doubt = suspects.any() or not reason or _own_branch(site, switch, area)
            waiting += [switch] if in_doubt else []
            continue
        _forget(site, switch, area)
        elements = site.grid.names(suspects)
        if own := _own_branch(site, switch, area):
            elements, reason = own, f"{switch} locked out, and both of its sides have supply"
        if elements:
            site.memory.holds[f"located {site.next_id()}"] = Hold("located", elements, reason)
            site.note("fault", f"fault located in {listing(elements)}: {reason}")
        if elements or not reason:
            site.revise()
    return waiting


def _own_branch(site: Site, switch: str, area: Tree) -> tuple[str, ...]:
    """A breaker on a loop may darken nothing. The fault is then on the branch that it took out."""
    grid = site.grid
    k = grid.switch_edge(switch)
    if len(area.order) or k >= grid.branch_count or not site.view.tree.live[grid.ends[:, k]].all():
        return ()
    return () if locate(grid, all_faults(site.memory))[1][k] else (grid.edge_names[k],)


def close_trips(site: Site) -> None:
    """Before a close. The trips that are left are explained, and supply resets the indicators."""
    for switch, trip in list(site.memory.trips.items()):
        _forget(site, switch, _area(site, switch, trip.open_then or ()))


def _forget(site: Site, switch: str, area: Tree) -> None:
    del site.memory.trips[switch]
    for k in (site.grid.switch_edge(switch), *area.via[area.via >= 0].tolist()):
        site.memory.seen_at.pop(site.grid.switch_at.get(k, ""), None)


def explain_located(site: Site, element: str) -> None:
    """A report takes the place of a located fault in its own zone, and so can end it.

    A wider guess stays: the fault reported need not be the one that caused the trip.
    """
    grid = site.grid
    for key, hold in list(site.memory.holds.items()):
        if hold.kind != "located":
            continue
        nodes, edges = locate(grid, [element])
        nodes[grid.ends[:, edges]] = True
        guessed, guessed_edges = locate(grid, hold.elements)
        beyond = guessed & ~reach(grid.graph, ~grid.switched, nodes)
        if not beyond.any() and not (guessed_edges & ~edges).any():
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
    grid, strict = site.grid, site.policy.strict_indicators
    seen = _indicators(site, trip, area)
    location = locate_fault(area, seen, _generating(site))
    report = site.beliefs.last_report(switch)
    evidence = any(seen.values()) or (report is not None and report.fault_seen)
    known = _reported_in(site, switch, area)
    source = site.state.sources.get(site.beliefs.starts.get(switch, ""))
    cause = source.trip if source else None
    closings = [] if cause == "failure" else _closings_before(site, switch, trip, area)

    # Where no indicator has ever been seen lit, a dark one may simply not be wired.
    dark_counts = strict or (not known and (site.memory.indicators_work or not closings))
    places = list(location.trail_ends.values())
    places += [location.likeliest] if evidence and dark_counts else []
    pointed_at = any(place.intersection(known) for place in places)
    if strict:  # A fault that was there at the last trip of a reclosing sequence explains it.
        earlier = (node for node, at in known.items() if at <= trip.happened_at + _TICK_S)
        accounted = set(earlier) if trip.is_dated else set()
    else:  # A trail that stops short of a reported fault is its trail.
        accounted = {node for start in known for node in _ancestry(area, start)}
    suspects = np.zeros(len(grid.node_names), bool)
    suspects[[node for place in places if place.isdisjoint(accounted) for node in place]] = True
    if strict:  # A fault from after the trip accounts for its own zone, and no other.
        reported = np.isin(np.arange(len(suspects)), [*known])
        suspects &= ~reach(grid.graph, ~grid.switched | grid.load_switches, reported)
    in_step = not strict and any(at <= trip.happened_at + _SAME_MOMENT_S for at in known.values())
    if closings and not (pointed_at or in_step):
        suspects |= locate(grid, (name for closing in closings for name in closing.picks_up))[0]
        return suspects, f"{switch} tripped when {closings[-1].switch} was closed"
    if evidence or known:
        return suspects, f"by the indicators below {switch}"
    low = locate(grid, (f"source:{source}" for source in site.memory.supply_low_at))[0]
    unsupplied = reach(grid.graph, site.beliefs.closed, low | lost_sources(grid, site.memory))
    if cause in ("overload", "failure") or unsupplied[grid.ends[:, grid.switch_edge(switch)]].any():
        return suspects, ""
    return area.live, f"{switch} locked out and no indicator says where the fault is"


def _generating(site: Site) -> Mask:
    """A generator that gives no power may still be connected, and feed a fault."""
    grid = site.grid
    nodes = np.zeros(len(grid.node_names), bool)
    nodes[grid.demand_node[(grid.nominal_kva.real < 0) | (site.beliefs.average_kva.real < 0)]] = 1
    nodes[[grid.node_of[f"source:{source}"] for source in site.beliefs.fleet.units]] = True
    return nodes


def _possible_loops(site: Site) -> Mask:
    """The edges that were on a loop before the event or, where we may close loops, since."""
    grid, beliefs, incident = site.grid, site.beliefs, site.memory.incident
    assert incident is not None
    ever = grid.closed_but(incident.normal_open)
    if site.policy.meshed:
        ever |= beliefs.closed | beliefs.doubtful
        ours = (closing.switch for closing in incident.closings)
        moved = {*ours, *site.memory.latches, *site.memory.locked_out, *site.memory.unanswered}
        ever[[grid.switch_edge(switch) for switch in moved & beliefs.switches.keys()]] = True
    return on_loops(grid.graph, grid.ends, ever, grid.sources)


def _indicators(site: Site, trip: Trip, area: Tree) -> dict[int, bool]:
    # On a loop a fault may have been fed from either side, and they do not say which.
    # A normal loop that lies wholly below the breaker leaves that doubt only along itself.
    looped, inside = _possible_loops(site), area.live[site.grid.ends]
    if (looped & inside.any(axis=0) & ~(inside.all(axis=0) & site.grid.looped)).any():
        return {}
    seen, edges = {}, area.via[area.via >= 0]
    for k in edges[~looped[edges]].tolist():
        name = site.grid.switch_at.get(k)
        report = site.state.reports.get(name) if name else None
        if name is None or report is None:
            continue
        in_touch = not (site.beliefs.is_offline(name) or site.beliefs.is_distrusted(name))
        in_touch &= name not in site.state.unheard
        if site.memory.seen_at.get(name, -np.inf) > trip.at - _INDICATOR_MEMORY_S:
            seen[k] = True
        elif not report.fault_seen and site.beliefs.switches[name].fault_indicator and in_touch:
            seen[k] = False
    return seen


def _reported_in(site: Site, switch: str, area: Tree) -> dict[int, float]:
    """The lowest node of each reported fault that the breaker was feeding, and its time."""
    grid, found = site.grid, {}
    for name, fault in site.memory.faults.items():
        if not fault.active:
            continue
        k = grid.edge_of.get(fault.element)
        for node in [grid.node_of[fault.element]] if k is None else grid.ends[:, k].tolist():
            on_path = k in (None, area.via[node], grid.switch_edge(switch))
            if area.parent[node] != DEAD and (on_path or fault.element.startswith("switch:")):
                found[node] = quality.happened_at(site, f"fault:{name}", fault)
    return found


def _ancestry(area: Tree, node: int) -> list[int]:
    nodes = [node]
    while (node := int(area.parent[node])) >= 0:
        nodes.append(node)
    return nodes


def _closings_before(site: Site, switch: str, trip: Trip, area: Tree) -> list[Closing]:
    """Our closes that fed the area so shortly before the trip that they may have caused it."""
    grid, memory, since = site.grid, site.memory, trip.began_at - _watch_s(site)
    unsure = (
        Closing(order.sent_at + site.policy.ack_timeout, order.switch, order.picks_up)
        for order in memory.unanswered.values()
        if order.close and order.unsure
    )
    found = []
    for closing in (*(memory.incident.closings if memory.incident else ()), *unsure):
        if closing.at < since:
            continue
        if closing.switch == switch or grid.switch_edge(closing.switch) in area.via:
            found.append(closing)
        elif below := tuple(name for name in closing.picks_up if area.live[grid.node_of[name]]):
            found.append(replace(closing, picks_up=below))  # The breaker is further down.
    return found
