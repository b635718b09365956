"""The Sparkplug translator and the real core in virtual time, against the gateway in `edge`."""

import json
import tomllib
from collections import deque

from bench import START
from edge import MAPPING, Gateway
from gridmend.control.events import Note
from gridmend.control.policy import Policy
from gridmend.network.islands import build_island_grid
from gridmend.runtime.sparkplug.mapping import bind
from gridmend.runtime.sparkplug.reports import Instant
from gridmend.runtime.sparkplug.translator import Notice, Send, Translator
from gridmend.runtime.virtual import VirtualService
from gridmend.runtime.wire import Rejected
from gridmend_contracts.sparkplug import SparkplugMapping
from small import network

RING = network("s-a a-b b-c c-d d/t", dict.fromkeys("abcd", 100), sources="st")
PLAIN = MAPPING.replace("switch:1-2", "switch:sa")


class Rig:
    """Messages from the gateway wait in `wire`, where a test may lose or reorder them."""

    def __init__(self, net=RING, mapping=PLAIN, prepare=None, **policy):
        self.policy = Policy(**{"mode": "auto", "close_hold": 0} | policy)
        self.map = bind(SparkplugMapping.model_validate(tomllib.loads(mapping)), net, "x")
        self.service = VirtualService(build_island_grid(self.map.network), self.policy, "x")
        self.now, self.wire, self.deaf = 0.0, deque(), lambda device: False
        self.commands, self.native, self.complaints = [], [], []
        self.node = Gateway(net, lambda *message: self.wire.append(message), lambda: self.at.unix_s)
        self.will = self.node.will()
        if prepare:
            prepare(self.node)
        self.start()

    @property
    def at(self):
        return Instant(self.now, START.timestamp() + self.now)

    @property
    def site(self):
        return self.service.core.site

    @property
    def doubted(self):
        return {name for name in self.site.beliefs.switches if self.site.beliefs.doubt(name)}

    @property
    def rebirths(self):
        return [at for at, device in self.commands if device is None]

    def start(self):
        self.service.start(self.now, START.fromtimestamp(self.at.unix_s, START.tzinfo))
        self.service.connect(self.now)
        faults = [name for name, fault in self.site.memory.faults.items() if fault.active]
        self.translator = Translator(self.map, self.policy, self.at, faults)
        while not self.translator.is_synced:
            self.run(0.1)
        self.service.synced(self.now)
        self.run(0.1)

    def route(self, outputs):
        for item in outputs:
            if isinstance(item, Send):
                device, writes = self.node.read(*item)
                self.commands.append((self.now, device))
                if not self.deaf(device):
                    self.node.obey(device, writes)
            elif isinstance(item, Notice | Rejected):
                self.complaints.append(item[-1])
            else:
                self.native.append((item.topic, json.loads(item.payload)))
                self.service.deliver(self.now, item.topic, item.payload, False)
                self.commit()

    def commit(self):
        for message in self.service.take():
            if message.topic in self.map.commanded:
                self.later += self.translator.command(self.at, message)

    def run(self, seconds=5.0):
        end, self.later = self.now + seconds, []
        while True:
            self.commit()
            if self.later:
                outputs, self.later = self.later, []
                self.route(outputs)
            elif self.wire:
                self.route(self.translator.receive(self.at, *self.wire.popleft(), False))
            elif (due := min(self.service.due_s() or end, self.translator.due())) < end:
                self.now = max(self.now, due)
                self.route(self.translator.advance(self.at))
                self.service.advance(self.now)
            else:
                self.now = end
                return

    def notes(self, kind):
        return [n.text for _, n in self.service.log if isinstance(n, Note) and n.kind == kind]
