"""Fault location: decides why a breaker locked out, and where the fault may be.

The cause may be a fault that has been reported, a close of ours, a lost supply, or a fault that
nobody has reported. The last is located from the indicators below the breaker.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.control.flisr.indicators import locate_fault
from gridmend.control.model.constraints import lost_sources
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.execution import Closing
from gridmend.control.state.flisr import Trip
from gridmend.control.telemetry import quality
from gridmend.network.jit import Mask
from gridmend.network.situation import locate
from gridmend.network.topology import DEAD, Tree, on_loops, reach, trace

_INDICATOR_MEMORY_S = 120.0
"""An indicator that lit longer than this before a lockout is left over from something else."""
_SAME_MOMENT_S = 0.5
"""A fault that is reported later than this after a trip on closing may be a second fault."""
_TICK_S = 0.001  # Reports that are made at one instant are still stamped one after another.


class Finding(NamedTuple):
    """What explains a lockout."""

    suspects: tuple[str, ...]  # The elements that may hold a fault that no report names.
    why: Reason | None  # None if the breaker tripped for something other than a fault.


def area_fed_by(site: Site, breaker: str, open_then: tuple[str, ...]) -> Tree:
    """Returns what a breaker was feeding when these switches were open."""
    grid, protection = site.grid, site.state.protection
    closed, k = grid.closed_but(open_then), grid.switch_edge(breaker)
    closed[k] = False
    # Breakers in series can trip together. The lower one's supply side is then dead too.
    before = closed.copy()
    others = (*protection.trips, *protection.reclosing)
    before[[grid.switch_edge(other) for other in others if other != breaker]] = True
    sides = np.zeros(len(grid.node_names), bool)
    sides[grid.ends[:, k]] = True
    below = sides & ~reach(grid.graph, before, grid.sources)
    if not below.any():
        below = sides & ~reach(grid.graph, closed, grid.sources)
    return trace(grid.graph, closed, below)


def explain(site: Site, breaker: str, trip: Trip, area: Tree) -> Finding:
    """Decides why a breaker locked out, from the evidence so far."""
    if branch := _own_branch(site, breaker, area):
        return Finding((branch,), reason(Cause.TRIPPED_ON_LOOP, breaker))
    suspects, why = _suspects(site, breaker, trip, area)
    # A crew may have closed onto a fault, and not told the operator yet.
    for order in site.state.commands.unsure:
        is_beside = area.live[site.grid.ends[:, site.grid.switch_edge(order.device)]].any()
        if order.kind == "order" and is_beside and why:
            picked_up = locate(site.grid, order.picks_up)[0]
            if not (picked_up & locate(site.grid, site.state.faults.active_elements)[0]).any():
                suspects |= picked_up
    return Finding(site.grid.names(suspects), why)


def watch_s(site: Site) -> float:
    """Returns for how long after a close a trip is blamed on that close."""
    return max(site.policy.close_hold, site.policy.grace)


def _own_branch(site: Site, breaker: str, area: Tree) -> str | None:
    """Returns the breaker's own branch, if the trip darkened nothing and no report explains it.

    That happens on a loop, and the fault is then on the branch that the breaker took out.
    """
    grid, k = site.grid, site.grid.switch_edge(breaker)
    if len(area.order) or k >= grid.branch_count or not site.model.tree.live[grid.ends[:, k]].all():
        return None
    return None if locate(grid, site.state.faulted_elements)[1][k] else grid.edge_names[k]


def _suspects(site: Site, breaker: str, trip: Trip, area: Tree) -> tuple[Mask, Reason | None]:
    """Returns the nodes that may hold a fault that no report names, and why they are suspected."""
    grid, strict = site.grid, site.policy.strict_indicators
    indicators, report = _read_indicators(site, trip, area), site.switches.last_report(breaker)
    saw_fault = any(indicators.values()) or (report is not None and report.fault_seen)
    reported = _reported_faults(site, breaker, area)
    source = site.state.sources.current.get(site.switches.starts.get(breaker, ""))
    source_trip = source.trip if source else None
    closings = [] if source_trip == "failure" else _closings_before(site, breaker, trip, area)

    location = locate_fault(area, indicators, _generating(site))
    places = list(location.trail_ends.values())
    # Where no indicator has ever been seen lit, an unlit one may simply not be wired.
    are_wired = site.state.switches.indicators_work or not closings
    if saw_fault and (strict or (are_wired and not reported)):
        places.append(location.likeliest)
    suspects = _unaccounted_for(site, trip, area, places, reported)

    points_at_report = any(place.intersection(reported) for place in places)
    came_with_trip = any(at <= trip.happened_at + _SAME_MOMENT_S for at in reported.values())
    if closings and not (points_at_report or (came_with_trip and not strict)):
        suspects |= locate(grid, (name for closing in closings for name in closing.picks_up))[0]
        return suspects, reason(Cause.TRIPPED_ON_CLOSING, breaker, closings[-1].switch)
    if saw_fault or reported:
        return suspects, reason(Cause.INDICATORS, breaker)
    if source_trip in ("overload", "failure") or _has_no_supply(site, breaker):
        return suspects, None
    return area.live, reason(Cause.NO_INDICATORS, breaker)


def _unaccounted_for(
    site: Site, trip: Trip, area: Tree, places: list[set[int]], reported: dict[int, float]
) -> Mask:
    """Returns the nodes of the places that the indicators point to and no fault report explains."""
    grid, strict = site.grid, site.policy.strict_indicators
    if strict:  # Only a fault that was there at the breaker's last trip explains that trip.
        earlier = (node for node, at in reported.items() if at <= trip.happened_at + _TICK_S)
        accounted = set(earlier) if trip.is_dated else set()
    else:  # A trail of lit indicators that stops short of a reported fault belongs to that fault.
        accounted = {node for start in reported for node in _path_to_breaker(area, start)}
    nodes = np.zeros(len(grid.node_names), bool)
    nodes[[node for place in places if place.isdisjoint(accounted) for node in place]] = True
    if strict:  # A fault from after the trip accounts for its own zone, and for no other.
        at_reports = np.isin(np.arange(len(nodes)), [*reported])
        nodes &= ~reach(grid.graph, ~grid.switched | grid.load_switches, at_reports)
    return nodes


def _has_no_supply(site: Site, breaker: str) -> bool:
    """Whether the breaker hangs on a grid source whose voltage is down."""
    grid = site.grid
    low = locate(grid, (f"source:{source}" for source in site.state.supply.low_at))[0]
    without = low | lost_sources(grid, site.state)
    unsupplied = reach(grid.graph, site.switches.states.closed, without)
    return bool(unsupplied[grid.ends[:, grid.switch_edge(breaker)]].any())


def _generating(site: Site) -> Mask:
    """Returns the nodes that could feed a fault. A generator that gives no power still could."""
    grid = site.grid
    nodes = np.zeros(len(grid.node_names), bool)
    nodes[grid.demand_node[(grid.nominal_kva.real < 0) | (site.loads.average_kva.real < 0)]] = True
    nodes[[grid.node_of[f"source:{source}"] for source in site.fleet.units]] = True
    return nodes


def _possible_loops(site: Site, trip: Trip) -> Mask:
    """Returns the edges that were on a loop before the incident, or may have been on one since."""
    grid, state, switches = site.grid, site.state, site.switches
    assert state.incident is not None
    ever_closed = grid.closed_but(state.incident.normal_open)
    if site.policy.meshed:
        ever_closed |= switches.states.closed | switches.states.doubtful
        moved = {closing.switch for closing in state.commands.closings}
        moved |= {*state.latches.reasons, *state.switches.locked_out, *state.commands.unanswered}
        ever_closed[[grid.switch_edge(name) for name in moved & switches.by_name.keys()]] = True
    for parallel in state.parallels.by_closing.values():
        if parallel.ended_at is None or parallel.ended_at > trip.began_at - site.policy.grace:
            ever_closed[[grid.switch_edge(name) for name in parallel.loop]] = True
    return on_loops(grid.graph, grid.ends, ever_closed, grid.sources)


def _read_indicators(site: Site, trip: Trip, area: Tree) -> dict[int, bool]:
    """Returns whether each indicator in the area is lit, by edge, for those that can be read."""
    # On a loop, a fault may have been fed from either side, and indicators do not say which.
    # A normal loop that lies wholly below the breaker casts that doubt only along itself.
    grid, switches, reports = site.grid, site.switches, site.state.switches
    looped, inside = _possible_loops(site, trip), area.live[grid.ends]
    if (looped & inside.any(axis=0) & ~(inside.all(axis=0) & grid.looped)).any():
        return {}
    lit, edges = {}, area.via[area.via >= 0]
    for k in edges[~looped[edges]].tolist():
        name = grid.switch_at.get(k)
        if name is None or (report := reports.current.get(name)) is None:
            continue
        is_silent = switches.is_offline(name) or switches.is_distrusted(name)
        is_silent |= name in reports.unheard
        if reports.lit_at.get(name, -np.inf) > trip.at - _INDICATOR_MEMORY_S:
            lit[k] = True
        elif not report.fault_seen and switches.by_name[name].fault_indicator and not is_silent:
            lit[k] = False
    return lit


def _reported_faults(site: Site, breaker: str, area: Tree) -> dict[int, float]:
    """Returns when each reported fault that the breaker was feeding began, by the fault's node."""
    grid, found = site.grid, {}
    for name, fault in site.state.faults.by_name.items():
        if not fault.active:
            continue
        k = grid.edge_of.get(fault.element)
        for node in [grid.node_of[fault.element]] if k is None else grid.ends[:, k].tolist():
            on_path = k in (None, area.via[node], grid.switch_edge(breaker))
            if area.parent[node] != DEAD and (on_path or fault.element.startswith("switch:")):
                found[node] = quality.happened_at(site, f"fault:{name}", fault)
    return found


def _path_to_breaker(area: Tree, node: int) -> list[int]:
    nodes = [node]
    while (node := int(area.parent[node])) >= 0:
        nodes.append(node)
    return nodes


def _closings_before(site: Site, breaker: str, trip: Trip, area: Tree) -> list[Closing]:
    """Returns our closes that fed the area so shortly before the trip as to be its likely cause."""
    grid, commands, since = site.grid, site.state.commands, trip.began_at - watch_s(site)
    unconfirmed = (
        Closing(command.sent_at + site.policy.ack_timeout, command.device, command.picks_up)
        for command in commands.unsure
        if command.close and command.kind == "switching"
    )
    found = []
    for closing in (*commands.closings, *unconfirmed):
        if closing.at < since:
            continue
        if closing.switch == breaker or grid.switch_edge(closing.switch) in area.via:
            found.append(closing)
        elif below := tuple(name for name in closing.picks_up if area.live[grid.node_of[name]]):
            found.append(replace(closing, picks_up=below))  # The close was above the breaker.
    return found
