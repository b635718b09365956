"""One edge node's session: its births and deaths, the order of its messages, and its values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gridmend.runtime.sparkplug.payload import Address, Metric, Payload, Value, signed

_SEQ_COUNT = 256
_LONGEST_RETRY_S = 60.0


@dataclass
class Endpoint:
    """A node or a device that is born. A metric of bad quality has no entry in `values`."""

    declared: dict[str, Metric]
    names: dict[int, str]
    values: dict[str, Value | None] = field(default_factory=dict)

    def store(self, name: str, metric: Metric) -> None:
        if metric.good:
            self.values[name] = signed(self.declared[name].datatype, metric.value)
        else:
            self.values.pop(name, None)


class Change(NamedTuple):
    address: Address | None = None  # None where the whole node is concerned.
    names: frozenset[str] | None = None  # None for a birth or a death.
    ends_births: bool = False  # The last of the node's births is in.


class Trouble(NamedTuple):
    reason: str
    detail: str


News = Iterator[Change | Trouble]


class Timing(NamedTuple):
    reorder_s: float
    rebirth_interval_s: float
    birth_s: float  # How long a node that is thought to be alive may take to be born again.


def born_from(payload: Payload) -> Endpoint:
    declared = {metric.name: metric for metric in payload.metrics if metric.name}
    endpoint = Endpoint(declared, {m.alias: n for n, m in declared.items() if m.alias is not None})
    for metric in payload.metrics:
        if metric.name and not metric.historical:
            endpoint.store(metric.name, metric)
    return endpoint


def _bd_seq(payload: Payload) -> Value | None:
    return next((metric.value for metric in payload.metrics if metric.name == "bdSeq"), None)


class Node:
    """Its generators stop after each change, so that the caller sees every state on the way."""

    def __init__(
        self, address: Address, mapped: set[Address], timing: Timing, now: float, wait_s: float
    ) -> None:
        self.address, self._mapped, self._timing = address, mapped | {address}, timing
        self.born: dict[Address, Endpoint] = {}
        self.awaited = set(self._mapped)  # Births that are due, and not yet late.
        self._awaited_until = now + wait_s
        self.sent_s: float | None = None  # By its own clock, when its values last held.
        self._bd_seq: Value | None = None
        self._next_seq = 0
        self._held: dict[int, tuple[str, Address, Payload]] = {}
        self._held_until = self._answer_by = math.inf
        self._ask_at, self._asked_at, self._retry_s = now, -math.inf, timing.rebirth_interval_s

    @property
    def has_gap(self) -> bool:
        return bool(self._held)

    def due(self) -> float:
        awaited_until = self._awaited_until if self.awaited else math.inf
        return min(awaited_until, self._held_until, self._answer_by, self._ask_at)

    def take(self, now: float, verb: str, address: Address, payload: Payload) -> News:
        if verb == "NDEATH":
            yield from self._take_death(now, payload)
        elif payload.seq is None or payload.seq >= _SEQ_COUNT:
            yield from self.lose(now, "malformed", "it has no sequence number from 0 to 255")
        elif verb == "NBIRTH":
            yield from self._take_birth(now, payload, payload.seq)
        elif self.address not in self.born:
            self._ask(now)
            yield Trouble("out_of_order", "it comes before its node's birth")
        elif payload.seq in self._held or (payload.seq - self._next_seq) % _SEQ_COUNT >= 128:
            yield from self.lose(now, "out_of_order", f"{payload.seq} is out of sequence")
        else:
            yield from self._take_in_order(now, payload.seq, (verb, address, payload))

    def advance(self, now: float) -> News:
        if now >= self._held_until:
            yield from self.lose(now, "out_of_order", f"message {self._next_seq} is missing")
        if now >= self._answer_by:
            yield from self.lose(now, "out_of_order", "it does not answer a request for rebirth")
        if self.awaited and now >= self._awaited_until:
            self.awaited.clear()
            yield Change()

    def wants_rebirth(self, now: float) -> bool:
        """If so, the request counts as made. It may be lost, so an unborn node is asked again."""
        if now < self._ask_at:
            return False
        self._asked_at, self._ask_at = now, math.inf
        if not self.born:
            self._ask_at = now + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        return True

    def challenge(self, now: float, at_once: bool) -> None:
        """Has it show by a birth that it lives and what its values are, or be lost."""
        if self.born and self._answer_by == math.inf:
            self._ask(now)
            self._ask_at = now if at_once else self._ask_at
            self._answer_by = max(now, self._ask_at) + self._timing.birth_s

    def lose(self, now: float, reason: str, detail: str) -> News:
        self._forget()
        self._ask(now)
        yield Trouble(reason, detail)
        yield Change()

    def _ask(self, now: float) -> None:
        self._ask_at = min(self._ask_at, max(now, self._asked_at + self._timing.rebirth_interval_s))

    def _forget(self) -> None:
        self.born, self.awaited, self._held = {}, set(), {}
        self._held_until = self._answer_by = math.inf

    def _take_death(self, now: float, payload: Payload) -> News:
        said = _bd_seq(payload)
        if self.born and None not in (said, self._bd_seq) and said != self._bd_seq:
            # The late will of an earlier session, unless the node miscounts.
            self.challenge(now, at_once=False)
            return
        self._forget()
        self._ask_at = now + self._retry_s
        yield Change()

    def _take_birth(self, now: float, payload: Payload, seq: int) -> News:
        if self.born and _bd_seq(payload) != self._bd_seq:  # Its death has not reached us.
            self._forget()
            yield Change()
        until = min(now + self._timing.birth_s, self._answer_by)
        self._awaited_until = self._awaited_until if self.awaited else until
        self._forget()
        self.awaited, self._bd_seq = set(self._mapped), _bd_seq(payload)
        self._next_seq = (seq + 1) % _SEQ_COUNT
        self._ask_at, self._retry_s = math.inf, self._timing.rebirth_interval_s
        yield from self._apply(now, "NBIRTH", self.address, payload)

    def _take_in_order(self, now: float, seq: int, message: tuple[str, Address, Payload]) -> News:
        had_gap = self.has_gap
        if seq != self._next_seq:
            self._held[seq] = message
            if not had_gap:
                self._held_until = now + self._timing.reorder_s
                yield Change()
            return
        following: tuple[str, Address, Payload] | None = message
        while following:
            yield from self._apply(now, *following)
            self._held.pop(self._next_seq, None)
            self._next_seq = (self._next_seq + 1) % _SEQ_COUNT
            following = self._held.get(self._next_seq)
        if had_gap and not self.has_gap:
            self._held_until = math.inf
            yield Change()

    def _apply(self, now: float, verb: str, address: Address, payload: Payload) -> News:
        self.sent_s = payload.sent_s
        if address not in self._mapped:
            return
        if verb.endswith("DATA"):
            yield from self._take_data(now, address, payload)
            return
        self.born.pop(address, None)
        if verb.endswith("BIRTH"):
            endpoint = born_from(payload)
            if len(endpoint.names) < sum(m.alias is not None for m in endpoint.declared.values()):
                yield from self.lose(now, "malformed", "two of its metrics have one alias")
                return
            self.born[address] = endpoint
        was_last = self.awaited == {address}
        self.awaited.discard(address)
        yield Change(address, None, was_last)

    def _take_data(self, now: float, address: Address, payload: Payload) -> News:
        endpoint = self.born.get(address)
        if endpoint is None:
            self._ask(now)
            yield Trouble("out_of_order", "it comes before its device's birth")
            return
        touched: set[str] = set()
        for metric in payload.metrics:
            name = metric.name or endpoint.names.get(-1 if metric.alias is None else metric.alias)
            if name is None:
                yield from self.lose(now, "malformed", f"alias {metric.alias} is not in its birth")
                return
            if name not in endpoint.declared:
                self._ask(now)
                yield Trouble("malformed", f"metric {name!r} is not in its birth")
            elif not metric.historical:
                if name in touched:  # A close and a trip may share a message.
                    yield Change(address, frozenset(touched))
                    touched.clear()
                touched.add(name)
                endpoint.store(name, metric)
        yield Change(address, frozenset(touched))
