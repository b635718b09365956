"""Records what switches report: their positions, lockouts, fault indicators and tags."""

from collections.abc import Iterable
from typing import NamedTuple

from gridmend.control.events import SwitchReported
from gridmend.control.site import Site
from gridmend.control.telemetry import quality
from gridmend.control.telemetry.ordering import LATEST_S
from gridmend_contracts import SwitchState

_FLAGS = ("lockout", "fault_seen", "tagged", "hot_line", "remote", "trip")


class SwitchNews(NamedTuple):
    """What one report says that was not known before."""

    switch: str
    report: SwitchState
    was_closed: bool
    moved: bool
    locked_out: bool  # The lockout is a new one.
    is_first: bool  # Nothing was known of this switch before, not even from an earlier run.
    is_later: bool  # The report is newer than one that was already taken.
    is_retained: bool
    was_out_of_touch: bool  # Until this report, the switch could have moved unseen.


def record(site: Site, event: SwitchReported, is_newer: bool) -> SwitchNews:
    """Records a report that is in order. It may be of a switch, or of a source's start."""
    reports, switches = site.state.switches, site.switches
    name, report = event.switch, event.report
    previous, was_closed = switches.last_report(name), switches.is_closed(name)
    was_out_of_touch = name in reports.unheard or switches.doubt(name) is not None
    if not event.retained:
        quality.set_lagging(site, name, _delay_s(site, event) > site.policy.grace)
    reports.unheard.pop(name, None)
    reports.any_reported = True
    # What was said before a controller went offline proves nothing about afterwards.
    if (is_newer and not event.retained) or not switches.is_offline(name):
        reports.current[name] = report

    moved = report.position != "unknown" and (report.position == "closed") != was_closed
    if moved:
        reports.closed[name], reports.moved_at = not was_closed, site.now
    flags = _take_flags(site, name, report, previous)
    if moved or flags or report.position == "unknown" or name in reports.remembered:
        reports.remembered[name] = report

    is_locked_out = (
        report.position == "open" and report.lockout and name not in site.state.relays.shed
    )
    is_new_lockout = is_locked_out and (moved or name not in reports.locked_out)
    if is_locked_out:
        reports.locked_out[name] = None
    elif report.position != "unknown":
        reports.locked_out.pop(name, None)
    return SwitchNews(
        name,
        report,
        was_closed,
        moved,
        locked_out=is_new_lockout,
        is_first=previous is None and not site.state.run.resumed,
        is_later=is_newer and previous is not None,
        is_retained=event.retained,
        was_out_of_touch=was_out_of_touch,
    )


def _take_flags(site: Site, name: str, report: SwitchState, previous: SwitchState | None) -> bool:
    """Records the fault indicator, and returns whether any flag has changed."""
    reports = site.state.switches
    before = previous or SwitchState(ts=report.ts, position=report.position)
    changed = [flag for flag in _FLAGS if getattr(report, flag) != getattr(before, flag)]
    if changed:
        said = ", ".join(f"{flag} {str(getattr(report, flag)).lower()}" for flag in changed)
        site.note("evidence", f"{name} reports {report.position}, {said}")
    if not report.fault_seen:
        reports.lit_at.pop(name, None)
    elif "fault_seen" in changed:
        reports.lit_at[name] = site.now
        reports.indicators_work |= report.position == "closed"
    return bool(changed)


def keep_dropped_tags(site: Site, event: SwitchReported) -> None:
    """Keeps a report that was dropped as older, if it may be a new one from a slow clock.

    A crew's tag must hold even at a controller whose clock has stepped back.
    """
    name, report, dropped = event.switch, event.report, site.state.switches.dropped
    is_slow_clock = report.seq is None and not event.retained and _delay_s(site, event) > LATEST_S
    is_latest = name not in dropped or dropped[name].ts <= report.ts
    if is_latest and (is_slow_clock or site.switches.doubt(name)):
        dropped[name] = report


def forget_dropped_tags(site: Site, switch: str) -> None:
    site.state.switches.dropped.pop(switch, None)


def forget_reports(site: Site, switches: Iterable[str]) -> None:
    """Puts these switches in doubt. Their last reports are kept only to recognise older ones."""
    reports = site.state.switches
    for switch in switches:
        if report := reports.current.pop(switch, None):
            reports.remembered[switch] = report


def forget_indicators(site: Site, switches: Iterable[str]) -> None:
    """Forgets that these indicators lit, so that they are not counted for a later trip."""
    for switch in switches:
        site.state.switches.lit_at.pop(switch, None)


def await_reports(site: Site) -> None:
    """Expects a report from every controlled switch, after the broker connection has come up."""
    expected = filter(site.switches.is_expected, site.switches.by_name)
    site.state.switches.unheard = dict.fromkeys(expected)


def _delay_s(site: Site, event: SwitchReported) -> float:
    return site.unix_s - event.report.ts.timestamp() - event.held_s
