"""Data quality: the order of reports, and the devices that cannot be relied on or reached."""

from gridmend.control import ordering
from gridmend.control.events import Concern, Dropped
from gridmend.control.site import Site
from gridmend_contracts.messages import Report


def admit(
    site: Site, sender: str, report: Report, held_s: float | None, is_answer: bool = False
) -> ordering.Order:
    """Records a report as the sender's last, or drops it if it is older than that.

    `sender` is as in `State.heard`. A report that names our command is taken whatever its age.
    """
    state, now = site.state, site.now
    last = state.heard.get(sender)
    if sender not in state.heard and (remembered := _remembered(site, sender)):
        last = ordering.follow(None, remembered, now, state.offset_s, None)
    order = ordering.place(last, report, now, state.offset_s)
    if order == "older" and not is_answer:
        site.effects.append(Dropped("out_of_order"))
        return order
    if order != "same" or sender not in state.heard:
        state.heard[sender] = ordering.follow(last, report, now, state.offset_s, held_s)
    return "same" if order == "older" else order


def _remembered(site: Site, sender: str) -> Report | None:
    """The last report that an earlier run kept."""
    if sender.startswith("fault:"):
        return site.memory.faults.get(sender.removeprefix("fault:"))
    return site.memory.reports.get(sender.removeprefix("switch:"))


def happened_at(site: Site, sender: str, report: Report) -> float:
    """When the sender's last report was made, on the steady clock."""
    heard = site.state.heard.get(sender)
    return heard.happened_at if heard else report.ts.timestamp() - site.state.offset_s


def reported_since(site: Site, sender: str, unix_s: float) -> bool:
    """Whether its last report is from after a time, both by its clock and by ours."""
    heard = site.state.heard.get(sender)
    return heard is not None and min(heard.unix_s, heard.at + site.state.offset_s) > unix_s


def take_concern(site: Site, event: Concern) -> None:
    state, subject = site.state, event.subject
    if event.text:
        state.problems[subject] = event.text
        site.note("problem", event.text)
    elif ended := state.problems.pop(subject, None):
        site.note("evidence", f"this is no longer so: {ended}")
    if event.distrust == (subject in state.distrusted):
        return
    if event.distrust:
        state.distrusted[subject] = None
    else:
        del state.distrusted[subject]
    site.refresh(subject.removeprefix("switch:"))
    site.revise()


def blame(site: Site, device: str, reason: str) -> None:
    """Latches a device that has not obeyed, unless its command never reached it."""
    if device not in site.state.undelivered:
        latch(site, device, reason)
        return
    site.state.barred[device] = None
    site.note("unanswered", f"the broker did not pass on the command to {device}")
    site.refresh(device)
    site.revise()


def latch(site: Site, device: str, reason: str) -> None:
    site.memory.latches.setdefault(device, reason)
    site.note("failed", f"{device} is now latched: {reason}")
    site.refresh(device)
    site.revise()


def unbar(site: Site, devices: list[str]) -> None:
    """Lets commands to these devices be tried again."""
    for device in devices:
        del site.state.barred[device]
        site.refresh(device)
        site.revise()
