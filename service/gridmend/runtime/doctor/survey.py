"""Takes note of the messages that are overheard. It does no I/O and reads no clock."""

import contextlib
import difflib
import json
import math
from collections import defaultdict

from pydantic import ValidationError

from gridmend.control import events
from gridmend.network.model import Grid
from gridmend.runtime.config import Config
from gridmend.runtime.messages import Rejected
from gridmend.runtime.protocols.native.wire import Decoder, Reading
from gridmend.runtime.protocols.sparkplug import fields, payload
from gridmend.runtime.protocols.sparkplug.mapping import Binding, SiteMap, controllers_of
from gridmend.runtime.protocols.sparkplug.node import born_from
from gridmend_contracts import FaultReport, InputError, ServiceStatus, topics
from gridmend_contracts.messages import MAX_PAYLOAD_BYTES

_MOST_NOTED = 1000


class Survey:
    def __init__(self, config: Config, grid: Grid, site_map: SiteMap | None) -> None:
        self.config, self.site_map, self._decoder = config, site_map, Decoder(grid, config.site)
        self.controllers = controllers_of(grid.network)
        self.mapped: dict[payload.Address, list[Binding]] = defaultdict(list)
        for binding in site_map.bindings if site_map else ():
            self.mapped[binding.address].append(binding)
        self._nodes = {address.of_node for address in self.mapped}
        self.status: ServiceStatus | None = None
        self.reported: dict[str, bool] = {}  # Whether its position is known.
        self.faults: dict[str, FaultReport] = {}
        self.online: dict[str, bool] = {}
        self.alive: dict[payload.Address, bool] = {}
        self.ahead_s: dict[str, float] = {}
        self.noted: dict[str, dict[str, str]] = defaultdict(dict)

    def take(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        if topic.startswith(payload.NAMESPACE):
            return self._take_sparkplug(unix_s, topic, data, retained)
        channel, _ = topics.parse_topic(self.config.site, topic) or (None, "")
        if channel is topics.STATUS:
            with contextlib.suppress(ValidationError):
                self.status = ServiceStatus.model_validate_json(data)
        elif channel and retained and not channel.retained:
            self._note("leftover", topic)
        elif self.site_map and self.site_map.replaces(topic):
            self._note("twice", topic)
        elif channel and channel.sender == "controller" and data:
            self._take_native(unix_s, topic, data, retained)
            self._take_fields(topic, data, channel)
        return None

    def _take_fields(self, topic: str, data: bytes, channel: topics.Channel) -> None:
        """The service ignores them by contract, and so a misspelt tag would protect nobody."""
        known = channel.body.model_fields
        try:
            given = json.loads(data[:MAX_PAYLOAD_BYTES])
        except (ValueError, RecursionError):
            return
        for name in given.keys() - {"ts", *known} if isinstance(given, dict) else ():
            like = difflib.get_close_matches(name.lower(), known.keys() - given, 1, 0.65)
            hint = f"{name!r}, for {like[0]!r}?" if like else repr(name)
            self._note("misspelt" if like else "extra", f"{topic}: {hint}")

    def _take_native(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        item, _, _, flaw = self._decoder.decode(topic, data, retained)
        if flaw and not isinstance(item, Rejected) and "is not spelt" not in flaw.cause:
            self._note("unreadable", topic, flaw.cause)
        match item:
            case Rejected(reason, _, detail):
                self._note("stranger" if "unknown" in reason else "unreadable", topic, detail)
                return
            case events.ControllerReported(name, online):
                self.online[name] = online
                return
            case events.SwitchReported(name, report):
                element, ts = f"switch:{name}", report.ts
                self.reported[element] = report.position != "unknown"
            case events.SourceReported(name, state):
                element, ts = f"source:{name}", state.ts
                self.reported[element] = True
            case events.FaultReported(name, fault):
                self.faults[name] = fault
                return
            case Reading(element, body):
                ts = body.ts
            case _:
                return
        # A retained message may be of any age, but it cannot be from the future.
        if not retained or ts.timestamp() > unix_s:
            self._time(self.controllers.get(element, element), ts.timestamp() - unix_s)

    def _take_sparkplug(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        verb, address = payload.parse_topic(topic) or ("", None)
        if retained and not topic.startswith(payload.state_topic("")):
            return self._note("leftover", topic)
        if address is None:
            return None
        if address not in self.mapped and address not in self._nodes:
            self._note("stranger", f"Sparkplug {address}")
        if address.of_node not in self._nodes:
            return None
        try:
            message = payload.decode(data)
        except payload.PayloadError as error:
            return self._note("unreadable", topic, str(error))
        except InputError:  # The extra is missing, which is a finding of its own.
            message = payload.Payload(None, None, [])
            verb = verb.replace("BIRTH", "DATA")
        for known in self.mapped if verb == "NDEATH" else ():
            if known.of_node == address:
                self.alive[known] = False
        if verb == "NBIRTH":
            self.alive = {a: up for a, up in self.alive.items() if up or a.of_node != address}
        if address in self.mapped:
            self.alive[address] = not verb.endswith("DEATH")
        if message.sent_s and verb != "NDEATH":  # A will is written when its node connects.
            self._time(str(address.of_node), message.sent_s - unix_s)
        if verb.endswith("BIRTH"):
            endpoint = born_from(message)
            for binding in self.mapped.get(address, ()):
                for problem in fields.misfits(binding, endpoint):
                    self._note("misfit", problem)
        return None

    def _note(self, kind: str, subject: str, detail: str = "") -> None:
        if len(self.noted[kind]) < _MOST_NOTED:
            self.noted[kind][subject] = f"{subject} ({detail})" if detail else subject

    def _time(self, sender: str, ahead_s: float) -> None:
        """Delay only makes a clock seem behind, so the message most ahead is the truest."""
        self.ahead_s[sender] = max(ahead_s, self.ahead_s.get(sender, -math.inf))
