"""Follows one edge node's session: its births and deaths, its message order, and its values."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from gridmend.runtime.protocols.sparkplug.endpoint import Arrival, Endpoint, Sample
from gridmend.runtime.protocols.sparkplug.payload import Address, Payload, Value

_SEQ_COUNT = 256
_LONGEST_RETRY_S = 60.0
_JITTER_S = 0.25  # How far out of order a node's threads may stamp its payloads.


class Change(NamedTuple):
    """The news that some values, or the condition of a node or a device, have changed."""

    address: Address | None = None  # None where the whole node is concerned.
    names: frozenset[str] | None = None  # None for a birth or a death.
    ends_births: bool = False  # The last of the node's births is in.


class Trouble(NamedTuple):
    """The news that a message was wrong. `reason` is a label as in `Rejected`."""

    reason: str
    detail: str


News = Iterator[Change | Trouble]


class _Message(NamedTuple):
    verb: str
    address: Address
    payload: Payload
    arrival: Arrival


class Timing(NamedTuple):
    """A node's time limits: for a missing message, between rebirth requests, and for a birth."""

    reorder_s: float
    rebirth_interval_s: float
    birth_s: float  # How long a node that is thought to be alive may take to be born again.


def born_from(payload: Payload) -> Endpoint:
    """Returns an endpoint with the metrics that a birth declares, and no values yet.

    Where a birth has both a live and a historical metric of one name, the live one counts.
    """
    metrics = sorted(payload.metrics, key=lambda metric: not metric.historical)
    declared = {metric.name: metric for metric in metrics if metric.name}
    # A null value does not show which protobuf field the node uses, but another metric of its type
    # may.
    fields = {metric.datatype: metric.field for metric in metrics if metric.field}
    for name, metric in declared.items():
        if metric.field is None:
            declared[name] = metric._replace(field=fields.get(metric.datatype))
    return Endpoint(declared, {m.alias: n for n, m in declared.items() if m.alias is not None})


def _bd_seq(payload: Payload) -> Value | None:
    """Returns the session number that pairs a node's birth with its death."""
    return next((metric.value for metric in payload.metrics if metric.name == "bdSeq"), None)


class Node:
    """The state of one edge node and its devices.

    The methods that take messages are generators. They yield after each change, so that the caller
    sees every state on the way.
    """

    def __init__(
        self,
        address: Address,
        mapped: Mapping[Address, set[str]],
        timing: Timing,
        now: float,
        wait_s: float,
    ) -> None:
        """Starts to wait `wait_s` for the node's births.

        `mapped` gives, for each address, the names of the metrics that are states and not readings.
        """
        self.address, self._mapped, self._timing = address, {address: set(), **mapped}, timing
        self.born: dict[Address, Endpoint] = {}
        self.awaited = set(self._mapped)  # Births that are due, and not yet late.
        self._awaited_until = now + wait_s
        self.samples: dict[Address, dict[str, Sample]] = defaultdict(dict)
        self.last: Arrival | None = None  # Its last live message, which shows its clock.
        self._bd_seq: Value | None = None
        self._next_seq = 0
        self._held: dict[int, _Message] = {}
        self._held_until = self._answer_by = math.inf
        self._ask_at, self._asked_at, self._retry_s = now, -math.inf, timing.rebirth_interval_s

    @property
    def has_gap(self) -> bool:
        """Whether a message is missing, so that later ones are being held back."""
        return bool(self._held)

    def due(self) -> float:
        awaited_until = self._awaited_until if self.awaited else math.inf
        return min(awaited_until, self._held_until, self._answer_by, self._ask_at)

    def take(self, now: float, verb: str, address: Address, payload: Payload) -> News:
        """Takes one message from the node, and applies it in the order of sequence numbers."""
        arrival = Arrival(now, payload.sent_s or 0.0, verb.endswith("BIRTH"))
        message = _Message(verb, address, payload, arrival)
        if verb == "NDEATH":
            yield from self._take_death(now, payload)
        elif payload.seq is None or payload.seq >= _SEQ_COUNT:
            yield from self.lose(now, "malformed", "it has no sequence number from 0 to 255")
        elif verb == "NBIRTH":
            yield from self._take_birth(now, message, payload.seq)
        elif self.address not in self.born:
            self._ask(now)
            yield Trouble("out_of_order", "it comes before its node's birth")
        elif payload.seq in self._held or (payload.seq - self._next_seq) % _SEQ_COUNT >= 128:
            yield from self.lose(now, "out_of_order", f"{payload.seq} is out of sequence")
        else:
            yield from self._take_in_order(now, payload.seq, message)

    def advance(self, now: float) -> News:
        """Gives up on a missing message, or on births, once they are overdue."""
        if now >= self._held_until:
            yield from self.lose(now, "out_of_order", f"message {self._next_seq} is missing")
        if now >= self._answer_by:
            yield from self.lose(now, "out_of_order", "it does not answer a request for rebirth")
        if self.awaited and now >= self._awaited_until:
            self.awaited.clear()
            yield Change()

    def wants_rebirth(self, now: float) -> bool:
        """Returns whether a rebirth request is due, and if so counts it as sent.

        A request may be lost, so a node with no birth is asked again, at growing intervals.
        """
        if now < self._ask_at:
            return False
        self._asked_at, self._ask_at = now, math.inf
        if not self.born:
            self._ask_at = now + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        return True

    def challenge(self, now: float, at_once: bool) -> None:
        """Asks a live node for a rebirth, to check its values. It is lost if it does not answer."""
        if self.born and self._answer_by == math.inf:
            self._ask(now)
            self._ask_at = now if at_once else self._ask_at
            self._answer_by = max(now, self._ask_at) + self._timing.birth_s

    def lose(self, now: float, reason: str, detail: str) -> News:
        """Stops trusting the node's values until its next birth, and asks for one."""
        self._forget()
        self._ask(now)
        yield Trouble(reason, detail)
        yield Change()

    def _ask(self, now: float) -> None:
        """Schedules a rebirth request, as soon as the interval between requests allows."""
        self._ask_at = min(self._ask_at, max(now, self._asked_at + self._timing.rebirth_interval_s))

    def _forget(self) -> None:
        self.born, self.awaited, self._held = {}, set(), {}
        self._held_until = self._answer_by = math.inf

    def _take_death(self, now: float, payload: Payload) -> News:
        said = _bd_seq(payload)
        if self.born and None not in (said, self._bd_seq) and said != self._bd_seq:
            # This is the late will of an earlier session, unless the node miscounts its sessions.
            self.challenge(now, at_once=False)
            return
        self._forget()
        self._ask_at = now + self._retry_s
        yield Change()

    def _take_birth(self, now: float, message: _Message, seq: int) -> News:
        payload = message.payload
        if self.born and _bd_seq(payload) != self._bd_seq:  # Its death has not reached us.
            self._forget()
            yield Change()
        until = min(now + self._timing.birth_s, self._answer_by)
        self._awaited_until = self._awaited_until if self.awaited else until
        self._forget()
        self.awaited, self._bd_seq = set(self._mapped), _bd_seq(payload)
        self._next_seq = (seq + 1) % _SEQ_COUNT
        self._ask_at, self._retry_s = math.inf, self._timing.rebirth_interval_s
        yield from self._apply(now, message)

    def _take_in_order(self, now: float, seq: int, message: _Message) -> News:
        had_gap = self.has_gap
        if seq != self._next_seq:
            self._held[seq] = message
            if not had_gap:
                self._held_until = now + self._timing.reorder_s
                yield Change()
            return
        following: _Message | None = message
        while following:
            yield from self._apply(now, following)
            self._held.pop(self._next_seq, None)
            self._next_seq = (self._next_seq + 1) % _SEQ_COUNT
            following = self._held.get(self._next_seq)
        if had_gap and not self.has_gap:
            self._held_until = math.inf
            yield Change()

    def _apply(self, now: float, message: _Message) -> News:
        """Applies one message whose turn has come."""
        verb, address, payload, arrival = message
        is_data = verb.endswith("DATA")
        is_live = arrival.is_birth or any(not metric.historical for metric in payload.metrics)
        if is_live and self._follow_clock(arrival) and is_data:
            # A clock that is set back looks just like a node that sends payloads that it has kept.
            yield from self.lose(now, "out_of_order", "it is dated before the one ahead of it")
            return
        if address not in self._mapped:
            return
        if is_data:
            yield from self._take_data(now, message)
            return
        self.born.pop(address, None)
        if arrival.is_birth:
            endpoint = born_from(payload)
            if len(endpoint.names) < sum(m.alias is not None for m in endpoint.declared.values()):
                yield from self.lose(now, "malformed", "two of its metrics have one alias")
                return
            endpoint.samples, self.born[address] = self.samples[address], endpoint
            for metric in payload.metrics:
                name = metric.name
                if name and not metric.historical and not endpoint.store(name, metric, arrival):
                    yield Trouble("out_of_order", f"{name!r} is older than a value that differs")
        was_last = self.awaited == {address}
        self.awaited.discard(address)
        yield Change(address, None, was_last)

    def _follow_clock(self, arrival: Arrival) -> bool:
        """Notes a message's sending time, and returns whether the node's clock has gone back."""
        last, self.last = self.last, arrival
        if last is None or arrival.sent_s >= last.sent_s - _JITTER_S:
            return False
        for samples in self.samples.values():
            samples.update({name: s._replace(other_clock=True) for name, s in samples.items()})
        return True

    def _take_data(self, now: float, message: _Message) -> News:
        _, address, payload, arrival = message
        endpoint = self.born.get(address)
        if endpoint is None:
            self._ask(now)
            yield Trouble("out_of_order", "it comes before its device's birth")
            return
        states, touched = self._mapped[address], set[str]()
        for metric in payload.metrics:
            name = metric.name or endpoint.names.get(-1 if metric.alias is None else metric.alias)
            if metric.historical:  # It may be from a session with other names and aliases.
                is_state = name in states and name in endpoint.declared
                if name and is_state and not endpoint.store_history(name, metric, arrival):
                    touched.add(name)
                    self.challenge(now, at_once=False)
                    yield Trouble("out_of_order", f"the history of {name!r} outdates its value")
            elif name is None:
                yield from self.lose(now, "malformed", f"alias {metric.alias} is not in its birth")
                return
            elif name not in endpoint.declared:
                self._ask(now)
                yield Trouble("malformed", f"metric {name!r} is not in its birth")
            else:
                if name in touched:  # A close and a trip may share a message.
                    yield Change(address, frozenset(touched))
                    touched.clear()
                if endpoint.store(name, metric, arrival):
                    touched.add(name)
                elif name in states:
                    # The value is old, or its device's clock has gone back. A birth will show
                    # which.
                    self.challenge(now, at_once=False)
                    yield Trouble("out_of_order", f"{name!r} is older than a value that differs")
        yield Change(address, frozenset(touched))
