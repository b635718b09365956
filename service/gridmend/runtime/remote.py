"""Talks to a running service through the broker, as an operator."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import aiomqtt
from pydantic import ValidationError

from gridmend.runtime.config import Connection
from gridmend.runtime.mqtt import connector
from gridmend_contracts import PlanStatus, Reply, Request, ServiceStatus, topics

_TIMEOUT_S = 5.0


class UnreachableError(Exception):
    """The broker or the service does not answer."""


async def ask(connection: Connection, request: Request) -> Reply:
    async with _client(connection) as client:
        await client.subscribe(topics.REPLY.topic(connection.site), qos=1)
        await client.publish(topics.REQUEST.topic(connection.site), request.model_dump_json(), 1)
        while True:
            message = await anext(client.messages)
            with contextlib.suppress(ValidationError):
                reply = Reply.model_validate_json(message.payload)
                if reply.request_id == request.request_id:
                    return reply


async def look(connection: Connection) -> tuple[ServiceStatus, PlanStatus | None]:
    plan = None
    async with _client(connection) as client:
        # The plan first: once the status is here, a plan would have come.
        for channel in (topics.PLAN, topics.STATUS):
            await client.subscribe(channel.topic(connection.site), qos=1)
        while True:
            message = await anext(client.messages)
            with contextlib.suppress(ValidationError):
                if message.topic.value == topics.STATUS.topic(connection.site):
                    return ServiceStatus.model_validate_json(message.payload), plan
                plan = PlanStatus.model_validate_json(message.payload)


@contextlib.asynccontextmanager
async def _client(connection: Connection) -> AsyncIterator[aiomqtt.Client]:
    try:
        async with connector(connection)() as client, asyncio.timeout(_TIMEOUT_S):
            yield client
    except aiomqtt.MqttError as error:
        raise UnreachableError(str(error)) from None
    except TimeoutError:
        raise UnreachableError(f"no service answers for site {connection.site!r}") from None
