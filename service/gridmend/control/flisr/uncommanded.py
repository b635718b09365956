"""Responds to operations that no command of ours explains: those of protection, and by hand."""

from gridmend.control.execution import commands, latches, set_points
from gridmend.control.flisr import holds, incident, shedding, trips
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.telemetry import quality
from gridmend.control.telemetry.switches import SwitchNews
from gridmend_contracts import SourceState

_MAX_SOURCE_TRIPS = 3


def take_switch(site: Site, news: SwitchNews) -> None:
    """Responds to a switch's report that answers no command."""
    if news.locked_out or news.moved:
        count(site)
    if news.locked_out:
        _take_lockout(site, news)
    elif news.moved and not news.is_first:  # A first report only corrects the network file.
        _take_move(site, news)


def take_shed(site: Site, news: SwitchNews) -> None:
    """Responds to a trip that sheds load. The cause may be reported a moment after the trip."""
    breaker, protection = news.switch, site.state.protection
    trip = protection.trips.get(breaker)
    seemed_tripped = breaker in protection.reclosing or (trip is not None and trip.was_closed)
    if breaker in protection.reclosing:
        _undo_manual(site, breaker)
    count(site)
    shedding.begin(site, news, seemed_tripped)


def _take_lockout(site: Site, news: SwitchNews) -> None:
    breaker, seemed_manual = news.switch, _seemed_opened_by_hand(site, news.switch)
    if seemed_manual and site.switches.by_name[breaker].closed:
        incident.count_as_normally_closed(site, breaker)
    was_reclosing = breaker in site.state.protection.reclosing
    if was_reclosing:
        _undo_manual(site, breaker)
    was_closed = news.was_closed or seemed_manual or was_reclosing
    is_dated = news.is_retained or not news.was_out_of_touch
    trips.take_lockout(site, breaker, news.report, was_closed, is_dated)


def _take_move(site: Site, news: SwitchNews) -> None:
    """Latches a switch that has moved, unless it is a breaker that has reclosed.

    A breaker that opens with no lockout may have tripped or been opened by hand. It is treated as
    opened by hand until it recloses or locks out.
    """
    name, closed = news.switch, news.report.position == "closed"
    switch, reclosing = site.switches.by_name[name], site.state.protection.reclosing
    if closed and name in site.state.shedding.breakers:
        commands.hold_off(site)
        return  # Whoever shed the load has put it back.
    if not closed and site.state.latches.reasons.get(name) == Reason(Cause.NO_VOLTAGE):
        return  # The switch now reports what the meters showed.
    if closed:
        holds.end_crew_hold(site, name)
        if name in reclosing:
            _undo_manual(site, name)
            trips.take_reclose(site, name)
            return
        if switch.kind == "breaker" and switch.closed and _seemed_opened_by_hand(site, name):
            incident.count_as_normally_closed(site, name)  # Its reclosing may have gone unheard.
    elif switch.kind == "breaker":
        trips.start_reclosing(site, name)
    moved_at = quality.happened_at(site, site.switches.element(name), news.report)
    trips.correct_topology(site, name, news.report, moved_at)
    latches.latch(site, name, Reason(Cause.CLOSED_BY_HAND if closed else Cause.OPENED_BY_HAND))
    unless = ", unless it recloses or locks out" if name in reclosing else ""
    position = site.switches.position_in_words(name, closed)
    site.note("manual", f"{name} is {position} without a command, and is latched{unless}")
    if not closed:
        holds.hold_for_crew(site, name, news.was_out_of_touch)


def _seemed_opened_by_hand(site: Site, switch: str) -> bool:
    return site.state.latches.reasons.get(switch) == Reason(Cause.OPENED_BY_HAND)


def _undo_manual(site: Site, breaker: str) -> None:
    """Drops the latch and the hold of a breaker that turns out to have tripped."""
    if _seemed_opened_by_hand(site, breaker):
        latches.release(site, breaker)
    holds.end_crew_hold(site, breaker)


def take_source_stop(site: Site, source: str, previous: SourceState, report: SourceState) -> None:
    """Responds to a source that has stopped with no command. One that keeps tripping is latched."""
    device = f"source:{source}"
    if report.trip is None:
        if previous.role == "following":
            count(site)
            latches.latch_as_failed(site, device, Reason(Cause.STOPPED_BY_HAND))
        return
    count(site)
    site.note("evidence", f"{device} has tripped: {report.trip}")
    if report.trip == "overload":
        incident.count_overload(site)
    if (times := set_points.count_trip(site, source)) >= _MAX_SOURCE_TRIPS:
        latches.latch_as_failed(site, device, reason(Cause.KEEPS_TRIPPING, times))


def count(site: Site) -> None:
    """Counts one change at a device that no command explains."""
    site.state.uncommanded.operations += 1
