"""Tracks what the service has been told of sheds, open poles, back-feeds and false closes.

A shed or an open pole is known from the switch's newest delivered report. A back-feed is known once
its generator's meter has delivered a live reading that was made after the delivered reports showed
that bus to be dead. A false close is known once a meter beside it has delivered a dead reading,
soon after the close, while the service has every switch's position.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple

from gridmend_contracts import Measurement, SwitchState, topics
from gridmend_contracts import scenario as events
from gridmend_contracts.messages import Mode
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.field import Field

LIVE_PU = 0.5
_BUS = topics.MEASUREMENT["bus"]
_SOON_S = 50.0


class CasesTold(NamedTuple):
    shed: frozenset[str]
    open_poles: frozenset[str]
    backfeeds: frozenset[str]
    modes: Mapping[str, Mode]


def reads_live(reading: Measurement) -> bool:
    return max(reading.v_pu if isinstance(reading.v_pu, tuple) else [reading.v_pu or 0]) >= LIVE_PU


def _is_shed(state: SwitchState) -> bool:
    return state.position == "open" and state.trip not in (None, "fault")


class CaseKnowledge:
    """The record of those cases.

    The callback `maybe_closed` tells whether the service may take a switch to be closed, and
    `informed` whether it has been told every switch's position.
    """

    def __init__(
        self, field: Field, maybe_closed: Callable[[str], bool], informed: Callable[[], bool]
    ) -> None:
        self._field, self._maybe_closed, self._informed = field, maybe_closed, informed
        self._false_closes: dict[str, tuple[str, float]] = {}  # With the dead bus, and the time.
        self._confirmed: dict[str, datetime] = {}
        self.contradicted_s: dict[str, float] = {}
        """The false closes that are known, each with the time of its command."""
        played = field.scenario.events
        self._watched = {event.bus for event in played if isinstance(event, events.Backfeed)}
        self._dead_since: dict[str, datetime] = {}
        self._backfeeds: set[str] = set()
        self.ever_shed: set[str] = set()
        """The switches from which a report of a shed has been delivered in order."""

    def told(self, states: Mapping[str, tuple[int, SwitchState]]) -> CasesTold:
        opened = {name: state for name, (_, state) in states.items() if state.position == "open"}
        return CasesTold(
            shed=frozenset(s for s, state in opened.items() if _is_shed(state)),
            open_poles=frozenset(s for s, state in opened.items() if state.phases),
            backfeeds=frozenset(self._backfeeds),
            modes=dict(self._field.operator.modes),
        )

    def closing_falsely(self, switch: str) -> None:
        """Notes a command to close a switch whose linkage is broken."""
        plant = self._field.plant
        for record in (self._false_closes, self._confirmed, self.contradicted_s):
            record.pop(switch, None)
        dead = [bus for bus in plant.topology.buses_beside(switch) if not plant.is_live(bus)]
        if len(dead) == 1:
            self._false_closes[switch] = dead[0], self._field.agenda.now_s

    def _follow_false_closes(self, publication: Publication) -> None:
        body, name = publication.body, publication.name
        for switch, (bus, at_s) in self._false_closes.items():
            if isinstance(body, SwitchState) and (name, body.position) == (switch, "closed"):
                self._confirmed.setdefault(switch, self._field.now)
            elif isinstance(body, Measurement) and publication.channel is _BUS and name == bus:
                after = switch in self._confirmed and body.ts > self._confirmed[switch]
                soon = self._field.agenda.now_s < at_s + _SOON_S
                if after and soon and not reads_live(body) and self._informed():
                    self.contradicted_s[switch] = at_s

    def newest(self, switch: str, state: SwitchState) -> None:
        """Takes a switch's report that came in order. The service must drop any other."""
        if _is_shed(state):
            self.ever_shed.add(switch)

    def connected(self) -> None:
        """Notes a new connection, from which the service has to date what it hears."""
        self._dead_since = dict.fromkeys(self._dead_since, self._field.now)

    def delivered(self, publication: Publication) -> None:
        body, bus, plant = publication.body, publication.name, self._field.plant
        self._follow_false_closes(publication)
        if not self._watched:
            return
        if publication.channel is _BUS and isinstance(body, Measurement):
            if not reads_live(body):
                self._backfeeds.discard(bus)
            elif bus in self._dead_since and body.ts > self._dead_since[bus]:
                self._backfeeds.add(bus)
        elif not isinstance(body, Measurement):
            opened = {
                switch for switch in plant.topology.switches if not self._maybe_closed(switch)
            }
            dead = self._watched.difference(plant.topology.trace(opened, plant.grids).source_of)
            self._dead_since = {bus: self._dead_since.get(bus, self._field.now) for bus in dead}
            self._backfeeds &= dead
