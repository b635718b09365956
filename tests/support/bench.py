"""A test bench in virtual time: the real core, and controllers that a test scripts by hand."""

import json
from datetime import UTC, datetime, timedelta

from gridmend.control.events import Note
from gridmend.control.policy import Policy
from gridmend.network.islands import build_island_grid
from gridmend.runtime.messages import Rejected
from gridmend.runtime.virtual import VirtualService

START = datetime(2030, 1, 1, tzinfo=UTC)
PREFIX = "gridmend/v1/x/"


class Bench:
    def __init__(self, network, silent=(), **policy):
        self.policy = Policy(**{"mode": "auto", "close_hold": 0} | policy)
        self.grid = build_island_grid(network, *self.policy.limit_settings)
        self.service = VirtualService(self.grid, self.policy, "x")
        self.now = 0.0
        self.closed = {switch.id: switch.closed for switch in network.switches}
        self.flags = {switch: {} for switch in self.closed}
        self.stuck, self.on_close = set(), {}
        self.retained, self.last, self.limits_kw = {}, {}, {}
        self.commands, self.bodies, self.times = [], [], []
        self.sources = {s.id: {"role": "following"} for s in network.sources if s.kind != "grid"}
        self.start(connect=False)
        for source, state in self.sources.items():
            if source not in silent and self.grid.pool:
                self.retained[f"source/{source}/state"] = self.payload(**state)
        for switch in (switch.id for switch in network.switches if switch.controlled):
            if switch not in silent:
                self.retained[f"switch/{switch}/state"] = self._state(switch)
        self.connect()
        self.run(0.1)

    def start(self, connect=True):
        self.service.kill()
        self.service.start(self.now, START + timedelta(seconds=self.now))
        if connect:
            self.connect()

    def restart_with(self, network):
        self.grid = self.service._grid = build_island_grid(network, *self.policy.limit_settings)
        self.start()

    def connect(self):
        self.service.connect(self.now)
        for topic, payload in self.retained.items():
            self.service.deliver(self.now, PREFIX + topic, payload, True)
        self.service.synced(self.now)

    def payload(self, age_s=0.0, **body):
        ts = START + timedelta(seconds=self.now - age_s)
        return json.dumps({"ts": ts.isoformat(), **body}).encode()

    def deliver(self, topic, payload, retain=False):
        if retain:
            self.retained[topic] = payload
        self.service.deliver(self.now, PREFIX + topic, payload, False)
        self._collect()

    def send(self, topic, **body):
        retain = not topic.endswith(("measurement", "request"))
        self.deliver(topic, self.payload(**body), retain)

    def _state(self, switch):
        position = "closed" if self.closed[switch] else "open"
        return self.payload(**{"position": position} | self.flags[switch])

    def report(self, switch, closed=None, **flags):
        self.now += 1e-4
        self.closed[switch] = self.closed[switch] if closed is None else closed
        self.flags[switch] |= flags
        self.deliver(f"switch/{switch}/state", self._state(switch), retain=True)

    def report_source(self, source, **state):
        self.now += 1e-4
        self.sources[source] = state
        self.send(f"source/{source}/state", **state)

    def trip(self, breaker, seen="", fault=None):
        for switch in seen.split():
            self.report(switch, fault_seen=True)
        self.report(breaker, False, lockout=True, fault_seen=True)
        if fault:
            self.fault(fault)

    def fault(self, element, active=True):
        self.send(f"fault/{element}", element=element, active=active)

    def measure(self, element, **readings):
        self.send(f"{element.replace(':', '/')}/measurement", **readings)

    def ask(self, action, **fields):
        self.now += 1e-4
        self.send("request", action=action, **{"request_id": str(self.now)} | fields)
        return self.last["reply"]

    def run(self, seconds=5.0, each_second=None):
        """Returns the commands of that time, as `-ab` for an open and `+ab` for a close.

        A command that changes a source's role is `g:forming`. Set-points are only in `sources`.
        """
        end = self.now + seconds
        while self.now < end:
            self._run_until(min(end, self.now + 1) if each_second else end)
            if each_second:
                each_second()
        commands, self.commands = self.commands, []
        return " ".join(commands)

    def _run_until(self, end):
        while True:
            self._collect()
            if len(self.times) < len(self.bodies):
                self._obey(*self.bodies[len(self.times)])
                continue
            due = self.service.due_s()
            if due is None or due > end:
                self.now = max(self.now, end)
                return
            self.now = max(self.now, due)
            self.service.advance(self.now)

    def _obey(self, switch, body):
        self.times.append(self.now)
        if switch in self.stuck:
            return
        self.now += 0.05
        if "role" not in body and "action" not in body:
            self.limits_kw[switch] = body["p_kw"]
            self.send(f"load/{switch}/state", p_kw=body["p_kw"])
            return
        if "role" in body:
            fields = ("role", "p_kw", "q_kvar", "droop_kw", "command_id")
            self.report_source(switch, **{name: body[name] for name in fields})
            return
        if body["action"] == "set_group":
            self.report(switch, setting_group=body["setting_group"])
            return
        close = body["action"] == "close"
        if close:
            self.flags[switch] |= {"lockout": False, "fault_seen": False, "phases": None}
        self.report(switch, close)
        if close and switch in self.on_close:
            self.on_close.pop(switch)()

    def _collect(self):
        for topic, payload, retain in self.service.take():
            body, levels = json.loads(payload), topic.removeprefix(PREFIX).split("/")
            self.last[levels[-1]] = body
            if levels[-1] == "command":
                assert not retain
                self.bodies.append((levels[1], body))
                if body.get("action") == "set_group":
                    self.commands.append(f"{levels[1]}:{body['setting_group']}")
                elif "action" in body:
                    self.commands.append("-+"[body["action"] == "close"] + levels[1])
                elif "role" not in body:
                    self.commands.append(f"{levels[1]}:limit")
                elif body["role"] != self.sources[levels[1]]["role"]:
                    self.commands.append(f"{levels[1]}:{body['role']}")

    @property
    def plan(self):
        return self.last["plan"]

    @property
    def status(self):
        return self.last["status"]

    @property
    def opened(self):
        return " ".join(sorted(switch for switch, closed in self.closed.items() if not closed))

    def notes(self, kind):
        log = self.service.log
        return [note.text for _, note in log if isinstance(note, Note) and note.kind == kind]

    def rejections(self):
        return [item.reason for _, item in self.service.log if isinstance(item, Rejected)]
