"""What the core heard over earlier connections, which a birth's older values must not undo."""

from collections.abc import Iterator

from gridmend.control.site import Site
from gridmend.runtime.protocols.sparkplug.endpoint import Sample, remembered
from gridmend.runtime.protocols.sparkplug.mapping import Binding, native_name
from gridmend.runtime.protocols.sparkplug.payload import Value
from gridmend_contracts.elements import split_element
from gridmend_contracts.messages import Report
from gridmend_contracts.sparkplug import FaultEntry, SwitchEntry


def earlier_samples(site: Site, binding: Binding, now: float) -> Iterator[tuple[str, Sample]]:
    """A switch's last known position, or whether a fault was active, by metric."""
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
