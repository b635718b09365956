"""Switches that move with no command: by protection, or by hand."""

import numpy as np

from gridmend.control.events import SwitchReported
from gridmend.control.incident import count_as_normally_closed
from gridmend.control.site import Site
from gridmend.control.state import BY_HAND, Hold
from gridmend.control.trips import correct_topology, start_trip, take_reclose
from gridmend.network.topology import reach
from gridmend_contracts import SwitchState


def take_lockout(site: Site, name: str, report: SwitchState, was_closed: bool) -> None:
    memory = site.memory
    seemed_manual = memory.latches.get(name) == BY_HAND["open"]
    if seemed_manual and site.beliefs.switches[name].closed:
        count_as_normally_closed(site, name)
    _undo_manual(site, name)
    start_trip(site, name, report, was_closed or seemed_manual or name in memory.reclosing)


def take_uncommanded(site: Site, event: SwitchReported, unwatched: bool) -> None:
    memory, name, report = site.memory, event.switch, event.report
    if report.position == "closed":
        memory.holds.pop(f"crew {name}", None)
        if name in memory.reclosing:
            _undo_manual(site, name)
            take_reclose(site, name)
            site.note("evidence", f"{name} reclosed")
            return
        switch = site.beliefs.switches[name]
        if (
            switch.kind == "breaker"
            and switch.closed
            and memory.latches.get(name) == BY_HAND["open"]
        ):
            count_as_normally_closed(site, name)  # Its reclosing may have gone unheard.
    elif site.beliefs.switches[name].kind == "breaker":
        memory.reclosing[name] = site.now
    correct_topology(site, name, report)
    if name not in memory.latches:
        memory.latches[name] = BY_HAND[report.position]
    unless = ", unless it recloses or locks out" if name in memory.reclosing else ""
    position = site.beliefs.in_words(name, report.position == "closed")
    site.note("manual", f"{name} is {position} without a command, and is latched{unless}")
    if report.position == "open":
        _hold_dark(site, name, unwatched)


def end_reclosing(site: Site) -> None:
    """A breaker that stays open with no lockout stays latched: its indicator may be wrong.

    One that opened straight after our own close has no latch, and has tripped.
    """
    memory = site.memory
    for name, at in list(memory.reclosing.items()):
        if site.reached(at + site.policy.reclose_wait):
            del memory.reclosing[name]
            site.revise()
            report = site.beliefs.last_report(name)
            if report and report.fault_seen and name not in memory.latches:
                start_trip(site, name, report, was_closed=True)


def _hold_dark(site: Site, name: str, unwatched: bool) -> None:
    """Whoever switched an area off may be working in it."""
    grid, memory = site.grid, site.memory
    # A trip that is reported about now may have come after the crew's move. If the switch was
    # out of touch, so may the whole event.
    states = [site.beliefs.closed.copy()]
    states[0][[grid.switch_edge(switch) for switch in (*memory.trips, *memory.reclosing)]] = True
    # So may a close of ours that is not confirmed have given the area supply.
    states.append(states[0].copy())
    unsure = (order for order in memory.unanswered.values() if order.unsure)
    for order in filter(None, (memory.order, *unsure)):
        states[-1][grid.switch_edge(order.switch)] = True
    states.append(states[-1] | site.beliefs.doubtful)
    if unwatched and memory.incident:
        states.append(grid.closed_but(memory.incident.normal_open))
    dropped = np.zeros(len(grid.node_names), bool)
    for closed in states:
        supplied = reach(grid.graph, closed, grid.sources)
        closed[grid.switch_edge(name)] = False
        dropped |= supplied & ~reach(grid.graph, closed, grid.sources)
    if dropped.any():
        reason = f"switched off by hand at {name}"
        site.memory.holds[f"crew {name}"] = Hold("crew", grid.names(dropped), reason)


def _undo_manual(site: Site, name: str) -> None:
    """A breaker that opened with no flags turns out to have tripped."""
    if name in site.memory.reclosing and site.memory.latches.get(name) == BY_HAND["open"]:
        del site.memory.latches[name]
    if name in site.memory.reclosing:
        site.memory.holds.pop(f"crew {name}", None)
