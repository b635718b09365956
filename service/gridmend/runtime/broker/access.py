"""Watches whether the broker's access list lets the service's commands and plans through.

The monitor never holds a command back. An access list that names each device refuses a probe (a
harmless test message), and still passes real commands. The monitor only reports the problem, and
tells the core of lost commands, so that no device is blamed for a command that it never got.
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
_DROPS = 2  # A probe that loses the connection this often counts as refused.


class Sent(NamedTuple):
    """A real command or plan that has not yet been heard back from the broker."""

    probe: Probe  # The probe whose filter matches its topic.
    element: str | None = None  # The commanded element. None for a plan.
    echo: tuple[str, bytes] | None = None  # The topic and payload to listen for, if known.


class AccessMonitor:
    """Probes each topic filter that the service publishes to, and listens for real echoes.

    A monitor lasts for one broker session, so the access list is tested again at each reconnection.
    """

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
        # The filters on which a real message got through, whatever the probe says.
        self._working: set[str] = set()
        self._unechoed: list[Sent] = []
        self._last: Sent | None = None
        self._is_listening = False
        self._alarm = asyncio.Event()

    def expect_command(self, element: str, topic: str, payload: bytes | None) -> None:
        """Starts to check that a command which was just sent gets through the broker.

        With no payload to listen for, only the probe can tell.
        """
        for probe in self._probes.values():
            if aiomqtt.Topic(topic).matches(probe.filter):
                echo = (topic, payload) if payload and self._is_listening else None
                self._last = Sent(probe, element, echo)
                self._expect(self._last)

    def expect_plan(self, payload: bytes) -> None:
        """Starts to check that a plan gets through the broker.

        No test message would be harmless on the plan's topic, so the latest plan is the probe.
        """
        topic = self._plan_topic
        self._probes[topic] = probe = Probe(topic, topic, payload)
        if self._is_listening and topic not in self._readable | self._working | self._failing:
            self._expect(Sent(probe, None, (topic, payload)))

    def take_confirmation(self) -> None:
        """Notes that a device obeyed the last command, which shows that its filter works."""
        if self._last and self._last.probe.filter in self._failing:
            self._mark_working(self._last.probe)

    async def run(self, connect: Connect) -> None:
        """Keeps a connection for probing, until cancelled."""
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
        """Tries every probe. Then it repeats those that fail, or whose real messages go unheard."""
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
        """Tells the core of a command that was not echoed, if the broker seems to have lost it."""
        if sent in self._unechoed:
            self._unechoed.remove(sent)
            name = sent.probe.filter
            if sent.element and (name in self._failing or (sent.echo and name in self._readable)):
                self._feed(events.Undelivered(sent.element))

    def _mark_working(self, probe: Probe) -> None:
        self._working.add(probe.filter)
        self._record_verdict(probe, "accepted")

    def _record_verdict(self, probe: Probe, verdict: Verdict) -> None:
        """Sets or clears the filter's problem, and tells the core when access is granted again."""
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
