"""The real service, Mosquitto, and a gateway made with Eclipse Tahu's client."""

import json
import queue
import signal
import socket
import time

import paho.mqtt.client as mqtt

from gridmend.cli import main
from gridmend.runtime.journal.replay import replay
from gridmend.runtime.journal.store import read_journal
from support.edge import CLOSED, MAPPING, Gateway
from support.live import PATIENCE_S, PREFIX, Controllers, Service, until

STATE = "spBv1.0/STATE/gridmend-yard"


class Edge:
    def __init__(self, network, port):
        self.port, self.commands, self.states = port, queue.Queue(), []
        self.node = Gateway(network, lambda *message: self.client.publish(*message))

    def connect(self):
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client.will_set(*self.node.will(), qos=1)
        self.client.on_message = self._take
        self.client.connect("127.0.0.1", self.port)
        filters = (STATE, "spBv1.0/yard/NCMD/gateway", "spBv1.0/yard/DCMD/gateway/+")
        self.client.subscribe([(name, 1) for name in filters])
        self.client.loop_start()
        self.node.birth()

    def die(self):
        self.client.socket().shutdown(socket.SHUT_RDWR)
        self.client.loop_stop()

    def _take(self, _client, _data, message):
        if message.topic == STATE:
            self.states.append(json.loads(message.payload) | {"retained": message.retain})
        else:
            self.commands.put(message)

    def next_command(self):
        message = self.commands.get(timeout=PATIENCE_S)
        assert (message.qos, message.retain) == (0, False)
        return self.node.read(message.topic, message.payload)


def test_a_restoration_through_a_death_and_rebirth(mosquitto, broker, feeder, tmp_path, capsys):
    def doctor():
        code = main(["doctor", *map(str, service.command[4:]), "--listen", "0.1"])
        return code, capsys.readouterr().out

    # All but the tie 12-22 are on the gateway, and that one speaks natively.
    network = feeder().network
    mapped = [switch for switch in network.switches if switch.id != "12-22"]
    native = [switch for switch in network.switches if switch.id == "12-22"]
    mapping = tmp_path / "mapping.toml"
    mapping.write_text(MAPPING.replace('["*"]', json.dumps([switch.id for switch in mapped])))
    edge = Edge(network.model_copy(update={"switches": mapped}), broker.port)
    edge.connect()
    flags = "--sparkplug-file", mapping, "--ack-timeout", "20"
    with (
        Controllers(network.model_copy(update={"switches": native}), broker.port) as field,
        Service(tmp_path, broker.url, *flags) as service,
    ):
        field.send("switch/7-8/state", position="unknown", tagged=True)  # Left from before.
        assert edge.next_command() == (None, {"Node Control/Rebirth": True})
        edge.node.birth()
        service.await_ready()
        [online] = edge.states
        assert online["online"]
        code, said = doctor()
        assert code == 0 and "37 of 37 Sparkplug nodes and devices are alive" in said
        assert PREFIX + "switch/7-8/state" in said

        edge.node.trip("1-2", "8")
        for _ in range(2):
            edge.node.obey(*edge.next_command())
        device, writes = edge.next_command()
        assert (edge.node.operations, device) == (["open 7-8", "open 8-9"], "1-2")
        assert list(writes) == ["Epoch", "Expires", "Close"]
        # The breaker closes, and the gateway dies before it can say so.
        edge.node.values["1-2"] |= {"Position": CLOSED, "Lockout": False}
        edge.die()
        until(lambda: "controller spb:yard/gateway is offline" in service.log())
        until(lambda: doctor()[0] == 1)
        assert field.commands.empty()

        edge.connect()
        field.obey(1)
        plan = field.await_plan("done")
        assert (field.operations, plan["served_kw"]) == (["close 12-22"], 3515)
        assert field.commands.empty() and not field.last["status"]["latched"]
        assert all("/NCMD/" in message.topic for message in edge.commands.queue)

        assert edge.states == [online, online | {"retained": True}]
        edge.client.publish(STATE, '{"online": false, "timestamp": 1}', qos=1, retain=True)
        until(lambda: edge.states[3:] == [online])

        # A new broker knows nothing, so the host introduces itself and asks again.
        edge.die()
        broker.kill()
        broker.start()
        edge.commands.queue.clear()
        edge.connect()
        until(lambda: edge.states[4:])
        edge.node.birth()
        service.await_ready()
        assert edge.states[4]["online"] and edge.states[4]["timestamp"] > online["timestamp"]

        service.process.send_signal(signal.SIGKILL)
        will = until(lambda: not edge.states[-1]["online"] and edge.states[-1])
        assert will["timestamp"] == edge.states[4]["timestamp"]
        edge.die()
    with read_journal(service.state_dir) as journal:
        assert not replay(journal).differences


def test_the_state_is_never_older_than_one_that_nodes_have_had(mosquitto, broker, feeder, tmp_path):
    def leave(online, stamp_ms):
        state = json.dumps({"online": online, "timestamp": stamp_ms})
        edge.client.publish(STATE, state, qos=1, retain=True).wait_for_publish()

    mapping = tmp_path / "mapping.toml"
    mapping.write_text(MAPPING)
    edge = Edge(feeder().network, broker.port)
    edge.connect()
    tomorrow_ms = int(time.time() + 86400) * 1000
    leave(False, tomorrow_ms)  # From a run whose clock was a day ahead.
    with Service(tmp_path, broker.url, "--sparkplug-file", mapping) as service:
        until(lambda: edge.states[1:] and edge.states[-1]["online"])
        leave(False, tomorrow_ms + 1000)
        until(lambda: edge.states[3:] and edge.states[-1]["online"])
        service.process.send_signal(signal.SIGKILL)
        until(lambda: not edge.states[-1]["online"])
        edge.die()
    stamps_ms = [state["timestamp"] - tomorrow_ms for state in edge.states]
    assert stamps_ms == [0, 1, 1000, 1001, 1001]
