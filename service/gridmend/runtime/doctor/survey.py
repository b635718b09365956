"""Sorts the messages that the doctor overhears, and makes findings of them."""

import asyncio
import contextlib
from collections.abc import Iterator

from pydantic import ValidationError

from gridmend.control.state import State
from gridmend.network.model import Grid
from gridmend.runtime.config import Config
from gridmend.runtime.doctor.findings import Finding, Level, Notes, if_any
from gridmend.runtime.protocols.native import repairs
from gridmend.runtime.protocols.routing import Adapters
from gridmend_contracts import ServiceStatus, topics

_CLOCK_WARNING_S = 1.0


class Survey:
    """One period of listening to a site, with an inspector for each of its protocols."""

    def __init__(self, config: Config, grid: Grid, adapters: Adapters) -> None:
        self._config, self.adapters, self._notes = config, adapters, Notes()
        self._inspectors = {adapter: adapter.inspector(grid, self._notes) for adapter in adapters}
        self._status: ServiceStatus | None = None
        self.needed_topics = [t for each in self._inspectors.values() for t in each.needed_topics]
        self.useful_topics = [t for each in self._inspectors.values() for t in each.useful_topics]

    def check_mappings(self) -> Iterator[Finding]:
        for inspector in self._inspectors.values():
            yield from inspector.check_mapping()

    def take(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        """Takes one overheard message, and gives it to the inspector of its protocol."""
        if topic == topics.STATUS.topic(self._config.site):
            with contextlib.suppress(ValidationError):
                self._status = ServiceStatus.model_validate_json(data)
        else:
            self._inspectors[self.adapters.owner_of(topic)].take(unix_s, topic, data, retained)

    async def listen(self, listen_s: float) -> None:
        """Waits for messages, while the inspectors poll any devices that are not on the broker."""
        polls = (inspector.poll(listen_s) for inspector in self._inspectors.values())
        await asyncio.gather(asyncio.sleep(listen_s), *polls)

    def diagnose(self, kept: State | None) -> Iterator[Finding]:
        """Yields the findings about the service, the clocks and the devices.

        `kept` comes from the journal. It is used only if the service that wrote it is running.
        """
        status = self._status
        running = status is not None and status.state != "offline"
        text = f"{status.state}, in {status.mode} mode" if status and running else "not running"
        yield Finding("service", "ok", text)
        if status and running:
            yield from if_any(status.problems, "service", "fail", "problems", "see its log")
        current = status and status.state == "ready" and kept and kept.run.epoch == status.epoch
        yield from _faults(self._notes)
        yield from _clocks(self._notes, self._config.grace)
        for inspector in self._inspectors.values():
            yield from inspector.check_devices(kept if current else None)
        yield from self._notes.findings()


def _faults(notes: Notes) -> Iterator[Finding]:
    """Yields findings about active faults, and about repaired ones that pile up on the broker."""
    active = [f"{name}, at {f.element}" for name, f in notes.faults.items() if f.active]
    advice = 'once each is repaired, publish it with "active": false'
    yield from if_any(active, "devices", "warn", "faults that are active", advice)
    if (repaired := len(notes.faults) - len(active)) > 2 * repairs.KEPT:
        text = f"repaired faults that are retained: {repaired:,}"
        advice = "let the service's login write fault/+, so that the service deletes the old ones"
        yield Finding("broker", "warn", text, advice)


def _clocks(notes: Notes, limit_s: float) -> Iterator[Finding]:
    """Yields findings about senders' clocks. An error of more than `limit_s` is a failure."""
    if not notes.ahead_s:
        text = "no live message came, so no clock was checked"
        yield Finding("clocks", "warn", text, "give a longer --listen, or have a device report")
        return
    wrong = {
        f"{sender} is {abs(ahead_s):.1f} s {'ahead' if ahead_s > 0 else 'behind'}": abs(ahead_s)
        for sender, ahead_s in sorted(notes.ahead_s.items())
        if abs(ahead_s) > min(_CLOCK_WARNING_S, limit_s)
    }
    if right := len(notes.ahead_s) - len(wrong):
        yield Finding("clocks", "ok", f"{right} of the {len(notes.ahead_s)} heard agree with ours")
    advice = f"set them and this machine by NTP: error and delay must stay under {limit_s:g} s"
    level: Level = "fail" if max(wrong.values(), default=0) > limit_s else "warn"
    yield from if_any(wrong, "clocks", level, "clocks that are wrong", advice)
