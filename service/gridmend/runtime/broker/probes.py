"""Finds out what the broker's access list lets this login publish, by sending test messages.

A broker acknowledges even a message that it refuses. MQTT 5 gives a reason with the
acknowledgement. In MQTT 3.1.1, the only sign is that the message never reaches a subscriber.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any, Literal, NamedTuple

import aiomqtt

from gridmend.runtime.broker.client import Client, Connect, Inbox, refused
from gridmend.runtime.messages import publication
from gridmend_contracts import Reply, topics

PROBE_ID = "gridmend-probe"
_LEAST_WAIT_S = 0.5
_CONNECT_S = 5.0

Verdict = Literal["echoed", "accepted", "refused", "silent"]
"""The result of a probe. `echoed` means that it came back. `accepted` and `refused` are the
broker's own answer in MQTT 5. `silent` means no sign at all, which may only show that this login
may not read the topic.
"""


class Probe(NamedTuple):
    """A harmless message that tests publishing to all the topics that one filter matches."""

    filter: str
    topic: str
    payload: bytes

    def complaint(self, verdict: Verdict) -> str | None:
        """Returns the problem text for a verdict, or None if the probe got through."""
        tried = "" if self.topic == self.filter else f", as tried on {self.topic}"
        if verdict == "refused":
            return f"the broker's access list denies publishing to {self.filter}{tried}"
        if verdict == "silent":
            return (
                f"the broker does not pass on what is published to {self.filter}{tried}: its access"
                " list must let this login write there, and read there for the check to pass"
            )
        return None


def reply_probe(site: str, name: str) -> Probe:
    """Returns a probe of the reply topic: a reply to a request that nobody made."""
    reply = Reply(request_id=name, accepted=False, reason="a test")
    topic, payload, _ = publication(topics.REPLY, site, reply)
    return Probe(topic, topic, payload)


class Prober:
    """Sends probes one at a time. Other live messages that it hears go to `overhear`."""

    def __init__(self, client: Client, overhear: Callable[[str, bytes], None]) -> None:
        self._client, self._overhear = client, overhear
        self._awaited, self._echo = ("", b""), asyncio.Event()

    async def listen(self, filters: list[str]) -> None:
        await refused(self._client, filters)

    async def try_out(self, probe: Probe) -> Verdict:
        """Publishes a probe, waits briefly for its echo, and returns the verdict."""
        clock = asyncio.get_running_loop().time
        self._awaited, began = (probe.topic, probe.payload), clock()
        self._echo.clear()
        is_accepted = await self._client.offer(probe.topic, probe.payload)
        if is_accepted is False:
            return "refused"
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LEAST_WAIT_S + 3 * (clock() - began)):
                await self._echo.wait()
        return "echoed" if self._echo.is_set() else "accepted" if is_accepted else "silent"

    def take(self, topic: str, payload: bytes, retained: bool) -> None:
        if (topic, payload) == self._awaited:
            self._echo.set()
        elif not retained:
            self._overhear(topic, payload)


@contextlib.asynccontextmanager
async def probing(
    connect: Connect, overhear: Callable[[str, bytes], None] = lambda *_: None
) -> AsyncIterator[Prober]:
    """Yields a `Prober` on a connection of its own, since some brokers drop a client they refuse.

    The connection uses MQTT 5 if the broker supports it, whatever the settings say.
    """
    async with contextlib.AsyncExitStack() as stack:
        inbox = Inbox()
        options: dict[str, Any] = {"queue_type": inbox.queue_type, "timeout": _CONNECT_S}
        try:
            newest = connect(protocol=aiomqtt.ProtocolVersion.V5, **options)
            client = await stack.enter_async_context(newest)
        except aiomqtt.MqttError:
            client = await stack.enter_async_context(connect(**options))
        prober = Prober(client, overhear)
        async with asyncio.TaskGroup() as group:
            serving = group.create_task(inbox.serve(client, prober.take))
            yield prober
            serving.cancel()
