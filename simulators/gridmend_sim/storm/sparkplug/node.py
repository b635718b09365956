"""Simulates one Sparkplug edge node, which caches its switches' states and publishes them."""

from collections import deque
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from gridmend_contracts import SwitchCommand, SwitchState
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.storm.sparkplug import codec
from gridmend_sim.storm.sparkplug.codec import Metric, Value
from gridmend_sim.storm.sparkplug.model import FLAGS, GROUP, POSITIONS, EdgeNode

REBIRTH = "Node Control/Rebirth"
_WRITTEN: dict[str, tuple[int, Value]] = {
    "open": (codec.BOOLEAN, False),
    "close": (codec.BOOLEAN, False),
    "command_id": (codec.STRING, ""),
    "epoch": (codec.UINT32, 0),
    "expires_at": (codec.DATE_TIME, 0),
}
_TYPES = {"position": codec.UINT8, **dict.fromkeys(FLAGS, codec.BOOLEAN), "done": codec.STRING}
_TYPES |= {name: datatype for name, (datatype, _) in _WRITTEN.items()}
_NAMES = tuple(_TYPES)
_FIRST_AGE_MS = 86_400_000  # The switches have stood as they are for a day.
_MOST_STORED = 6
_CLEARLY_AHEAD_MS = 2000


class Message(NamedTuple):
    """One Sparkplug message from an edge node."""

    topic: str
    payload: bytes
    seq: int | None
    shows: Publication | None = None
    """The native switch report that this message is equivalent to."""


def _ms(ts: datetime) -> int:
    return max(round(ts.timestamp() * 1000), 1)


class Node:
    """One running edge node. `clock` returns the time of day by the node's own clock."""

    def __init__(self, habits: EdgeNode, clock: Callable[[], datetime]) -> None:
        self.habits, self._clock = habits, clock
        self.is_born = False
        self.backlog: deque[Publication] = deque()
        """The reports from the node's switches that the node has not yet read."""
        self._cache: dict[str, dict[str, Metric]] = {switch: {} for switch in habits.switches}
        self._shown: dict[str, Publication] = {}
        self._before_move: dict[str, tuple[Metric, Publication]] = {}
        self._stored: deque[tuple[str, Metric]] = deque(maxlen=_MOST_STORED)
        self._seq = self._bd_seq = 0

    def capture(self) -> Iterator[Message]:
        """Reads the oldest report in the backlog, and yields a DDATA message if there is news."""
        report = self.backlog.popleft()
        switch, state, cache = report.name, report.body, self._cache[report.name]
        assert isinstance(state, SwitchState)
        by_exception = self.habits.by_exception
        captured_ms = max(_ms(state.ts) - _FIRST_AGE_MS * (by_exception and not cache), 1)
        values: dict[str, Value] = {"done": state.command_id or ""}
        values |= {"position": POSITIONS[state.position]} | {f: getattr(state, f) for f in FLAGS}
        news = []
        for name, value in values.items():
            old = cache.get(name)
            if old and old.value != value:
                self._stored.append((switch, old))
                if name == "position":
                    self._before_move[switch] = old, self._shown[switch]
            elif old and (by_exception or name != "position"):
                continue
            cache[name] = self._metric(switch, name, value, captured_ms)
            news.append(cache[name])
        self._shown[switch] = report
        if news and self.is_born:
            yield self._message("DDATA", switch, news, report)

    def rewind(self) -> Publication | None:
        """Reverts one switch to its previous position, as if the node had loaded an old cache.

        Returns the current report, which the node must read again, or None if nothing was reverted.
        """
        if self.backlog or not self._before_move:
            return None
        switch, (old, report) = self._before_move.popitem()
        if old.captured_ms >= self._cache[switch]["position"].captured_ms:
            # The clock has since been set back, so no host could tell that this value is old.
            return None
        present, self._shown[switch] = self._shown[switch], report
        self._cache[switch]["position"] = old
        self._stored.clear()
        return present

    def births(self) -> Iterator[Message]:
        """Yields the node's NBIRTH message, and then a DBIRTH for each switch."""
        self.is_born, self._seq, now_ms = True, 0, _ms(self._clock())
        rebirth = Metric(REBIRTH, None, codec.BOOLEAN, False, now_ms)
        yield self._message("NBIRTH", None, [self._session(), rebirth])
        for switch, cache in self._cache.items():
            if not (self.habits.by_exception or self.backlog):
                cache |= {name: old._replace(captured_ms=now_ms) for name, old in cache.items()}
            written = (self._metric(switch, n, value, now_ms) for n, (_, value) in _WRITTEN.items())
            metrics = sorted((*cache.values(), *written), key=lambda metric: metric.captured_ms)
            yield self._message("DBIRTH", switch, metrics, self._shown[switch])

    def forward(self) -> Iterator[Message]:
        """Yields the node's stored old values, as store-and-forward does after a birth.

        The Sparkplug specification allows only the `historical` way of sending them.
        """
        how, now_ms = self.habits.forwarding, _ms(self._clock())
        while how and self._stored:
            switch, old = self._stored.popleft()
            # After the clock is set back, a stored value can look current to any host. Only values
            # that a host can recognise as old are sent.
            is_ahead = old.captured_ms > now_ms + _CLEARLY_AHEAD_MS
            is_older = old.captured_ms < min(self._cache[switch][old.name].captured_ms, now_ms)
            if is_older or (is_ahead and how != "old payloads"):
                metric = old._replace(historical=how == "historical")
                sent_ms = old.captured_ms if how == "old payloads" else None
                yield self._message("DDATA", switch, [metric], sent_ms=sent_ms)

    def die(self) -> Message:
        """Ends the node's session, and returns its will, the NDEATH message."""
        payload = codec.encode(_ms(self._clock()), None, [self._session()], is_birth=True)
        self.is_born, self._bd_seq = False, (self._bd_seq + 1) % 256
        return Message(self._topic("NDEATH", None), payload, None)

    def read_command(self, device: str, payload: bytes) -> tuple[str, SwitchCommand]:
        """Decodes a DCMD payload into a switch's id and its command.

        Sparkplug carries no plan id, so `plan_id` is a placeholder.
        """
        first = int(device) * len(_NAMES)
        writes = {_NAMES[int(a) - first]: v for a, v in codec.decode_command(payload).items()}
        return self.habits.switches[int(device)], SwitchCommand(
            command_id=str(writes["command_id"]),
            plan_id="unknown",
            epoch=int(writes["epoch"]),
            expires_at=datetime.fromtimestamp(int(writes["expires_at"]) / 1000, UTC),
            action="close" if writes.get("close") else "open",
        )

    def _session(self) -> Metric:
        return Metric("bdSeq", None, codec.INT64, self._bd_seq, _ms(self._clock()))

    def _metric(self, switch: str, name: str, value: Value, captured_ms: int) -> Metric:
        alias = self.habits.switches.index(switch) * len(_NAMES) + _NAMES.index(name)
        return Metric(name, alias, _TYPES[name], value, captured_ms)

    def _topic(self, verb: str, switch: str | None) -> str:
        device = "" if switch is None else f"/{self.habits.switches.index(switch)}"
        return f"spBv1.0/{GROUP}/{verb}/{self.habits.name}{device}"

    def _message(
        self,
        verb: str,
        switch: str | None,
        metrics: list[Metric],
        shows: Publication | None = None,
        sent_ms: int | None = None,
    ) -> Message:
        seq, self._seq = self._seq, (self._seq + 1) % 256
        payload = codec.encode(sent_ms or _ms(self._clock()), seq, metrics, "BIRTH" in verb)
        return Message(self._topic(verb, switch), payload, seq, shows)
