"""Decides which meters report and when, and applies the errors that a scenario gives them."""

from collections.abc import Mapping

from gridmend_contracts import scenario as events
from gridmend_sim import dark_areas
from gridmend_sim.devices import meters
from gridmend_sim.devices.meters import Reading
from gridmend_sim.devices.telemetry import Telemetry
from gridmend_sim.plant import Plant


class Metering:
    """All the meters of a field.

    Each reports at the scenario's interval. A bus's voltage meter also reports as soon as its bus
    goes live or dead.
    """

    def __init__(self, plant: Plant, telemetry: Telemetry, scenario: events.Scenario) -> None:
        self._plant, self._telemetry, self._metered = plant, telemetry, scenario.metered
        unknown = (event.bus for event in scenario.events if isinstance(event, events.Backfeed))
        self.buses = dict.fromkeys((*scenario.voltage_meters, *unknown), (True, False))
        """The buses with a voltage meter, each with whether it had supply, or a stray voltage."""
        self.errors: dict[str, events.MeterError] = {}

    def read(self, soc: Mapping[str, float]) -> None:
        """Queues one round of readings."""
        plant, stray = self._plant, dark_areas.stray_voltages_pu(self._plant)
        if self._metered:
            for reading in meters.read_all(plant, soc):
                self._send(meters.with_stray_voltage(plant, reading, stray))
        else:
            for grid in plant.grids:
                self.supply(grid)
        for bus in self.buses:
            self._send(meters.read_bus(plant, bus, stray))

    def supply(self, grid: str) -> None:
        self._send(meters.read_supply(self._plant, grid))

    def review(self) -> None:
        """Queues the reading of each voltage meter whose bus has gone live or dead."""
        plant = self._plant
        if not self.buses or plant.feeds():
            return  # The power flow does not show the dip of a fault, so the meters await the trip.
        stray = dark_areas.stray_voltages_pu(plant)
        for bus, was in self.buses.items():
            self.buses[bus] = plant.is_live(bus), bus in stray
            if self.buses[bus] != was:
                self._send(meters.read_bus(plant, bus, stray))

    def _send(self, reading: Reading) -> None:
        if error := self.errors.get(f"{reading.kind}:{reading.name}"):
            scales = {"p_kw": error.scale, "q_kvar": error.scale, "i_a": abs(error.scale)}
            reading = meters.scaled(reading, scales | {"v_pu": error.v_scale})
        if reading.values:
            self._telemetry.reading(reading)
