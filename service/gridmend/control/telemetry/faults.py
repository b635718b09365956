"""Records the reports of faults and of their repairs."""

from typing import NamedTuple

from gridmend.control.events import Dropped, FaultReported
from gridmend.control.site import Site
from gridmend.control.telemetry import quality
from gridmend_contracts import FaultReport

MAX_FAULTS = 1000
"""The most active faults that are remembered. The report of one more is refused."""
_KEPT_REPAIRS = 200  # A repair is remembered only to recognise a late report of the same fault.


class FaultNews(NamedTuple):
    """A fault that is new, has been repaired, or is now reported at another element."""

    name: str
    report: FaultReport
    previous: FaultReport | None
    is_retained: bool


def record(site: Site, event: FaultReported) -> FaultNews | None:
    """Records a fault report. Returns None if the report is dropped, or says nothing new."""
    faults, name, report = site.state.faults.by_name, event.name, event.report
    previous = faults.get(name)
    is_another = report.active and not (previous and previous.active)
    if is_another and sum(fault.active for fault in faults.values()) >= MAX_FAULTS:
        site.effects.append(Dropped("too_many_faults"))
        return None
    sender = f"fault:{name}"
    earlier = site.state.senders.heard.get(sender)
    if quality.admit(site, sender, report, quality.held_s(event)) == "older":
        return None
    if previous and previous.active and not report.active:
        del faults[name]  # The newest repair goes to the end, so that it is forgotten last.
    faults[name] = report
    _forget_old_repairs(site)
    if previous and (previous.element, previous.active) == (report.element, report.active):
        # A repeat must not make the fault seem to have come after the trip that it caused.
        if earlier:
            quality.backdate(site, sender, earlier.happened_at)
        return None
    return FaultNews(name, report, previous, event.retained)


def _forget_old_repairs(site: Site) -> None:
    faults = site.state.faults.by_name
    for name in [name for name, fault in faults.items() if not fault.active][:-_KEPT_REPAIRS]:
        del faults[name]
        quality.forget(site, f"fault:{name}")
