"""One edge node: what it has captured of its switches, and the payloads that it makes of that."""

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
    topic: str
    payload: bytes
    seq: int | None
    shows: Publication | None = None
    """The report of a switch that it stands for."""


def _ms(ts: datetime) -> int:
    return max(round(ts.timestamp() * 1000), 1)


class Node:
    """`clock` gives the time of day by the node's own clock."""

    def __init__(self, habits: EdgeNode, clock: Callable[[], datetime]) -> None:
        self.habits, self._clock = habits, clock
        self.is_born = False
        self.backlog: deque[Publication] = deque()
        """Reports of its switches that it has yet to hear."""
        self._cache: dict[str, dict[str, Metric]] = {switch: {} for switch in habits.switches}
        self._shown: dict[str, Publication] = {}
        self._before_move: dict[str, tuple[Metric, Publication]] = {}
        self._stored: deque[tuple[str, Metric]] = deque(maxlen=_MOST_STORED)
        self._seq = self._bd_seq = 0

    def capture(self) -> Iterator[Message]:
        """Hears the first report of its backlog."""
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
        """Goes back to a position from an old cache. Gives the report that it must hear again."""
        if self.backlog or not self._before_move:
            return None
        switch, (old, report) = self._before_move.popitem()
        if old.captured_ms >= self._cache[switch]["position"].captured_ms:
            return None  # Its clock has been set back since, so no host could tell.
        present, self._shown[switch] = self._shown[switch], report
        self._cache[switch]["position"] = old
        self._stored.clear()
        return present

    def births(self) -> Iterator[Message]:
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
        """What it has stored. The specification allows only the first way of sending it."""
        how, now_ms = self.habits.forwarding, _ms(self._clock())
        while how and self._stored:
            switch, old = self._stored.popleft()
            # Once the clock has been set back, other times would look current to any host.
            is_ahead = old.captured_ms > now_ms + _CLEARLY_AHEAD_MS
            is_older = old.captured_ms < min(self._cache[switch][old.name].captured_ms, now_ms)
            if is_older or (is_ahead and how != "old payloads"):
                metric = old._replace(historical=how == "historical")
                sent_ms = old.captured_ms if how == "old payloads" else None
                yield self._message("DDATA", switch, [metric], sent_ms=sent_ms)

    def die(self) -> Message:
        """Ends the session, and gives its will."""
        payload = codec.encode(_ms(self._clock()), None, [self._session()], is_birth=True)
        self.is_born, self._bd_seq = False, (self._bd_seq + 1) % 256
        return Message(self._topic("NDEATH", None), payload, None)

    def read_command(self, device: str, payload: bytes) -> tuple[str, SwitchCommand]:
        """Sparkplug does not say which plan a command is for, so `plan_id` is only a stand-in."""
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
