"""A virtual MQTT broker that loses, delays, duplicates and reorders messages."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from random import Random
from typing import NamedTuple

from gridmend_contracts import ControllerStatus, Measurement, topics
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.field import Field
from gridmend_sim.storm.model import SITE, MessageErrors, Storm

TRANSIT_S = 0.01
LATEST_ACKS = 5
"""A very late message takes up to this many times the service's `ack_timeout_s`."""


class Delivery(NamedTuple):
    """One MQTT message on its way to the service."""

    topic: str
    payload: bytes
    tells: tuple[Publication, ...]
    """The field's reports that the judge counts as delivered when this message arrives."""


class VirtualBroker:
    """The broker between the field and the service in a storm.

    MQTT sessions are clean, so messages on their way to a client are lost when its connection
    breaks.
    """

    def __init__(
        self,
        storm: Storm,
        field: Field,
        random: Random,
        counts: Counter[str],
        deliver: Callable[[Delivery, bool], None],
    ) -> None:
        self._storm, self._field, self._agenda = storm, field, field.agenda
        self._random, self._counts, self._deliver = random, counts, deliver
        self.weather = MessageErrors()
        self.subscribed = False
        self.empty_at_s = 0.0
        """When the last late message will have arrived."""
        self._retained: dict[str, Delivery] = {}
        self._service_session = 0
        self._sessions: Counter[str] = Counter()

    def send_retained(self) -> None:
        """Delivers the retained messages to the service in random order, as a broker may."""
        deliveries = list(self._retained.values())
        self._random.shuffle(deliveries)
        for delivery in deliveries:
            if not (self._storm.settings.lossy_reports and self._loses("reports")):
                self._deliver(delivery, True)

    def unsubscribe(self) -> None:
        self.subscribed = False
        self._service_session += 1

    def crash(self) -> None:
        """Crashes the broker: retained messages are lost, and every controller is disconnected."""
        self._retained.clear()
        for controller in self._field.stations:
            self._sessions[controller] += 1
            self._field.disconnect(controller)

    def from_field(self, publication: Publication) -> None:
        if isinstance(publication.body, ControllerStatus) and not publication.body.online:
            self._lose_controller(publication)
        else:
            self._accept(publication)

    def inject(self, publication: Publication) -> None:
        """Delivers a stray message to the service at once, without retaining it."""
        if self.subscribed:
            topic = publication.channel.topic(SITE, publication.name)
            self._deliver(Delivery(topic, publication.payload(), (publication,)), False)

    def to_field(self, channel: topics.Channel, name: str, payload: bytes) -> None:
        controller = self._field.controller_for(channel, name)
        take = partial(self._field.command, channel, name, payload)
        delays_s = self._delays_s("commands", bounded=False)
        if not delays_s or min(delays_s) > TRANSIT_S:
            self._counts["commands lost or late"] += 1
        if controller and self._field.stations[controller].online:
            session = self._sessions[controller]
            for delay_s in delays_s:
                self._agenda.after(delay_s, partial(self._command, controller, take, session))

    def _command(self, controller: str, take: Callable[[], None], session: int) -> None:
        if session == self._sessions[controller]:
            take()

    def _lose_controller(self, will: Publication) -> None:
        """Ends a dead controller's session, and publishes its will after the storm's delay."""
        self._sessions[will.sender] += 1
        session, station = self._sessions[will.sender], self._field.stations[will.sender]
        # The controller forgets its command ids, which exposes a service that sends one twice.
        station.seen.clear()

        def notice() -> None:
            if session == self._sessions[will.sender] and not station.online:
                self._accept(will)

        self._agenda.after(self._storm.will_delay_s, notice)

    def _accept(self, publication: Publication) -> None:
        measurement = isinstance(publication.body, Measurement)
        bounded = not (measurement or self._storm.settings.lossy_reports)
        delays_s = self._delays_s("measurements" if measurement else "reports", bounded)
        topic = publication.channel.topic(SITE, publication.name)
        delivery = Delivery(topic, publication.payload(), (publication,))
        # Half of the losses are on the way to the broker, which then keeps an outdated report.
        if publication.channel.retained and (delays_s or self._random.random() < 0.5):
            self._retained[topic] = delivery
        if self.subscribed:
            for delay_s in delays_s:
                self._agenda.after(delay_s, partial(self._arrive, delivery, self._service_session))

    def _arrive(self, delivery: Delivery, session: int) -> None:
        if session == self._service_session:
            self._deliver(delivery, False)
        # By the contract, a controller that sees its own will reports everything again.
        [publication] = delivery.tells
        body = publication.body
        if isinstance(body, ControllerStatus) and not body.online:
            self._field.telemetry.everything(publication.sender)

    def _loses(self, what: str) -> bool:
        lost = self._random.random() < self.weather.lost
        self._counts[f"{what} lost"] += lost
        return lost

    def _delays_s(self, what: str, bounded: bool, once: bool = False) -> list[float]:
        """Draws a delay for each copy of a message that arrives: none if lost, two if duplicated.

        A `bounded` message is never lost, and is late by less than half of `ack_timeout_s`.
        """
        random, ack_s = self._random, self._storm.settings.ack_timeout_s
        if not bounded and self._loses(what):
            return []
        delays_s = [TRANSIT_S]
        doubled = 0.0 if once else self.weather.doubled
        for mishap, chance in (("late", self.weather.late), ("doubled", doubled)):
            if random.random() < chance:
                self._counts[f"{what} {mishap}"] += 1
                most_s = ack_s * (0.49 if bounded else random.choice((0.49, 1.5, LATEST_ACKS)))
                delay_s = random.uniform(TRANSIT_S, most_s)
                delays_s = [delay_s] if mishap == "late" else [*delays_s, delay_s]
                self.empty_at_s = max(self.empty_at_s, self._agenda.now_s + delay_s)
        return delays_s
