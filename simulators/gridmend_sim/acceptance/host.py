"""Connects the service under test to the field in virtual time, and records what it says."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import partial
from random import Random
from typing import NamedTuple

from gridmend_contracts import PlanStatus, Reply, ServiceStatus, topics
from gridmend_sim.devices.states import Command
from gridmend_sim.field import COMMANDS, Field
from gridmend_sim.narration import describe_command
from gridmend_sim.status_news import status_news
from gridmend_sim.storm import SITE, Service, Storm
from gridmend_sim.storm.virtual_broker import TRANSIT_S, Delivery, VirtualBroker


def clock(at_s: float) -> datetime:
    return datetime(2030, 1, 1, tzinfo=UTC) + timedelta(seconds=at_s)


class Sent(NamedTuple):
    """A command that the service has published."""

    at_s: float
    device: str
    command: Command

    def __str__(self) -> str:
        return describe_command(self.device, self.command)


class Host:
    """The service's machine and a broker that loses nothing."""

    def __init__(self, service: Service, field: Field) -> None:
        self._service, self._field, self._agenda = service, field, field.agenda
        calm = Storm(seed=0, scenario=field.scenario, calm_s=0)
        self._broker = VirtualBroker(calm, field, Random(0), Counter(), self._deliver)
        self.status = ServiceStatus(state="starting", mode="auto")
        self.statuses: list[ServiceStatus] = []
        self.plans: list[PlanStatus] = []
        self.sent: list[Sent] = []
        self._operator_reads = False

    def start(self) -> None:
        service, now_s = self._service, self._agenda.now_s
        self._field.note("service", "starts")
        self._broker.subscribed = True
        service.start(now_s, clock(now_s))
        self._collect()
        service.connect(now_s)
        self._collect()
        self._broker.send_retained()
        service.synced(now_s)
        self._collect()

    def kill(self) -> None:
        self._field.note("service", "is killed")
        self._broker.unsubscribe()
        self._service.kill()

    def call_operator(self) -> None:
        """Has the operator read the plans from now on, and approve those that need crews."""
        self._operator_reads = True
        for plan in self.plans[-1:]:
            self._field.operator.hear(plan)

    def step(self, end_s: float) -> bool:
        """Does the next thing that is due in the field or the service, if one is by `end_s`."""
        for publication in self._field.telemetry.take():
            if publication.channel is topics.REQUEST:
                request = Delivery(topics.REQUEST.topic(SITE), publication.payload(), ())
                self._agenda.after(TRANSIT_S, partial(self._deliver, request, False))
            else:
                self._broker.from_field(publication)
        field_s = self._agenda.due_s()
        service_s = self._service.due_s() if self._broker.subscribed else None
        assert field_s is not None, "the meters always have a reading due"
        if service_s is not None and service_s <= min(field_s, end_s):
            self._agenda.skip_to(service_s)
            self._service.advance(self._agenda.now_s)
            self._collect()
        elif field_s <= end_s:
            self._agenda.step()
        else:
            self._agenda.skip_to(end_s)
            return False
        return True

    def _deliver(self, delivery: Delivery, retained: bool) -> None:
        self._service.deliver(self._agenda.now_s, delivery.topic, delivery.payload, retained)
        self._collect()

    def _collect(self) -> None:
        for topic, payload, _ in self._service.take():
            if payload and (parsed := topics.parse_topic(SITE, topic)):
                self._hear(*parsed, payload)

    def _hear(self, channel: topics.Channel, name: str, payload: bytes) -> None:
        field = self._field
        if channel in COMMANDS:
            command = COMMANDS[channel].model_validate_json(payload)
            self.sent.append(Sent(self._agenda.now_s, name, command))
            field.note("command", str(self.sent[-1]))
            self._broker.to_field(channel, name, payload)
        elif channel is topics.PLAN:
            self.plans.append(plan := PlanStatus.model_validate_json(payload))
            field.hear(plan)
            if self._operator_reads:
                field.operator.hear(plan)
        elif channel is topics.STATUS:
            self.statuses.append(status := ServiceStatus.model_validate_json(payload))
            for text in status_news(self.status, status):
                field.note("status", text)
            self.status = status
        elif channel is topics.REPLY:
            field.operator.hear(Reply.model_validate_json(payload))
