"""Deletes the retained reports of long-repaired faults, which would pile up on the broker."""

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
"""How many of the newest repaired faults stay on the broker, for other programs to read."""
_MOST_NOTED = 100_000
_SWEEP_S, _DENIED_SWEEP_S = 2.0, 3600.0


class RepairedFaults:
    """Tracks the fault reports of one broker session, and deletes the oldest repaired ones."""

    def __init__(self, site: str) -> None:
        self._prefix = topics.FAULT.topic(site)
        self._repaired_at: dict[str, float] = {}
        # The topics being deleted, each with any new report that has come on it meanwhile.
        self._deleting: dict[str, bytes | None] = {}

    def take(self, topic: str, payload: bytes) -> Publication | None:
        """Takes any native message, and notes it if it is a fault report.

        A deletion can cross with a new report under the same id, and erase it from the broker. The
        method then returns that report, to be published again.
        """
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
        """Deletes the surplus reports every few seconds, while `may_delete` allows it.

        If the access list forbids the deletions, the method logs a warning and waits an hour.
        """
        while True:
            await asyncio.sleep(_SWEEP_S)
            oldest = sorted(self._repaired_at, key=self._repaired_at.__getitem__)
            surplus = oldest[:-KEPT] if may_delete() else []
            # One report is deleted first, to see whether the broker allows it.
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
        """Deletes on a separate connection, since some brokers drop a client that they refuse."""
        async with connect() as client:
            for topic in batch:
                if topic in self._repaired_at:
                    self._deleting[topic] = None
                    await client.publish(topic, b"", qos=1, retain=True)
