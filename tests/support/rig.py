"""The Sparkplug host and the real core in virtual time, against the gateway in `edge`."""

import json
import tomllib
from collections import deque
from datetime import timedelta

from gridmend.control.events import Note
from gridmend.control.policy import Policy
from gridmend.network.islands import build_island_grid
from gridmend.runtime.protocols.sparkplug.adapter import SparkplugAdapter
from gridmend.runtime.virtual import VirtualService
from gridmend_contracts import topics
from gridmend_contracts.sparkplug import SparkplugMapping
from support.bench import START
from support.edge import MAPPING, Gateway
from support.small import network

RING = network("s-a a-b b-c c-d d/t", dict.fromkeys("abcd", 100), sources="st")
PLAIN = MAPPING.replace("switch:1-2", "switch:sa")


class Tapped(VirtualService):
    """Keeps what the core is told."""

    def __init__(self, *args):
        super().__init__(*args)
        self.native = []

    def _translated_to_core(self, topic, payload, *rest):
        self.native.append((topic, json.loads(payload)))
        super()._translated_to_core(topic, payload, *rest)


class Rig:
    """Messages from the gateway wait in `wire`, where a test may lose or reorder them."""

    def __init__(self, net=RING, mapping=PLAIN, prepare=None, gateway=Gateway, **policy):
        self.policy = Policy(**{"mode": "auto", "close_hold": 0} | policy)
        self.adapter = SparkplugAdapter(
            SparkplugMapping.model_validate(tomllib.loads(mapping)), net, "x"
        )
        self.service = Tapped(
            build_island_grid(self.adapter.network), self.policy, "x", [self.adapter]
        )
        self.now, self.wire, self.deaf = 0.0, deque(), lambda device: False
        self.commands, self.native = [], self.service.native
        self.node = gateway(net, lambda *message: self.wire.append(message), lambda: self.unix_s)
        self.will = self.node.will()
        if prepare:
            prepare(self.node)
        self.start()

    @property
    def unix_s(self):
        return START.timestamp() + self.now

    @property
    def site(self):
        return self.service.core.site

    @property
    def doubted(self):
        return {name for name in self.site.switches.by_name if self.site.switches.doubt(name)}

    @property
    def rebirths(self):
        return [at for at, device in self.commands if device is None]

    @property
    def complaints(self):
        return [item[-1] for item in self.service.complaints]

    def start(self):
        self.service.kill()
        self.service.start(self.now, START + timedelta(seconds=self.now))
        self.service.connect(self.now)
        self.service.synced(self.now)
        while self.site.state.connection.broker != "synced":
            self.run(0.1)
        self.run(0.1)

    def ask(self, action, **fields):
        request = {"ts": self.site.timestamp().isoformat(), "request_id": str(self.now)}
        payload = json.dumps(request | {"action": action, **fields}).encode()
        self.service.deliver(self.now, topics.REQUEST.topic("x"), payload, False)

    def run(self, seconds=5.0):
        end = self.now + seconds
        while True:
            for topic, payload, _ in self.service.take():
                if topic.startswith("spBv1.0/"):
                    device, writes = self.node.read(topic, payload)
                    self.commands.append((self.now, device))
                    if not self.deaf(device):
                        self.node.obey(device, writes)
            if self.wire:
                self.service.deliver(self.now, *self.wire.popleft(), False)
            elif (due := self.service.due_s()) is not None and due < end:
                self.now = max(self.now, due)
                self.service.advance(self.now)
            else:
                self.now = end
                return

    def notes(self, kind):
        return [n.text for _, n in self.service.log if isinstance(n, Note) and n.kind == kind]
