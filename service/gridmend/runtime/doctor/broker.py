"""Tries the broker with the service's login, and listens to the field for a while."""

import asyncio
import contextlib
import secrets
import statistics
import time
from collections.abc import Callable

import aiomqtt

from gridmend.runtime.config import Config
from gridmend.runtime.doctor.findings import Finding, if_any
from gridmend.runtime.mqtt import Connect, Inbox, refused
from gridmend.runtime.sparkplug.mapping import SiteMap
from gridmend.runtime.sparkplug.payload import NAMESPACE, state_topic
from gridmend.runtime.wire import STATE_CHANNELS, publication
from gridmend_contracts import Reply, topics

_TIMEOUT_S = 5.0
_ECHOES = 5
_SLOW_S = 0.03  # A broker that waits to fill its packets takes 40 ms or more.
_ADVICE = {
    "certificate": "give the broker's authority as ca_file, use the host name that is in its"
    " certificate, and give cert_file if it asks for one",
    "authorized": "check username and the password",
    "password": "check username and the password",
    "ssl": "see that this port speaks TLS, and whether it needs cert_file",
    "timed out": "see that no firewall is in the way, and that the port is not one for TLS",
}

Take = Callable[[str, bytes, bool], None]


async def visit(
    config: Config, connect: Connect, site_map: SiteMap | None, listen_s: float, take: Take
) -> tuple[list[Finding], bool]:
    """The findings, and whether it heard all that it listened for. It leaves no will."""
    findings: list[Finding] = []
    name, inbox = f"gridmend-doctor-{secrets.token_hex(3)}", Inbox()
    probe = publication(
        topics.REPLY, config.site, Reply(request_id=name, accepted=False, reason="a test")
    )
    echo, heard_all = asyncio.Event(), False

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        if topic != probe.topic:
            take(topic, payload, retained)
        elif payload == probe.payload:
            echo.set()

    try:
        async with (
            connect(identifier=name, queue_type=inbox.queue_type, timeout=_TIMEOUT_S) as client,
            asyncio.TaskGroup() as group,
        ):
            secured = ", and its certificate is good" if config.broker.startswith("mqtts") else ""
            findings.append(Finding("broker", "ok", f"connected to {config.broker}{secured}"))
            serving = group.create_task(inbox.serve(client, hear))
            await refused(client, [probe.topic])
            findings.append(await _time_echoes(client, probe.topic, probe.payload, echo))
            denied = await _subscribe(client, config.site, site_map)
            advice = "let this login read them in the broker's access list"
            findings += if_any(denied, "broker", "fail", "subscriptions refused", advice)
            await asyncio.sleep(listen_s)
            serving.cancel()
            heard_all = not denied
    except* aiomqtt.MqttError as errors:
        error: BaseException = errors
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        hints = (advice for word, advice in _ADVICE.items() if word in str(error).lower())
        advice = next(hints, "see that the broker runs there, with TLS only if the URL is mqtts://")
        findings.append(Finding("broker", "fail", f"{config.broker}: {error}", advice))
    return findings, heard_all


async def _subscribe(client: aiomqtt.Client, site: str, site_map: SiteMap | None) -> list[str]:
    """Gives what is refused of that which the service needs."""
    channels = (
        *STATE_CHANNELS,
        topics.REQUEST,
        *topics.MEASUREMENT.values(),
        topics.STATUS,
        topics.CLAIM,
    )
    needed = [channel.subscription(site) for channel in channels]
    useful = [c.subscription(site) for c in (topics.SWITCH_COMMAND, topics.SOURCE_COMMAND)]
    if site_map:
        needed += [state_topic(site_map.file.host_id), *site_map.subscriptions]
        useful += {f"{NAMESPACE}/{binding.address.group}/#" for binding in site_map.bindings}
    await refused(client, useful)
    return await refused(client, needed)


async def _time_echoes(
    client: aiomqtt.Client, topic: str, payload: bytes, echo: asyncio.Event
) -> Finding:
    """By a reply to a request that nobody made, which no one acts on."""
    trips_s = []
    with contextlib.suppress(TimeoutError):
        for _ in range(_ECHOES):
            echo.clear()
            began = time.perf_counter()
            async with asyncio.timeout(_TIMEOUT_S / 2):
                await client.publish(topic, payload, qos=1)
                await echo.wait()
            trips_s.append(time.perf_counter() - began)
    if len(trips_s) < _ECHOES:
        advice = "let this login write that topic, and read it too if round trips are to be timed"
        return Finding("broker", "warn", f"a message to {topic} does not come back", advice)
    trip_s = statistics.median(trips_s)
    text = f"a round trip takes {trip_s * 1e3:.1f} ms"
    if trip_s < _SLOW_S:
        return Finding("broker", "ok", text)
    advice = "unless the broker is far away, turn on TCP_NODELAY: set_tcp_nodelay true in Mosquitto"
    return Finding("broker", "warn", text, advice)
