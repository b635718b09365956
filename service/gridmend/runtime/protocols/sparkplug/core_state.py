"""Everything that the Sparkplug adapter reads from the core's control state.

A translator lasts for only one connection. Commands and earlier reports outlast a connection and
even a restart, so the translator has to get them from the core.
"""

from collections.abc import Iterator

from gridmend.control.site import Site
from gridmend.control.state import State
from gridmend.runtime.protocols.sparkplug.answers import OpenCommand
from gridmend.runtime.protocols.sparkplug.commands import goal_of
from gridmend.runtime.protocols.sparkplug.endpoint import Sample, remembered
from gridmend.runtime.protocols.sparkplug.mapping import Binding, native_name
from gridmend.runtime.protocols.sparkplug.payload import Value
from gridmend_contracts.elements import split_element
from gridmend_contracts.messages import Report
from gridmend_contracts.sparkplug import FaultEntry, SwitchEntry


def earlier_samples(site: Site, binding: Binding, now: float) -> Iterator[tuple[str, Sample]]:
    """Yields a switch's last known position or a fault's last state, with its metric's name.

    The core heard these over earlier connections. An older value in a birth must not undo them.
    """
    entry, name = binding.entry, split_element(binding.element)[1]
    report: Report | None
    values: dict[str, Value]
    if isinstance(entry, SwitchEntry):
        report = state = site.switches.last_report(name)
        closed = site.switches.states.closed[site.grid.switch_edge(name)]
        poles = (state and state.phases) or ["closed" if closed else "open"] * len(entry.contacts)
        contacts = zip(entry.contacts, poles, strict=False)
        values = {at.metric: at.closed if pole == "closed" else at.open for at, pole in contacts}
    elif isinstance(entry, FaultEntry):
        report = fault = site.state.faults.by_name.get(native_name(binding.element))
        values = {entry.active.metric: bool(fault and fault.active) != entry.active.invert}
    else:
        return
    # A report that seems to be from the future shows that our own clock has been set back.
    if report and (at := report.ts.timestamp() - site.state.connection.offset_s) <= now:
        for metric, value in values.items():
            yield metric, remembered(value, report.ts.timestamp(), at)


def open_command(site: Site, binding: Binding) -> OpenCommand | None:
    """Returns the command to an element whose outcome the core still awaits, if there is one."""
    state, (kind, name) = site.state, split_element(binding.element)
    device = name if kind == "switch" else binding.element
    taken = state.taken_over.sources.get(name) if kind == "source" else None
    pending = {each.kind: each for each in state.commands.pending.values() if each.device == device}
    if limit := pending.get("limit"):
        return OpenCommand(("p_kw", limit.limit_kw), limit.sent_at)
    switching, given_up = pending.get("switching"), state.commands.unanswered.get(device)
    if given_up and (given_up.unsure or device in state.latches.reasons):
        switching = given_up
    if switching is None:
        set_points = pending.get("set_points")
        return (
            OpenCommand(goal_of(taken.last), set_points.sent_at) if taken and set_points else None
        )
    # A restart moves `sent_at` up to the start of the new run, so the expiry gives the true time.
    sent_at = switching.expires_unix_s - state.connection.offset_s - site.policy.ack_timeout
    return OpenCommand(
        goal_of(taken.last) if taken else ("position", "closed" if switching.close else "open"),
        min(switching.sent_at, sent_at),
        switching.command_id,
        switching.expires_unix_s,
        device in state.switches.locked_out,
        site.policy.unconfirmed == "unmoved",
    )


def is_heard(binding: Binding, kept: State) -> bool:
    """Returns whether the core has a device online, and not in an unknown position."""
    report = kept.switches.remembered.get(binding.element.removeprefix("switch:"))
    is_unknown = report is not None and report.position == "unknown"
    return binding.controller not in kept.out_of_touch.offline and not is_unknown


def clock_offset_s(site: Site) -> float:
    """Returns how far the site's wall clock is ahead of the steady clock."""
    return site.state.connection.offset_s


def epoch(site: Site) -> int:
    """Returns the number that rises at each start of the service."""
    return site.state.run.epoch


def active_faults(site: Site) -> set[str]:
    """Returns the ids of the fault reports that the core holds as active."""
    return {name for name, fault in site.state.faults.by_name.items() if fault.active}
