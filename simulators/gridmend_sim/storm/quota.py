"""Judges the cap on operations and the restoration window, from the wire alone.

The cap counts switch commands before any reset, in a storm with no repair, momentary fault, lost
supply or move by hand. The window runs from the last news of a fault, repair, supply, switch or
source, or from the last reset or connection.
"""

from collections.abc import Iterator

from gridmend_contracts import FaultReport, Measurement, SourceState, SwitchCommand, SwitchState
from gridmend_contracts import scenario as events
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.storm.model import BreachKind, Storm


class Quota:
    def __init__(self, storm: Storm, settling_s: float) -> None:
        self._settling_s = settling_s
        self._settings, self._metered = storm.settings, storm.scenario.metered
        # Only where nothing is ever mended is the whole storm sure to be one event.
        self._one_event = not storm.hand_moves and all(
            event.permanent
            if isinstance(event, events.Fault)
            else not isinstance(event, events.Repair | events.Supply)
            for event in storm.scenario.events
        )
        self._commands, self._news_s = 0, 0.0
        self._began_late: dict[str, bool] = {}
        self._last: dict[str, object] = {}

    def reset(self, now_s: float) -> None:
        self._commands, self._one_event = 0, False
        self.renew(now_s)

    def renew(self, now_s: float) -> None:
        self._news_s = now_s

    def delivered(self, now_s: float, publication: Publication) -> None:
        match publication.body:
            case FaultReport(active=active):
                news: object = active
            case SwitchState(position=position, lockout=lockout):
                news = position, lockout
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
        settings = self._settings
        self._commands += 1
        if self._one_event and self._commands > settings.max_operations:
            yield "over_cap", f"command {self._commands}, with a cap of {settings.max_operations}"
        # News takes effect after a wait. A metered overload may be relieved at any time.
        end_s = self._news_s + max(
            settings.return_delay_s, settings.reclose_wait_s, self._settling_s
        )
        late = now_s > end_s + settings.window_s and not self._metered
        if self._began_late.setdefault(command.plan_id, late):
            yield "past_window", f"plan {command.plan_id} began after the window had closed"
