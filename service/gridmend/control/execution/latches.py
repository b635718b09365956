"""Takes devices out of use, and puts them back.

A latched device gets no command until an operator resets it. A barred device is one whose commands
the broker does not pass on. It is tried again as soon as the broker may have changed its mind.
"""

from collections.abc import Iterable

from gridmend.control.reasons import Reason
from gridmend.control.site import Site
from gridmend.control.wording import in_words


def latch(site: Site, device: str, reason: Reason) -> None:
    """Latches a device. One that is already latched keeps its first reason."""
    if device not in site.state.latches.reasons:
        site.state.latches.reasons[device] = reason


def latch_as_failed(site: Site, device: str, reason: Reason) -> None:
    latch(site, device, reason)
    site.note("failed", f"{device} is now latched: {in_words(reason)}")


def blame(site: Site, device: str, reason: Reason) -> None:
    """Latches a device that has not obeyed. If its command never reached it, bars it instead."""
    if device in site.state.commands.undelivered:
        site.state.latches.barred[device] = None
        site.note("unanswered", f"the broker did not pass on the command to {device}")
    else:
        latch_as_failed(site, device, reason)


def release(site: Site, device: str) -> None:
    site.state.latches.reasons.pop(device, None)


def unbar(site: Site, devices: Iterable[str]) -> None:
    for device in list(devices):
        del site.state.latches.barred[device]
