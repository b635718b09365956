"""Runs the core in real time, on the asyncio event loop."""

import asyncio
import math
import time
from collections.abc import Callable

from gridmend.control import events
from gridmend.runtime.clock import steady_now
from gridmend.runtime.core import Core
from gridmend.runtime.messages import Publication
from gridmend_contracts import Reply, Request

# Reports come in bursts. A short pause lets a burst in before the slower work begins.
_PAUSE_S = 0.002


class Driver:
    """Gives the core its clock and timers, and passes on its commands and solve requests.

    A command is journalled and sent at once. All other work waits for a short pause in the input.
    `publish` takes the messages that are not commands.
    """

    def __init__(
        self,
        core: Core,
        publish: Callable[[Publication], None],
        solve: Callable[[events.Solve], None],
        dispatch: Callable[[events.AskDispatch | events.AskSchedule], None],
    ) -> None:
        self.core, self._publish, self._solve = core, publish, solve
        self._dispatch = dispatch
        # The adapter's function that sends each command, by native command topic.
        self.routes: dict[str, Callable[[Publication], None]] = {}
        self._wake_at = math.inf
        self._alarm = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        # This is set whenever the state may have changed. The operator's page clears it.
        self.changed = asyncio.Event()

    def receive(self, topic: str, payload: bytes, retained: bool, held_s: float = 0.0) -> None:
        """Gives the core one native message.

        `retained` means that the broker had stored the message, so it may be old. `held_s` is how
        long a gateway kept the report before it sent it.
        """
        now = self._now()
        self.core.receive(now, topic, payload, retained, held_s)
        self._follow_up(now)

    def feed(self, event: events.Event) -> None:
        """Gives the core an event that is not a message, such as a solver's answer."""
        now = self._now()
        self.core.feed(now, event)
        self._follow_up(now)

    def ask(self, request: Request) -> Reply:
        """Handles and journals an operator's request from the page, and returns the reply."""
        now = self._now()
        self.core.feed(now, events.Requested(request))
        reply = next(effect for effect in self.core.site.effects if isinstance(effect, Reply))
        self._commit(now)
        self._follow_up(now)
        self.changed.set()
        return reply

    async def run(self) -> None:
        """Wakes the core each time that it has work due, until cancelled."""
        while True:
            await self._alarm.wait()
            self._alarm.clear()
            self._wake_at = math.inf
            now = self._now()
            self.core.advance(now)
            self._commit(now)
            if request := self.core.solve:
                self.core.solve = None
                self._solve(request)
            while self.core.dispatch:
                self._dispatch(self.core.dispatch.pop(0))
            self._follow_up(now)
            self.changed.set()

    def _now(self) -> float:
        now = steady_now()
        self.core.read_clock(now, time.time() - now)
        return now

    def _follow_up(self, now: float) -> None:
        """Sends any command that the core has decided on, and sets the timer for its next work."""
        if self.core.has_command:
            self._commit(now)
            # The pause starts again, so that the command gets onto the wire first.
            now, self._wake_at = steady_now(), math.inf
        wake_at = max(now if self.core.is_unwritten else self.core.due(), now + _PAUSE_S)
        if wake_at < self._wake_at:
            if self._timer:
                self._timer.cancel()
            self._wake_at = wake_at
            self._timer = asyncio.get_running_loop().call_later(wake_at - now, self._alarm.set)

    def _commit(self, now: float) -> None:
        for publication in self.core.commit(now):
            self.routes.get(publication.topic, self._publish)(publication)
