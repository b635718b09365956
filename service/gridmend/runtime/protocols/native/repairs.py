"""Deletes old repaired faults from the broker, where they would pile up for ever."""

import asyncio
from collections.abc import Callable

import structlog

from gridmend.runtime.broker.client import Connect, until_broken
from gridmend.runtime.broker.session import BrokerSession
from gridmend.runtime.messages import Publication
from gridmend.runtime.protocols.native import payloads
from gridmend_contracts import FaultReport, topics
from gridmend_contracts.messages import MAX_PAYLOAD_BYTES

log = structlog.get_logger()

KEPT = 100
"""The newest repairs stay, for other programs that read them."""
_MOST_NOTED = 100_000
_SWEEP_S, _DENIED_SWEEP_S = 2.0, 3600.0


class RepairedFaults:
    """Follows the fault topics of one connection."""

    def __init__(self, site: str) -> None:
        self._prefix = topics.FAULT.topic(site)
        self._repaired_at: dict[str, float] = {}
        self._deleting: dict[str, bytes | None] = {}  # With any other report that has come since.

    def take(self, topic: str, payload: bytes) -> Publication | None:
        """If our deletion has erased a new fault of the same id, gives that to put back."""
        if not topic.startswith(self._prefix):
            return None
        self._repaired_at.pop(topic, None)
        if not payload:
            erased = self._deleting.pop(topic, None)
            return Publication(topic, erased, True) if erased else None
        if topic in self._deleting:
            self._deleting[topic] = payload
        report, _ = payloads.read(FaultReport, payload[:MAX_PAYLOAD_BYTES])
        has_room = len(self._repaired_at) < _MOST_NOTED
        if isinstance(report, FaultReport) and not report.active and has_room:
            self._repaired_at[topic] = report.ts.timestamp()
        return None

    async def sweep(
        self, session: BrokerSession, connect: Connect, may_delete: Callable[[], bool]
    ) -> None:
        """Runs until cancelled. An access list that forbids it costs only a line in the log."""
        while True:
            await asyncio.sleep(_SWEEP_S)
            oldest = sorted(self._repaired_at, key=self._repaired_at.__getitem__)
            surplus = oldest[:-KEPT] if may_delete() else []
            # One goes first, to see whether the broker allows it.
            for batch in filter(None, (surplus[:1], surplus[1:])):
                await until_broken(self._delete(connect, batch))
                await session.catch_up()
                if all(topic in self._repaired_at for topic in batch):
                    text = "repaired faults pile up on the broker: let this login write fault/+"
                    log.warning(text, count=len(oldest))
                    self._deleting.clear()
                    await asyncio.sleep(_DENIED_SWEEP_S)
                    break

    async def _delete(self, connect: Connect, batch: list[str]) -> None:
        """On a connection of its own, since some brokers drop a client that they refuse."""
        async with connect() as client:
            for topic in batch:
                if topic in self._repaired_at:
                    self._deleting[topic] = None
                    await client.publish(topic, b"", qos=1, retain=True)
