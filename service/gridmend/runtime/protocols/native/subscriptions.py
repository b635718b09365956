"""Subscribes to the native state topics, and makes sure that no retained state is missed."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable

import aiomqtt

from gridmend.runtime.broker.client import refusal
from gridmend.runtime.broker.retained import INCOMPLETE
from gridmend.runtime.broker.session import BrokerSession
from gridmend_contracts import topics

_RETRY_S, _OPTIONAL_RETRY_S = 2.0, 10.0
# Without one of these, a fault or an outdated position could go unseen.
_REQUIRED = (topics.CONTROLLER_STATUS, topics.SWITCH_STATE, topics.FAULT)


class Subscriptions:
    """The subscriptions of one broker session to states, faults and operators' requests."""

    def __init__(
        self,
        session: BrokerSession,
        channels: Iterable[topics.Channel],
        set_problem: Callable[[str, str | None], None],
    ) -> None:
        self._session, self._set_problem = session, set_problem
        self._filters = [channel.subscription(session.site) for channel in channels]
        self._refused: list[str] = []

    async def read_retained(self) -> None:
        """Subscribes, and returns once all the retained state has arrived."""
        while True:
            if await self._read():
                return
            await asyncio.sleep(_RETRY_S)

    async def keep_complete(self) -> None:
        """Reads the retained state again after each burst, in which reports may have been lost.

        Refused subscriptions are retried too. If the state cannot be read in full, the session
        ends.
        """
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_OPTIONAL_RETRY_S if self._refused else None):
                    await self._session.await_burst()
            if not await self._read():
                raise aiomqtt.MqttError("the retained state can no longer be read whole")

    async def _read(self) -> bool:
        """Returns whether the retained state is complete and no required filter was refused."""
        is_complete, self._refused = await self._session.retained.read(self._filters)
        self._set_problem("subscriptions", refusal(self._refused))
        self._set_problem("retained", None if is_complete else INCOMPLETE)
        required = {channel.subscription(self._session.site) for channel in _REQUIRED}
        return is_complete and required.isdisjoint(self._refused)
