"""Watches whether the broker passes on what the service publishes.

It never holds a command back: an access list that names each device refuses a probe, and still
works. It only says what is wrong, and spares a device the blame for a command that it never got.
"""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NamedTuple

import aiomqtt

from gridmend.control import events
from gridmend.runtime.broker.client import Connect, until_broken
from gridmend.runtime.broker.probes import Probe, Prober, Verdict, probing

_AGAIN_S = 10.0
_ECHO_S = 0.5
_DROPS = 2  # This many lost connections at one probe are no chance.


class Sent(NamedTuple):
    probe: Probe  # The one that stands for it.
    element: str | None = None  # Of a command.
    echo: tuple[str, bytes] | None = None  # The topic and payload, where we know them.


class AccessMonitor:
    """Lasts as long as the connection that commands, so each reconnection finds out anew."""

    def __init__(
        self,
        probes: list[Probe],
        plan_topic: str,
        set_problem: Callable[[str, str | None], None],
        feed: Callable[[events.Event], None],
    ) -> None:
        self._probes = {probe.filter: probe for probe in probes}
        self._plan_topic, self._set_problem, self._feed = plan_topic, set_problem, feed
        self._due = dict(self._probes)
        self._failing: set[str] = set()
        self._readable: set[str] = set()
        self._working: set[str] = set()  # A real command got through, though the probe did not.
        self._unechoed: list[Sent] = []
        self._last: Sent | None = None
        self._is_listening = False
        self._alarm = asyncio.Event()

    def expect_command(self, element: str, topic: str, payload: bytes | None) -> None:
        """With no payload, only the probe can tell whether the command got through."""
        for probe in self._probes.values():
            if aiomqtt.Topic(topic).matches(probe.filter):
                echo = (topic, payload) if payload and self._is_listening else None
                self._last = Sent(probe, element, echo)
                self._expect(self._last)

    def expect_plan(self, payload: bytes) -> None:
        """A plan has no harmless stand-in, so the latest one is its own probe."""
        topic = self._plan_topic
        self._probes[topic] = probe = Probe(topic, topic, payload)
        if self._is_listening and topic not in self._readable | self._working | self._failing:
            self._expect(Sent(probe, None, (topic, payload)))

    def take_confirmation(self) -> None:
        """A device has obeyed the last command, so that got through."""
        if self._last and self._last.probe.filter in self._failing:
            self._mark_working(self._last.probe)

    async def run(self, connect: Connect) -> None:
        drops: dict[str, int] = {}
        while True:
            await until_broken(self._watch(connect))
            if self._is_listening and (probe := next(iter(self._due.values()), None)):
                drops[probe.filter] = drops.get(probe.filter, 0) + 1
                if drops[probe.filter] >= _DROPS:
                    self._record_verdict(probe, "refused")
            self._is_listening = False
            self._unechoed = [sent._replace(echo=None) for sent in self._unechoed]
            await asyncio.sleep(_ECHO_S)

    async def _watch(self, connect: Connect) -> None:
        async with probing(connect, self._overhear) as prober:
            await prober.listen([*{*self._probes, self._plan_topic}])
            self._is_listening = True
            await self._probe(prober)
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_AGAIN_S):
                        await self._alarm.wait()
                self._alarm.clear()
                suspects = [*self._unechoed]
                await asyncio.sleep(_ECHO_S)
                suspects = [sent for sent in suspects if sent in self._unechoed]
                names = self._failing | {sent.probe.filter for sent in suspects}
                self._due |= {name: self._probes[name] for name in names - self._working}
                await self._probe(prober)
                for sent in suspects:
                    self._settle(sent)

    async def _probe(self, prober: Prober) -> None:
        for probe in [*self._due.values()]:
            self._record_verdict(probe, await prober.try_out(probe))

    def _expect(self, sent: Sent) -> None:
        if sent.element and sent.probe.filter in self._failing:
            self._feed(events.Undelivered(sent.element))
        self._unechoed = [*self._unechoed[-99:], sent]
        self._alarm.set()

    def _overhear(self, topic: str, payload: bytes) -> None:
        for sent in [sent for sent in self._unechoed if sent.echo == (topic, payload)]:
            self._unechoed.remove(sent)
            self._readable.add(sent.probe.filter)
            if sent.probe.filter in self._failing:
                self._mark_working(sent.probe)

    def _settle(self, sent: Sent) -> None:
        if sent in self._unechoed:
            self._unechoed.remove(sent)
            name = sent.probe.filter
            if sent.element and (name in self._failing or (sent.echo and name in self._readable)):
                self._feed(events.Undelivered(sent.element))

    def _mark_working(self, probe: Probe) -> None:
        self._working.add(probe.filter)
        self._record_verdict(probe, "accepted")

    def _record_verdict(self, probe: Probe, verdict: Verdict) -> None:
        name = probe.filter
        self._due.pop(name, None)
        if verdict == "echoed":
            self._readable.add(name)
        elif verdict == "accepted" and name == self._plan_topic:
            self._working.add(name)
        complaint = None if name in self._working else probe.complaint(verdict)
        self._set_problem(name, complaint)
        if complaint:
            self._failing.add(name)
        elif name in self._failing:
            self._failing.remove(name)
            self._feed(events.AccessGranted())
