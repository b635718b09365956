"""Data quality: the order of each sender's reports, and the senders that are out of touch."""

from dataclasses import replace

from gridmend.control.events import (
    ControllerReported,
    Dropped,
    FaultReported,
    SourceReported,
    SwitchReported,
    WireProblem,
)
from gridmend.control.site import Site
from gridmend.control.telemetry import ordering
from gridmend_contracts.messages import Report


def admit(
    site: Site, sender: str, report: Report, held_s: float | None, is_answer: bool = False
) -> ordering.Order:
    """Records a report as the sender's last, or drops it if it is older than the last.

    `held_s` is as in `ordering.follow`. A report that answers our command by its id is taken
    whatever its age.
    """
    heard, now, offset_s = site.state.senders.heard, site.now, site.state.connection.offset_s
    last = heard.get(sender)
    if sender not in heard and (remembered := _remembered(site, sender)):
        last = ordering.follow(None, remembered, now, offset_s, None)
    order = ordering.place(last, report, now, offset_s)
    if order == "older" and not is_answer:
        site.effects.append(Dropped("out_of_order"))
        return order
    if order != "same" or sender not in heard:
        heard[sender] = ordering.follow(last, report, now, offset_s, held_s)
    return "same" if order == "older" else order


def held_s(event: SwitchReported | SourceReported | FaultReported) -> float | None:
    """Returns how long a gateway kept a report. That is not known for a retained one."""
    return None if event.retained else event.held_s


def _remembered(site: Site, sender: str) -> Report | None:
    """Returns the sender's last report as an earlier run kept it."""
    if sender.startswith("fault:"):
        return site.state.faults.by_name.get(sender.removeprefix("fault:"))
    return site.state.switches.remembered.get(sender.removeprefix("switch:"))


def happened_at(site: Site, sender: str, report: Report) -> float:
    """Returns when the sender's last report was made, on the steady clock."""
    heard = site.state.senders.heard.get(sender)
    return heard.happened_at if heard else report.ts.timestamp() - site.state.connection.offset_s


def backdate(site: Site, sender: str, to: float) -> None:
    """Dates the sender's last report earlier, because it only repeats an older one."""
    if heard := site.state.senders.heard.get(sender):
        site.state.senders.heard[sender] = replace(heard, happened_at=to)


def reported_since(site: Site, sender: str, unix_s: float) -> bool:
    """Whether the sender's last report is from after a time, both by its clock and by ours."""
    heard, offset_s = site.state.senders.heard.get(sender), site.state.connection.offset_s
    return heard is not None and min(heard.unix_s, heard.at + offset_s) > unix_s


def take_next_report(site: Site, senders: list[str]) -> None:
    """Lets the next report of each sender be taken, whatever its time stamp."""
    site.state.senders.heard.update(dict.fromkeys(senders))


def forget(site: Site, sender: str) -> None:
    site.state.senders.heard.pop(sender, None)


def set_lagging(site: Site, switch: str, is_lagging: bool) -> None:
    if is_lagging:
        site.state.senders.lagging[switch] = None
    else:
        site.state.senders.lagging.pop(switch, None)


def take_controller(site: Site, event: ControllerReported) -> bool:
    """Records a controller's status. Returns whether the controller has just gone offline."""
    name, offline = event.controller, site.state.out_of_touch.offline
    site.state.senders.with_wills[name] = None
    if event.online == (name not in offline):
        return False
    site.note("evidence", f"controller {name} is {'on' if event.online else 'off'}line")
    if event.online:
        del offline[name]
    else:
        offline[name] = None
    return not event.online


def take_problem(site: Site, event: WireProblem) -> None:
    problems, distrusted = site.state.senders.problems, site.state.out_of_touch.distrusted
    if event.text:
        problems[event.subject] = event.text
        site.note("problem", event.text)
    elif ended := problems.pop(event.subject, None):
        site.note("evidence", f"this is no longer so: {ended}")
    if event.distrust:
        distrusted[event.subject] = None
    else:
        distrusted.pop(event.subject, None)
