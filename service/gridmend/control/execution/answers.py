"""Decides whether a device's report is the answer to a command of ours."""

from gridmend.control.execution import commands
from gridmend.control.execution.commands import Outcome
from gridmend.control.site import Site
from gridmend.control.state.execution import PendingCommand
from gridmend.control.telemetry.loads import is_same_limit
from gridmend.control.telemetry.switches import SwitchNews
from gridmend_contracts import LoadState, SourceState, SwitchState

_ECHO_TOLERANCE = 0.01  # How far a controller may round its set-points, as a share of the droop.


def names_switching(site: Site, device: str, report: SwitchState | SourceState) -> bool:
    """Whether the report gives the id of a switching command that has had no answer yet."""
    command = site.state.commands.switching_at(device)
    return command is not None and report.command_id == command.command_id


def shows_commanded_position(site: Site, switch: str, report: SwitchState) -> bool:
    """Whether the report has the position that an unanswered command asked for."""
    command = site.state.commands.switching_at(switch)
    return command is not None and report.position == ("closed" if command.close else "open")


def take_switch(site: Site, news: SwitchNews) -> Outcome | None:
    """Ends the command that a switch's report answers, if it answers one."""
    switch, report = news.switch, news.report
    command = site.state.commands.switching_at(switch)
    if command is None:
        return None
    # Protection can open a breaker again before the breaker has reported that it closed.
    stayed_open = command.close and report.position == "open"
    is_bare_lockout = stayed_open and report.lockout and report.command_id is None
    if (
        (command.close and news.locked_out)
        or (stayed_open and report.command_id == command.command_id)
        or (is_bare_lockout and _has_fed_a_fault(site, command))
    ):
        return commands.finish(site, command, "tripped")._replace(trip_report=report)
    if shows_commanded_position(site, switch, report):
        outcome = commands.finish(site, command, "done")
        position = site.switches.position_in_words(switch, command.close)
        text = f"{switch} confirmed {position}{'' if outcome.in_time else ', late'}"
        if command.kind == "order":  # A crew's drive is no measure of how fast devices answer.
            site.note("crew", text)
        else:
            site.note("confirmed", text, seconds=site.now - command.sent_at)
        return outcome
    if is_bare_lockout and news.is_later:
        commands.note_second_lockout(site, command)
    if report.position != "unknown" and commands.has_reported_since_expiry(site, command):
        commands.forget_unanswered(site, switch)
    return None


def _has_fed_a_fault(site: Site, close: PendingCommand) -> bool:
    """Whether an indicator lit, while the close was valid, in the area that it would energise."""
    grid, until = site.grid, close.sent_at + site.policy.ack_timeout
    lit = (name for name, at in site.state.switches.lit_at.items() if close.sent_at < at < until)
    ends = (grid.node_names[end] for name in lit for end in grid.ends[:, grid.switch_edge(name)])
    is_final = commands.has_reported_since_expiry(site, close)
    return is_final and not set(close.picks_up).isdisjoint(ends)


def take_group(site: Site, switch: str, report: SwitchState) -> Outcome | None:
    """Ends the command that a breaker's setting group answers, if it answers one."""
    command = site.state.commands.in_flight("setting")
    if not command or (command.device, command.group) != (switch, report.setting_group):
        return None
    text = f"{switch} confirmed setting group {command.group}"
    site.note("confirmed", text, seconds=site.now - command.sent_at)
    return commands.finish(site, command, "done")


def take_load(site: Site, load: str, report: LoadState) -> Outcome | None:
    """Ends the command that a load's report answers, if it answers one."""
    command = site.state.commands.in_flight("limit")
    if not command or command.device != f"load:{load}":
        return None
    if not is_same_limit(report.p_kw, command.limit_kw):
        return None
    site.note("confirmed", f"load:{load} confirmed", seconds=site.now - command.sent_at)
    return commands.finish(site, command, "done")


def names_new_set_points(site: Site, source: str, report: SourceState) -> bool:
    """Whether the report gives the id of our last command, and the source's last report did not."""
    previous = site.state.sources.current.get(source)
    is_new = previous is not None and previous.command_id != report.command_id
    return is_new and _names_last_command(site, source, report)


def take_source(site: Site, source: str, report: SourceState) -> SourceState | None:
    """Ends the wait for a source's set-points, if the report shows what became of them.

    If our last command is in force, returns the report with our own unrounded figures in it.
    """
    device, obeyed = f"source:{source}", _as_commanded(site, source, report)
    for command in list(site.state.commands.pending.values()):
        if (command.kind, command.device) != ("set_points", device):
            continue
        # A source that has lost its voltage since has forgotten the set-points. That is no fault.
        has_none = report.droop_kw is None and _names_last_command(site, source, report)
        if obeyed:
            commands.finish(site, command, "done")
        elif report.trip or (has_none and not site.model.tree.live[site.grid.node_of[device]]):
            commands.finish(site, command, "tripped")
    return obeyed


def _names_last_command(site: Site, source: str, report: SourceState) -> bool:
    taken = site.state.taken_over.sources.get(source)
    return taken is not None and report.command_id == taken.last.command_id


def _as_commanded(site: Site, source: str, report: SourceState) -> SourceState | None:
    taken = site.state.taken_over.sources.get(source)
    if taken is None or report.role != taken.last.role:
        return None
    if taken.last.droop_kw is None:
        return report if report.droop_kw is None else None
    wanted = taken.last.model_dump(include={"p_kw", "q_kvar", "droop_kw"})
    slack_kw = _ECHO_TOLERANCE * max(taken.last.droop_kw, 1.0)
    shown = {name: getattr(report, name) for name in wanted}
    if any(kw is None or abs(kw - wanted[name]) > slack_kw for name, kw in shown.items()):
        return None
    return report.model_copy(update=wanted)
