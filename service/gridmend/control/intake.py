"""Takes in what the field reports."""

from datetime import datetime

from gridmend.control import moves, orders
from gridmend.control.events import (
    ControllerReported,
    Dropped,
    FaultReported,
    SwitchReported,
)
from gridmend.control.policy import CLOCK_ERROR_S
from gridmend.control.site import Site
from gridmend.control.state import Hold
from gridmend.control.trips import explain_located
from gridmend_contracts import SwitchState

MAX_FAULTS = 1000
"""Fault topics remembered. Past this, the oldest repaired one is forgotten."""
_FLAGS = ("lockout", "fault_seen", "tagged", "hot_line", "remote")


def take_switch(site: Site, event: SwitchReported) -> None:
    state, memory, beliefs = site.state, site.memory, site.beliefs
    name, report = event.switch, event.report
    previous = beliefs.last_report(name)
    if previous and is_older(site, report.ts, previous.ts):
        if not orders.despite_its_age(site, name, report):
            site.effects.append(Dropped("out_of_order"))
            return
    elif not event.retained and site.unix_s - report.ts.timestamp() > site.policy.grace:
        state.lagging[name] = None
    elif not event.retained:
        state.lagging.pop(name, None)

    out_of_touch = name in state.unheard or beliefs.doubt(name) is not None
    state.unheard.pop(name, None)
    memory.known = True
    # What was said before a controller went offline proves nothing about afterwards.
    is_news = not event.retained and (previous is None or report.ts > previous.ts)
    if is_news or not beliefs.is_offline(name):
        state.reports[name] = report
    was_closed = memory.positions.get(name, beliefs.switches[name].closed)
    moved = report.position != "unknown" and (report.position == "closed") != was_closed
    before = previous or SwitchState(ts=report.ts, position=report.position)
    flags = [flag for flag in _FLAGS if getattr(report, flag) != getattr(before, flag)]
    if moved or flags or report.position == "unknown" or name in memory.reports:
        memory.reports[name] = report
    if flags:
        said = ", ".join(f"{flag} {str(getattr(report, flag)).lower()}" for flag in flags)
        site.note("evidence", f"{name} reports {report.position}, {said}")
    _take_indicator(site, name, report, "fault_seen" in flags)

    shut_out = report.position == "open" and report.lockout
    tripped = shut_out and (moved or name not in memory.locked_out)
    if shut_out:
        memory.locked_out[name] = None
    elif report.position != "unknown":
        memory.locked_out.pop(name, None)
    if not orders.take_answer(site, name, report, before, tripped):
        if tripped:
            moves.take_lockout(site, name, report, was_closed)
        elif moved and (previous or state.resumed):
            moves.take_uncommanded(site, event, out_of_touch)
        if moved:
            site.revise()
    if moved:
        memory.positions[name] = not was_closed
        state.settling_since = None  # The controls' delays may start again.
        site.changed()
    site.refresh(name)


def is_older(site: Site, ts: datetime, last: datetime) -> bool:
    """A report from a clock that is far ahead must not shut out the true ones that follow."""
    ahead_s, last_ahead_s = ts.timestamp() - site.unix_s, last.timestamp() - site.unix_s
    return ts < last and not (last_ahead_s > CLOCK_ERROR_S >= abs(ahead_s))


def _take_indicator(site: Site, name: str, report: SwitchState, changed: bool) -> None:
    if not report.fault_seen:
        site.memory.seen_at.pop(name, None)
    elif changed:
        site.memory.seen_at[name] = site.now
        site.memory.indicators_work |= report.position == "closed"


def take_controller(site: Site, event: ControllerReported) -> None:
    memory = site.memory
    if event.online != (event.controller in memory.offline):
        return
    site.note("evidence", f"controller {event.controller} is {'on' if event.online else 'off'}line")
    if event.online:
        del memory.offline[event.controller]
    else:
        memory.offline[event.controller] = None
    for source, unit in site.beliefs.fleet.units.items():
        if (unit.controller or source) == event.controller and source in site.state.sources:
            if not event.online:
                del site.state.sources[source]
            site.revise()
    if event.controller in site.grid.controls.controllers:
        site.changed()
    if event.controller in site.state.loads:
        site.revise()
    for name in site.beliefs.controllers[event.controller]:
        if not event.online:
            orders.forget_report(site, name)
            if memory.order and memory.order.switch == name:
                memory.order.disturbed = True
        site.refresh(name)


def take_fault(site: Site, event: FaultReported) -> None:
    memory, report = site.memory, event.report
    previous = memory.faults.get(event.name)
    if previous and is_older(site, report.ts, previous.ts):
        site.effects.append(Dropped("out_of_order"))
        return
    if previous is None and len(memory.faults) >= MAX_FAULTS:
        spent = next((name for name, fault in memory.faults.items() if not fault.active), None)
        if spent is None:
            site.effects.append(Dropped("too_many_faults"))
            return
        del memory.faults[spent]
    memory.faults[event.name] = report
    if previous and (previous.element, previous.active) == (report.element, report.active):
        return
    if previous and previous.active and previous.element != report.element:
        reason = f"fault {event.name} moved away from it with no repair"
        memory.holds[f"moved {previous.element}"] = Hold("located", (previous.element,), reason)
    # A repair that was never seen active may be an old one, left on the broker.
    if report.active or previous or site.state.link == "synced":
        explain_located(site, report.element)
    if report.active:
        site.note("fault", f"fault reported at {report.element}")
    elif previous or memory.incident:
        site.note("repair", f"repair reported at {report.element}")
        until = site.now + site.policy.return_delay
        hold = Hold("repaired", (report.element,), "repaired", until)
        memory.holds[f"repaired {report.element}"] = hold
    site.reopen_window()
    site.revise()
