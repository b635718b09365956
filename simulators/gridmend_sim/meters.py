"""What the meters read."""

from collections.abc import Iterator
from typing import NamedTuple

from gridmend_contracts.elements import Kind
from gridmend_contracts.scenario import Scenario
from gridmend_sim.plant import Plant


class Reading(NamedTuple):
    kind: Kind
    name: str
    values: dict[str, float]
    switch: str | None = None
    """The switch whose controller sends it."""


def load_factors(scenario: Scenario, plant: Plant, at_s: float) -> dict[str, float]:
    factors: dict[str, float] = {}
    for profile in scenario.profiles:
        factor = profile.factor(at_s)
        for load in profile.loads or plant.topology.loads:
            factors[load] = factors.get(load, 1.0) * factor
    return factors


def read_supply(plant: Plant, grid: str) -> Reading:
    """Measured on the upstream side, so a lost supply reads zero even if its bus is back-fed."""
    v_pu = plant.topology.sources[grid].v_pu if grid in plant.supplies() else 0.0
    return Reading("source", grid, {"v_pu": v_pu})


def read_all(plant: Plant) -> Iterator[Reading]:
    """Sources, feeder heads and loads. In a voltage collapse only the supply can be read."""
    solution = plant.solution
    for grid in plant.grids:
        supply = read_supply(plant, grid)
        power = _power(solution.grid_kva.get(grid, 0j)) if solution else {}
        yield supply._replace(values=supply.values | power)
    if solution is None:
        return
    for unit in plant.generators:
        kva = unit.total_kva if plant.is_live(unit.bus) else 0j
        yield Reading("source", unit.id, _power(kva) | _voltage(plant, unit.bus))
    for switch in plant.network.switches:
        if switch.kind == "breaker" and switch.branch and (flow := plant.flow(switch.branch)):
            values = _power(flow.from_kva) | {"i_a": round(flow.from_a, 3)}
            yield Reading("branch", switch.branch, values, switch.id)
    for load in plant.network.loads:
        voltage = _voltage(plant, load.bus) if plant.is_served(load.id) else {"v_pu": 0.0}
        yield Reading("load", load.id, _power(plant.drawn_kva(load.id)) | voltage)


def _power(kva: complex) -> dict[str, float]:
    return {"p_kw": round(kva.real, 4), "q_kvar": round(kva.imag, 4)}


def _voltage(plant: Plant, bus: str) -> dict[str, float]:
    return {"v_pu": round(plant.voltage_pu(bus) or 0.0, 6)}
