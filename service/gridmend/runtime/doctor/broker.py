"""Tests the broker with the service's login, and listens to the field for a while."""

import asyncio
import contextlib
import itertools
import secrets
import statistics
import time

import aiomqtt

from gridmend.control.policy import will_delay_s
from gridmend.runtime.broker.client import Client, Connect, Inbox, first_cause, refused
from gridmend.runtime.broker.probes import Probe, Verdict, probing, reply_probe
from gridmend.runtime.broker.retained import ECHO_WAITS_S, INCOMPLETE, ReadResult, RetainedReader
from gridmend.runtime.config import Config
from gridmend.runtime.doctor.findings import Finding, if_any
from gridmend.runtime.doctor.survey import Survey
from gridmend_contracts import topics

_TIMEOUT_S = 5.0
_ECHOES = 5
_QUIET_S = 0.5  # The wait for queued messages, if the broker echoes nothing.
_WILL_KEEP_ALIVE_S = 1
_SLOW_S = 0.03  # A broker that waits to fill its packets takes 40 ms or more.
_ADVICE = {
    "certificate": "give the broker's authority as ca_file, use the host name that is in its"
    " certificate, and give cert_file if it asks for one",
    "authorized": "check username and the password",
    "password": "check username and the password",
    "ssl": "see that this port speaks TLS, and whether it needs cert_file",
    "timed out": "see that no firewall is in the way, and that the port is not one for TLS",
}


async def visit(
    config: Config, connect: Connect, survey: Survey, listen_s: float
) -> tuple[list[Finding], bool]:
    """Runs the broker's checks, and gives `survey` the messages that it hears meanwhile.

    Returns the findings, and whether the survey could hear all the topics that it needs.
    """
    findings: list[Finding] = []
    name, inbox, heard_all = f"gridmend-doctor-{secrets.token_hex(3)}", Inbox(), False
    try:
        async with (
            connect(identifier=name, queue_type=inbox.queue_type, timeout=_TIMEOUT_S) as client,
            asyncio.TaskGroup() as group,
        ):
            secured = ", and its certificate is good" if config.broker.startswith("mqtts") else ""
            findings.append(Finding("broker", "ok", f"connected to {config.broker}{secured}"))
            listener = _Listener(client, config.site, name, survey)
            serving = group.create_task(inbox.serve(client, listener.hear))
            findings.append(await listener.time_echoes())
            findings += await _try_publishing(connect, survey.adapters.probes())
            is_complete, denied = await listener.subscribe()
            advice = "let this login read them in the broker's access list"
            findings += if_any(denied, "broker", "fail", "subscriptions refused", advice)
            if not is_complete:
                text, _, advice = INCOMPLETE.partition(": ")
                findings.append(Finding("broker", "fail", text, advice))
            listening = group.create_task(survey.listen(listen_s))
            findings.append(await listener.time_will(connect, listen_s))
            await listening
            serving.cancel()
            heard_all = is_complete and not denied
    except* aiomqtt.MqttError as errors:
        error = first_cause(errors)
        hints = (advice for word, advice in _ADVICE.items() if word in str(error).lower())
        advice = next(hints, "see that the broker runs there, with TLS only if the URL is mqtts://")
        findings.append(Finding("broker", "fail", f"{config.broker}: {error}", advice))
    return findings, heard_all


async def _try_publishing(connect: Connect, probes: list[Probe]) -> list[Finding]:
    """Tries each probe on a new connection, and reports those that the broker denies."""
    complaints = []
    for probe in probes:
        verdict: Verdict | None = None
        try:
            async with probing(connect) as prober:
                await prober.listen([probe.filter])
                verdict = "refused"  # This stands if the broker drops the connection.
                verdict = await prober.try_out(probe)
        except* aiomqtt.MqttError:
            if verdict is None:
                raise
        complaints.append(verdict and probe.complaint(verdict))
    advice = "mend the broker's access list; one that names each device must name the probe too"
    denied = if_any(filter(None, complaints), "broker", "fail", "publishing is denied", advice)
    return [*denied] or [Finding("broker", "ok", "this login may publish commands and replies")]


class _Listener:
    """The doctor's connection to the broker, which overhears the field and times the broker.

    Its own messages are replies to a request that nobody made, so nothing acts on them.
    """

    def __init__(self, client: Client, site: str, name: str, survey: Survey) -> None:
        self._client, self._site, self._name, self._survey = client, site, name, survey
        self._reply_topic = topics.REPLY.topic(site)
        self._retained = RetainedReader(client, topics.STATUS.topic(site), self._catch_up)
        self._awaited, self._echo = b"", asyncio.Event()
        self._numbers, self._echoes = itertools.count(), False

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic != self._reply_topic:
            if self._retained.is_news(topic, payload, retained):
                self._survey.take(time.time(), topic, payload, retained)
        elif payload == self._awaited:
            self._echo.set()

    async def subscribe(self) -> ReadResult:
        """Subscribes for the survey. The result lists only refusals that matter to the service."""
        needed, useful = self._survey.needed_topics, self._survey.useful_topics
        denied = await refused(self._client, [topics.STATUS.topic(self._site)])
        is_complete, more = await self._retained.read([*dict.fromkeys((*needed, *useful))])
        return ReadResult(is_complete, denied + [name for name in more if name in needed])

    async def time_echoes(self) -> Finding:
        """Measures the round trip of a message through the broker."""
        await refused(self._client, [self._reply_topic])
        trips_s = []
        for _ in range(_ECHOES):
            began = time.perf_counter()
            if not await self._bounce(_TIMEOUT_S / 2):
                text = f"a message to {self._reply_topic} does not come back"
                advice = "let this login write that topic, and read it if the broker is to be timed"
                return Finding("broker", "warn", text, advice)
            trips_s.append(time.perf_counter() - began)
        self._echoes, trip_s = True, statistics.median(trips_s)
        text = f"a round trip takes {trip_s * 1e3:.1f} ms"
        if trip_s < _SLOW_S:
            return Finding("broker", "ok", text)
        advice = "unless the broker is far, turn on TCP_NODELAY: set_tcp_nodelay true in Mosquitto"
        return Finding("broker", "warn", text, advice)

    async def time_will(self, connect: Connect, listen_s: float) -> Finding:
        """Measures how long the broker takes to publish the last will of a client gone silent.

        The service relies on a will arriving in time to learn that a controller has died.
        """
        allowed_s = will_delay_s(_WILL_KEEP_ALIVE_S)
        if listen_s < allowed_s or not self._echoes:
            text = f"no will was timed, which needs the round trip and --listen {allowed_s:g}"
            return Finding("broker", "ok", text)
        will = aiomqtt.Will(self._reply_topic, self._expect(), qos=1)
        with contextlib.suppress(aiomqtt.MqttError):
            async with connect(will=will, keepalive=_WILL_KEEP_ALIVE_S) as victim:
                victim.fall_silent()
                began = time.perf_counter()
                if await self._comes_back(allowed_s):
                    text = f"a will takes {time.perf_counter() - began:.1f} s"
                    limit = f"where the service allows {allowed_s:g} s"
                    return Finding("broker", "ok", f"{text} at a keep-alive of 1 s, {limit}")
        text = f"a will takes over {allowed_s:g} s at a keep-alive of 1 s"
        advice = 'raise keep_alive to cover this broker\'s delay, or set unconfirmed = "unknown"'
        return Finding("broker", "warn", text, advice)

    async def _catch_up(self) -> None:
        """Waits until all that the broker has queued for this client has arrived."""
        if not self._echoes:
            await asyncio.sleep(_QUIET_S)
            return
        for wait_s in ECHO_WAITS_S:
            if await self._bounce(wait_s):
                return
        raise aiomqtt.MqttError("it has stopped passing on messages")

    async def _bounce(self, wait_s: float) -> bool:
        await self._client.publish(self._reply_topic, self._expect(), qos=1)
        return await self._comes_back(wait_s)

    def _expect(self) -> bytes:
        self._echo.clear()
        self._awaited = reply_probe(self._site, f"{self._name}-{next(self._numbers)}").payload
        return self._awaited

    async def _comes_back(self, wait_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await self._echo.wait()
        return self._echo.is_set()
