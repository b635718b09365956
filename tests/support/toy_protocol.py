"""The smallest protocol that the adapter interface allows, as a third one for the tests.

A switch publishes `open`, `closed` or `lockout` to `toy/ID`, retained, and obeys `open` or `close`
on `toy-set/ID`. Run as a program, this module is `gridmend` with the protocol registered.
"""

import asyncio
import json
import sys

from gridmend.runtime.protocols.registry import PROTOCOLS, Registration

if __name__ == "__main__":
    PROTOCOLS["toy"] = Registration("toy_file", "lists toy switches", "support.toy_protocol")

from gridmend.runtime.broker.client import Inbox, publish_in, subscribe
from gridmend.runtime.clock import steady_now
from gridmend.runtime.doctor.findings import if_any
from gridmend.runtime.messages import Publication
from gridmend.runtime.protocols.adapter import (
    Connection,
    Inspector,
    MappedAdapter,
    Ports,
    Translator,
)
from gridmend_contracts import topics
from gridmend_contracts.files import FileModel


class ToyMapping(FileModel):
    switches: tuple[str, ...]


class ToyAdapter(MappedAdapter):
    name, file_model = "Toy", ToyMapping

    def __init__(self, mapping, network, site):
        self.network, self.switches = network, mapping.switches
        self.commanded = {
            topics.SWITCH_COMMAND.topic(site, name): f"switch:{name}" for name in self.switches
        }
        self.states = {f"toy/{n}": topics.SWITCH_STATE.topic(site, n) for n in self.switches}
        self.native_topics = frozenset(self.states.values())

    def is_own_topic(self, topic):
        return topic in self.states

    def translator(self, site, now, ports):
        return ToyTranslator(self, ports)

    def connection(self, context):
        return ToyConnection(self, context)

    def inspector(self, grid, notes):
        return ToyInspector(self)


class ToyTranslator(Translator):
    def __init__(self, adapter, ports):
        self.adapter, self.ports, self.unheard = adapter, ports, set(adapter.states)

    @property
    def is_synced(self):
        return not self.unheard

    def receive(self, now, topic, payload, retained):
        self.unheard.discard(topic)
        position = "closed" if payload == b"closed" else "open"
        body = {"ts": now, "position": position, "lockout": payload == b"lockout"}
        self.ports.deliver(self.adapter.states[topic], json.dumps(body).encode(), retained, 0.0)

    def command(self, now, message):
        name = self.adapter.commanded[message.topic].removeprefix("switch:")
        action = json.loads(message.payload)["action"]
        self.ports.send(Publication(f"toy-set/{name}", action.encode(), False))


class ToyConnection(Connection):
    def __init__(self, adapter, context):
        self.adapter, self.context, self.translator = adapter, context, None

    async def run(self, session, synced):
        def send(message):
            publish_in(group, client, message.topic, message.payload, qos=1, retain=False)

        def take(*message):
            self.translator.receive(steady_now(), *message)
            if self.translator.is_synced:
                synced.set()

        context, inbox = self.context, Inbox()
        ports = Ports(context.driver.receive, send, context.observer.see)
        async with (
            context.connect(queue_type=inbox.queue_type) as client,
            asyncio.TaskGroup() as group,
        ):
            self.translator = ToyTranslator(self.adapter, ports)
            group.create_task(inbox.serve(client, take))
            await subscribe(client, [*self.adapter.states])

    def command(self, message):
        if self.translator:
            self.translator.command(steady_now(), message)


class ToyInspector(Inspector):
    def __init__(self, adapter):
        self.needed_topics, self.unheard = [*adapter.states], set(adapter.states)

    def take(self, unix_s, topic, data, retained):
        self.unheard.discard(topic)

    def check_devices(self, memory):
        return if_any(sorted(self.unheard), "devices", "fail", "silent toys", "wind them up")


ADAPTER = ToyAdapter

if __name__ == "__main__":
    from gridmend.cli import main

    sys.exit(main(sys.argv[1:]))
