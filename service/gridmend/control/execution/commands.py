"""The life of a command to a switch, a source or a load: sent, then answered or given up.

`answers` decides whether a report is a command's answer. This module records the result.
"""

from collections.abc import Container
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from gridmend.control.events import Command
from gridmend.control.execution import latches
from gridmend.control.policy import will_delay_s
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.execution import Closing, CommandKind, PendingCommand
from gridmend.control.telemetry import quality, switches
from gridmend_contracts import LoadCommand, SourceCommand, SwitchCommand, SwitchState

_KEPT_CLOSINGS = 100
_FOR_EVER_S = 1e9

Result = Literal["done", "tripped", "failed"]
"""A close has `tripped` if protection opened the device again. It has `failed` if nothing came."""


class Outcome(NamedTuple):
    """What came of a command."""

    command: PendingCommand
    result: Result
    in_time: bool = True  # False if the command had already been given up.
    trip_report: SwitchState | None = None  # The breaker's report, if a close has tripped.


def new_header(site: Site) -> dict[str, Any]:
    """Returns the fields that every command has. Set-points can be sent while there is no plan."""
    plan = site.state.planning.plan
    return {
        "command_id": site.take_id(),
        "plan_id": plan.id if plan else "dispatch",
        "epoch": site.state.run.epoch,
        "expires_at": site.timestamp(site.policy.ack_timeout),
    }


def send(
    site: Site,
    device: str,
    body: SwitchCommand | SourceCommand | LoadCommand,
    kind: CommandKind,
    close: bool = False,
    picks_up: tuple[str, ...] = (),
) -> None:
    """Publishes a command, and starts to wait for its answer. Every command leaves through here."""
    commands, expires_unix_s = site.state.commands, body.expires_at.timestamp()
    limit_kw = body.p_kw if isinstance(body, LoadCommand) else None
    group = body.setting_group if isinstance(body, SwitchCommand) else None
    command = PendingCommand(
        body.command_id,
        device,
        kind,
        site.now,
        expires_unix_s,
        close,
        picks_up,
        limit_kw,
        group=group,
    )
    if kind == "switching":
        assert commands.in_flight("switching") is None
        commands.unanswered.pop(device, None)
        commands.operations += 1
    commands.undelivered.pop(device, None)
    commands.pending[command.command_id] = command
    name = device if isinstance(body, SwitchCommand) else device.partition(":")[2]
    site.effects.append(Command(name, body))
    site.wake(_deadline(site, command))


def order(site: Site, switch: str, close: bool, picks_up: tuple[str, ...]) -> None:
    """Starts to wait for a crew. The published plan carries the order, and it never expires."""
    commands, order_id, never = site.state.commands, site.take_id(), site.unix_s + _FOR_EVER_S
    commands.operations += 1
    commands.pending[order_id] = PendingCommand(
        order_id, switch, "order", site.now, never, close, picks_up
    )


def withdraw(site: Site, order: PendingCommand) -> Outcome:
    """Stops waiting for a crew, which may still carry the order out."""
    outcome = finish(site, order, "failed")
    site.state.commands.unanswered[order.device] = replace(order, unsure=True)
    return outcome


def finish(site: Site, command: PendingCommand, result: Result) -> Outcome:
    """Ends the wait for a command. The command may be one that was already given up."""
    commands = site.state.commands
    in_time = commands.pending.pop(command.command_id, None) is not None
    if not in_time:
        del commands.unanswered[command.device]
    if command.kind != "set_points" and (result != "done" or not in_time):
        commands.mishaps += 1
    if command.close and result != "failed":
        _record_closing(
            site, command, site.now if in_time or command.kind == "order" else command.sent_at
        )
    return Outcome(command, result, in_time)


def expire(site: Site) -> list[Outcome]:
    """Gives up on each command that can no longer be answered, and latches a device at fault."""
    pending = [each for each in site.state.commands.pending.values() if each.kind != "order"]
    return [_give_up(site, each) for each in pending if site.run_timer(_deadline(site, each))]


def _deadline(site: Site, command: PendingCommand) -> float:
    """Returns the time after which no answer can still come.

    An answer that was sent while the broker connection was down arrives only after it is back.
    """
    policy = site.policy
    expired_at = max(command.sent_at + policy.ack_timeout, site.state.connection.synced_at)
    return expired_at + (_patience_s(site, command) if command.close else policy.grace)


def _patience_s(site: Site, close: PendingCommand) -> float:
    """Returns how long to wait for the answer to a close after the command has expired.

    A controller can close its switch and die before it reports. So where silence is to mean that
    the switch is still open, the wait lasts until the controller's will would have come.
    """
    policy, switch = site.policy, close.device
    has_will = site.switches.controller(switch) in site.state.senders.with_wills
    silence_counts = policy.unconfirmed == "unmoved" and not site.switches.doubt(switch)
    if has_will and silence_counts and not has_reported_since_expiry(site, close):
        return max(policy.grace, will_delay_s(policy.keep_alive))
    return policy.grace


def _give_up(site: Site, command: PendingCommand) -> Outcome:
    if command.kind == "switching":
        return _give_up_switching(site, command)
    name = command.device.partition(":")[2]
    if command.kind == "setting":
        in_touch, cause = not site.switches.doubt(command.device), Cause.IGNORED_GROUP
    elif command.kind == "limit":
        in_touch, cause = name not in site.state.out_of_touch.offline, Cause.IGNORED_LIMIT
    else:
        in_touch, cause = name in site.state.sources.current, Cause.IGNORED_SET_POINTS
    if in_touch and not command.disturbed:
        latches.blame(site, command.device, Reason(cause))
    return finish(site, command, "failed")


def _give_up_switching(site: Site, command: PendingCommand) -> Outcome:
    state, switch = site.state, command.device
    report = site.switches.last_report(switch)
    if command.locked_out_again and not command.disturbed and report:
        return finish(site, command, "tripped")._replace(trip_report=report)
    outcome = finish(site, command, "failed")
    # A slow clock at the switch, or a step of ours, means that the command may not have expired.
    may_be_valid = switch in state.senders.lagging or command.expires_unix_s > site.unix_s
    may_have_moved = site.policy.unconfirmed == "unknown" or may_be_valid
    unsure = may_have_moved and not has_reported_since_expiry(site, command)
    state.commands.unanswered[switch] = replace(command, unsure=unsure)
    is_unheard = switch in state.switches.unheard
    if is_unheard:
        switches.forget_reports(site, [switch])
    verbs = ("stop", "start") if switch in site.switches.starts else ("open", "close")
    action = verbs[command.close]
    if command.disturbed or is_unheard:
        site.note("unanswered", f"{switch} did not confirm {action} across a broken link")
    else:
        latches.blame(site, switch, reason(Cause.DID_NOT_OPERATE, action))
        if switch in state.latches.barred:
            state.commands.operations -= 1
    return outcome


def has_reported_since_expiry(site: Site, command: PendingCommand) -> bool:
    """Whether the device has reported since the command expired, and so can no longer obey it."""
    sender = site.switches.element(command.device)
    return quality.reported_since(site, sender, command.expires_unix_s)


def _record_closing(site: Site, command: PendingCommand, at: float) -> None:
    grid, commands = site.grid, site.state.commands
    if command.picks_up or not grid.load_switches[grid.switch_edge(command.device)]:
        hold_off(site)
    # A parallel energises nothing, so no trip is put down to its close.
    if site.state.incident and command.device not in site.state.parallels.by_closing:
        closing = Closing(at, command.device, command.picks_up)
        commands.closings = (*commands.closings, closing)[-_KEPT_CLOSINGS:]


def hold_off(site: Site) -> None:
    """Holds back the next step after a close, to see whether protection trips."""
    site.state.commands.hold_until = site.now + site.policy.close_hold


def note_second_lockout(site: Site, command: PendingCommand) -> None:
    """Notes that a breaker which was told to close has reported a lockout again."""
    if command.command_id in site.state.commands.pending:
        site.state.commands.pending[command.command_id] = replace(command, locked_out_again=True)


def forget_unanswered(site: Site, switch: str) -> None:
    site.state.commands.unanswered.pop(switch, None)


def reset_unanswered(site: Site, switch: str) -> None:
    """Ends the doubt that an unanswered command casts on a switch, at an operator's reset."""
    unanswered, report = site.state.commands.unanswered, site.switches.last_report(switch)
    command = unanswered.get(switch)
    if command is None or command.kind == "order":
        return
    del unanswered[switch]
    if report and report.position == "unknown":
        # The switch may yet report that it obeyed, and that must not count as a move by hand.
        unanswered[switch] = replace(command, unsure=False)


def disturb(site: Site, only_switches: Container[str] | None = None) -> None:
    """Notes that the commands in flight may have been lost, so that no device is blamed for it."""
    pending = site.state.commands.pending
    for command in list(pending.values()):
        if only_switches is None or (
            command.kind == "switching" and command.device in only_switches
        ):
            pending[command.command_id] = replace(command, disturbed=True)


def note_undelivered(site: Site, element: str) -> None:
    site.state.commands.undelivered[element.removeprefix("switch:")] = None


def restart_count(site: Site) -> None:
    """Counts operations towards the cap from zero again."""
    site.state.commands.operations = 0


def forget_incident(site: Site) -> None:
    site.state.commands.operations, site.state.commands.closings = 0, ()
