"""Everything that the Sparkplug adapter reads from the core's control state.

A translator lasts for only one connection. Commands and earlier reports outlast a connection and
even a restart, so the translator has to get them from the core.
"""

from collections.abc import Iterator

from gridmend.control.site import Site
from gridmend.control.state import Memory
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
    value: Value
    if isinstance(entry, SwitchEntry):
        report, metric = site.beliefs.last_report(name), entry.position.metric
        closed = site.beliefs.closed[site.grid.switch_edge(name)]
        value = entry.position.closed if closed else entry.position.open
    elif isinstance(entry, FaultEntry):
        report = fault = site.memory.faults.get(native_name(binding.element))
        metric, value = entry.active.metric, bool(fault and fault.active) != entry.active.invert
    else:
        return
    # A report that seems to be from the future shows that our own clock has been set back.
    if report and (at := report.ts.timestamp() - site.state.offset_s) <= now:
        yield metric, remembered(value, report.ts.timestamp(), at)


def open_command(site: Site, binding: Binding) -> OpenCommand | None:
    """Returns the command to an element whose outcome the core still awaits, if there is one."""
    memory, (kind, name) = site.memory, split_element(binding.element)
    if kind == "load":
        if (limit := memory.limiting) and limit.load == name:
            return OpenCommand(("p_kw", limit.p_kw), limit.sent_at)
        return None
    device = name if kind == "switch" else binding.element
    taken = memory.taken.get(name) if kind == "source" else None
    order = memory.order if memory.order and memory.order.switch == device else None
    if (given_up := memory.unanswered.get(device)) and (
        given_up.unsure or device in memory.latches
    ):
        order = given_up
    if order is None:
        if taken and taken.sent_at is not None:
            return OpenCommand(goal_of(taken.last), taken.sent_at)
        return None
    # A restart moves `sent_at` up to the start of the new run, so the expiry gives the true time.
    sent_at = order.expires_unix_s - site.state.offset_s - site.policy.ack_timeout
    return OpenCommand(
        goal_of(taken.last) if taken else ("position", "closed" if order.close else "open"),
        min(order.sent_at, sent_at),
        order.command_id,
        order.expires_unix_s,
        device in memory.locked_out,
        site.policy.unconfirmed == "unmoved",
    )


def is_heard(binding: Binding, memory: Memory) -> bool:
    """Returns whether the core has a device online, and not in an unknown position."""
    report = memory.reports.get(binding.element.removeprefix("switch:"))
    return binding.controller not in memory.offline and not (
        report and report.position == "unknown"
    )


def clock_offset_s(site: Site) -> float:
    """Returns how far the site's wall clock is ahead of the steady clock."""
    return site.state.offset_s


def epoch(site: Site) -> int:
    """Returns the number that rises at each start of the service."""
    return site.memory.epoch


def active_faults(site: Site) -> set[str]:
    """Returns the ids of the fault reports that the core holds as active."""
    return {name for name, fault in site.memory.faults.items() if fault.active}
