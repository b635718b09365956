"""The broker for machines without Mosquitto: `python -m gridmend_sim.embedded_broker PORT`."""

import asyncio
import sys
from typing import Any

import amqtt.broker

from gridmend_sim.broker import HOST


class _Broker(amqtt.broker.Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        # amqtt sends each new client the retained messages of everyone else's subscriptions.
        if any(owner is session for owner, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


async def _serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await _Broker(config).start()
    # The pipe closes however the parent ends, so this process is never left behind.
    await asyncio.to_thread(sys.stdin.buffer.read)


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
