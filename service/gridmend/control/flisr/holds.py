"""Holds, which keep an area dead although no active fault report names it.

For example, a fault that was located from the indicators has no report, so a hold keeps it dead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridmend.control.flisr import authority
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import FaultCurrent, Hold
from gridmend.control.telemetry.faults import FaultNews
from gridmend.control.wording import in_words, listing
from gridmend.network.situation import locate
from gridmend.network.topology import reach


def take_fault(site: Site, news: FaultNews) -> None:
    """Brings the holds into line with a new fault report, or with a repair."""
    holds, report, previous = site.state.holds.by_key, news.report, news.previous
    if previous and previous.active and previous.element != report.element:
        moved = Hold("located", (previous.element,), reason(Cause.FAULT_MOVED, news.name))
        holds[f"moved {previous.element}"] = moved
    # A repair of a fault that was never seen active may be an old one, left on the broker.
    is_left_over = news.is_retained and not (report.active or previous)
    if not is_left_over:
        _replace_located(site, report.element)
    if report.active:
        site.note("fault", f"fault reported at {report.element}")
    elif is_left_over and site.unix_s - report.ts.timestamp() > site.policy.return_delay:
        return
    elif previous or site.state.incident:
        site.note("repair", f"repair reported at {report.element}")
        _start_return_delay(site, f"repaired {report.element}", (report.element,), Cause.REPAIRED)
    authority.reopen_window(site)


def _replace_located(site: Site, element: str) -> None:
    """Drops each located fault that lies wholly in this element's zone.

    The report takes its place, so the report's repair can end it. A located fault that reaches
    further stays, because the reported fault need not be the one that caused the trip.
    """
    grid, holds = site.grid, site.state.holds.by_key
    for key, hold in list(holds.items()):
        if hold.kind != "located":
            continue
        nodes, edges = locate(grid, [element])
        nodes[grid.ends[:, edges]] = True
        located, located_edges = locate(grid, hold.elements)
        beyond = located & ~reach(grid.graph, ~grid.switched, nodes)
        if not beyond.any() and not (located_edges & ~edges).any():
            del holds[key]


def hold_located_fault(
    site: Site, elements: tuple[str, ...], why: Reason, reading: FaultCurrent | None
) -> None:
    site.state.holds.by_key[f"located {site.take_id()}"] = Hold(
        "located", elements, why, reading=reading
    )
    site.note("fault", f"fault located in {listing(elements)}: {in_words(why)}")


def note_places(site: Site, key: str, places: tuple[str, ...]) -> None:
    holds = site.state.holds.by_key
    holds[key] = replace(holds[key], reading=None, places=places)


def hold_for_crew(site: Site, switch: str, was_out_of_touch: bool) -> None:
    """Keeps dead what a switch fed until it was opened by hand. A crew may be working there."""
    # If the switch was out of touch, the move may be older than the whole incident.
    if fed := _fed_until_now(site, switch, was_out_of_touch):
        site.state.holds.by_key[f"crew {switch}"] = Hold(
            "crew", fed, reason(Cause.SWITCHED_OFF, switch)
        )


def hold_shed_load(site: Site, breaker: str) -> None:
    """Keeps dead what a breaker fed until it shed its load, and what it normally feeds."""
    if fed := _fed_until_now(site, breaker, or_normally=True):
        site.state.holds.by_key[f"shed {breaker}"] = Hold("shed", fed, Reason(Cause.SHED))


def release_shed_load(site: Site, breaker: str, is_back: bool) -> None:
    """Ends the hold on shed load. If its breaker is still open, the return delay comes first."""
    hold = site.state.holds.by_key.pop(key := f"shed {breaker}", None)
    if hold and not is_back:
        _start_return_delay(site, key, hold.elements, Cause.RELEASED)


def _fed_until_now(site: Site, switch: str, or_normally: bool) -> tuple[str, ...]:
    """Returns the nodes that a switch fed until it opened.

    That depends on the other switches at that moment, which may not be known. So the result covers
    each state that is possible, and with `or_normally` the state before the incident too.
    """
    grid, state = site.grid, site.state
    # A trip that is reported about now may have come after this move.
    closed = site.switches.states.closed.copy()
    tripped = (*state.protection.trips, *state.protection.reclosing)
    closed[[grid.switch_edge(name) for name in (switch, *tripped)]] = True
    # A close of ours that is not confirmed, or any switch in doubt, may have given it supply.
    commanded = closed.copy()
    for command in filter(None, (state.commands.operation, *state.commands.unsure)):
        commanded[grid.switch_edge(command.device)] = True
    possible = [closed, commanded, commanded | site.switches.states.doubtful]
    if or_normally and state.incident:
        possible.append(grid.closed_but(state.incident.normal_open))
    dropped = np.zeros(len(grid.node_names), bool)
    for closed in possible:
        supplied = reach(grid.graph, closed, grid.sources)
        closed[grid.switch_edge(switch)] = False
        dropped |= supplied & ~reach(grid.graph, closed, grid.sources)
    return grid.names(dropped)


def end_crew_hold(site: Site, switch: str) -> None:
    site.state.holds.by_key.pop(f"crew {switch}", None)


def reset(site: Site, element: str) -> int:
    """Lets the holds at an element, or `all` of them, end after the return delay. Counts them."""
    chosen = {
        key: hold.elements
        for key, hold in site.state.holds.by_key.items()
        if hold.needs_reset
        and element in ("all", *hold.elements, site.switches.element(key.removeprefix("crew ")))
    }
    for key, elements in chosen.items():
        _start_return_delay(site, key, elements, Cause.RESET)
    return len(chosen)


def _start_return_delay(site: Site, key: str, elements: tuple[str, ...], cause: Cause) -> None:
    until = site.now + site.policy.return_delay
    site.state.holds.by_key[key] = Hold("repaired", elements, Reason(cause), until)


def run_timers(site: Site, is_dead: Callable[[str], bool]) -> None:
    """Ends the holds whose time is up, and those whose area someone has energised again."""
    holds = site.state.holds.by_key
    for key, hold in list(holds.items()):
        dead = tuple(filter(is_dead, hold.elements))
        if hold.kind != "located":
            hold = replace(hold, elements=dead)
        elif dead:
            hold = replace(hold, until=None)
        elif hold.until is None:  # The area has supply again, and nothing has tripped.
            hold = replace(hold, until=site.now + site.policy.return_delay)
        if not hold.elements or (hold.until is not None and site.run_timer(hold.until)):
            del holds[key]
            authority.reopen_window(site)
        else:
            holds[key] = hold
