"""Makes MQTT clients for the broker, with TLS and a login where those are configured."""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import aiomqtt

from gridmend.runtime.clock import steady_now
from gridmend.runtime.config import Connection
from gridmend_contracts import InputError
from gridmend_contracts.files import read_text

KEEPALIVE_S = 5
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0
_V5 = aiomqtt.ProtocolVersion.V5
_DER_START = b"\x30\x82"
_T = TypeVar("_T")


class DeniedError(aiomqtt.MqttError):
    """The broker's access list denies something that the connection cannot do without."""


class Client(aiomqtt.Client):
    """An aiomqtt client that can tell whether the broker refused a message.

    MQTT 5 acknowledges each message with a reason code, which aiomqtt itself discards.
    """

    _last_refused = False

    async def offer(self, topic: str, payload: bytes) -> bool | None:
        """Publishes a message, and returns whether the broker took it, or None in MQTT 3.1.1.

        No other publish may be in flight on this client, because only the last reason code is kept.
        """
        await self.publish(topic, payload, qos=1)
        return not self._last_refused if self._client.protocol == _V5.value else None

    def fall_silent(self) -> None:
        """Stops sending keep-alives, as a device would if its power failed."""
        if self._misc_task:
            self._misc_task.cancel()

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:  # noqa: ASYNC109
        """Waits for the broker's answer, in place of aiomqtt's own method.

        That method uses `asyncio.wait_for`, which in Python 3.11 loses a cancellation that comes
        together with the answer.
        """
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("the broker timed out") from None

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        self._last_refused = reason_code.is_failure
        super()._on_publish(client, userdata, mid, reason_code, properties)


Connect = Callable[..., Client]


def connector(settings: Connection) -> Connect:
    """Returns a function that makes a new client for the configured broker.

    Each connection needs a new client. A reused one would send the stale commands that it still
    holds from its last connection.
    """
    host, port = settings.address
    v5 = settings.mqtt_version == "5"
    return partial(
        Client,
        host,
        port,
        username=settings.username,
        password=_password(settings),
        protocol=_V5 if v5 else aiomqtt.ProtocolVersion.V311,
        tls_context=_tls(settings),
        keepalive=KEEPALIVE_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


async def refused(client: aiomqtt.Client, filters: Sequence[str], qos: int = 1) -> list[str]:
    """Subscribes to topic filters, and returns those that the broker refuses."""
    codes = await client.subscribe([(name, qos) for name in filters])
    answers = zip(filters, codes, strict=True)
    return [name for name, code in answers if getattr(code, "is_failure", code == 0x80)]


async def subscribe(client: aiomqtt.Client, filters: Sequence[str]) -> None:
    """Subscribes to topic filters. Raises `DeniedError` if the broker refuses any."""
    if names := await refused(client, filters):
        raise DeniedError(refusal(names))


def refusal(filters: Sequence[str]) -> str | None:
    """Returns the problem text for refused subscriptions, or None if there are none."""
    names = ", ".join(filters)
    return f"the broker's access list refuses a subscription to {names}" if names else None


async def until_broken(session: Awaitable[None]) -> BaseException | None:
    """Runs a connection until it ends, and returns the MQTT error that broke it, if one did.

    If the caller was cancelled meanwhile, the cancellation is raised instead.
    """
    cause = None
    try:
        # The connection gets its own task, because a failed task group leaves its task marked as
        # cancelled.
        await asyncio.ensure_future(session)
    except* aiomqtt.MqttError as group:
        cause = first_cause(group)
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    return cause


async def keep_connected(
    session: Callable[[], Awaitable[None]], warn: Callable[[BaseException], None]
) -> None:
    """Runs a connection again each time that it breaks. Quick failures lengthen the pause."""
    delay_s = _FIRST_RETRY_S
    while True:
        began = steady_now()
        if cause := await until_broken(session()):
            warn(cause)
        lasted = steady_now() - began > _LONGEST_RETRY_S
        delay_s = _FIRST_RETRY_S if lasted else min(2 * delay_s, _LONGEST_RETRY_S)
        await asyncio.sleep(delay_s)


def first_cause(error: BaseException) -> BaseException:
    """Returns the first real error inside any nesting of exception groups."""
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def publish_in(
    group: asyncio.TaskGroup,
    client: aiomqtt.Client,
    topic: str,
    payload: bytes,
    qos: int,
    retain: bool,
) -> None:
    """Publishes a message without waiting for its acknowledgement.

    The message is dropped if the task group is already shutting down with its connection.
    """
    sending = client.publish(topic, payload, qos=qos, retain=retain)
    try:
        group.create_task(sending)
    except RuntimeError:
        sending.close()


class Inbox:
    """Receives a client's messages faster than `client.messages`, which starts a task for each.

    Give `queue_type` to the client when it is made, and then await `serve`.
    """

    def __init__(self) -> None:
        self._queue: asyncio.Queue[aiomqtt.Message] = asyncio.Queue()

        class Diverting(asyncio.Queue[aiomqtt.Message]):
            put_nowait = self._queue.put_nowait

        self.queue_type = Diverting

    async def serve(self, client: aiomqtt.Client, take: Callable[[str, bytes, bool], None]) -> None:
        """Calls `take(topic, payload, retained)` for each message. Raises when the link breaks."""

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


def _read_authority(path: Path) -> str | bytes:
    """Reads the certificate authority's file, in PEM or DER form.

    Other characters than ASCII are removed from PEM. Python refuses them, and they are common in
    the comments of certificate bundles.
    """
    with contextlib.suppress(OSError), path.open("rb") as file:
        if file.peek().startswith(_DER_START):
            return file.read(2**20)
    # Given no text at all, Python would trust the machine's own authorities.
    return read_text(path).encode("ascii", "ignore").decode() or "-"


def _tls(settings: Connection) -> ssl.SSLContext | None:
    if not settings.broker.startswith("mqtts://"):
        if settings.ca_file or settings.cert_file or settings.key_file:
            raise InputError("certificates are given, but the broker's URL is not mqtts://")
        return None
    if settings.key_file and not settings.cert_file:
        raise InputError("--key-file is given with no --cert-file")
    authority = _read_authority(settings.ca_file) if settings.ca_file else None
    try:
        context = ssl.create_default_context(cadata=authority)
    except ssl.SSLError:
        raise InputError(f"{settings.ca_file}: not a certificate in PEM or DER form") from None
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            names = " and ".join(map(str, filter(None, (settings.cert_file, settings.key_file))))
            cause = "not a PEM certificate with its unencrypted key"
            cause = cause if isinstance(error, ssl.SSLError) else str(error.strerror)
            raise InputError(f"{names}: {cause}") from None
    return context
