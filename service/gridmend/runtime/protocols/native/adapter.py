"""The adapter for devices that speak the native protocol themselves.

Their messages are already in the core's language, so the adapter passes them on unchanged. It
serves every element that no mapping file gives to another protocol.
"""

import asyncio
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

from gridmend.control.site import Site
from gridmend.network.model import Grid
from gridmend.runtime.broker.client import Inbox, keep_connected, refusal, refused
from gridmend.runtime.broker.probes import PROBE_ID, Probe
from gridmend.runtime.broker.session import BrokerSession
from gridmend.runtime.doctor.findings import Notes
from gridmend.runtime.messages import Publication, Rejected, publication
from gridmend.runtime.protocols.adapter import (
    Adapter,
    Connection,
    Context,
    Inspector,
    MappedAdapter,
    Ports,
    Translator,
)
from gridmend.runtime.protocols.native.inspector import NativeInspector
from gridmend.runtime.protocols.native.repairs import RepairedFaults
from gridmend.runtime.protocols.native.subscriptions import Subscriptions
from gridmend.runtime.protocols.native.wire import reported_channels
from gridmend_contracts import Network, topics

_SUBSCRIBE_AGAIN_S = 10.0
_EXPIRED: dict[str, Any] = {"command_id": PROBE_ID, "plan_id": PROBE_ID, "epoch": 0}
_EXPIRED["expires_at"] = datetime(2000, 1, 1, tzinfo=UTC)


class NativeAdapter(Adapter):
    """Serves all the elements of `network` that the `mapped` adapters leave."""

    name = "native MQTT"

    def __init__(self, site: str, network: Network, mapped: Sequence[MappedAdapter]) -> None:
        self.site, self.network = site, network
        self._mapped_to = {topic: a.name for a in mapped for topic in a.native_topics}
        taken = {topic for adapter in mapped for topic in adapter.commanded}
        self.commanded = {
            topic: f"{kind}:{device.id}"
            for kind, channel, devices in (
                ("switch", topics.SWITCH_COMMAND, network.switches),
                ("source", topics.SOURCE_COMMAND, network.sources),
                ("load", topics.LOAD_COMMAND, network.loads),
            )
            for device in devices
            if (topic := channel.topic(site, device.id)) not in taken
        }

    def mapped_to(self, topic: str) -> str | None:
        """Returns the name of the protocol that has taken over a native topic, if any has."""
        if not self._mapped_to:
            return None
        # Percent-encoding gives one topic many spellings.
        if "%" in topic and (parsed := topics.parse_topic(self.site, topic)):
            topic = parsed[0].topic(self.site, parsed[1])
        return self._mapped_to.get(topic)

    def translator(self, site: Site, now: float, ports: Ports) -> Translator:
        return _NativeTranslator(self, ports)

    def connection(self, context: Context) -> Connection:
        return _NativeConnection(self, context)

    def inspector(self, grid: Grid, notes: Notes) -> Inspector:
        return NativeInspector(self.site, grid, notes, {*self.commanded.values()}, self.mapped_to)

    def probes(self) -> Iterator[Probe]:
        """Yields one command of each kind in use. Each has expired, and is for no real device."""
        site, network = self.site, self.network
        switches = [switch.id for switch in network.switches if switch.controlled]
        loads = [load.id for load in network.loads if load.min_kw is not None]
        kinds: tuple[tuple[topics.Channel, list[str], dict[str, Any]], ...] = (
            (topics.SWITCH_COMMAND, switches, {"action": "open"}),
            (topics.SOURCE_COMMAND, [unit.id for unit in network.generators], {"role": "off"}),
            (topics.LOAD_COMMAND, loads, {"p_kw": None}),
        )
        for channel, ids, fields in kinds:
            if PROBE_ID not in ids and any(channel.topic(site, i) in self.commanded for i in ids):
                body = channel.body(**_EXPIRED, **fields)
                topic, payload, _ = publication(channel, site, body, PROBE_ID)
                yield Probe(channel.subscription(site), topic, payload)


class _NativeTranslator(Translator):
    """Passes messages on unchanged, except reports of elements that another protocol serves."""

    def __init__(self, adapter: NativeAdapter, ports: Ports) -> None:
        self._mapped_to = adapter.mapped_to
        self._deliver, self._send, self._complain = ports

    def receive(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        if protocol := self._mapped_to(topic):
            self._complain(Rejected("unknown_topic", topic, f"it is mapped to {protocol}"))
        else:
            self._deliver(topic, payload, retained, 0.0)

    def command(self, now: float, message: Publication) -> None:
        self._send(message)


class _NativeConnection(Connection):
    """Carries states, faults, operators' requests and commands over the service's broker session.

    Measurements have a second connection, so that a flood of them never delays a fault report.
    """

    def __init__(self, adapter: NativeAdapter, context: Context) -> None:
        self._adapter, self._context, self._observer = adapter, context, context.observer
        ports = Ports(context.driver.receive, self._send, context.observer.see)
        # This translator has no use for the time, so it is always given 0.
        translator = _NativeTranslator(adapter, ports)
        self._receive, self._command = partial(translator.receive, 0), translator.command
        self._session: BrokerSession | None = None
        self._repaired = RepairedFaults(adapter.site)
        self._measuring = asyncio.Event()

    async def run(self, session: BrokerSession, synced: asyncio.Event) -> None:
        context, core = self._context, self._context.driver.core
        self._session, self._repaired = session, RepairedFaults(session.site)
        session.receive = self._receive_report
        channels = [topics.REQUEST, *reported_channels(self._adapter.network)]
        channels += [topics.FORECAST] * core.site.policy.schedule
        subscriptions = Subscriptions(session, channels, context.set_problem)
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(
                    self._repaired.sweep(session, context.connect, lambda: not core.journal_problem)
                )
                await subscriptions.read_retained()
                group.create_task(subscriptions.keep_complete())
                await self._measuring.wait()
                synced.set()
        finally:
            self._session = None

    def command(self, message: Publication) -> None:
        self._command(0, message)

    async def run_across_sessions(self) -> None:
        await keep_connected(self._listen_to_measurements, self._observer.warn_disconnected)

    def _receive_report(self, topic: str, payload: bytes, retained: bool) -> None:
        self._observer.reports.inc()
        self._receive(topic, payload, retained)
        if (erased := self._repaired.take(topic, payload)) and self._session:
            self._session.publish(erased)

    def _receive_measurement(self, topic: str, payload: bytes, retained: bool) -> None:
        self._observer.measurements.inc()
        self._receive(topic, payload, retained)

    def _send(self, message: Publication) -> None:
        if self._session:
            self._session.publish(message)
            element = self._adapter.commanded[message.topic]
            self._context.expect_command(element, message.topic, message.payload)

    async def _listen_to_measurements(self) -> None:
        context, site = self._context, self._adapter.site
        inbox, name = Inbox(), f"gridmend-{context.claim.instance}-m"
        try:
            async with (
                context.connect(identifier=name, queue_type=inbox.queue_type) as client,
                asyncio.TaskGroup() as group,
            ):
                group.create_task(inbox.serve(client, self._receive_measurement))
                filters = [channel.subscription(site) for channel in topics.MEASUREMENT.values()]
                while filters:
                    filters = await refused(client, filters, qos=0)
                    context.set_problem("measurements", refusal(filters))
                    self._measuring.set()
                    await asyncio.sleep(_SUBSCRIBE_AGAIN_S if filters else 0)
        finally:
            self._measuring.clear()
