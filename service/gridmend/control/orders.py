"""The life of one command: sent, then confirmed, tripped back or left unanswered."""

from gridmend.control import quality, sources
from gridmend.control.events import Command
from gridmend.control.policy import will_delay_s
from gridmend.control.site import Site
from gridmend.control.state import Closing, Order
from gridmend.control.steps import closes, mark
from gridmend.control.trips import close_trips, start_trip
from gridmend_contracts import SourceCommand, SourceState, SwitchCommand, SwitchState
from gridmend_contracts.messages import StepProgress


def send(site: Site, step: StepProgress, picks_up: tuple[str, ...]) -> None:
    memory, name, close = site.memory, step.device, closes(step)
    assert memory.incident is not None and memory.order is None
    body: SwitchCommand | SourceCommand
    if step.source:
        body = sources.command_step(site, step)
    else:
        body = SwitchCommand(**site.command_header(), action="close" if close else "open")
        site.effects.append(Command(name, body))
    if close:
        close_trips(site)
    expires = body.expires_at.timestamp()
    memory.order = Order(body.command_id, name, close, expires, site.now, picks_up)
    memory.unanswered.pop(name, None)
    site.state.undelivered.pop(name, None)
    memory.incident.operations += 1
    site.note("command", f"{step.action} {name} commanded")
    mark(site.state.plan, name, "sent")
    expire(site)


def take_answer(
    site: Site, switch: str, report: SwitchState, is_newer: bool, locked_out: bool
) -> bool:
    """Whether the report tells the outcome of a command of ours."""
    memory = site.memory
    order = _order_for(site, switch)
    if order is None:
        return False
    in_time = order is memory.order
    obeyed = report.position == ("closed" if order.close else "open")
    shut_out = order.close and report.position == "open" and report.lockout
    tripped = order.close and locked_out
    tripped |= order.close and report.position == "open" and report.command_id == order.command_id
    tripped |= shut_out and report.command_id is None and _has_fed_a_fault(site, order)
    if not obeyed and not tripped:
        order.locked_out_again |= shut_out and is_newer and report.command_id is None
        if report.position != "unknown" and _is_final(site, order):
            if in_time:
                order.unsure = False
            else:
                del memory.unanswered[switch]
        return False

    if in_time:
        memory.order = None
        mark(site.state.plan, switch, "failed" if tripped else "done")
    else:
        del memory.unanswered[switch]
        site.revise()
    if order.close:
        _note_closing(site, order, site.now if in_time else order.sent_at)
    if tripped:
        _trip_back(site, switch, report)
    else:
        position = site.beliefs.in_words(switch, order.close)
        text = f"{switch} confirmed {position}{'' if in_time else ', late'}"
        site.note("confirmed", text, seconds=site.now - order.sent_at)
    return True


def is_named(site: Site, switch: str, report: SwitchState | SourceState) -> bool:
    """Whether the report names a command of ours that has had no answer yet."""
    order = _order_for(site, switch)
    return order is not None and report.command_id == order.command_id


def take_dropped(site: Site, switch: str, report: SwitchState) -> None:
    """An old report that shows what we asked for may come from a clock that has stepped back."""
    order = _order_for(site, switch)
    shows_order = order and report.position == ("closed" if order.close else "open")
    if shows_order and report.command_id is None:
        site.state.lagging[switch] = None


def expire(site: Site) -> None:
    """Gives up on the command in flight once no answer can still come."""
    memory, state, policy = site.memory, site.state, site.policy
    order = memory.order
    if order is None:
        return
    if not site.is_overdue(order.sent_at, _patience_s(site, order)):
        return
    switch, memory.order = order.switch, None
    mark(state.plan, switch, "failed")
    report = site.beliefs.last_report(switch)
    if order.locked_out_again and not order.disturbed and report:
        _note_closing(site, order, site.now)
        _trip_back(site, switch, report)
        return
    # After a step of our clock, the command may not have expired yet.
    untimely = switch in state.lagging or order.expires_unix_s > site.unix_s
    order.unsure = not _is_final(site, order) and (policy.unconfirmed == "unknown" or untimely)
    memory.unanswered[switch] = order
    if switch in state.unheard:
        forget_report(site, switch)
    verbs = ("stop", "start") if switch in site.beliefs.starts else ("open", "close")
    action = verbs[order.close]
    if order.disturbed or switch in state.unheard:
        site.note("unanswered", f"{switch} did not confirm {action} across a broken link")
    else:
        quality.blame(site, switch, f"it did not {action}")
        if switch in state.barred and memory.incident:
            memory.incident.operations -= 1
    site.refresh(switch)
    site.revise()


def _is_final(site: Site, order: Order) -> bool:
    """Whether the switch has reported since the command expired, and so can no longer obey it."""
    return quality.reported_since(site, site.element(order.switch), order.expires_unix_s)


def _has_fed_a_fault(site: Site, order: Order) -> bool:
    """A close that trips back unseen still lights the indicators in the area that it energised."""
    grid, until = site.grid, order.sent_at + site.policy.ack_timeout
    lit = (name for name, at in site.memory.seen_at.items() if order.sent_at < at < until)
    ends = (grid.node_names[end] for name in lit for end in grid.ends[:, grid.switch_edge(name)])
    return _is_final(site, order) and not set(order.picks_up).isdisjoint(ends)


def _patience_s(site: Site, order: Order) -> float:
    """How long to wait for an answer after a command has expired.

    A controller can close its switch and die before it reports. So where silence is to mean that
    the switch is still open, the wait lasts until the controller's will would have come.
    """
    beliefs, policy, switch = site.beliefs, site.policy, order.switch
    has_will = (beliefs.switches[switch].controller or switch) in site.state.with_wills
    relied_on = order.close and policy.unconfirmed == "unmoved" and not beliefs.doubt(switch)
    if has_will and relied_on and not _is_final(site, order):
        return max(policy.grace, will_delay_s(policy.keep_alive))
    return policy.grace


def forget_report(site: Site, switch: str) -> None:
    """The last report no longer holds. It is kept only to tell older ones by."""
    if report := site.state.reports.pop(switch, None):
        site.memory.reports[switch] = report


def _order_for(site: Site, switch: str) -> Order | None:
    order = site.memory.order
    return order if order and order.switch == switch else site.memory.unanswered.get(switch)


def _note_closing(site: Site, order: Order, at: float) -> None:
    if order.picks_up or not site.grid.load_switches[site.grid.switch_edge(order.switch)]:
        site.memory.hold_until = site.now + site.policy.close_hold
    if site.memory.incident:
        site.memory.incident.closings.append(Closing(at, order.switch, order.picks_up))


def _trip_back(site: Site, switch: str, report: SwitchState) -> None:
    if report.lockout:
        start_trip(site, switch, report, was_closed=False)
    else:
        site.memory.reclosing[switch] = site.now
        site.revise()
