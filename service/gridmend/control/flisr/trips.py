"""Follows each breaker that protection opens, through its reclosing to the cause of its lockout."""

from dataclasses import replace

from gridmend.control.execution import commands
from gridmend.control.flisr import authority, holds, location
from gridmend.control.site import Site
from gridmend.control.state.flisr import FaultCurrent, Trip
from gridmend.control.telemetry import quality, switches
from gridmend.network.topology import Tree
from gridmend_contracts import SwitchState
from gridmend_contracts.messages import by_phase


def start_reclosing(site: Site, breaker: str) -> None:
    """Notes that a breaker has opened with no lockout, so that it may close again by itself."""
    site.state.protection.reclosing[breaker] = site.now


def take_reclose(site: Site, breaker: str) -> None:
    protection = site.state.protection
    first_opened_at = _take_first_opening(site, breaker, protection.reclosing.pop(breaker))
    protection.reclosed[breaker] = first_opened_at, site.now
    commands.hold_off(site)
    site.note("evidence", f"{breaker} reclosed")


def end_reclosing(site: Site) -> None:
    """Stops waiting for the breakers that have stayed open for the whole reclosing time.

    Such a breaker was latched as opened by hand, and stays so, since its indicator may be wrong.
    A breaker that opened straight after our own close has no latch, and counts as locked out.
    """
    reclosing = site.state.protection.reclosing
    for breaker, at in list(reclosing.items()):
        if site.run_timer(at + site.policy.reclose_wait):
            del reclosing[breaker]
            report = site.switches.last_report(breaker)
            if report and report.fault_seen and breaker not in site.state.latches.reasons:
                take_lockout(site, breaker, report, was_closed=True)


def take_lockout(
    site: Site, breaker: str, report: SwitchState, was_closed: bool, is_dated: bool = True
) -> None:
    """Records a lockout. Its cause is decided after the settle time, by `settle`."""
    protection, sender = site.state.protection, site.switches.element(breaker)
    happened_at = min(site.now, quality.happened_at(site, sender, report))
    began_at = _take_first_opening(site, breaker, protection.reclosing.pop(breaker, happened_at))
    protection.trips[breaker] = Trip(site.now, happened_at, began_at, was_closed, None, is_dated)
    poles = ", on some of its phases" * (breaker in site.state.relays.open_shares)
    verb = "tripped" if breaker in site.switches.starts else "locked out"
    site.note("trip", f"{breaker} {verb}{poles}")
    authority.reopen_window(site)


def forget_trip(site: Site, breaker: str) -> None:
    """Forgets that a breaker has opened, because the cause has turned out not to be a fault."""
    site.state.protection.trips.pop(breaker, None)
    site.state.protection.reclosing.pop(breaker, None)


def take_trip_on_closing(site: Site, breaker: str, report: SwitchState) -> None:
    """Records that protection has opened a breaker again straight after we closed it."""
    if report.lockout:
        take_lockout(site, breaker, report, was_closed=False)
    else:
        start_reclosing(site, breaker)


def _take_first_opening(site: Site, breaker: str, opened_at: float) -> float:
    """Returns when this reclosing sequence began, and forgets the breaker's last reclose.

    A breaker that opens again straight after it has reclosed is still on the same fault.
    """
    first_at, reclosed_at = site.state.protection.reclosed.pop(breaker, (opened_at, opened_at))
    is_same_fault = opened_at < reclosed_at + location.watch_s(site)
    return min(first_at, opened_at) if is_same_fault else opened_at


def record_topology(site: Site) -> None:
    """Records which switches were open at each new trip, before isolation changes them.

    While a switching command is in flight, that is not known yet.
    """
    trips = site.state.protection.trips
    if site.state.commands.in_flight("switching"):
        return
    for breaker, trip in list(trips.items()):
        if trip.open_then is None:
            open_now = site.grid.open_switches(site.switches.states.closed)
            trips[breaker] = replace(trip, open_then=open_now)


def correct_topology(site: Site, switch: str, report: SwitchState, moved_at: float) -> None:
    """Corrects what a tripped breaker was feeding, for an earlier move that is reported late."""
    trips = site.state.protection.trips
    for breaker, trip in list(trips.items()):
        if trip.open_then is not None and moved_at <= trip.happened_at:
            others = tuple(name for name in trip.open_then if name != switch)
            open_then = (*others, switch) if report.position == "open" else others
            trips[breaker] = replace(trip, open_then=open_then)


def settle(site: Site) -> list[str]:
    """Locates the fault of each lockout whose settle time is up.

    Returns the other breakers that no fault report explains yet. Restoration waits for them.
    """
    unexplained = []
    for breaker, trip in list(site.state.protection.trips.items()):
        if trip.open_then is None:
            unexplained.append(breaker)
            continue
        area = location.area_fed_by(site, breaker, trip.open_then)
        suspects, why = location.explain(site, breaker, trip, area)
        if site.run_timer(max(trip.at, site.state.connection.synced_at) + site.policy.settle):
            _forget(site, breaker, area)
            if suspects and why:
                holds.hold_located_fault(
                    site, suspects, why, _reading(site, breaker, trip.open_then)
                )
        elif suspects or why is None:
            unexplained.append(breaker)
    return unexplained


def _reading(site: Site, breaker: str, open_then: tuple[str, ...]) -> FaultCurrent | None:
    report = site.switches.last_report(breaker)
    if report is None or report.fault_a is None:
        return None
    return FaultCurrent(breaker, by_phase(report.fault_a), open_then)


def forget_all(site: Site) -> None:
    """Forgets the remaining trips before a close.

    Fault reports explain them, or no close would be sent. The close will reset their indicators.
    """
    for breaker, trip in list(site.state.protection.trips.items()):
        _forget(site, breaker, location.area_fed_by(site, breaker, trip.open_then or ()))


def _forget(site: Site, breaker: str, area: Tree) -> None:
    del site.state.protection.trips[breaker]
    below = (site.grid.switch_at.get(k, "") for k in area.via[area.via >= 0].tolist())
    switches.forget_indicators(site, (breaker, *below))
