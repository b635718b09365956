"""The doctor's checks of a Sparkplug mapping and of the edge nodes that it names."""

from collections import defaultdict
from collections.abc import Iterator

from gridmend.control.state import State
from gridmend.runtime.doctor.findings import (
    UNKNOWN_DEVICE,
    UNREADABLE,
    WRONGLY_RETAINED,
    Finding,
    Notes,
    Symptom,
    if_any,
)
from gridmend.runtime.protocols.adapter import Inspector
from gridmend.runtime.protocols.sparkplug import fields, payload
from gridmend.runtime.protocols.sparkplug.core_state import is_heard
from gridmend.runtime.protocols.sparkplug.mapping import Binding, SiteMap
from gridmend.runtime.protocols.sparkplug.node import born_from
from gridmend_contracts import InputError
from gridmend_contracts.sparkplug import DeviceEntry

_MISFIT = Symptom(
    4,
    "mapping",
    "fail",
    "births that do not fit the mapping",
    "correct the metrics' names and types, in the mapping or at the node",
)


class SparkplugInspector(Inspector):
    """Notes which edge nodes and devices are alive, and whether their births fit the mapping."""

    def __init__(self, site_map: SiteMap, notes: Notes) -> None:
        self._map, self._notes = site_map, notes
        self._mapped: dict[payload.Address, list[Binding]] = defaultdict(list)
        for binding in site_map.bindings:
            self._mapped[binding.address].append(binding)
        self._nodes = {address.of_node for address in self._mapped}
        self._alive: dict[payload.Address, bool] = {}
        self.needed_topics = [payload.state_topic(site_map.file.host_id), *site_map.subscriptions]
        groups = dict.fromkeys(address.group for address in self._mapped)
        self.useful_topics = [f"{payload.NAMESPACE}/{group}/#" for group in groups]

    def check_mapping(self) -> Iterator[Finding]:
        text = (
            f"devices: {len(self._map.commanded)}, Sparkplug nodes: {len(self._map.subscriptions)}"
        )
        yield Finding("mapping", "ok", text)
        unguarded = (
            binding.element
            for binding in self._map.bindings
            if isinstance(binding.entry, DeviceEntry)
            and (command := binding.entry.command)
            and not (command.expires_at and command.epoch)
        )
        text = "devices whose commands have no expiry or no epoch"
        advice = "map command.expires_at and command.epoch, and have the node check them"
        yield from if_any(unguarded, "mapping", "warn", text, advice)

    def take(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        verb, address = payload.parse_topic(topic) or ("", None)
        if retained and not topic.startswith(payload.state_topic("")):
            return self._notes.note(WRONGLY_RETAINED, topic)
        if address is None:
            return None
        if address not in self._mapped and address not in self._nodes:
            self._notes.note(UNKNOWN_DEVICE, f"Sparkplug {address}")
        if address.of_node not in self._nodes:
            return None
        try:
            message = payload.decode(data)
        except payload.PayloadError as error:
            return self._notes.note(UNREADABLE, topic, str(error))
        except InputError:  # The extra is missing, which is a finding of its own.
            message = payload.Payload(None, None, [])
            verb = verb.replace("BIRTH", "DATA")
        for known in self._mapped if verb == "NDEATH" else ():
            if known.of_node == address:
                self._alive[known] = False
        if verb == "NBIRTH":
            self._alive = {a: up for a, up in self._alive.items() if up or a.of_node != address}
        if address in self._mapped:
            self._alive[address] = not verb.endswith("DEATH")
        if message.sent_s and verb != "NDEATH":  # A will is written when its node connects.
            self._notes.note_clock(str(address.of_node), message.sent_s - unix_s)
        if verb.endswith("BIRTH"):
            endpoint = born_from(message)
            for binding in self._mapped.get(address, ()):
                for problem in fields.misfits(binding, endpoint):
                    self._notes.note(_MISFIT, problem)
        return None

    def check_devices(self, kept: State | None) -> Iterator[Finding]:
        """Yields findings about which nodes and devices are alive.

        A node sends only changes, so a quiet one may be healthy. The doctor does not ask for a
        rebirth, which would be a command. It uses what the running service knows instead.
        """
        alive = dict(self._alive)
        for address, bindings in self._mapped.items():
            if kept and (devices := [binding for binding in bindings if binding.controller]):
                alive[address] = any(is_heard(binding, kept) for binding in devices)
        for node in {address.of_node for address, up in alive.items() if up} & self._mapped.keys():
            alive.setdefault(node, True)
        if count := sum(alive.values()):
            text = f"{count} of {len(self._mapped)} Sparkplug nodes and devices are alive"
            yield Finding("devices", "ok", text)
        yield from if_any(
            (str(address) for address, up in alive.items() if not up),
            "devices",
            "fail",
            "Sparkplug nodes and devices that are dead, not born or unreadable",
            "check their names in the mapping, their link, and that they answer a rebirth request",
        )
        yield from if_any(
            (str(address) for address in self._mapped if address not in alive),
            "devices",
            "warn",
            "Sparkplug nodes and devices that were not heard",
            "they may only be quiet: run this again beside the running service, or as it starts",
        )
