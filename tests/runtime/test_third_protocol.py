"""A third protocol needs its own code and one line in the registry, and nothing else."""

import json
import os
import queue
import subprocess
import sys
from pathlib import Path

import pytest

from gridmend.control.policy import Policy
from gridmend.network.islands import build_island_grid
from gridmend.runtime.virtual import VirtualService
from support.bench import PREFIX, START
from support.live import Service, until
from support.small import network
from support.toy_protocol import ToyAdapter, ToyMapping

GRIDMEND = (sys.executable, "-m", "support.toy_protocol")
TESTS = str(Path(__file__).parents[1])


@pytest.fixture
def env(tmp_path):
    (tmp_path / "toy.toml").write_text('switches = ["2-3", "7-8"]')
    path = os.pathsep.join(filter(None, (TESTS, os.environ.get("PYTHONPATH"))))
    return os.environ | {"PYTHONPATH": path, "GRIDMEND_TOY_FILE": str(tmp_path / "toy.toml")}


def test_it_restores_a_fault_in_virtual_time():
    ring = network("s-a a-b b/t", {"a": 100, "b": 100}, sources="st")
    adapter = ToyAdapter(ToyMapping(switches=("sa", "ab", "bt")), ring, "x")
    service = VirtualService(
        build_island_grid(ring), Policy(mode="auto", close_hold=0), "x", [adapter]
    )
    service.start(0, START)
    service.connect(0)
    service.synced(0)
    for name, word in {"sa": b"closed", "ab": b"closed", "bt": b"open"}.items():
        assert service.core.link_state == "up"
        service.deliver(0, f"toy/{name}", word, True)
    assert service.core.link_state == "synced"

    service.deliver(1, "toy/sa", b"lockout", False)
    fault = {"ts": START.timestamp() + 1, "element": "bus:a", "active": True}
    service.deliver(1, PREFIX + "fault/f", json.dumps(fault).encode(), False)
    operations = []
    while (now := service.due_s()) is not None and now < 30:
        service.advance(now)
        for topic, action, _ in service.take():
            if topic.startswith("toy-set/"):
                name = topic.removeprefix("toy-set/")
                operations.append(f"{action.decode()} {name}")
                word = b"closed" if action == b"close" else b"open"
                service.deliver(now + 0.01, f"toy/{name}", word, False)
    assert operations == ["open ab", "close bt"]


def test_the_daemon_restores_a_fault_through_it(mosquitto, broker, field, env, tmp_path):
    toy_commands = queue.Queue()
    field.client.message_callback_add("toy-set/+", lambda _c, _d, m: toy_commands.put(m))
    field.client.subscribe("toy-set/+", qos=1)
    for name in ("2-3", "7-8"):
        field.client.publish(f"toy/{name}", "closed", qos=1, retain=True).wait_for_publish()
    service = Service(tmp_path, broker.url, env=env)
    service.command[:3] = GRIDMEND
    with service:
        service.await_ready()
        until(lambda: "it is mapped to Toy" in service.log(), "a native report to be ignored")
        field.trip("1-2")
        field.fault("bus:8")
        while not is_done(field):
            until(lambda: toy_commands.qsize() or field.commands.qsize() or is_done(field))
            if toy_commands.qsize():
                message = toy_commands.get()
                assert (message.topic, message.payload) == ("toy-set/7-8", b"open")
                field.client.publish("toy/7-8", "open", qos=1, retain=True)
                field.operations.append("toy opens 7-8")
            elif field.commands.qsize():
                field.obey(1)
    assert {"toy opens 7-8", "open 8-9", "close 1-2"} <= set(field.operations)
    assert "open 7-8" not in field.operations


def is_done(field):
    return field.last.get("plan", {}).get("state") == "done"


def test_the_doctor_asks_its_inspector(mosquitto, broker, field, env, tmp_path):
    field.client.publish("toy/2-3", "closed", qos=1, retain=True).wait_for_publish()
    words = ["doctor", "--network", "baran-wu-33", "--site", "t", "--broker", broker.url]
    words += ["--state-dir", tmp_path / "state", "--listen", "0.5", "--json"]
    words += ["--toy-file", env.pop("GRIDMEND_TOY_FILE")]
    said = subprocess.run([*GRIDMEND, *words], env=env, capture_output=True, text=True).stdout
    found = {finding["text"]: finding["items"] for finding in json.loads(said)["findings"]}
    assert found["silent toys: 1"] == ["toy/7-8"]
    assert "native messages of devices that are mapped to Toy: 2" in found
