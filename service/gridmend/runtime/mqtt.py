"""Clients for the broker, with TLS and a login where they are configured."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable, Sequence
from functools import partial

import aiomqtt

from gridmend.runtime.config import Connection
from gridmend_contracts import InputError
from gridmend_contracts.files import read_text

KEEPALIVE_S = 5

Connect = Callable[..., aiomqtt.Client]


def connector(settings: Connection) -> Connect:
    """Makes a new client for each connection: a reused one would send its stale commands."""
    host, port = settings.address
    v5 = settings.mqtt_version == "5"
    return partial(
        aiomqtt.Client,
        host,
        port,
        username=settings.username,
        password=_password(settings),
        protocol=aiomqtt.ProtocolVersion.V5 if v5 else aiomqtt.ProtocolVersion.V311,
        tls_context=_tls(settings),
        keepalive=KEEPALIVE_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


async def refused(client: aiomqtt.Client, filters: Sequence[str]) -> list[str]:
    """Subscribes at QoS 1, and gives the filters that the broker turns down."""
    codes = await client.subscribe([(name, 1) for name in filters])
    answers = zip(filters, codes, strict=True)
    return [name for name, code in answers if getattr(code, "is_failure", code == 0x80)]


async def subscribe(client: aiomqtt.Client, filters: Sequence[str]) -> None:
    if names := await refused(client, filters):
        raise aiomqtt.MqttError(f"the broker refuses a subscription to {names[0]}")


def publish_in(
    group: asyncio.TaskGroup,
    client: aiomqtt.Client,
    topic: str,
    payload: bytes,
    qos: int,
    retain: bool,
) -> None:
    """Without waiting. It is dropped if the group is going down with its connection."""
    sending = client.publish(topic, payload, qos=qos, retain=retain)
    try:
        group.create_task(sending)
    except RuntimeError:
        sending.close()


class Inbox:
    """Takes a client's messages faster than `client.messages`, which starts a task for each.

    Give `queue_type` to the client, then await `serve`.
    """

    def __init__(self) -> None:
        self._queue: asyncio.Queue[aiomqtt.Message] = asyncio.Queue()

        class Diverting(asyncio.Queue[aiomqtt.Message]):
            put_nowait = self._queue.put_nowait

        self.queue_type = Diverting

    async def serve(self, client: aiomqtt.Client, take: Callable[[str, bytes, bool], None]) -> None:
        """Runs until the connection breaks, and then raises."""

        async def drain() -> None:
            while True:
                message = await self._queue.get()
                take(message.topic.value, message.payload, message.retain)

        async with asyncio.TaskGroup() as group:
            group.create_task(drain())
            await anext(client.messages)


def _password(settings: Connection) -> str | None:
    password = os.environ.get("GRIDMEND_PASSWORD") or None
    if settings.password_file:
        password = read_text(settings.password_file).rstrip("\n")
    if password is not None and settings.username is None:
        raise InputError("a password is given with no --username")
    return password


def _tls(settings: Connection) -> ssl.SSLContext | None:
    if not settings.broker.startswith("mqtts://"):
        if settings.ca_file or settings.cert_file or settings.key_file:
            raise InputError("certificates are given, but the broker's URL is not mqtts://")
        return None
    if settings.key_file and not settings.cert_file:
        raise InputError("--key-file is given with no --cert-file")
    # Read as text first, so that a byte-order mark or UTF-16 does no harm.
    authority = read_text(settings.ca_file) if settings.ca_file else None
    try:
        context = ssl.create_default_context(cadata=None if authority is None else authority or "-")
    except (ssl.SSLError, TypeError):
        raise InputError(f"{settings.ca_file}: not a certificate in PEM form") from None
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            names = " and ".join(map(str, filter(None, (settings.cert_file, settings.key_file))))
            cause = "not a PEM certificate with its unencrypted key"
            cause = cause if isinstance(error, ssl.SSLError) else str(error.strerror)
            raise InputError(f"{names}: {cause}") from None
    return context
