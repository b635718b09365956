"""Builds the live messages that the operator's page shows.

All viewers share them. Each message is built once after a change, and at a limited rate.
"""

import asyncio
import gzip
import time
from collections import deque
from collections.abc import Awaitable, Callable

from pydantic_core import to_json

from gridmend.diagram.sheets import draw
from gridmend.diagram.zones import Zones, find_zones
from gridmend.network.model import Grid
from gridmend.runtime.clock import steady_now
from gridmend.runtime.driver import Driver
from gridmend.runtime.page.history import History
from gridmend.runtime.page.snapshot import served_kw, snapshot
from gridmend_contracts import InputError

INTERVAL_S = 0.25
BEAT_S = 2.0
"""The time between heartbeats. A page that misses a few says that it is out of date."""
_TREND_POINTS = 500
_BATCHES = 10  # The most batches of the journal that are read between two snapshots.
# A pause between pieces of the page's work, so that messages from the field go first.
_BREATH_S = 0.01


def describe(grid: Grid) -> tuple[Zones, bytes]:
    """Returns the zones, and the page's fixed data about the network as compressed JSON.

    A zone is a group of buses with no switch between them. This is slow, so run it in a thread.
    """
    zones = find_zones(grid)
    sizes = [{"buses": 0, "kw": 0.0} for _ in zones.first_node]
    for node, (zone, kw) in enumerate(zip(zones.of_node, grid.load_kw.tolist(), strict=True)):
        sizes[zone]["buses"] += node < grid.bus_count
        sizes[zone]["kw"] += kw
    switches = sorted(grid.network.switches, key=lambda switch: grid.switch_edge(switch.id))
    model = {
        "name": grid.network.name,
        "load_kw": round(float(grid.load_kw.sum()), 1),
        "zones": sizes,
        "switches": [
            s.model_dump(include={"id", "kind", "closed", "controlled"}) | {"manual": s.is_manual}
            for s in switches
        ],
        "controls": grid.controls.names,
        "sheets": draw(grid, zones),
    }
    return zones, gzip.compress(to_json(model), 3)


class Board:
    """Holds the latest message of each kind, and wakes the viewers when one changes."""

    def __init__(self, history: History, why_not_ready: Callable[[], str | None]) -> None:
        self._history, self._why_not_ready = history, why_not_ready
        self._messages: dict[str, bytes] = {}
        self._trend: deque[tuple[float, float]] = deque(maxlen=_TREND_POINTS)
        self._posted, self._outdated = asyncio.Event(), asyncio.Event()
        self._viewers = 0

    async def follow(self, send: Callable[[bytes], Awaitable[None]]) -> None:
        """Sends one viewer each message as it changes. A slow viewer skips some of them."""
        if not self._viewers:
            self.withdraw()
        self._viewers += 1
        sent: dict[str, bytes] = {}
        try:
            while True:
                posted = self._posted
                for kind, message in list(self._messages.items()):
                    if sent.get(kind) is not message:
                        sent[kind] = message
                        await send(message)
                await posted.wait()
        finally:
            self._viewers -= 1

    def withdraw(self) -> None:
        """Discards the messages, for when nothing has been keeping them up to date."""
        self._messages.clear()
        self._outdated.set()

    async def keep_time(self) -> None:
        """Posts a heartbeat at regular times while there are viewers."""
        while True:
            if self._viewers:
                self._beat()
            await asyncio.sleep(BEAT_S)

    async def watch(self, driver: Driver) -> None:
        """Records the load served over time, even with no viewers, and marks the messages stale."""
        while True:
            if driver.core.link_state == "synced":
                kw = served_kw(driver.core.site)
                if not self._trend or self._trend[-1][1] != kw:
                    self._trend.append((round(time.time(), 2), kw))
            self._outdated.set()
            await driver.changed.wait()
            await asyncio.sleep(_BREATH_S)
            driver.changed.clear()

    async def refresh(self, driver: Driver, zones: Zones) -> None:
        """Rebuilds the messages after each change, while there are viewers."""
        while True:
            await self._outdated.wait()
            self._outdated.clear()
            if self._viewers:
                self._beat(only_news=True)
                self._post("state", snapshot(driver.core, zones, steady_now()))
                await asyncio.sleep(_BREATH_S)
                self._post("trend", list(self._trend))
                await self._read_history()
                await asyncio.sleep(INTERVAL_S)

    async def _read_history(self) -> None:
        try:
            for _ in range(_BATCHES):
                await asyncio.sleep(_BREATH_S)
                if not await asyncio.to_thread(self._history.read_on):
                    break
                self._messages.pop("history", None)
            else:
                self._outdated.set()
            if "history" not in self._messages:
                self._post("history", self._history.summary())
        except InputError:
            self._post("history", self._history.summary() | {"unreadable": True})

    def _beat(self, only_news: bool = False) -> None:
        self._post("readiness", {"problem": self._why_not_ready()})
        if not only_news or "clock" not in self._messages:
            self._post("clock", time.time())

    def _post(self, kind: str, body: object) -> None:
        message = to_json({"kind": kind, "body": body}, inf_nan_mode="null")
        if message != self._messages.get(kind):
            self._messages[kind] = message
            self._posted.set()
            self._posted = asyncio.Event()
