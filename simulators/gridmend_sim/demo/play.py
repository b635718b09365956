"""Plays one run of a scenario against the service, and prints the timeline and the verdict."""

import asyncio
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import aiomqtt

from gridmend_contracts import PlanStatus, ServiceStatus, topics
from gridmend_contracts.scenario import Event, Impedance, MeterError, Release, Repair, Run, Supply
from gridmend_sim.broker import HOST, Broker, BrokerError, free_port
from gridmend_sim.demo.digest import Digest
from gridmend_sim.demo.fault_server import FaultServer
from gridmend_sim.demo.service import (
    ACK_TIMEOUT_S,
    CLOSE_HOLD_S,
    OVERLOAD_DELAY_S,
    RETURN_DELAY_S,
    SETTLE_S,
    SITE,
    Service,
    settings_for,
)
from gridmend_sim.demo.verdict import Verdict
from gridmend_sim.devices.states import Command
from gridmend_sim.field import Field
from gridmend_sim.hazards import Hazards
from gridmend_sim.physics.settling import longest_settling_s
from gridmend_sim.status_news import status_news
from gridmend_sim.wire import Connect, Wire, plain_connector
from gridmend_sim.witness import Witness

START_TIMEOUT_S = 300.0
PATIENCE_S = 20.0
POLL_S = 0.05
LOG_TAIL_LINES = 20


class DemoError(Exception):
    """Supply was not restored, or not safely."""


@dataclass
class _Heard:
    """The service's latest status and plan, as received from the broker."""

    status: ServiceStatus | None = None
    plan: PlanStatus | None = None


class _Pacer(Witness):
    """Delays the return of the grid supply until the service has finished building islands.

    The delay applies if that return is the last event of a scenario with `critical_loads`. Without
    the delay, the grid could be back before a slow machine had picked those loads up.

    The pacer also crashes the `doomed` service, if there is one, as its first parallel is made.
    """

    def __init__(self, field: Field, doomed: Service | None) -> None:
        self._field, self.waiting, self.released = field, False, False
        self._doomed = doomed

    def operating(self, name: str, command: Command, hazards: Hazards) -> None:
        if hazards.parallel and self._doomed:
            self._field.note("service", "is killed, and starts again")
            self._doomed.crash()
            self._doomed = None

    def holds(self, event: Event) -> bool:
        field = self._field
        returns = isinstance(event, Supply) and event.available and field.events_left == 1
        # A forecast says when the supply will return, so that return is never delayed.
        is_paced = bool(field.scenario.critical_loads) and not field.scenario.forecast
        self.waiting = returns and is_paced and not self.released
        return self.waiting


async def run_demo(
    field: Field,
    network: Path,
    overlay: Path | None,
    stay: bool,
    run: Run | None = None,
    kill_in_parallel: bool = False,
    best_kwh: float = 0.0,
) -> int:
    """Plays the field's scenario against a new broker and service, and returns the exit code.

    With `stay`, the demo keeps running afterwards, and the operator's page can apply faults.
    `best_kwh` is the weighted energy that a schedule with no error in its forecast would serve.
    """
    # The demo ends when supply is restored, however long the scenario asks to run.
    field.scenario = field.scenario.model_copy(update={"duration_s": None})
    if run:
        print(f"\n{run.description}", flush=True)
    settings = settings_for(field, network, overlay, run)
    with tempfile.TemporaryDirectory(prefix="gridmend-demo-") as folder:
        log = Path(folder) / "service.log"
        http = f"{HOST}:{free_port()}"
        fault_server = FaultServer(http) if stay else None
        env = fault_server.environment if fault_server else {}
        try:
            with Broker() as broker, Service(settings, broker.url, http, log, env) as service:
                _say(f"Starting the service on {broker.url} ({broker.kind} broker).")
                _say("If the planner is not compiled yet, that takes a minute.")
                connect = plain_connector(HOST, broker.port)
                pacer = _Pacer(field, service if kill_in_parallel else None)
                await _play(
                    field, connect, service, fault_server, Verdict(field, run, best_kwh), pacer
                )
        except* (DemoError, BrokerError, aiomqtt.MqttError) as errors:
            _say(f"The demo failed: {errors.exceptions[0]}")
            if log.exists() and (lines := log.read_text(errors="replace").splitlines()):
                _say("\n".join(["The end of the service's log:", *lines[-LOG_TAIL_LINES:]]))
        else:
            return 0
    return 1


async def _play(
    field: Field,
    connect: Connect,
    service: Service,
    fault_server: FaultServer | None,
    verdict: Verdict,
    pacer: _Pacer,
) -> None:
    heard = _Heard()
    field.witness = pacer
    digest = Digest(field.plant.network, lambda entry: print(entry, flush=True))
    wire = Wire(field, SITE, connect, digest.add)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(_listen(connect, heard, field, wire))]
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while not (heard.status and heard.status.state == "ready"):
            if time.monotonic() > deadline_s:
                raise DemoError(f"the service was not ready after {START_TIMEOUT_S:g} s")
            await _pause(service)
        print(f"\n{field.scenario.description}\n", flush=True)
        tasks.append(group.create_task(wire.run()))
        try:
            await _until_quiet(field, heard, service, verdict, pacer)
            if pacer.waiting:
                pacer.released, pacer.waiting = True, False
                await _until_quiet(field, heard, service, verdict, pacer)
        finally:
            digest.flush()
        if problem := next(verdict.problems(heard.plan), None):
            raise DemoError(problem)
        print(f"\n{verdict.summary(heard.plan)}", flush=True)
        if any(load.customers != 1 for load in field.plant.network.loads):
            for line in await asyncio.to_thread(service.customer_figures):
                print(line, flush=True)
        if fault_server:
            async with fault_server.serving(field.plant, wire.play):
                _say(f"Still running, with topics {topics.prefix(SITE)}#. Ctrl-C stops it.")
                _say(f"Open the operator's page, and click a line to fault it: {fault_server.link}")
                while True:
                    await _pause(service)
                    digest.flush()
        for task in tasks:
            task.cancel()


async def _listen(connect: Connect, heard: _Heard, field: Field, wire: Wire) -> None:
    """Follows the service's status and plan, and adds each change of plan to the timeline."""
    status, plans = topics.STATUS.topic(SITE), topics.PLAN.topic(SITE)
    async with connect() as client:
        await client.subscribe([(status, 1), (plans, 1)])
        async for message in client.messages:
            if not message.payload:
                continue
            if message.topic.value == status:
                _hear_status(ServiceStatus.model_validate_json(message.payload), heard, field, wire)
                continue
            old, plan = heard.plan, PlanStatus.model_validate_json(message.payload)
            heard.plan = plan
            field.hear(plan)
            if old is None or _describe(old) != _describe(plan):
                wire.sync()
                field.note("plan", _describe(plan))
                wire.sync()


def _hear_status(status: ServiceStatus, heard: _Heard, field: Field, wire: Wire) -> None:
    old, heard.status = heard.status, status
    # Until the scenario starts, the service only has to say that no controller is there.
    if old and field.agenda.now_s and (news := status_news(old, status)):
        wire.sync()
        for text in news:
            field.note("status", text)
        wire.sync()


async def _pause(service: Service) -> None:
    """Sleeps for one polling interval. Raises `DemoError` if the service has exited."""
    if service.process.poll() is not None:
        raise DemoError(f"the service ended with exit code {service.process.returncode}")
    await asyncio.sleep(POLL_S)


async def _until_quiet(
    field: Field, heard: _Heard, service: Service, verdict: Verdict, pacer: _Pacer
) -> None:
    """Waits until the plan is done and nothing has happened in the field for a while.

    A plan that says `done` may be older than the last event, so the wait gives the service time to
    react. Raises `DemoError` if the plan stalls.
    """
    mends = any(isinstance(event, Repair | Supply | Release) for event in field.scenario.events)
    quiet_s = SETTLE_S + CLOSE_HOLD_S + 0.5 + (RETURN_DELAY_S if mends else 0)
    if field.metering.buses or any(isinstance(e, MeterError) for e in field.scenario.events):
        # The service acts on a meter only when it has read the same for a while.
        sags = any(isinstance(event, Impedance) for event in field.scenario.events)
        quiet_s += OVERLOAD_DELAY_S if sags else ACK_TIMEOUT_S
        quiet_s += field.scenario.measurement_interval_s
    last_point_s = max((p.points[-1].at_s for p in field.scenario.profiles), default=0)
    settling_s = longest_settling_s(field.plant.network)
    patience_s = PATIENCE_S + settling_s + (field.scenario.crew_travel_s or 0)
    patience_s += field.scenario.crew_call_s
    entries, since_s = 0, time.monotonic()
    while True:
        await _pause(service)
        if field.scenario.runs and field.agenda.now_s < last_point_s + quiet_s:
            entries = -1  # A scenario with `runs` plays its profiles to the end.
        # Taps and capacitors are left out, or one that hunts would keep the demo from ending.
        count = sum(entry.kind not in ("tap", "capacitor") for entry in field.timeline)
        if field.events_left > pacer.waiting or count > entries:
            verdict.look()
            entries, since_s = count, time.monotonic()
        idle_s, plan = time.monotonic() - since_s, heard.plan
        done = _is_done(field, plan)
        settling = field.controls.busy and idle_s < settling_s
        busy = field.protection.busy or field.generators.busy or field.operator.busy or settling
        if done and idle_s > quiet_s and not (busy or field.parallels.on):
            return
        if (parallel := field.parallels.on) and idle_s < parallel.most_s:
            continue
        if idle_s > patience_s:
            last = f"{plan.state} ({'; '.join(plan.reasons)})" if plan else "missing"
            raise DemoError(f"nothing has happened for {patience_s:g} s, and the plan is {last}")


def _is_done(field: Field, plan: PlanStatus | None) -> bool:
    """Whether the service has done all that it can without an approval that nobody will give."""
    if plan is None:
        return bool(field.plant.shed) or field.plant.served_kw() >= field.total_kw
    for_crews = field.scenario.crew_travel_s is not None and any(s.manual for s in plan.steps)
    # A plan is also `proposed` while the fault is being isolated.
    unapproved = any(reason.startswith("waiting for approval") for reason in plan.reasons)
    return plan.state == "done" or (plan.state == "proposed" and unapproved and not for_crews)


def _describe(plan: PlanStatus) -> str:
    text = plan.state + (f" for {', '.join(plan.faults)}" if plan.faults else "")
    if plan.fault_places:
        text += f", with the fault likely at {', '.join(plan.fault_places)}"
    if plan.state == "blocked" and plan.reasons:
        return f"{text}: {plan.reasons[-1]}"
    if plan.state != "done" and plan.served_kw is not None and plan.solve_ms is not None:
        proven = ", proven best" if plan.proven else ""
        text += f": to serve {plan.served_kw:,.0f} kW{proven}, solved in {plan.solve_ms:.0f} ms"
    return text


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
