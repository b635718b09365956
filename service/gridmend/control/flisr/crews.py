"""Follows each order to a crew until an operator confirms it.

An order cannot expire as a command does, because the crew may act on it at any time. So if its plan
is stopped, the order is withdrawn, and the switch is in doubt until an operator confirms it.
"""

from gridmend.checks.checker import UnsafeError
from gridmend.control.events import SwitchReported
from gridmend.control.execution import answers, commands, interlocks, latches
from gridmend.control.flisr import plans, sequencing, trips, uncommanded
from gridmend.control.reasons import Cause, reason
from gridmend.control.site import Site
from gridmend.control.state.execution import PendingCommand
from gridmend.control.telemetry import switches, taps
from gridmend_contracts import SwitchState
from gridmend_contracts.messages import Position


def withdraw_if_stopped(site: Site) -> None:
    """Withdraws the order that is out, if its plan is outdated or aborted."""
    if order := site.state.commands.in_flight("order"):
        plan = plans.current(site)
        if plan is None or plan.state != "running":
            _withdraw(site, order, "its plan has stopped")


def withdraw_if_unsafe(site: Site) -> None:
    """Checks the order that is out against the present load. A crew's drive can be a long one."""
    withdraw_if_stopped(site)
    order, plan = site.state.commands.in_flight("order"), site.state.planning.plan
    if order and plan:
        steps = [step for step in plan.steps if step.state in ("sent", "waiting")]
        try:
            interlocks.check_all_steps(site, steps, relieving=False)
        except UnsafeError as error:
            _withdraw(site, order, str(error))


def _withdraw(site: Site, order: PendingCommand, why: str) -> None:
    site.note("withdrawn", f"the order to {_action(order)} {order.device} is withdrawn: {why}")
    sequencing.take_outcome(site, commands.withdraw(site, order))


def confirm(site: Site, switch: str, position: Position) -> None:
    """Takes an operator's word for the position of a switch that has no controller."""
    report = SwitchState(ts=site.timestamp(), position=position)
    if last := site.switches.last_report(switch):
        report = report.model_copy(update=last.model_dump(include={"tagged", "hot_line"}))
    news = switches.record(site, SwitchReported(switch, report), is_newer=True)
    if news.moved:
        taps.restart_delays(site)
    order = site.state.commands.switching_at(switch)
    if outcome := answers.take_switch(site, news):
        if outcome.command.close:  # A trip that came before the confirmation may be its doing.
            trips.correct_topology(site, switch, report, outcome.command.sent_at)
        sequencing.take_outcome(site, outcome)
    elif order is None:
        uncommanded.take_switch(site, news._replace(is_first=False))
    elif order.unsure:  # The crew was called back in time.
        commands.forget_unanswered(site, switch)
    else:
        latches.latch_as_failed(site, switch, reason(Cause.DID_NOT_OPERATE, _action(order)))
        sequencing.take_outcome(site, commands.finish(site, order, "failed"))


def problems(site: Site) -> list[str]:
    return [
        f"the order to {_action(order)} {order.device} is withdrawn: call the crew back, and"
        " confirm the switch's position"
        for order in site.state.commands.unsure
        if order.kind == "order"
    ]


def _action(order: PendingCommand) -> str:
    return "close" if order.close else "open"
