"""A broker, the service and a field on loopback, and the verdict on what they did."""

import asyncio
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import aiomqtt

from gridmend_contracts import PlanStatus, ServiceStatus, Violation, topics
from gridmend_contracts.scenario import Repair
from gridmend_sim.broker import HOST, Broker, BrokerError, free_port
from gridmend_sim.field import Field
from gridmend_sim.limits import worsened
from gridmend_sim.wire import Address, Wire, new_client

SITE = "demo"
# Far shorter than a utility would set, so that there is little to wait for.
CLOSE_HOLD_S, SETTLE_S, RETURN_DELAY_S, ACK_TIMEOUT_S = 0.3, 0.5, 1.5, 2.0
START_TIMEOUT_S = 300.0
PATIENCE_S = 20.0
STOP_TIMEOUT_S = 10.0
POLL_S = 0.05
LOG_TAIL_LINES = 20


class DemoError(Exception):
    """Supply was not restored, or not safely."""


@dataclass
class _Heard:
    ready: bool = False
    plan: PlanStatus | None = None


async def run_demo(field: Field, network: Path, stay: bool) -> int:
    with tempfile.TemporaryDirectory(prefix="gridmend-demo-") as folder:
        log = Path(folder) / "service.log"
        http = f"{HOST}:{free_port()}"
        try:
            with Broker() as broker, _service(network, broker.url, http, log) as service:
                _say(f"Starting the service on {broker.url} ({broker.kind} broker).")
                _say("Its first start compiles the planner, which can take a minute.")
                await _play(field, Address(HOST, broker.port), service, http if stay else None)
        except* (DemoError, BrokerError, aiomqtt.MqttError) as errors:
            _say(f"The demo failed: {errors.exceptions[0]}")
            if log.exists() and (lines := log.read_text(errors="replace").splitlines()):
                _say("\n".join(["The end of the service's log:", *lines[-LOG_TAIL_LINES:]]))
        else:
            return 0
    return 1


@contextlib.contextmanager
def _service(network: Path, url: str, http: str, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    options = {
        "network": network.resolve(),
        "site": SITE,
        "broker": url,
        "http": http,
        "state-dir": log.parent / "state",
        "mode": "auto",
        "close-hold": CLOSE_HOLD_S,
        "settle": SETTLE_S,
        "return-delay": RETURN_DELAY_S,
        "ack-timeout": ACK_TIMEOUT_S,
    }
    command = [sys.executable, "-m", "gridmend", "serve"]
    command += [word for name, value in options.items() for word in (f"--{name}", str(value))]
    with log.open("wb") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


async def _play(
    field: Field, address: Address, service: subprocess.Popen[bytes], stay_at: str | None
) -> None:
    field.update_loads()
    # Lost load raises the voltage above the first breaker, and no switching can help that.
    earlier = field.plant.violations() + field.plant.standing_violations()
    total_kw = field.plant.served_kw()
    heard = _Heard()
    wire = Wire(field, SITE, address, lambda entry: print(entry, flush=True))
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(_listen(address, heard, field, wire))]
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while not heard.ready:
            if time.monotonic() > deadline_s:
                raise DemoError(f"the service was not ready after {START_TIMEOUT_S:g} s")
            await _pause(service)
        print(f"\n{field.scenario.description}\n", flush=True)
        tasks.append(group.create_task(wire.run()))
        await _until_quiet(field, heard, service, total_kw)
        if problem := next(_problems(field, heard.plan, earlier), None):
            raise DemoError(problem)
        print(f"\n{_summary(field, heard.plan, total_kw)}", flush=True)
        if stay_at:
            _say(f"Still running: topics {topics.prefix(SITE)}#, http://{stay_at}/metrics.")
            _say("Ctrl-C stops it.")
            while True:
                await _pause(service)
        for task in tasks:
            task.cancel()


async def _listen(address: Address, heard: _Heard, field: Field, wire: Wire) -> None:
    status, plans = topics.STATUS.topic(SITE), topics.PLAN.topic(SITE)
    async with new_client(address) as client:
        await client.subscribe([(status, 1), (plans, 1)])
        async for message in client.messages:
            if not message.payload:
                continue
            if message.topic.value == status:
                heard.ready = ServiceStatus.model_validate_json(message.payload).state == "ready"
                continue
            old, plan = heard.plan, PlanStatus.model_validate_json(message.payload)
            heard.plan = plan
            if old is None or _describe(old) != _describe(plan):
                wire.sync()
                field.note("plan", _describe(plan))
                wire.sync()


async def _pause(service: subprocess.Popen[bytes]) -> None:
    if service.poll() is not None:
        raise DemoError(f"the service ended with exit code {service.returncode}")
    await asyncio.sleep(POLL_S)


async def _until_quiet(
    field: Field, heard: _Heard, service: subprocess.Popen[bytes], total_kw: float
) -> None:
    """A plan that is `done` may predate the last event, so the service gets time to answer it."""
    repairs = any(isinstance(event, Repair) for event in field.scenario.events)
    quiet_s = SETTLE_S + CLOSE_HOLD_S + 0.5 + (RETURN_DELAY_S if repairs else 0)
    entries, since_s = 0, time.monotonic()
    while True:
        await _pause(service)
        if field.events_left or len(field.timeline) > entries:
            entries, since_s = len(field.timeline), time.monotonic()
        idle_s, plan = time.monotonic() - since_s, heard.plan
        done = plan.state == "done" if plan else field.plant.served_kw() >= total_kw
        if done and idle_s > quiet_s and not field.protection.busy:
            return
        if idle_s > PATIENCE_S:
            last = f"{plan.state} ({'; '.join(plan.reasons)})" if plan else "missing"
            raise DemoError(f"nothing has happened for {PATIENCE_S:g} s, and the plan is {last}")


def _problems(field: Field, plan: PlanStatus | None, earlier: list[Violation]) -> Iterator[str]:
    plant = field.plant
    field.update_loads()
    yield from (entry.text for entry in field.timeline if entry.kind == "unsafe")
    yield from (f"the fault at {feed.fault} is still fed" for feed in plant.feeds())
    yield from (f"a loop is left: {', '.join(loop)}" for loop in plant.loops())
    yield from (f"it ends with {worse}" for worse in worsened(plant.violations(), earlier))
    if plan and plan.served_kw is not None and plant.served_kw() < plan.served_kw - 0.5:
        yield f"the plan claims {plan.served_kw:,.0f} kW, but {plant.served_kw():,.0f} have supply"


def _describe(plan: PlanStatus) -> str:
    text = plan.state + (f" for {', '.join(plan.faults)}" if plan.faults else "")
    if plan.state != "done" and plan.served_kw is not None and plan.solve_ms is not None:
        proven = ", proven best" if plan.proven else ""
        text += f": to serve {plan.served_kw:,.0f} kW{proven}, solved in {plan.solve_ms:.0f} ms"
    return text


def _summary(field: Field, plan: PlanStatus | None, total_kw: float) -> str:
    plant, timeline = field.plant, field.timeline
    operations = sum(entry.kind in ("open", "close") for entry in timeline)
    lines = [f"Restored: {plant.served_kw():,.0f} of {total_kw:,.0f} kW, {operations} operations."]
    lost = [entry.at_s for entry in timeline if entry.kind == "lost"]
    back = [entry.at_s - lost[0] for entry in timeline if lost and entry.kind == "restored"]
    if back:
        lines.append(f"Supply came back from {back[0]:.2f} s to {back[-1]:.2f} s after the outage.")
    if voltages := [v_pu for bus in plant.tree.source_of if (v_pu := plant.voltage_pu(bus))]:
        lines.append(f"OpenDSS finds no loop, no fault fed, and {min(voltages):.3f} pu at least.")
    for reason, loads in plan.dark.items() if plan else ():
        lines.append(f"Left dark ({reason}): load {', '.join(loads)}.")
    return "\n".join(lines)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
