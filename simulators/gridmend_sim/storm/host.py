"""Runs the service under test in a storm, and connects it to the virtual broker."""

from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from random import Random

from gridmend_contracts import PlanStatus, Reply, Request, topics
from gridmend_contracts.messages import Report
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.field import COMMANDS, Field
from gridmend_sim.narration import describe_command
from gridmend_sim.storm.judge import Judge
from gridmend_sim.storm.model import SITE, Outage, Storm
from gridmend_sim.storm.service import Service
from gridmend_sim.storm.sparkplug.virtual_broker import SparkplugBroker
from gridmend_sim.storm.virtual_broker import Delivery


class Host:
    """The machine that the service runs on.

    The host starts, kills and connects the service, passes its messages both ways, and shows each
    of those messages to the judge.
    """

    def __init__(
        self,
        storm: Storm,
        service: Service,
        field: Field,
        judge: Judge,
        counts: Counter[str],
        clock: Callable[[float], datetime],
    ) -> None:
        self._service, self._field, self._agenda = service, field, field.agenda
        self._judge, self._counts, self._clock = judge, counts, clock
        self._random = Random(f"post {storm.seed}")
        self.broker = SparkplugBroker(storm, field, self._random, counts, self._deliver, clock)
        self.commanded_at_s = 0.0
        self._down: Counter[str] = Counter()
        self._nameless = [s for n in storm.edge_nodes if not n.names_commands for s in n.switches]
        self._has_ranges = storm.settings.load_range is not None
        self._running = False
        self._clock_error = timedelta()
        # The service can detect a step of its clock only if the clock was right at its start, and
        # it has since had a report that was not a retained one.
        self._began_right, self._has_heard = True, False

    def due_s(self) -> float | None:
        return self._service.due_s() if self._running else None

    def advance(self) -> None:
        self._service.advance(self._agenda.now_s)
        self._collect()

    def resume(self) -> None:
        """Starts the service and connects it to the broker, unless an outage prevents that."""
        now_s = self._agenda.now_s
        if not (self._running or self._down["service"]):
            self._running = True
            self._field.note("service", "starts")
            self._began_right, self._has_heard = not self._clock_error, False
            self._judge.knowledge.undated = frozenset(() if self._began_right else self._nameless)
            self._service.start(now_s, self._clock(now_s) + self._clock_error)
            self._collect()
        if not (self.broker.subscribed or self._down.total()):
            self._field.note("service", "connects")
            self.broker.subscribed = True
            self._judge.cap_and_window.renew(now_s)
            self._service.connect(now_s)
            self._collect()
            self.broker.send_retained()
            self._judge.knowledge.cases.connected()
            self._service.synced(now_s)
            self._collect()

    def begin_outage(self, outage: Outage) -> None:
        """Begins an outage of the service, its link or the broker, and schedules the recovery."""
        self._counts[f"{outage.what} outages"] += 1
        self._field.note("outage", f"of the {outage.what}, for {outage.duration_s:.1f} s")
        self._down[outage.what] += 1
        connected, back_s = self.broker.subscribed, outage.duration_s
        self.broker.unsubscribe()
        if outage.what == "service" and self._running:
            self._running = False
            self._service.kill()
        elif connected:
            self._service.disconnect(self._agenda.now_s)
            self._collect()
        if outage.what == "broker":
            self.broker.crash()
            for controller in self._field.stations:
                delay_s = self._random.uniform(0, self._random.choice((1, 1, 5, 20)))
                self._agenda.after(back_s + delay_s, partial(self._reconnect, controller))
        self._agenda.after(back_s, partial(self._recover, outage))

    def step_clock(self, offset_s: float) -> None:
        now_s, self._clock_error = self._agenda.now_s, timedelta(seconds=offset_s)
        self._counts["steps of the service's clock"] += 1
        self._field.note("clock", f"the service's machine is off by {offset_s:+.0f} s")
        if self._running:
            self._service.step_clock(now_s, self._clock(now_s) + self._clock_error)
            self._collect()

    def reset_all(self) -> None:
        """Sends the service an operator's request to reset every latch."""
        now_s = self._agenda.now_s
        request = Request(
            ts=self._clock(now_s), request_id=str(now_s), action="reset", element="all"
        )
        self._field.note("operator", "resets every latch")
        self._judge.knowledge.reset()
        self._judge.cap_and_window.reset(now_s)
        payload = request.model_dump_json(exclude_none=True).encode()
        self._service.deliver(now_s, topics.REQUEST.topic(SITE), payload, False)
        self._collect()

    def request(self, publication: Publication) -> None:
        """Gives the service a request of the simulated operator, unless it is not connected."""
        if self.broker.subscribed:
            self.commanded_at_s = self._agenda.now_s  # The work goes on while crews answer.
            topic = topics.REQUEST.topic(SITE)
            self._judge.cap_and_window.renew(self._agenda.now_s)
            if isinstance(publication.body, Request) and publication.body.action == "approve":
                self._judge.cap_and_window.reset(self._agenda.now_s)
            self._service.deliver(self._agenda.now_s, topic, publication.payload(), False)
            self._collect()

    def _hear(self, channel: topics.Channel, payload: bytes) -> None:
        """Shows the service's plan and replies to the judge, the field and the operator."""
        if channel is topics.PLAN:
            plan = PlanStatus.model_validate_json(payload)
            self._judge.hear(plan)
            # With uncertainty ranges, the service returns to normal without allowing for the worst
            # case. So the field is not told the plan, and applies a restoration's limits.
            if not self._has_ranges:
                self._field.hear(plan)
            if self.broker.subscribed:
                self._field.operator.hear(plan)
        elif channel is topics.REPLY:
            self._field.operator.hear(Reply.model_validate_json(payload))
        elif channel is topics.STATUS:
            self._judge.status = payload

    def _reconnect(self, controller: str) -> None:
        if not self._field.stations[controller].linked:
            self._field.connect(controller)

    def _recover(self, outage: Outage) -> None:
        self._down[outage.what] -= 1
        self.resume()

    def _deliver(self, delivery: Delivery, retained: bool) -> None:
        self._counts["messages delivered"] += 1
        for publication in delivery.tells:
            self._has_heard |= not retained and isinstance(publication.body, Report)
            self._judge.knowledge.delivered(publication)
            self._judge.cap_and_window.delivered(self._agenda.now_s, publication)
        self._service.deliver(self._agenda.now_s, delivery.topic, delivery.payload, retained)
        self._collect()

    def _collect(self) -> None:
        """Takes what the service has published, shows it to the judge and sends it to the field."""
        for topic, payload, _ in self._service.take():
            if self.broker.subscribed and topic.startswith("spBv1.0/"):
                self.broker.to_node(topic, payload)
            parsed = topics.parse_topic(SITE, topic)
            if payload and parsed:
                self._hear(parsed[0], payload)
            if self.broker.subscribed and parsed and parsed[0] in COMMANDS:
                channel, name = parsed
                command = COMMANDS[channel].model_validate_json(payload)
                self.commanded_at_s = self._agenda.now_s
                self._field.note(
                    "command", f"{describe_command(name, command)} ({command.command_id})"
                )
                self._judge.published(name, command)
                if self._began_right and self._has_heard:
                    self._judge.check_expiry(name, command, self._clock(self._agenda.now_s))
                self.broker.to_field(channel, name, payload)
