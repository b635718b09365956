"""Records what a switch's relay reports: load shedding, open poles and the setting group."""

from dataclasses import replace
from typing import Literal, NamedTuple

from gridmend.control.events import SwitchReported
from gridmend.control.site import Site
from gridmend_contracts import SwitchState


class RelayNews(NamedTuple):
    shed: Literal["began", "released"] | None
    group_changed: bool


def with_one_position(site: Site, event: SwitchReported) -> SwitchReported:
    """Returns the report with the `position` that its poles add up to.

    A breaker whose protection has opened some poles counts as open. Any other switch whose poles
    differ has jammed, and its position is unknown.
    """
    if not (poles := set(event.report.phases or ())):
        return event
    may_trip = site.switches.by_name[event.switch].kind != "load_break"
    has_tripped = poles == {"open", "closed"} and may_trip and not _is_told_to_open(site, event)
    position = "open" if has_tripped else poles.pop() if len(poles) == 1 else "unknown"
    return replace(event, report=event.report.model_copy(update={"position": position}))


def record(site: Site, event: SwitchReported) -> RelayNews:
    """Records a report that is in order. Call this before the switch's position is recorded."""
    relays, name, report = site.state.relays, event.switch, event.report
    if report.position == "open" and "closed" in (poles := report.phases or ()):
        relays.open_shares[name] = poles.count("open") / len(poles)
    elif report.position != "unknown":
        relays.open_shares.pop(name, None)
    group, has_groups = report.setting_group, bool(site.switches.by_name[name].setting_groups)
    group_changed = has_groups and group not in (None, relays.groups.get(name))
    if group_changed and group is not None:
        relays.groups[name] = group
    return RelayNews(_record_shed(site, event), group_changed)


def _record_shed(site: Site, event: SwitchReported) -> Literal["began", "released"] | None:
    shed, name, report = site.state.relays.shed, event.switch, event.report
    if report.position == "unknown":
        return None
    if report.position == "open" and report.trip is not None and report.trip != "fault":
        if name in shed or not _is_new_trip(site, event):
            return None
        shed[name] = report.trip
        return "began"
    if name not in shed or _is_still_locked_out(report):
        return None
    del shed[name]
    return "released"


def _is_new_trip(site: Site, event: SwitchReported) -> bool:
    """Whether the report's `trip` is news. A relay may show an old cause until it is reset."""
    last = site.switches.last_report(event.switch)
    if last is None or (last.trip, last.lockout) != (event.report.trip, event.report.lockout):
        return True
    return last.position != "open" and not _is_told_to_open(site, event)


def _is_still_locked_out(report: SwitchState) -> bool:
    return report.position == "open" and report.lockout and report.trip != "fault"


def _is_told_to_open(site: Site, event: SwitchReported) -> bool:
    command = site.state.commands.switching_at(event.switch)
    return command is not None and not command.close
