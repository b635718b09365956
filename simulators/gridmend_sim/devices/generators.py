"""Simulates generators over time: which commands they accept, their trips and their energy."""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeGuard, get_args

from gridmend_contracts import Source, SourceCommand
from gridmend_contracts.scenario import Generator, Scenario
from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.devices.states import Trip
from gridmend_sim.devices.telemetry import Telemetry
from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import load_steps, supplied
from gridmend_sim.plant import Plant

SourceCause = Literal["command", "hand", "dropout"] | Trip
_EMPTY_KWH = 1e-9


def is_trip(cause: str) -> TypeGuard[Trip]:
    return cause in get_args(Trip)


def setting_of(command: SourceCommand) -> Setting:
    return Setting(command.role, command.p_kw, command.q_kvar, command.droop_kw, command.v_pu)


def _spent_kw(source: Source, given_kw: float) -> float:
    """Returns how fast a running generator uses its energy. That is negative while it charges."""
    if source.technology != "storage":
        return max(given_kw, 0) + source.idle_kw
    return given_kw * source.efficiency ** (-1 if given_kw > 0 else 1) + source.idle_kw


class Generators:
    """The protection and the fuel or charge of all the plant's generators.

    The callback `change(source, setting, cause)` must apply the setting, report it, and then call
    `review`.
    """

    def __init__(
        self,
        plant: Plant,
        telemetry: Telemetry,
        agenda: Agenda,
        scenario: Scenario,
        change: Callable[[str, Setting, SourceCause], None],
    ) -> None:
        self._plant, self._telemetry = plant, telemetry
        self._agenda, self._scenario, self._change = agenda, scenario, change
        self._panels = telemetry.panels
        self._left_kwh = {u.id: u.energy_kwh for u in plant.generators if u.energy_kwh is not None}
        self._output_kw: dict[str, float] = {}
        self._counted_s = 0.0
        self._before = supplied(plant)
        self._due_s: dict[tuple[str, Trip], float] = {}
        self._parallel_since_s: dict[str, float] = {}
        self._longest_parallel_s = 0.0

    @property
    def busy(self) -> bool:
        """Whether any generator's trip timer is running."""
        return bool(self._due_s)

    def soc(self) -> dict[str, float]:
        """Returns the state of charge, from 0 to 1, of each source that has limited energy."""
        self._update_energy()
        sources = self._plant.topology.sources
        full = {s: sources[s].capacity_kwh or sources[s].energy_kwh for s in self._left_kwh}
        return {s: self._left_kwh[s] / kwh if kwh else 0.0 for s, kwh in full.items()}

    def longest_parallel_s(self) -> float:
        """Returns the longest time that any generator has kept forming in parallel.

        In parallel means joined to the grid, or to another generator that forms the island's
        voltage.
        """
        running = (self._agenda.now_s - since_s for since_s in self._parallel_since_s.values())
        return max(self._longest_parallel_s, max(running, default=0))

    def refusal(self, source: str, setting: Setting) -> str | None:
        """Returns the reason why a generator cannot take this setting, or None if it can."""
        unit = self._plant.units[source]
        if self._panels[source].trip == "failure" and setting.role != "off":
            return "it has failed"
        if setting.role != "forming" or unit.setting.role == "forming":
            return None
        if not unit.source.grid_forming:
            return "it is not grid-forming"
        return "its bus is live" if self._plant.is_live(unit.source.bus) else None

    def play(self, event: Generator) -> str | None:
        """Applies a scenario event to a generator.

        If the event asks for a role that the generator cannot take, returns the reason.
        """
        source, panel = event.source, self._panels[event.source]
        vars(panel).update(
            event.model_dump(include={"tagged", "remote", "stuck"}, exclude_none=True)
        )
        if event.failed:
            self._change(source, Setting("off"), "failure")
        elif event.failed is False and panel.trip == "failure":
            panel.trip = None
            if source in self._left_kwh and self._left_kwh[source] <= _EMPTY_KWH:
                self._left_kwh[source] = self._plant.topology.sources[source].energy_kwh or 0.0
        refusal = self.refusal(source, Setting(event.role)) if event.role else None
        if event.role and not refusal:
            self._change(source, Setting(event.role), "hand")
        elif event.stuck is None or len(event.changes()) > 1:
            self._telemetry.source(source)
        return refusal

    def review(self) -> None:
        """Updates energy and trip timers after a change in the plant.

        A following generator that has just lost voltage forgets its set-points.
        """
        plant = self._plant
        if not plant.generators:
            return
        self._update_energy()
        before, self._before = self._before, supplied(plant)
        for step in load_steps(plant, before):
            source = step.elements[0].removeprefix("source:")
            self._agenda.after(self._scenario.trip_time_s, partial(self._trip_on_load_step, source))
        # A generator that has no set-points and gives nothing is on standby, and burns nothing.
        outputs = plant.outputs_kva().items()
        self._output_kw = {
            source: kva.real
            for source, kva in outputs
            if kva or plant.units[source].setting != Setting()
        }
        self._longest_parallel_s = self.longest_parallel_s()
        since_s = self._parallel_since_s
        self._parallel_since_s = {s: since_s.get(s, self._agenda.now_s) for s in plant.paralleled()}
        self._time_trips()
        for source, unit in plant.units.items():
            dropped = unit.source.bus in before.buses and not plant.is_live(unit.source.bus)
            if dropped and unit.setting.role == "following" and unit.setting != Setting():
                self._change(source, Setting(), "dropout")

    def _update_energy(self) -> None:
        """Updates each generator's remaining energy for its output since the last call."""
        seconds, self._counted_s = self._agenda.now_s - self._counted_s, self._agenda.now_s
        hours = seconds * self._scenario.time_scale / 3600
        for source, kw in self._output_kw.items():
            if source in self._left_kwh:
                unit = self._plant.topology.sources[source]
                full_kwh = max(unit.capacity_kwh or 0, unit.energy_kwh or 0)
                kwh = _spent_kw(unit, kw) * hours
                self._left_kwh[source] = min(max(self._left_kwh[source] - kwh, 0), full_kwh)

    def _time_trips(self) -> None:
        """Starts a timer for each condition that would trip a generator.

        The timer is cancelled if its condition clears first.
        """
        plant, scenario, now_s = self._plant, self._scenario, self._agenda.now_s
        delays_s: dict[tuple[str, Trip], float] = {}
        for feed in plant.feeds():
            if feed.source in plant.tree.references and not plant.topology.breaker_of(feed):
                delays_s[feed.source, "fault"] = scenario.trip_time_s
        # An island that back-feeds a lost supply is overloaded by the system upstream.
        for source in (*plant.overloaded(), *plant.backfeeds().values()):
            delays_s[source, "overload"] = scenario.overload_time_s
        due_s = {key: self._due_s.get(key, now_s + delay_s) for key, delay_s in delays_s.items()}
        for source, left_kwh in self._left_kwh.items():
            unit, given_kw = plant.topology.sources[source], self._output_kw.get(source)
            kw = 0 if given_kw is None else _spent_kw(unit, given_kw) * scenario.time_scale
            # This runs again at every measurement, so only energy that will run out before the next
            # measurement needs a timer now.
            if kw > 0 and (lasts_s := 3600 * left_kwh / kw) <= scenario.measurement_interval_s:
                due_s[source, "failure"] = now_s + lasts_s
        for key, at_s in due_s.items():
            if self._due_s.get(key) != at_s:
                self._agenda.at(at_s, partial(self._trip, *key, at_s))
        self._due_s = due_s

    def _trip(self, source: str, trip: Trip, at_s: float) -> None:
        if self._due_s.get((source, trip)) == at_s:
            self._change(source, Setting("off"), trip)

    def _trip_on_load_step(self, source: str) -> None:
        """Trips an island's reference that has picked up too large a step of load."""
        if source in self._plant.tree.references:
            self._change(source, Setting("off"), "overload")
