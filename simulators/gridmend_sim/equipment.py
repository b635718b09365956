"""Connects the plant to its protection, generators and controls, which react to each change."""

from collections.abc import Callable
from datetime import datetime

from gridmend_contracts import scenario as events
from gridmend_sim import dark_areas
from gridmend_sim.devices import meters
from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.devices.cold_load import ColdLoad
from gridmend_sim.devices.controls import Controls
from gridmend_sim.devices.generators import Generators, SourceCause, is_trip
from gridmend_sim.devices.metering import Metering
from gridmend_sim.devices.protection import Cause, Protection
from gridmend_sim.devices.telemetry import Telemetry
from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import joined_systems
from gridmend_sim.long_outage import Books
from gridmend_sim.narration import describe_move, describe_position, describe_setting
from gridmend_sim.plant import Plant
from gridmend_sim.timeline import Entry
from gridmend_sim.witness import Witness


class Equipment:
    """The plant with all its devices, and the timeline of what has happened to them.

    The subclass `Field` adds commands and scenario events.
    """

    def __init__(
        self, plant: Plant, scenario: events.Scenario, clock: Callable[[float], datetime]
    ) -> None:
        plant.reset()
        self.plant, self.scenario, self._clock = plant, scenario, clock
        self.agenda = Agenda()
        self.cold_load = ColdLoad(plant, scenario)
        self.books = Books(plant, scenario) if scenario.forecast else None
        if plant.controls:
            self.update_loads()
            plant.settle()
        self.controls = Controls(plant, self.agenda, self._place)
        self.telemetry = Telemetry(plant, lambda: clock(self.agenda.now_s))
        self.devices, self.stations = self.telemetry.devices, self.telemetry.stations
        self.metering = Metering(plant, self.telemetry, scenario)
        self.protection = Protection(plant, self.devices, self.agenda, scenario, self._move)
        self.panels = self.telemetry.panels
        self.generators = Generators(plant, self.telemetry, self.agenda, scenario, self._set_source)
        self.witness = Witness()
        self.timeline: list[Entry] = []
        self._momentary: list[str] = []
        self._to_report: list[str] = []
        self._served_kw = plant.served_kw()
        self._open_before_incident: frozenset[str] | None = None
        # A site with no grid is dark from the start.
        loads = (max(load.total_kva.real, 0) for load in plant.network.loads)
        self.total_kw = self._served_kw or sum(loads)

    @property
    def in_incident(self) -> bool:
        """Whether an incident is under way.

        An incident lasts from a fault or a loss of supply until everything is repaired and switched
        back.
        """
        return self._open_before_incident is not None

    @property
    def now(self) -> datetime:
        """The true time of day."""
        return self._clock(self.agenda.now_s)

    def update_loads(self) -> None:
        """Brings loads and generation up to date with the profiles and with cold load.

        This is called only when a result is needed, which saves power flows.
        """
        now_s = self.agenda.now_s
        meters.follow_profiles(self.scenario, self.plant, now_s, self.cold_load.factors(now_s))
        if self.books:
            self.books.update(now_s)

    def note(self, kind: str, text: str) -> None:
        """Adds an entry to the timeline, at the present virtual time."""
        self.timeline.append(Entry(self.agenda.now_s, kind, text))

    def _begin_incident(self) -> None:
        if not self.in_incident:
            self.update_loads()
            self.plant.mark_found()
            self._open_before_incident = self.plant.open_switches

    def _end_incident_if_over(self) -> None:
        plant = self.plant
        mended = self.in_incident and not plant.faults and plant.supplies() == list(plant.grids)
        if mended and (plant.open_switches == self._open_before_incident or not plant.abnormal()):
            self._open_before_incident = None

    def _place(self, name: str, position: int, by_hand: bool) -> None:
        """Moves a regulator's tap or switches a capacitor, and reports the new position."""
        self.witness.placing(name)
        self.plant.set_positions({name: position})
        self.note(*describe_position(name, position, by_hand))
        self.telemetry.control(name)

    def _set_fault(self, event: events.Fault | events.Repair) -> None:
        element = event.element
        phase = event.phase if isinstance(event, events.Fault) else None
        self.plant.set_fault(element, isinstance(event, events.Fault), phase)
        self._momentary = [other for other in self._momentary if other != element]
        self._to_report = [other for other in self._to_report if other != element]
        if isinstance(event, events.Repair):
            self.telemetry.fault(element, False)
            self.protection.repaired(element)
        elif not event.permanent:
            self._momentary.append(element)
        elif event.reported:
            self._to_report.append(element)
        if self.plant.is_grid(element):
            self.metering.supply(element.partition(":")[2])
        for feed in self.plant.feeds():
            from_grid = feed.source in self.plant.grids
            if feed.fault == element and from_grid and not self.plant.topology.breaker_of(feed):
                self.note("unsafe", f"no breaker stands between {element} and its source")

    def _shed(self, event: events.Shed) -> None:
        plant, switch, device = self.plant, event.switch, self.devices[event.switch]
        if not (plant.is_closed(switch) and plant.is_live(plant.topology.buses_beside(switch)[0])):
            self.note("shed", f"{switch} carries no load, and stays as it is")
            return
        self._begin_incident()
        plant.shed[switch] = dark_areas.fed_through(plant, switch)
        device.trip, device.lockout = event.cause, event.lockout
        self._move(switch, False, "shed")

    def _release(self, event: events.Release) -> None:
        plant, switch, device = self.plant, event.switch, self.devices[event.switch]
        if plant.shed.pop(switch, None) is not None:
            device.trip, device.lockout = None, False
            live = {*plant.tree.source_of, *dark_areas.stray_voltages_pu(plant)}
            one_is_dead = len(live.intersection(plant.topology.buses_beside(switch))) < 2
            self._move(switch, event.close and one_is_dead, "release")

    def _set_source(self, source: str, setting: Setting, cause: SourceCause) -> None:
        panel, old = self.panels[source], self.plant.units[source].setting
        self.witness.setting(source, setting, cause)
        self.plant.set_source(source, setting)
        if is_trip(cause):
            panel.trip = cause
        elif setting.role != "off":
            panel.trip = None
        self.note(*describe_setting(source, old, setting, cause))
        self.telemetry.source(source)
        self._settle(by_command=cause == "command")

    def _move(self, switch: str, close: bool, cause: Cause) -> None:
        """Opens or closes a switch, reports its state, and lets the other devices react."""
        device, plant = self.devices[switch], self.plant
        device.shows_closed = False
        if close:
            device.trip = None
            plant.open_pole.pop(switch, None)
            plant.shed.pop(switch, None)
        if close != self.plant.is_closed(switch):
            self.witness.moving(switch, close, cause)
            checked = close and self.plant.topology.switches[switch].sync_check
            if checked and (joined := joined_systems(self.plant, switch)):
                self.note("sync", f"{switch} finds {' and '.join(joined)} in step")
            self.plant.set_switch(switch, close)
            kind, text = describe_move(switch, close, cause)
            pole = plant.open_pole.get(switch)
            self.note(kind, f"{text}, on phase {pole} alone" if pole else text)
        elif cause == "lockout":
            self.note("trip", f"breaker {switch} opens its other poles")
        # A meter is quicker than the auxiliary contacts of a switch.
        self.metering.review()
        self.telemetry.switch(switch)
        self._settle(by_command=cause in ("command", "order"))

    def _settle(self, by_command: bool = False) -> None:
        """Lets every device react to a change in the plant, and logs any change in supply."""
        if self.cold_load.review(self.agenda.now_s, by_command):
            self.update_loads()
        if self.books:
            self.books.update(self.agenda.now_s)
        fed = {feed.fault for feed in self.plant.feeds()}
        for element in [element for element in self._momentary if element not in fed]:
            self._momentary.remove(element)
            self.plant.set_fault(element, False)
            self.note("fault", f"the momentary fault at {element} is gone")
        self.metering.review()
        for switch in self.protection.review():
            self.telemetry.switch(switch)
        # Until reclosing has ended, nobody can tell that a fault is permanent.
        if not (self.scenario.reclose_s and self.protection.busy):
            while self._to_report:
                self.telemetry.fault(self._to_report.pop(0), True)
        served_kw = self.plant.served_kw() + dark_areas.partly_served_kw(self.plant)
        # Load that is live only while a close feeds a fault does not count as restored.
        if served_kw < self._served_kw or (served_kw > self._served_kw and not fed):
            change_kw, self._served_kw = served_kw - self._served_kw, served_kw
            total = f"{served_kw:,.0f} of {self.total_kw:,.0f} kW have supply"
            self.note("restored" if change_kw > 0 else "lost", f"{abs(change_kw):,.0f} kW: {total}")
        self.generators.review()
        self.controls.review()
        self._end_incident_if_over()
        self.protection.replace_next()
