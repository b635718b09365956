"""Takes in what sources report. A source's start is confirmed like a switch's close."""

from gridmend.control import intake, orders, quality, sources
from gridmend.control.events import SourceReported, SwitchReported
from gridmend.control.site import Site
from gridmend_contracts import SourceState, SwitchState

_MAX_TRIPS = 3


def take_source(site: Site, event: SourceReported) -> None:
    state, fleet, source, report = site.state, site.beliefs.fleet, event.source, event.report
    name, previous = f"source:{source}", state.sources.get(source)
    taken = site.memory.taken.get(source)
    answers = taken is not None and report.command_id == taken.last.command_id
    is_new_answer = answers and previous is not None and previous.command_id != report.command_id
    is_new_answer |= orders.is_named(site, name, report)
    held_s = None if event.retained else event.held_s
    if (order := quality.admit(site, name, report, held_s, is_new_answer)) == "older":
        return
    was_usable, ordered = fleet.interlock(source) is None, sources.as_ordered(site, source, report)
    # What was said before a controller went offline proves nothing about afterwards.
    offline = (fleet.units[source].controller or source) in site.memory.offline
    if not (event.retained and offline):
        state.sources[source] = ordered or report
    # One that has lost its voltage since has forgotten the set-points, and is not to blame.
    if taken and (
        ordered or report.trip or (answers and report.droop_kw is None and _is_dark(site, name))
    ):
        taken.sent_at = None
    if name in site.beliefs.starts:
        start = SwitchReported(name, _as_switch(site, name, report), event.retained, event.held_s)
        intake.take_position(site, start, order == "newer")
    if previous and previous.role != "off" and report.role == "off" and not ordered:
        _take_stop(site, source, previous, report)
    if was_usable != (fleet.interlock(source) is None):
        site.revise()
    site.changed()


def _is_dark(site: Site, name: str) -> bool:
    return not site.view.tree.live[site.grid.node_of[name]]


def _as_switch(site: Site, name: str, report: SourceState) -> SwitchState:
    """Only the trip of a reference darkens anything, so only that is a lockout."""
    memory = site.memory
    order = memory.order if memory.order and memory.order.switch == name else None
    order = order or memory.unanswered.get(name)
    starting = order is not None and order.close and order.command_id == report.command_id
    formed = memory.positions.get(name, False) or starting or name in memory.locked_out
    tripped = bool(report.trip) and report.role == "off" and formed
    return SwitchState(
        ts=report.ts,
        boot=report.boot,
        seq=report.seq,
        position="closed" if report.role == "forming" else "open",
        lockout=tripped,
        fault_seen=tripped and report.trip == "fault",
        command_id=report.command_id,
    )


def _take_stop(site: Site, source: str, previous: SourceState, report: SourceState) -> None:
    incident, taken = site.memory.incident, site.memory.taken.get(source)
    if report.trip is None:
        if previous.role == "following":
            quality.latch(site, f"source:{source}", "it was switched off by hand")
        return
    site.note("evidence", f"source:{source} has tripped: {report.trip}")
    if incident:
        incident.overloads += report.trip == "overload"
    if taken:
        taken.trips += 1
        if taken.trips >= _MAX_TRIPS:
            quality.latch(site, f"source:{source}", f"it has tripped {taken.trips} times")
    site.revise()
