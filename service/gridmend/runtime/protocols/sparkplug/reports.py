"""Makes native reports from the edge nodes' values, as native controllers would send them."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from itertools import count
from typing import NamedTuple

from gridmend.control.site import Site
from gridmend.runtime.protocols.sparkplug import answers, commands, core_state, fields, readings
from gridmend.runtime.protocols.sparkplug.endpoint import Endpoint, Sample
from gridmend.runtime.protocols.sparkplug.fields import Fields
from gridmend.runtime.protocols.sparkplug.mapping import Binding, SiteMap, native_name
from gridmend.runtime.protocols.sparkplug.node import Node
from gridmend.runtime.protocols.sparkplug.payload import Address
from gridmend_contracts import ControllerStatus, topics
from gridmend_contracts.sparkplug import FaultEntry, MeasurementEntry, SwitchEntry


class Instant(NamedTuple):
    """One moment, by the steady clock and by the site's wall clock."""

    now: float  # By a steady clock.
    unix_s: float


class Native(NamedTuple):
    """A native report for the core."""

    topic: str
    payload: bytes
    held_s: float = 0.0  # The time from its `ts` until now, by the node's clock.


class Pending(NamedTuple):
    """A command that has been sent, and that its device has not yet confirmed."""

    goal: commands.Goal
    until: float


class Reporter:
    """Decides which reports and controller statuses the core gets when values change."""

    def __init__(
        self, site_map: SiteMap, nodes: Mapping[Address, Node], site: Site, at: Instant
    ) -> None:
        self._site_name, self._nodes, self._site = site_map.site, nodes, site
        self._boot, self._seq = f"{core_state.epoch(site)}-{at.now:.6f}", count()
        self.pending: dict[Binding, Pending] = {}
        # The devices whose values are held back because they may predate a command.
        self.too_old: dict[Binding, None] = {}
        self._members: dict[str, list[Binding]] = defaultdict(list)
        for binding in site_map.commanded.values():
            self._members[str(binding.controller)].append(binding)
        self._online: dict[str, bool] = {}
        self._writable: set[Binding] = set()
        self._latest: dict[Binding, Fields | None] = {}
        self._reported: dict[Binding, Fields] = {}
        self._reborn: set[Binding] = set()
        self._read_at: dict[Binding, dict[str, tuple[object, Sample]]] = defaultdict(dict)
        active = core_state.active_faults(site)
        self._faults = {
            binding: native_name(binding.element) in active
            for binding in site_map.bindings
            if isinstance(binding.entry, FaultEntry)
        }

    def take_birth(self, bindings: Iterable[Binding]) -> Iterator[str]:
        """Takes a birth, and yields a sentence for each way in which it does not fit the mapping.

        The next `update` reports these elements even if their values have not changed.
        """
        for binding in bindings:
            self._writable.discard(binding)
            if endpoint := self._endpoint(binding):
                self._reborn.add(binding)
                yield from fields.misfits(binding, endpoint)
                if binding.controller and not commands.why_unwritable(binding, endpoint):
                    self._writable.add(binding)

    def is_blocked(self, binding: Binding) -> bool:
        """Returns whether a device's newest values forbid a command.

        One Sparkplug message can become several reports, and the core may send a command before it
        has seen them all.
        """
        state = self._latest.get(binding)
        if state is None or state.get("position") == "unknown":
            return True
        return bool(state.get("tagged") or state.get("hot_line") or not state["remote"])

    def take_offline(self, binding: Binding) -> list[Native]:
        """Returns an offline status for a device that has not sent its Sparkplug birth message yet.

        The adapter sends no command to such a device. The status keeps the state machine from
        latching the device as failed when that command goes unanswered.
        """
        name, awaited = str(binding.controller), binding.address in self._node(binding).awaited
        return [self._status(name, False)] if awaited and self._online.get(name) else []

    def update(
        self, at: Instant, changed: Iterable[Binding], others: Iterable[Binding] = ()
    ) -> list[Native]:
        """Returns the reports for the elements whose values have `changed`.

        `others` have no new values, but their node may have gone offline or come back. Offline
        statuses come before the states, and online ones after, so the core never trusts an outdated
        report.
        """
        bindings = [*dict.fromkeys((*changed, *(b for b in others if b.controller)))]
        for binding in bindings:
            self._latest[binding] = self._screen(binding, self._read(binding))
        names = dict.fromkeys(b.controller for b in bindings if b.controller)
        verdicts = {name: self._is_online(name) for name in names}
        turned = [n for n, v in verdicts.items() if v is not None and v != self._online.get(n)]
        # A node's switches are lost before its other devices, and come back after them.
        turned.sort(key=lambda name: not isinstance(self._members[name][0].entry, SwitchEntry))
        lost = [self._status(name, False) for name in turned if not verdicts[name]]
        back = [name for name in reversed(turned) if verdicts[name]]
        again = [binding for name in back for binding in self._members[name]]
        for binding in again:
            # The core forgot this state when its controller went offline.
            self._reported.pop(binding, None)
        devices = dict.fromkeys(b for b in (*bindings, *again) if b.controller)
        return [
            *lost,
            *(self._report_state(at, b) for b in devices if self._take_state(at, b)),
            *(self._status(name, True) for name in back),
            *(self._report_state(at, b) for b in bindings if self._take_fault(b)),
            *(report for b in bindings for report in self._report_readings(at, b)),
        ]

    def repeat(self, at: Instant, meters: Iterable[Binding]) -> list[Native]:
        """Returns unchanged readings dated now, for the meters that the mapping marks `holds`."""
        return [report for b in meters for report in self._report_readings(at, b)]

    def _node(self, binding: Binding) -> Node:
        return self._nodes[binding.address.of_node]

    def _endpoint(self, binding: Binding) -> Endpoint | None:
        return self._node(binding).born.get(binding.address)

    def _read(self, binding: Binding) -> Fields | None:
        """Returns an element's present fields, or None if there is nothing to report."""
        node = self._node(binding)
        if endpoint := node.born.get(binding.address):
            return fields.read(binding, endpoint, binding in self._writable)
        if not node.born or binding.address in node.awaited:
            return None
        if not isinstance(binding.entry, SwitchEntry):
            return None
        # The device is dead, but its node is alive. Its tags stay as last reported. If there was no
        # report, they forbid operation.
        last = self._reported.get(binding) or fields.read(binding, Endpoint({}, {}), False) or {}
        return fields.with_position(last, "unknown")

    def _sample(self, binding: Binding, state: Fields, set_points: bool = False) -> Sample | None:
        samples = self._node(binding).samples[binding.address]
        return fields.captured(binding, samples, state, set_points)

    def _screen(self, binding: Binding, state: Fields | None) -> Fields | None:
        """Returns a state without the parts that the core would mistake for a command's outcome."""
        self.too_old.pop(binding, None)
        if not (state and binding.controller) or state.get("position") == "unknown":
            return state
        command, reported = (
            core_state.open_command(self._site, binding),
            self._reported.get(binding),
        )
        sample = command and self._sample(binding, state, command.expires_unix_s is None)
        in_flight = binding in self.pending
        if not (
            command and sample and answers.is_too_old(command, state, sample, reported, in_flight)
        ):
            return state
        self.too_old[binding] = None
        if isinstance(binding.entry, SwitchEntry):
            answered = {"command_id": reported and reported["command_id"]}
            return fields.with_position(state, "unknown") | answered
        flags = {name: state[name] for name in answers.FLAGS if name in state}
        return reported | flags if reported and in_flight else None

    def _is_online(self, controller: str) -> bool | None:
        """Returns whether a controller is online, or None while its node's births are arriving."""
        binding = self._members[controller][0]
        node = self._node(binding)
        if isinstance(binding.entry, SwitchEntry):
            lost = not node.born and not node.awaited
        else:
            lost = self._latest.get(binding) is None and binding.address not in node.awaited
        if lost or node.has_gap:
            return False
        return None if node.awaited else True

    def _take_state(self, at: Instant, binding: Binding) -> bool:
        """Returns whether a device's state should be reported, and if so records it as reported."""
        state, reported = self._latest.get(binding), self._reported.get(binding)
        endpoint, is_too_old = self._endpoint(binding), binding in self.too_old
        is_reborn = binding in self._reborn
        self._reborn.discard(binding)
        if state is None:
            return False
        if state == reported and (
            is_too_old or not (is_reborn or self._is_final(at, binding, state))
        ):
            return False
        if pending := self.pending.get(binding):
            # Travel that we commanded is not reported, since it would outdate the plan at each
            # step.
            before = fields.with_position(reported or {}, "unknown")
            only_position = fields.with_position(state, "unknown") == before
            if only_position and (is_too_old or (endpoint and fields.is_moving(binding, endpoint))):
                return False
            if commands.is_reached(pending.goal, state):
                del self.pending[binding]
        self._reported[binding] = state
        return True

    def _is_final(self, at: Instant, binding: Binding, state: Fields) -> bool:
        """Returns whether a value was captured after an open command expired.

        Such a value is reported even if it has not changed, because it shows the command's outcome.
        """
        command = core_state.open_command(self._site, binding)
        expiry_s = command.expires_unix_s if command else None
        return expiry_s is not None and self._captured_s(at, binding, state) > expiry_s

    def _take_fault(self, binding: Binding) -> bool:
        """Returns whether a fault indicator should be reported: if it is active, or just was."""
        if binding not in self._faults or (state := self._latest[binding]) is None:
            return False
        # The core takes an inactive fault for a repair, which can release a zone that it keeps
        # dead.
        was_active, self._faults[binding] = self._faults[binding], state["active"]
        return bool(was_active or state["active"])

    def _captured_s(self, at: Instant, binding: Binding, state: Fields) -> float:
        """Returns a state's time of capture, by our clock or the node's, whichever is earlier.

        The node's clock counts because the node expires commands by it.
        """
        sample = self._sample(binding, state)
        return min(sample.node_s, sample.at + at.unix_s - at.now) if sample else -math.inf

    def _report_state(self, at: Instant, binding: Binding) -> Native:
        state = self._latest[binding] or {}
        return self._report(at, binding, self._captured_s(at, binding, state), state)

    def _report_readings(self, at: Instant, binding: Binding) -> Iterator[Native]:
        entry, node, state = binding.entry, self._node(binding), self._latest.get(binding)
        if not (isinstance(entry, MeasurementEntry) and state and self._endpoint(binding)):
            return
        if node.has_gap:
            return
        if entry.holds:
            yield self._report(at, binding, at.unix_s, state)
            return
        samples, reported = node.samples[binding.address], self._read_at[binding]
        captures = {name: fields.reading_captured(binding, samples, name) for name in state}
        offset_s, stale_s = at.unix_s - at.now, at.unix_s - self._site.policy.stale_after
        for unix_s, names in readings.by_age(captures, offset_s, stale_s):
            if any(reported.get(name) != (state[name], captures[name]) for name in names):
                reported.update({name: (state[name], captures[name]) for name in names})
                yield self._report(at, binding, unix_s, {name: state[name] for name in names})

    def _report(self, at: Instant, binding: Binding, unix_s: float, state: Fields) -> Native:
        """Builds one native report, dated `unix_s`.

        Its `ts` plus its `held_s` is the present time by the node's clock. The core checks its own
        clock against that.
        """
        last, unix_s = self._node(binding).last, max(unix_s, 0.0)
        node_s = last.sent_s + at.now - last.now if last else at.unix_s
        ts = datetime.fromtimestamp(unix_s, UTC).isoformat()
        body = {"ts": ts, "boot": self._boot, "seq": next(self._seq), **state}
        return Native(binding.topic, json.dumps(body).encode(), node_s - unix_s)

    def _status(self, controller: str, online: bool) -> Native:
        self._online[controller] = online
        topic = topics.CONTROLLER_STATUS.topic(self._site_name, controller)
        return Native(topic, ControllerStatus(online=online).model_dump_json().encode())
