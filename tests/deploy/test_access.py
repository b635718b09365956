"""Mosquitto with the shipped configuration, and Compose's services as plain processes."""

import contextlib
import json
import os
import queue
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import paho.mqtt.client as mqtt
import pytest
import yaml

from gridmend_contracts import topics
from gridmend_sim.broker import free_port
from support.live import PATIENCE_S, Service, until

SITE = topics.prefix("example")
LOGINS = {"service": "gridmend", "controller": "controller", "operator": "operator"}
COMMANDS = [f"{SITE}{kind}/a/command" for kind in ("switch", "source", "load")]
COMMANDS += ["spBv1.0/example/NCMD/node", "spBv1.0/example/DCMD/node/a"]
STATE = "spBv1.0/STATE/gridmend-example"
WRITER = {channel.topic("example", "a"): LOGINS[channel.sender] for channel in topics.CHANNELS}
WRITER |= dict.fromkeys([*COMMANDS, STATE], "gridmend")
WRITER[f"{SITE}load/a/state"] = "controller"
for verb in ("BIRTH", "DATA", "DEATH"):
    WRITER[f"spBv1.0/example/N{verb}/node"] = "controller"
    WRITER[f"spBv1.0/example/D{verb}/node/a"] = "controller"
NOBODYS = ["gridmend/v1/other/switch/a/command", "spBv1.0/other/NCMD/node", "spBv1.0/STATE/other"]


class Stack:
    def __init__(self, deploy, folder):
        self.deploy, self.folder, self.port = deploy, folder, free_port()
        self.services = yaml.safe_load((deploy / "compose.yaml").read_text())["services"]

    def mount(self, service, secrets):
        """A service has only the secrets that Compose gives it."""
        (self.folder / service).mkdir(mode=0o755)
        for name in self.services[service]["secrets"]:
            shutil.copy(secrets / name, self.folder / service)

    def here(self, service, text):
        places = {
            "/run/secrets": self.folder / service,
            "/mosquitto/config": self.folder / service,
            "/etc/gridmend": self.deploy,
            "mosquitto:8883": f"127.0.0.1:{self.port}",
            "listener 8883": f"listener {self.port} 127.0.0.1",
        }
        for there, place in places.items():
            text = text.replace(there, str(place))
        return text

    def env(self, service):
        settings = self.services[service]["environment"]
        return os.environ | {name: self.here(service, text) for name, text in settings.items()}

    def run(self, service, *words):
        command = [sys.executable, "-m", "gridmend", *words]
        done = subprocess.run(command, env=self.env(service), capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


class Client:
    """Each call waits for the broker's answer."""

    def __init__(self, stack, login, password=None, protocol=mqtt.MQTTv5):
        self.heard, self._answers = [], queue.Queue()
        self.paho = paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=protocol)
        paho.on_connect = paho.on_publish = paho.on_subscribe = self._take_answer
        paho.on_message = lambda _client, _data, message: self.heard.append(message.topic)
        paho.tls_set(stack.folder / "secrets/ca.pem")
        if login:
            password = password or (stack.folder / f"secrets/{login}.password").read_text().strip()
            paho.username_pw_set(login, password)
        paho.connect("127.0.0.1", stack.port)
        paho.loop_start()
        self.welcome = self._answers.get(timeout=PATIENCE_S)

    def _take_answer(self, _client, _data, _id, reason, _properties):
        self._answers.put(reason)

    def subscribe(self, name):
        self.paho.subscribe(name, 1)
        self._answers.get(timeout=PATIENCE_S)

    def may_publish(self, topic):
        self.paho.publish(topic, "{}", qos=1)
        return not self._answers.get(timeout=PATIENCE_S).is_failure

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


@pytest.fixture
def make_secrets(deploy, program):
    program("openssl")
    return lambda *words: subprocess.run([deploy / "make-secrets", *words], capture_output=True)


@pytest.fixture
def stack(deploy, program, make_secrets):
    # Not tmp_path: started by root, Mosquitto becomes another user, as it is in its container.
    with tempfile.TemporaryDirectory() as name:
        stack = Stack(deploy, folder := Path(name))
        folder.chmod(0o755)
        make_secrets(folder / "secrets").check_returncode()
        for service in ("mosquitto", "gridmend", "simulator", "operator"):
            stack.mount(service, folder / "secrets")
        for path in (deploy / "mosquitto").iterdir():
            (folder / "mosquitto" / path.name).write_text(stack.here("mosquitto", path.read_text()))

        def listening():
            assert broker.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", stack.port)) == 0

        command = [program("mosquitto"), "-c", folder / "mosquitto/mosquitto.conf"]
        with subprocess.Popen(command) as broker:
            try:
                until(listening, "Mosquitto")
                yield stack
            finally:
                broker.kill()


@pytest.fixture
def connect(stack):
    with contextlib.ExitStack() as clients:
        yield lambda *login, **options: clients.enter_context(
            contextlib.closing(Client(stack, *login, **options))
        )


@pytest.mark.parametrize("protocol", [mqtt.MQTTv311, mqtt.MQTTv5])
def test_a_command_with_a_controllers_login_reaches_no_controller(connect, protocol):
    victim, sender = connect("controller"), connect("controller", protocol=protocol)
    victim.subscribe("#")
    taken = [sender.may_publish(topic) for topic in COMMANDS]
    assert protocol == mqtt.MQTTv311 or not any(taken)  # MQTT 3.1.1 has no way to say no.
    service = connect("gridmend")
    assert all(service.may_publish(topic) for topic in [*COMMANDS, STATE])
    until(lambda: STATE in victim.heard)
    assert victim.heard == [*COMMANDS, STATE]


def test_each_topic_has_one_writer_and_reaches_those_who_need_it(connect):
    clients = {login: connect(login) for login in LOGINS.values()}
    for client in clients.values():
        client.subscribe("#")
    for topic in [*WRITER, *NOBODYS]:
        writers = [login for login, client in clients.items() if client.may_publish(topic)]
        deleter = ["gridmend"] if "/fault/" in topic else []
        assert writers == deleter + ([WRITER[topic]] if topic in WRITER else []), topic
    last = f"{SITE}status"
    clients["gridmend"].may_publish(last)
    until(lambda: all(client.heard.count(last) == 2 for client in clients.values()))
    assert set(clients["gridmend"].heard) == set(WRITER)
    assert set(clients["operator"].heard) == {topic for topic in WRITER if topic.startswith(SITE)}
    others = f"{SITE}controller/a/status"  # By which the simulator keeps off a live site.
    assert set(clients["controller"].heard) == {*COMMANDS, STATE, f"{SITE}plan", last, others}


def test_no_login_or_a_wrong_password_is_refused(connect):
    assert connect(None).welcome == "Not authorized"
    assert connect("gridmend", "wrong").welcome == "Not authorized"


def test_the_service_the_simulator_an_operator_and_the_doctor_do_their_jobs(stack, tmp_path):
    service = Service(tmp_path, "", env=stack.env("gridmend"))
    flags = ["--http", f"127.0.0.1:{service.port}", "--state-dir", service.state_dir]
    service.command = [sys.executable, "-m", "gridmend", "serve", *flags, "--close-hold", "0"]
    simulate = [sys.executable, "-m", "gridmend", *stack.services["simulator"]["command"]]
    with service:
        service.await_ready()
        with subprocess.Popen(simulate, env=stack.env("simulator")) as simulator:
            try:
                until(lambda: service.metric("gridmend_solve_seconds_count"), "a plan")
                until(lambda: "waiting for approval" in stack.run("operator", "status"))
                assert service.metric("gridmend_load_served_watts") == 0
                stack.run("operator", "mode", "auto")
                until(lambda: '"kind": "done"' in service.log(), "the plan's end")
                assert service.metric("gridmend_load_served_watts") > 2e6
                said = stack.run("gridmend", "doctor", *flags, "--listen", "0.5", "--json")
            finally:
                simulator.kill()
    findings = json.loads(said)["findings"]
    assert any("a round trip takes" in finding["text"] for finding in findings)
    [doubt] = [f["text"] for f in findings if f["check"] == "devices" and f["level"] != "ok"]
    assert doubt.startswith("faults that are active")


def test_a_second_run_adds_names_and_keeps_the_secrets(make_secrets, tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    make_secrets(tmp_path).check_returncode()
    first = contents()
    make_secrets(tmp_path, "gateway.example", "192.0.2.7").check_returncode()
    assert {name for name, old in first.items() if contents()[name] != old} == {
        "broker.pem",
        "logins",
    }
    verify = ["openssl", "verify", "-x509_strict", "-CAfile", "ca.pem"]
    for name in (("-verify_hostname", "gateway.example"), ("-verify_ip", "192.0.2.7")):
        subprocess.run([*verify, *name, "broker.pem"], cwd=tmp_path, check=True)
    assert tmp_path.stat().st_mode & 0o077 == (tmp_path / "ca.key").stat().st_mode & 0o077 == 0

    second = contents()
    for name in ("a,DNS:b", "300.1.1.1"):
        refused = make_secrets(tmp_path, name)
        assert refused.returncode == 2 and name.encode() in refused.stderr
    assert contents() == second


def test_a_folder_with_other_files_is_left_alone(make_secrets, tmp_path):
    (tmp_path / "notes").touch()
    assert make_secrets(tmp_path).returncode == 2
    assert [path.name for path in tmp_path.iterdir()] == ["notes"]
