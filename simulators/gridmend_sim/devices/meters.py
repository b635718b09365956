"""Works out the meter readings of sources, feeder heads and loads.

A load's meter shows the power drawn at the actual voltage, which depends on the load's `response`.
A generator reports `available_kw` if it is PV or has a controller, and `soc` if it has an
`energy_kwh`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend_contracts import Network
from gridmend_contracts.elements import Kind
from gridmend_contracts.scenario import Scenario, controller_of
from gridmend_sim.physics.solution import ByPhase
from gridmend_sim.plant import Plant

Values = dict[str, float | tuple[float, ...]]


class Reading(NamedTuple):
    """One measurement of one element, before it is given a timestamp and sent."""

    kind: Kind
    name: str
    values: Values
    switch: str | None = None
    """For a feeder head, the breaker whose controller sends the reading."""


def follow_profiles(
    scenario: Scenario, plant: Plant, at_s: float, cold: Mapping[str, float]
) -> None:
    """Scales loads and generators to the scenario's profiles at `at_s`.

    `cold` has the cold-load factors, which multiply those of the profiles.
    """
    loads, sources = profile_factors(scenario, plant.network, at_s)
    plant.set_load_factors(loads | {load: loads.get(load, 1.0) * cold[load] for load in cold})
    plant.set_source_factors(sources)


def profile_factors(
    scenario: Scenario, network: Network, at_s: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Returns the factors of the loads that have a profile, and then those of the sources."""
    loads: dict[str, float] = {}
    sources: dict[str, float] = {}
    for profile in scenario.profiles:
        factor = profile.factor(at_s)
        every_load = (load.id for load in network.loads)
        for load in profile.loads if profile.loads or profile.sources else every_load:
            loads[load] = loads.get(load, 1.0) * factor
        for source in profile.sources:
            sources[source] = sources.get(source, 1.0) * factor
    return loads, sources


def read_supply(plant: Plant, grid: str) -> Reading:
    """Returns the voltage reading of a grid source.

    The meter is on the upstream side, so a lost supply reads zero even if its bus is back-fed.
    """
    source = plant.topology.sources[grid]
    v_pu = source.v_pu if grid in plant.supplies() else 0.0
    if plant.balanced:
        return Reading("source", grid, {"v_pu": v_pu})
    sizes = [size for size, _ in source.phasors] if source.phasors else [1] * len(source.phases)
    return Reading("source", grid, {"v_pu": tuple(v_pu * size for size in sizes)})


def read_bus(plant: Plant, bus: str, stray: Values) -> Reading:
    """Returns the reading of a bus's voltage meter, which is empty in a voltage collapse.

    `stray` has the voltages of the buses that are back-fed or partly live.
    """
    at, solution = plant.bus_index[bus], plant.solution
    if bus in stray:
        return Reading("bus", bus, {"v_pu": stray[bus]})
    if solution and solution.phases:
        v_pu = _each(solution.phases.v_pu[at], plant.network.buses[at].phases, 6)
        return Reading("bus", bus, {"v_pu": v_pu})
    return Reading("bus", bus, _voltage(plant, bus) if solution else {})


def with_stray_voltage(plant: Plant, reading: Reading, stray: Values) -> Reading:
    """Corrects a reading in a back-fed or partly live area, which the power flow has as dead.

    A load's meter there shows only its voltage. A breaker with one pole open shows nothing.
    """
    if reading.switch in plant.open_pole:
        return reading._replace(values={})
    load = plant.topology.loads[reading.name] if stray and reading.kind == "load" else None
    if load is None or load.bus not in stray:
        return reading
    if plant.topology.load_switch.get(load.id) in plant.open_switches:
        return reading
    v_pu, phases = stray[load.bus], plant.network.buses[plant.bus_index[load.bus]].phases
    if isinstance(v_pu, tuple) and not plant.balanced:
        v_pu = tuple(v_pu[phases.index(phase)] for phase in load.phases)
    return reading._replace(values={"v_pu": v_pu})


def scaled(reading: Reading, scales: Mapping[str, float]) -> Reading:
    """Returns a reading with some of its quantities multiplied."""
    values: Values = {}
    for name, value in reading.values.items():
        by = scales.get(name, 1.0)
        values[name] = tuple(by * v for v in value) if isinstance(value, tuple) else by * value
    return reading._replace(values=values)


def read_all(plant: Plant, soc: Mapping[str, float]) -> Iterator[Reading]:
    """Yields the readings of all sources, feeder heads and loads.

    If the power flow has no solution (a voltage collapse), only the grid sources' voltages are
    read.
    """
    solution = plant.solution
    if solution and solution.phases:
        yield from _read_phases(plant, solution.phases, soc)
        return
    for grid in plant.grids:
        supply = read_supply(plant, grid)
        power = _power(solution.grid_kva.get(grid, 0j)) if solution else {}
        yield supply._replace(values=supply.values | power)
    if solution is None:
        return
    for unit in plant.generators:
        values = _power(solution.output_kva.get(unit.id, 0j)) | _voltage(plant, unit.bus)
        yield Reading("source", unit.id, values | _reserves(plant, unit.id, soc))
    for switch, branch in _heads(plant):
        if flow := plant.flow(branch):
            values = _power(flow.from_kva) | {"i_a": round(flow.from_a, 3)}
            yield Reading("branch", branch, values, switch)
    for load in plant.network.loads:
        voltage = _voltage(plant, load.bus) if plant.is_served(load.id) else {"v_pu": 0.0}
        yield Reading("load", load.id, _power(plant.drawn_kva(load.id)) | voltage)


def _read_phases(plant: Plant, solved: ByPhase, soc: Mapping[str, float]) -> Iterator[Reading]:
    """Yields an unbalanced network's readings, with a value for each of an element's `phases`."""
    for grid in plant.grids:
        supply, phases = read_supply(plant, grid), plant.topology.sources[grid].phases
        power = _powers(-solved.drawn_kva[f"source:{grid}"], phases)
        yield supply._replace(values=supply.values | power)
    for unit in plant.generators:
        power = _powers(-solved.drawn_kva[f"source:{unit.id}"], unit.phases)
        v_pu = _each(solved.v_pu[plant.bus_index[unit.bus]], unit.phases, 6)
        yield Reading("source", unit.id, power | {"v_pu": v_pu} | _reserves(plant, unit.id, soc))
    for switch, branch in _heads(plant):
        at = plant.branch_index[branch]
        phases = plant.network.branches[at].phases
        i_a = _each(solved.i_a[at, 0], phases, 3)
        yield Reading(
            "branch", branch, _powers(solved.into_kva[at, 0], phases) | {"i_a": i_a}, switch
        )
    for load in plant.network.loads:
        power = _powers(solved.drawn_kva[f"load:{load.id}"], load.phases)
        at_meter = solved.v_pu[plant.bus_index[load.bus]] * plant.is_served(load.id)
        yield Reading("load", load.id, power | {"v_pu": _each(at_meter, load.phases, 6)})


def _reserves(plant: Plant, source: str, soc: Mapping[str, float]) -> Values:
    """Returns a generator's `soc` and `available_kw`, where it reports them."""
    unit = plant.units[source]
    values: Values = {"soc": round(soc[source], 6)} if source in soc else {}
    if unit.source.technology == "pv" or controller_of(unit.source):
        values["available_kw"] = round(unit.available_kw, 4)
    return values


def _heads(plant: Plant) -> Iterator[tuple[str, str]]:
    """Yields the switch and branch of each metered feeder head: a breaker with a controller."""
    for switch in plant.network.switches:
        if switch.kind == "breaker" and switch.controlled and switch.branch:
            yield switch.id, switch.branch


def _each(values: NDArray[np.float64], phases: Sequence[int], digits: int) -> tuple[float, ...]:
    return tuple(round(float(values[phase - 1]), digits) + 0.0 for phase in phases)


def _powers(kva: NDArray[np.complex128], phases: Sequence[int]) -> Values:
    return {"p_kw": _each(kva.real, phases, 4), "q_kvar": _each(kva.imag, phases, 4)}


def _power(kva: complex) -> Values:
    return {"p_kw": round(kva.real, 4), "q_kvar": round(kva.imag, 4)}


def _voltage(plant: Plant, bus: str) -> Values:
    return {"v_pu": round(plant.voltage_pu(bus) or 0.0, 6)}
