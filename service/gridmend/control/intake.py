"""Takes in what the field reports."""

from gridmend.control import moves, orders, quality
from gridmend.control.events import (
    ControllerReported,
    Dropped,
    FaultReported,
    SwitchReported,
)
from gridmend.control.ordering import LATEST_S
from gridmend.control.site import Site
from gridmend.control.state import Hold
from gridmend.control.trips import explain_located
from gridmend_contracts import SwitchState

MAX_FAULTS = 1000
"""Active faults that are remembered. One more is refused."""
_KEPT_REPAIRS = 200  # They are kept only to tell a late report of the same fault by.
_FLAGS = ("lockout", "fault_seen", "tagged", "hot_line", "remote")


def take_switch(site: Site, event: SwitchReported) -> None:
    name, report = event.switch, event.report
    held_s = None if event.retained else event.held_s
    order = quality.admit(
        site, f"switch:{name}", report, held_s, orders.is_named(site, name, report)
    )
    if order == "older":
        orders.take_dropped(site, name, report)
        _take_dropped_tags(site, event)
    else:
        site.memory.dropped.pop(name, None)
        take_position(site, event, order == "newer")


def _take_dropped_tags(site: Site, event: SwitchReported) -> None:
    """A crew's tag must hold even at a controller whose clock has stepped back."""
    name, report, dropped = event.switch, event.report, site.memory.dropped
    lag_s = site.unix_s - report.ts.timestamp() - event.held_s
    is_slow_clock = report.seq is None and not event.retained and lag_s > LATEST_S
    if not (is_slow_clock or site.beliefs.doubt(name)):
        return
    if name not in dropped or dropped[name].ts <= report.ts:
        dropped[name] = report
        if site.beliefs.refresh(name):
            site.revise()
            site.wake(site.now)


def take_position(site: Site, event: SwitchReported, is_newer: bool) -> None:
    """For a report that is in order, of a switch or of a source's start."""
    state, memory, beliefs = site.state, site.memory, site.beliefs
    name, report = event.switch, event.report
    previous = beliefs.last_report(name)
    delay_s = site.unix_s - report.ts.timestamp() - event.held_s
    if not event.retained and delay_s > site.policy.grace:
        state.lagging[name] = None
    elif not event.retained:
        state.lagging.pop(name, None)

    out_of_touch = name in state.unheard or beliefs.doubt(name) is not None
    state.unheard.pop(name, None)
    memory.known = True
    # What was said before a controller went offline proves nothing about afterwards.
    if (is_newer and not event.retained) or not beliefs.is_offline(name):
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
    if not orders.take_answer(site, name, report, is_newer and previous is not None, tripped):
        if tripped:
            moves.take_lockout(site, name, report, was_closed)
            memory.trips[name].is_dated = event.retained or not out_of_touch
        elif moved and (previous or state.resumed):
            moves.take_uncommanded(site, event, out_of_touch)
        if moved:
            site.revise()
    if moved:
        memory.positions[name] = not was_closed
        state.settling_since = None  # The controls' delays may start again.
        site.changed()
    site.refresh(name)


def _take_indicator(site: Site, name: str, report: SwitchState, changed: bool) -> None:
    if not report.fault_seen:
        site.memory.seen_at.pop(name, None)
    elif changed:
        site.memory.seen_at[name] = site.now
        site.memory.indicators_work |= report.position == "closed"


def take_controller(site: Site, event: ControllerReported) -> None:
    memory = site.memory
    site.state.with_wills[event.controller] = None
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
    is_another = report.active and not (previous and previous.active)
    if is_another and sum(fault.active for fault in memory.faults.values()) >= MAX_FAULTS:
        site.effects.append(Dropped("too_many_faults"))
        return
    sender, held_s = f"fault:{event.name}", None if event.retained else event.held_s
    earlier = site.state.heard.get(sender)
    if quality.admit(site, sender, report, held_s) == "older":
        return
    if previous and previous.active and not report.active:
        del memory.faults[event.name]  # The newest repair goes last, and is forgotten last.
    memory.faults[event.name] = report
    _forget_old_repairs(site)
    if previous and (previous.element, previous.active) == (report.element, report.active):
        # A repeat must not make the fault seem to have come after the trip that it caused.
        if earlier and (heard := site.state.heard.get(sender)):
            heard.happened_at = earlier.happened_at
        return
    if previous and previous.active and previous.element != report.element:
        reason = f"fault {event.name} moved away from it with no repair"
        memory.holds[f"moved {previous.element}"] = Hold("located", (previous.element,), reason)
    # A repair that was never seen active may be an old one, left on the broker.
    is_left_over = event.retained and not (report.active or previous)
    if not is_left_over:
        explain_located(site, report.element)
    if report.active:
        site.note("fault", f"fault reported at {report.element}")
    elif is_left_over and site.unix_s - report.ts.timestamp() > site.policy.return_delay:
        return
    elif previous or memory.incident:
        site.note("repair", f"repair reported at {report.element}")
        until = site.now + site.policy.return_delay
        hold = Hold("repaired", (report.element,), "repaired", until)
        memory.holds[f"repaired {report.element}"] = hold
    site.reopen_window()
    site.revise()


def _forget_old_repairs(site: Site) -> None:
    faults = site.memory.faults
    for name in [name for name, fault in faults.items() if not fault.active][:-_KEPT_REPAIRS]:
        del faults[name]
        site.state.heard.pop(f"fault:{name}", None)
