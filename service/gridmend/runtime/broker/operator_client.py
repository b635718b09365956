"""The client behind `gridmend status`, `approve` and the operator's other commands."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import aiomqtt
from pydantic import ValidationError

from gridmend.runtime.broker.client import Client, connector, refused, subscribe
from gridmend.runtime.config import Connection
from gridmend_contracts import PlanStatus, Reply, Request, ServiceStatus, topics

_TIMEOUT_S = 5.0


class UnreachableError(Exception):
    """The broker or the service does not answer."""


async def ask(connection: Connection, request: Request) -> Reply:
    """Sends a request to the running service through the broker, and returns its reply.

    If no reply comes, `UnreachableError` says whether the service or the access list is at fault.
    """
    site, payload = connection.site, request.model_dump_json().encode()
    asked, answered, status = (c.topic(site) for c in (topics.REQUEST, topics.REPLY, topics.STATUS))
    is_running = False
    async with _client(connection) as client:
        await subscribe(client, [answered])
        await refused(client, [status, asked])
        if (is_passed_on := await client.offer(asked, payload)) is False:
            raise UnreachableError(f"the broker's access list denies publishing to {asked}")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                async for message in client.messages:
                    topic, data = message.topic.value, message.payload
                    is_passed_on = is_passed_on or data == payload
                    with contextlib.suppress(ValidationError):
                        if topic == status:
                            is_running = ServiceStatus.model_validate_json(data).state == "ready"
                        elif topic == answered:
                            reply = Reply.model_validate_json(data)
                            if reply.request_id == request.request_id:
                                return reply
    if is_running and is_passed_on:
        raise UnreachableError(
            "the service is running, but no reply has come: see that the broker's access list lets"
            f" the service read {asked} and write {answered}, and lets this login read the reply"
        )
    denied = f"the broker's access list must let this login write {asked}"
    if is_running:
        raise UnreachableError(f"the service is running, but the request was denied: {denied}")
    raise UnreachableError(_silence(site) + ("" if is_passed_on else f"; also, {denied}"))


async def look(connection: Connection) -> tuple[ServiceStatus, PlanStatus | None]:
    """Returns the service's retained status, and its plan if there is one."""
    plan, status = None, topics.STATUS.topic(connection.site)
    async with _client(connection) as client:
        # The plan is asked for first, so any plan has arrived by the time that the status does.
        await refused(client, [topics.PLAN.topic(connection.site)])
        await subscribe(client, [status])
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                async for message in client.messages:
                    with contextlib.suppress(ValidationError):
                        if message.topic.value == status:
                            return ServiceStatus.model_validate_json(message.payload), plan
                        plan = PlanStatus.model_validate_json(message.payload)
    raise UnreachableError(f"{_silence(connection.site)}, or this login may not read {status}")


def _silence(site: str) -> str:
    return f"no service answers for site {site!r}"


@contextlib.asynccontextmanager
async def _client(connection: Connection) -> AsyncIterator[Client]:
    try:
        async with connector(connection)(timeout=_TIMEOUT_S) as client:
            yield client
    except aiomqtt.MqttError as error:
        raise UnreachableError(str(error)) from None
