"""The service in virtual time, as a Sparkplug host."""

import math

from gridmend.control.policy import Policy
from gridmend.network.model import Grid
from gridmend.runtime.messages import Rejected
from gridmend.runtime.protocols.sparkplug.bridge import Bridge
from gridmend.runtime.protocols.sparkplug.mapping import SiteMap
from gridmend.runtime.protocols.sparkplug.payload import NAMESPACE
from gridmend.runtime.protocols.sparkplug.reports import Native
from gridmend.runtime.protocols.sparkplug.translator import Notice
from gridmend.runtime.virtual import VirtualService


class VirtualHost(VirtualService):
    """`grid` is that of the mapping's network.

    `take` also gives each mapped command in its native form, ahead of its translation. No broker
    carries that, but it tells a judge which plan the command belongs to.
    """

    def __init__(self, grid: Grid, policy: Policy, site_map: SiteMap) -> None:
        super().__init__(grid, policy, site_map.site)
        self._map = site_map
        self.bridge: Bridge | None = None
        self.complaints: list[Notice | Rejected] = []
        self._outbox: list[tuple[str, bytes, bool]] = []
        self._awaits_births = False

    def kill(self) -> None:
        super().kill()
        self.bridge, self._awaits_births = None, False

    def connect(self, now_s: float) -> None:
        super().connect(now_s)
        self.bridge = Bridge(
            self._map,
            self.core.site,
            self._now,
            deliver=self._to_core,
            send=lambda message: self._outbox.append((*message, False)),
            complain=self.complaints.append,
        )

    def disconnect(self, now_s: float) -> None:
        self.bridge, self._awaits_births = None, False
        super().disconnect(now_s)

    def synced(self, now_s: float) -> None:
        self._awaits_births = True
        self._finish_sync(now_s)

    def deliver(self, now_s: float, topic: str, payload: bytes, retained: bool) -> None:
        if self.bridge and topic.startswith(NAMESPACE):
            self.bridge.receive(self._at(now_s), topic, payload, retained)
            self._finish_sync(now_s)
        elif not self._map.replaces(topic):
            super().deliver(now_s, topic, payload, retained)

    def due_s(self) -> float | None:
        due_s = super().due_s()
        if self.bridge is None or (due := self.bridge.due()) == math.inf:
            return due_s
        bridge_s = max(due, self._now) - self._start_s + 1e-6
        return bridge_s if due_s is None else min(due_s, bridge_s)

    def advance(self, now_s: float) -> None:
        if self.bridge and self.bridge.due() <= self._at(now_s):
            self.bridge.advance(self._now)
            self._finish_sync(now_s)
        super().advance(now_s)

    def take(self) -> list[tuple[str, bytes, bool]]:
        self._commit()
        taken, self._outbox = self._outbox, []
        return taken

    def _finish_sync(self, now_s: float) -> None:
        if self._awaits_births and self.bridge and self.bridge.is_synced:
            self._awaits_births = False
            super().synced(now_s)

    def _to_core(self, report: Native) -> None:
        self.core.receive(self._now, report.topic, report.payload, False, report.held_s)
        if self.core.has_command:
            self._commit()

    def _commit(self) -> None:
        for message in self.core.commit(self._now):
            self._outbox.append(message)
            if self.bridge and message.topic in self._map.commanded:
                self.bridge.command(self._now, message)
