"""Checks that the service keeps to its cap on operations and to its restoration window.

The cap is checked only in a storm that is certain to be a single incident: one with no repair,
momentary fault, lost supply or switching by hand. Switch commands count towards the cap until the
first operator's reset.

The window is the time within which a plan must begin. It restarts whenever the service is told of a
change in a fault, supply, switch or source, and at each reset or connection.
"""

from collections.abc import Iterator

from gridmend_contracts import FaultReport, Measurement, SourceState, SwitchCommand, SwitchState
from gridmend_contracts import scenario as events
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.storm.model import BreachKind, Storm


class CapAndWindow:
    """Counts switch commands and times the restoration window, from the messages exchanged."""

    def __init__(self, storm: Storm, settling_s: float) -> None:
        self._settling_s = settling_s
        self._settings = storm.settings
        self._metered = storm.scenario.metered or bool(storm.scenario.voltage_meters)
        # The whole storm is certain to be one incident only if nothing is ever repaired.
        self._one_incident = not storm.hand_moves and all(
            event.permanent
            if isinstance(event, events.Fault)
            else not isinstance(event, events.Repair | events.Supply | events.Shed)
            for event in storm.scenario.events
        )
        self._commands, self._news_s = 0, 0.0
        self._began_late: dict[str, bool] = {}
        self._last: dict[str, object] = {}

    def reset(self, now_s: float) -> None:
        self._commands, self._one_incident = 0, False
        self.renew(now_s)

    def renew(self, now_s: float) -> None:
        """Restarts the restoration window."""
        self._news_s = now_s

    def delivered(self, now_s: float, publication: Publication) -> None:
        """Restarts the window if a delivered message differs from the last one on its topic."""
        match publication.body:
            case FaultReport(active=active):
                news: object = active
            case SwitchState(position=position, lockout=lockout, trip=cause):
                news = position, lockout, cause
            case SourceState(role=role, trip=trip):
                news = role, trip
            case Measurement(v_pu=v_pu):
                news = v_pu == 0
            case _:
                return
        key = publication.channel.pattern + publication.name
        if self._last.get(key) != news:
            self._last[key] = news
            self.renew(now_s)

    def published(self, now_s: float, command: SwitchCommand) -> Iterator[tuple[BreachKind, str]]:
        """Counts a switch command, and yields any breach of the cap or the window."""
        settings = self._settings
        self._commands += 1
        if self._one_incident and self._commands > settings.max_operations:
            yield "over_cap", f"command {self._commands}, with a cap of {settings.max_operations}"
        # The service may wait before it acts on a report, so the longest wait is added. With
        # meters, it may relieve an overload at any time, so the window is not checked.
        end_s = self._news_s + max(
            settings.return_delay_s, settings.reclose_wait_s, self._settling_s
        )
        late = now_s > end_s + settings.window_s and not self._metered
        if self._began_late.setdefault(command.plan_id, late):
            yield "past_window", f"plan {command.plan_id} began after the window had closed"
