"""Translates between Sparkplug messages and the native ones that the core takes and gives."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

from gridmend.control.site import Site
from gridmend.runtime.messages import Notice, Publication, Rejected
from gridmend.runtime.protocols.adapter import Ports, Translator
from gridmend.runtime.protocols.sparkplug import commands
from gridmend.runtime.protocols.sparkplug.core_state import clock_offset_s, earlier_samples
from gridmend.runtime.protocols.sparkplug.mapping import Binding, SiteMap, points
from gridmend.runtime.protocols.sparkplug.node import Change, News, Node, Timing, Trouble
from gridmend.runtime.protocols.sparkplug.payload import (
    BOOLEAN,
    Address,
    Metric,
    PayloadError,
    decode,
    encode,
    parse_topic,
)
from gridmend.runtime.protocols.sparkplug.reports import Instant, Native, Pending, Reporter
from gridmend_contracts.sparkplug import MeasurementEntry

_REBIRTH = Metric("Node Control/Rebirth", None, BOOLEAN, True)
# Held-back values are checked this often, since the core does not tell the translator when it gives
# up a command or is reset.
_RECHECK_S = 0.5


Output = Native | Publication | Rejected | Notice


class SparkplugTranslator(Translator):
    """Follows every mapped edge node for one connection, and asks for rebirths where needed."""

    def __init__(self, site_map: SiteMap, site: Site, now: float, ports: Ports) -> None:
        self._site, self._ports = site, ports
        self._for_core: deque[Native] = deque()
        policy, at = site.policy, self._instant(now)
        self._map, self._repeat_s = site_map, policy.stale_after / 3
        self._at: dict[Address, list[Binding]] = defaultdict(list)
        self._on_node: dict[Address, list[Binding]] = defaultdict(list)
        self._reading: dict[tuple[Address, str], list[Binding]] = defaultdict(list)
        states: dict[Address, dict[Address, set[str]]] = defaultdict(dict)
        for binding in site_map.bindings:
            names = states[binding.address.of_node].setdefault(binding.address, set())
            self._at[binding.address].append(binding)
            self._on_node[binding.address.of_node].append(binding)
            for point in points(binding.entry, but="command"):
                self._reading[binding.address, point.metric].append(binding)
                if not isinstance(binding.entry, MeasurementEntry):
                    names.add(point.metric)
        file = site_map.file
        # A node must answer, or be offline, before the core gives up on a command.
        self._operating_s = policy.grace / 4
        timing = Timing(file.reorder_timeout, file.rebirth_interval, policy.grace / 2)
        self._nodes = {
            address: Node(address, mapped, timing, at.now, policy.grace)
            for address, mapped in states.items()
        }
        for binding in site_map.bindings:
            samples = self._nodes[binding.address.of_node].samples[binding.address]
            samples.update(earlier_samples(site, binding, at.now))
        self._recheck_at = at.now
        self._unheard = set(self._nodes)
        self._reporter = Reporter(site_map, self._nodes, site, at)
        self._holding = [b for b in site_map.bindings if getattr(b.entry, "holds", False)]
        self._repeat_at = at.now + self._repeat_s if self._holding else math.inf

    @property
    def is_synced(self) -> bool:
        """Whether every mapped device has been reported, if only as offline."""
        return not self._unheard

    def due(self) -> float:
        if self._for_core:
            return -math.inf
        expiries = (pending.until for pending in self._reporter.pending.values())
        recheck_at = self._recheck_at if self._reporter.too_old else math.inf
        return min(self._repeat_at, recheck_at, *map(Node.due, self._nodes.values()), *expiries)

    def receive(self, now: float, topic: str, payload: bytes, retained: bool) -> None:
        self._route(self._receive(self._instant(now), topic, payload, retained))
        self._deliver_reports()

    def advance(self, now: float) -> None:
        self._route(self._advance(self._instant(now)))
        self._deliver_reports()

    def command(self, now: float, message: Publication) -> None:
        self._route(self._command(self._instant(now), message))

    def _instant(self, now: float) -> Instant:
        return Instant(now, now + clock_offset_s(self._site))

    def _route(self, outputs: list[Output]) -> None:
        """Sends and logs at once. Reports are queued, because the core may be our caller."""
        for item in outputs:
            match item:
                case Publication():
                    self._ports.send(item)
                case Native():
                    self._for_core.append(item)
                case _:
                    self._ports.complain(item)

    def _deliver_reports(self) -> None:
        while self._for_core:
            topic, payload, held_s = self._for_core.popleft()
            self._ports.deliver(topic, payload, False, held_s)

    def _receive(self, at: Instant, topic: str, data: bytes, retained: bool) -> list[Output]:
        verb, address = parse_topic(topic) or ("", None)
        if address is None or (node := self._nodes.get(address.of_node)) is None:
            return []
        if retained:
            return [Rejected("out_of_order", topic, "it is retained, so it may be old")]
        try:
            payload = decode(data)
            payload = payload._replace(sent_s=payload.sent_s or at.unix_s)
            news = node.take(at.now, verb, address, payload)
        except PayloadError as error:
            news = node.lose(at.now, "malformed", str(error))
        return [*self._translate(at, node, news, topic)]

    def _advance(self, at: Instant) -> list[Output]:
        outputs: list[Output] = []
        for binding, pending in [*self._reporter.pending.items()]:
            if at.now >= pending.until:
                # At QoS 0 the answer may have been lost, with no later message to show the gap.
                del self._reporter.pending[binding]
                self._nodes[binding.address.of_node].challenge(at.now, at_once=True)
                outputs += self._reporter.update(at, [binding])
        for node in self._nodes.values():
            outputs += self._translate(at, node, node.advance(at.now), node.address.topic("DATA"))
        if self._reporter.too_old and at.now >= self._recheck_at:
            self._recheck_at = at.now + _RECHECK_S
            outputs += self._reporter.update(at, [*self._reporter.too_old])
        if at.now >= self._repeat_at:
            self._repeat_at = at.now + self._repeat_s
            outputs += self._reporter.repeat(at, self._holding)
        return outputs

    def _command(self, at: Instant, message: Publication) -> list[Output]:
        """Encodes a command, or drops it if it has expired or its device is not ready."""
        binding = self._map.commanded[message.topic]
        command = commands.parse(binding, message.payload)
        node, withheld = self._nodes[binding.address.of_node], "a command is withheld"
        endpoint = node.born.get(binding.address)
        left_s = command.expires_at.timestamp() - at.unix_s
        if endpoint is None or node.has_gap:
            cause = f"{binding.element}: {binding.address} is not born, or a message is missing"
            return [Notice(withheld, cause), *self._reporter.take_offline(binding)]
        try:
            if left_s <= 0 or self._reporter.is_blocked(binding):
                raise PayloadError("it has expired, or the device has just been blocked")
            data = commands.write(binding, endpoint, command, at.unix_s)
        except PayloadError as error:
            return [Notice(withheld, f"{binding.element}: {error}")]
        # A command that is taken at its last moment still needs time to operate.
        until = at.now + left_s + self._operating_s
        self._reporter.pending[binding] = Pending(commands.goal_of(command), until)
        return [Publication(binding.address.topic("CMD"), data, False)]

    def _translate(self, at: Instant, node: Node, news: News, topic: str) -> Iterator[Output]:
        """Turns a node's news into reports and warnings, with any rebirth request that is due."""
        for item in news:
            if isinstance(item, Trouble):
                yield Rejected(item.reason, topic, item.detail)
            else:
                yield from self._take_change(at, node, item)
        if not node.awaited:
            self._unheard.discard(node.address)
        if node.wants_rebirth(at.now):
            yield Publication(node.address.topic("CMD"), encode(at.unix_s, [_REBIRTH]), False)

    def _take_change(self, at: Instant, node: Node, change: Change) -> Iterator[Output]:
        """Yields the reports for the elements that one change affects."""
        address, names, ends_births = change
        bindings: Iterable[Binding] = ()
        if address and names is None:
            bindings = self._at.get(address, ())
            for problem in self._reporter.take_birth(bindings):
                yield Notice("a birth does not fit the mapping", f"{address}: {problem}")
        elif address and names:
            readers = (self._reading.get((address, name), ()) for name in sorted(names))
            bindings = dict.fromkeys(binding for listed in readers for binding in listed)
        others = self._on_node[node.address] if ends_births or address is None else ()
        yield from self._reporter.update(at, bindings, others)
