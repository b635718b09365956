"""The real service as a process, and plain MQTT controllers for it. It shares no simulator code."""

import getpass
import json
import queue
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime

import paho.mqtt.client as mqtt
import psutil

from gridmend_sim.broker import find_mosquitto, free_port

PREFIX = "gridmend/v1/t/"
PATIENCE_S = 90


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """Mosquitto with its own defaults, but for the options and the access list that are given."""

    def __init__(self, folder, *options, acl=None):
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        lines = [f"listener {self.port} 127.0.0.1", "allow_anonymous true", "set_tcp_nodelay true"]
        lines += [f"user {getpass.getuser()}", *options]
        if acl:
            (folder / "acl").write_text(acl)
            lines.append(f"acl_file {folder / 'acl'}")
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.process = subprocess.Popen([find_mosquitto(), "-c", self.folder / "mosquitto.conf"])
        until(lambda: listening(self.port), "Mosquitto")
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def reload(self, acl):
        (self.folder / "acl").write_text(acl)
        self.process.send_signal(signal.SIGHUP)

    def retained(self, name):
        """Returns the topics under a filter that hold a retained message."""
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(self.port), "-t", PREFIX + name]
        command += ["--retained-only", "-W", "1", "-F", "%t"]
        return subprocess.run(command, capture_output=True, text=True).stdout.split()


class Service:
    """`gridmend serve` in a child process, in auto mode and with short timers."""

    def __init__(self, folder, url, *flags, network="baran-wu-33", env=None):
        folder.mkdir(exist_ok=True)
        self.port, self.log_path, self.state_dir = free_port(), folder / "log", folder / "state"
        self.env = env
        self.command = [
            *(sys.executable, "-m", "gridmend", "serve", "--network", network, "--site", "t"),
            *("--broker", url, "--http", f"127.0.0.1:{self.port}", "--state-dir", self.state_dir),
            *("--mode", "auto", "--close-hold", "0", "--ack-timeout", "2", "--budget", "0.25"),
            *flags,
        ]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, env=self.env)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def workers(self):
        return psutil.Process(self.process.pid).children()

    def log(self):
        return self.log_path.read_text()

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def await_ready(self):
        def ready():
            assert self.process.poll() is None, self.log()
            return self.get("/readyz")[0] == 200

        until(ready, "/readyz")

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return next(
            (float(line.split()[-1]) for line in lines if line.startswith(name + " ")), None
        )


class Controllers:
    """Controllers of all switches, on one client. They obey the contract and record operations."""

    def __init__(self, network, port, configure=None):
        self.port, self.configure = port, configure
        self.closed = {switch.id: switch.closed for switch in network.switches}
        self.flags, self.faults, self.last = {}, {}, {}
        self.commands = queue.Queue()
        self.seen, self.epoch, self.operations = set(), 0, []

    def __enter__(self):
        self.connect()
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def connect(self):
        self.client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_message = self._take
        if self.configure:
            self.configure(client)
        client.connect("127.0.0.1", self.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(PREFIX + name, 1) for name in ("switch/+/command", "status", "plan")])
        client.loop_start()
        for switch in self.closed:
            sent = self.report(switch)
        for element, active in self.faults.items():
            sent = self.fault(element, active)
        sent.wait_for_publish(PATIENCE_S)

    def _take(self, _client, _data, message):
        at, levels = time.perf_counter(), message.topic.removeprefix(PREFIX).split("/")
        self.last[levels[-1]] = body = json.loads(message.payload)
        if levels[-1] == "command" and levels[1] in self.closed:
            self.commands.put((levels[1], body | {"received_at": at}))

    def send(self, topic, retain=True, **body):
        payload = json.dumps({"ts": datetime.now(UTC).isoformat(), **body})
        return self.client.publish(PREFIX + topic, payload, qos=1, retain=retain)

    def report(self, switch):
        position = "closed" if self.closed[switch] else "open"
        return self.send(f"switch/{switch}/state", position=position, **self.flags.get(switch, {}))

    def fault(self, element, active=True):
        self.faults[element] = active
        return self.send(f"fault/{element}", element=element, active=active)

    def trip(self, breaker):
        self.closed[breaker], self.flags[breaker] = False, {"lockout": True, "fault_seen": True}
        return self.report(breaker)

    def next_command(self):
        while True:
            switch, command = self.commands.get(timeout=PATIENCE_S)
            expired = datetime.fromisoformat(command["expires_at"]) < datetime.now(UTC)
            if not (expired or command["command_id"] in self.seen or command["epoch"] < self.epoch):
                self.seen.add(command["command_id"])
                self.epoch = command["epoch"]
                return switch, command

    def operate(self, switch, command):
        self.operations.append(f"{command['action']} {switch}")
        self.closed[switch] = command["action"] == "close"
        if self.closed[switch]:
            self.flags.pop(switch, None)

    def obey(self, count):
        for _ in range(count):
            switch, command = self.next_command()
            self.operate(switch, command)
            self.report(switch)

    def await_plan(self, state):
        until(lambda: self.last.get("plan", {}).get("state") == state, f"a plan that is {state}")
        return self.last["plan"]
