"""Tells the core what the nodes' values mean, as controllers that keep the contract would."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from gridmend.control.ordering import CLOCK_ERROR_S
from gridmend.runtime.sparkplug import commands, fields
from gridmend.runtime.sparkplug.fields import Fields
from gridmend.runtime.sparkplug.mapping import Binding, SiteMap, native_name
from gridmend.runtime.sparkplug.node import Endpoint, Node
from gridmend.runtime.sparkplug.payload import Address
from gridmend.runtime.wire import Publication, publication
from gridmend_contracts import ControllerStatus, topics
from gridmend_contracts.sparkplug import FaultEntry, SwitchEntry

_TICK_S = 1e-5  # Between the times of two reports that a node gave the same time.


class Instant(NamedTuple):
    now: float  # By a steady clock.
    unix_s: float


class Pending(NamedTuple):
    """A command that is sent, and not yet confirmed."""

    command: commands.Command
    until: float


class Reporter:
    def __init__(
        self,
        site_map: SiteMap,
        nodes: Mapping[Address, Node],
        at: Instant,
        active_faults: Collection[str],
    ) -> None:
        self._site, self._nodes = site_map.site, nodes
        self.pending: dict[Binding, Pending] = {}
        self._members: dict[str, list[Binding]] = defaultdict(list)
        for binding in site_map.commanded.values():
            self._members[str(binding.controller)].append(binding)
        self._online: dict[str, bool] = {}
        self._writable: set[Binding] = set()
        self._latest: dict[Binding, Fields | None] = {}
        self._told: dict[Binding, Fields] = {}
        self._stamped = dict.fromkeys(site_map.bindings, at.unix_s)
        self._faults = {
            binding: native_name(binding.element) in active_faults
            for binding in site_map.bindings
            if isinstance(binding.entry, FaultEntry)
        }

    def take_birth(self, bindings: Iterable[Binding]) -> Iterator[str]:
        """Has them reported even if nothing has changed. Gives what is wrong with the birth."""
        for binding in bindings:
            self._writable.discard(binding)
            if endpoint := self._endpoint(binding):
                self._told.pop(binding, None)
                yield from fields.misfits(binding, endpoint)
                if binding.controller and not commands.why_unwritable(binding, endpoint):
                    self._writable.add(binding)

    def is_blocked(self, binding: Binding) -> bool:
        """The core may answer one report of a message before it has seen the others."""
        state = self._latest.get(binding)
        if state is None or state.get("position") == "unknown":
            return True
        return bool(state.get("tagged") or state.get("hot_line") or not state["remote"])

    def take_offline(self, binding: Binding) -> list[Publication]:
        """Until the births that are under way end, so that the device is not blamed."""
        name, awaited = str(binding.controller), binding.address in self._node(binding).awaited
        return [self._status(name, False)] if awaited and self._online.get(name) else []

    def update(
        self, at: Instant, changed: Iterable[Binding], others: Iterable[Binding] = ()
    ) -> list[Publication]:
        """`others` have no new values, but their node's standing may have changed.

        Doubt comes first and trust last, so that the core never trusts a report that is outdated.
        """
        bindings = [*dict.fromkeys((*changed, *(b for b in others if b.controller)))]
        for binding in bindings:
            self._latest[binding] = self._read(binding)
        names = dict.fromkeys(b.controller for b in bindings if b.controller)
        verdicts = {name: self._verdict(name) for name in names}
        turned = [n for n, v in verdicts.items() if v is not None and v != self._online.get(n)]
        # A node's switches are lost before its other devices, and come back after them.
        turned.sort(key=lambda name: not isinstance(self._members[name][0].entry, SwitchEntry))
        lost = [self._status(name, False) for name in turned if not verdicts[name]]
        back = [name for name in reversed(turned) if verdicts[name]]
        again = [binding for name in back for binding in self._members[name]]
        for binding in again:
            self._told.pop(binding, None)  # The core forgot it when its controller went offline.
        devices = dict.fromkeys(b for b in (*bindings, *again) if b.controller)
        return [
            *lost,
            *(self._report(at, b, self._node(b).sent_s) for b in devices if self._take_state(b)),
            *(self._status(name, True) for name in back),
            *(self._report(at, b, self._node(b).sent_s) for b in bindings if self._take_reading(b)),
        ]

    def repeat(self, at: Instant, meters: Iterable[Binding]) -> list[Publication]:
        """Readings that have not changed, as if taken now."""
        alive = (b for b in meters if self._endpoint(b) and self._take_reading(b))
        return [self._report(at, binding, None) for binding in alive]

    def _node(self, binding: Binding) -> Node:
        return self._nodes[binding.address.of_node]

    def _endpoint(self, binding: Binding) -> Endpoint | None:
        return self._node(binding).born.get(binding.address)

    def _read(self, binding: Binding) -> Fields | None:
        node = self._node(binding)
        if endpoint := node.born.get(binding.address):
            return fields.read(binding, endpoint, binding in self._writable)
        if not node.born or binding.address in node.awaited:
            return None
        if not isinstance(binding.entry, SwitchEntry):
            return None
        # A dead device of a live node. Its tags stand as last seen, or else forbid.
        last = self._told.get(binding) or fields.read(binding, Endpoint({}, {}), False) or {}
        return last | {"position": "unknown"}

    def _verdict(self, controller: str) -> bool | None:
        """Whether it is online. None leaves it as it was, while a node's births are coming in."""
        binding = self._members[controller][0]
        node = self._node(binding)
        if isinstance(binding.entry, SwitchEntry):
            lost = not node.born and not node.awaited
        else:
            lost = self._latest.get(binding) is None and binding.address not in node.awaited
        if lost or node.has_gap:
            return False
        return None if node.awaited else True

    def _take_state(self, binding: Binding) -> bool:
        """Whether a switch, a source or a load has something to report."""
        state, told = self._latest.get(binding), self._told.get(binding)
        endpoint = self._endpoint(binding)
        if state is None or state == told:
            return False
        if pending := self.pending.get(binding):
            # Travel that we asked for is no news, and would outdate the plan at each step.
            only_position = told is not None and state | {"position": told.get("position")} == told
            if only_position and endpoint and fields.is_moving(binding, endpoint):
                return False
            if commands.is_answered(pending.command, state):
                del self.pending[binding]
        self._told[binding] = state
        return True

    def _take_reading(self, binding: Binding) -> bool:
        """Whether a fault or a meter has something to report."""
        state = self._latest[binding]
        if binding.controller or state is None:
            return False
        if binding not in self._faults:
            return not self._node(binding).has_gap
        # To the core, a fault that is not active is a repair, which can free a zone that it holds.
        was_active, self._faults[binding] = self._faults[binding], state["active"]
        return bool(was_active or state["active"])

    def _report(self, at: Instant, binding: Binding, sent_s: float | None) -> Publication:
        """It bears the node's time, but is never ahead of ours, nor behind the last report."""
        unix_s, last_s = min(sent_s or at.unix_s, at.unix_s), self._stamped[binding]
        if last_s < at.unix_s + CLOCK_ERROR_S:  # Or else our own clock has been set back.
            unix_s = max(unix_s, last_s + _TICK_S)
        self._stamped[binding] = unix_s
        ts = datetime.fromtimestamp(unix_s, UTC).isoformat()
        body = {"ts": ts, **(self._latest[binding] or {})}
        return Publication(binding.topic, json.dumps(body).encode(), False)

    def _status(self, controller: str, online: bool) -> Publication:
        self._online[controller] = online
        status = ControllerStatus(online=online)
        return publication(topics.CONTROLLER_STATUS, self._site, status, controller)
