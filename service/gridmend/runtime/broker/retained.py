"""Reads the broker's retained messages, and finds out whether any are missing.

A retained message is the last one on its topic, which the broker stores and sends to each new
subscriber. A broker silently drops what does not fit in a client's queue. Mosquitto as installed
queues about 1,020 messages at QoS 1, and sends those at QoS 0 without queueing them.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import aiomqtt

from gridmend.runtime.broker.client import refused

ECHO_WAITS_S = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
"""How long to wait for each try of the echo that marks the end of the broker's queue. A full queue
drops the echo too, so the first waits are short.
"""
INCOMPLETE = (
    "the broker drops some of its retained messages, so a fault may be hidden: raise its"
    " max_queued_messages, or delete the topics that are no longer used"
)
_FEW = 90  # Fewer than any broker's default queue holds.
_MOST_ROUNDS = 4
_MOST_TOPICS = 200_000


class ReadResult(NamedTuple):
    """Whether all the retained messages arrived, and the filters that the broker refused."""

    is_complete: bool
    refused: list[str]


class RetainedReader:
    """Subscribes again and again on one connection, until the retained messages are complete.

    The owner must show every incoming message to `is_news`. `last_topic` is subscribed to after all
    the rest. If the broker retains a message there, an overflowing queue loses that message, which
    reveals the overflow. `catch_up` must return once all that the broker has queued has arrived.
    """

    def __init__(
        self, client: aiomqtt.Client, last_topic: str, catch_up: Callable[[], Awaitable[object]]
    ) -> None:
        self._client, self._last_topic, self._catch_up = client, last_topic, catch_up
        # For each topic: the hash of its last payload, and of its last retained one.
        self._seen: dict[str, tuple[int, int | None]] = {}
        self._count = self._new_count = 0
        self._has_last = self._can_tell = False
        self._qos = 1

    def is_news(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Returns False for a retained message that only repeats what this connection has seen."""
        if topic == self._last_topic:
            self._has_last |= retained
            return True
        digest, (last, last_retained) = hash(payload), self._seen.get(topic, (None, None))
        is_known = retained and digest in (last, last_retained)
        self._count += retained
        self._new_count += retained and not is_known
        if not payload:
            self._seen.pop(topic, None)
        elif len(self._seen) < _MOST_TOPICS or topic in self._seen:
            self._seen[topic] = digest, digest if retained else last_retained
        # A controller's status has no timestamp, so one that equals an earlier one may still be
        # new.
        return not is_known or (digest != last and topic.endswith("/status"))

    async def read(self, filters: Sequence[str]) -> ReadResult:
        """Subscribes, and repeats that until nothing is missing. The subscriptions stay."""
        if not self._can_tell:
            await self._ask([])
            self._can_tell = self._has_last
        for _ in range(_MOST_ROUNDS):
            denied = await self._ask(filters)
            # Some brokers drop the oldest message and not the last. So a large set is trusted only
            # when a second reading brings nothing new.
            are_few = self._can_tell and self._count < _FEW
            is_settled = are_few or (self._qos == 0 and not self._new_count)
            if is_settled and (self._has_last or not self._can_tell):
                return ReadResult(True, denied)
            # On one TCP connection with a clean session, QoS 0 loses nothing that QoS 1 keeps.
            self._qos = 0
        return ReadResult(False, denied)

    async def _ask(self, filters: Sequence[str]) -> list[str]:
        self._count, self._new_count, self._has_last = 0, 0, False
        denied = await refused(self._client, [*filters, self._last_topic], self._qos)
        await self._catch_up()
        return [name for name in denied if name != self._last_topic]
