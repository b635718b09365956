"""The life of one command: sent, then confirmed, tripped back or left unanswered."""

from gridmend.control import sources
from gridmend.control.events import Command
from gridmend.control.site import Site
from gridmend.control.state import Closing, Order
from gridmend.control.steps import closes, mark
from gridmend.control.trips import close_trips, start_trip
from gridmend_contracts import SourceCommand, SwitchCommand, SwitchState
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
    memory.incident.operations += 1
    site.note("command", f"{step.action} {name} commanded")
    mark(site.state.plan, name, "sent")
    expire(site)


def take_answer(
    site: Site, switch: str, report: SwitchState, before: SwitchState, locked_out: bool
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
    if not obeyed and not tripped:
        order.locked_out_again |= shut_out and report.ts > before.ts and report.command_id is None
        # The controller's own clock says that it can no longer obey, so this position is final.
        if report.position != "unknown" and report.ts.timestamp() > order.expires_unix_s:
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


def despite_its_age(site: Site, switch: str, report: SwitchState) -> bool:
    """Whether a report with an old time stamp counts: it does if it names our command.

    If it only shows what we asked for, the controller's clock may have stepped back.
    """
    order = _order_for(site, switch)
    if order is None:
        return False
    if report.command_id is None and report.position == ("closed" if order.close else "open"):
        site.state.lagging[switch] = None
    return report.command_id == order.command_id


def expire(site: Site) -> None:
    """Gives up on the command in flight once no answer can still come."""
    memory, state, policy = site.memory, site.state, site.policy
    order = memory.order
    if order is None:
        return
    if not site.is_overdue(order.sent_at):
        return
    switch, memory.order = order.switch, None
    mark(state.plan, switch, "failed")
    report = site.beliefs.last_report(switch)
    if order.locked_out_again and not order.disturbed and report:
        _note_closing(site, order, site.now)
        _trip_back(site, switch, report)
        return
    final = report is not None and report.ts.timestamp() > order.expires_unix_s
    order.unsure = not final and (policy.unconfirmed == "unknown" or switch in state.lagging)
    memory.unanswered[switch] = order
    if switch in state.unheard:
        forget_report(site, switch)
    verbs = ("stop", "start") if switch in site.beliefs.starts else ("open", "close")
    action = verbs[order.close]
    if order.disturbed or switch in state.unheard:
        site.note("unanswered", f"{switch} did not confirm {action} across a broken link")
    else:
        memory.latches[switch] = f"it did not {action}"
        site.note("failed", f"{switch} did not {action}, and is now latched")
    site.refresh(switch)
    site.revise()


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
