"""Areas that no source feeds in full, and that are still not free to be picked up.

An area may be shed on purpose, back-fed by a generator that the network file lacks, or partly live
through the healthy poles of a breaker. The power flow leaves all three out.
"""

from collections.abc import Iterator

from gridmend_contracts import Load
from gridmend_sim.state import PlantState

_ALL_PHASES = (1, 2, 3)


def poles_of(plant: PlantState, switch: str) -> tuple[int, ...]:
    """Returns the phase of each of a switch's poles."""
    if plant.balanced:
        return _ALL_PHASES
    part = plant.topology.switches[switch]
    if part.branch is None:
        return plant.topology.loads[str(part.load)].phases
    return plant.network.branches[plant.branch_index[part.branch]].phases


def fed_through(plant: PlantState, switch: str) -> frozenset[str]:
    """Returns the buses that would lose supply if a switch opened."""
    after = plant.topology.trace(plant.open_switches | {switch}, plant.supplies(), plant.forming())
    return frozenset(plant.tree.source_of).difference(after.source_of)


def back_fed(plant: PlantState) -> dict[str, str]:
    """Returns each bus that an unknown generator holds live, with that generator's bus.

    Such a generator is too weak to hold up a fault, or a lost supply's upstream system.
    """
    found: dict[str, str] = {}
    for bus in plant.unknown_generators:
        if not (plant.is_live(bus) or bus in partly_live(plant)):
            area = plant.topology.reach(plant.open_switches, bus)
            at_grid = any(plant.topology.sources[grid].bus in area for grid in plant.grids)
            if not (at_grid or any(faults_in(plant, area))):
                found |= dict.fromkeys(area, bus)
    return found


def partly_live(plant: PlantState) -> dict[str, str]:
    """Returns each bus that has supply on healthy poles only, with the breaker that has them."""
    found: dict[str, str] = {}
    for breaker in plant.open_pole:
        ends = plant.topology.buses_beside(breaker)
        dead = [bus for bus in ends if not plant.is_live(bus)]
        if len(ends) == 2 and len(dead) == 1:
            found |= dict.fromkeys(plant.topology.reach(plant.open_switches, dead[0]), breaker)
    return found


def faults_in(plant: PlantState, area: set[str]) -> Iterator[str]:
    """Yields the faults that are connected to an area."""
    for fault in plant.faults:
        kind, _, name = fault.partition(":")
        own = plant.topology.branch_switch.get(name) if kind == "branch" else None
        if (own is None or plant.is_closed(own)) and not plant.is_grid(fault):
            yield from [fault] * (not area.isdisjoint(plant.topology.buses_of(fault)))


def partly_served_kw(plant: PlantState) -> float:
    """Returns the nominal kW that healthy poles still supply."""
    if not (area := partly_live(plant)):
        return 0.0
    switch_of = plant.topology.load_switch
    return sum(
        _healthy_kw(load, plant.open_pole[area[load.bus]], plant.balanced)
        for load in plant.network.loads
        if load.bus in area and switch_of.get(load.id) not in plant.open_switches
    )


def _healthy_kw(load: Load, dead_phase: int, balanced: bool) -> float:
    if balanced:
        return max(load.total_kva.real, 0) * 2 / 3
    legs = zip(load.legs, load.p_kw or (), strict=False)
    return sum(max(kw, 0) for leg, kw in legs if dead_phase not in leg)


def stray_voltages_pu(plant: PlantState) -> dict[str, float | tuple[float, ...]]:
    """Returns what a voltage meter reads at each back-fed or partly live bus."""
    found: dict[str, float | tuple[float, ...]] = {}
    for bus, at in back_fed(plant).items():
        v_pu, phases = (
            plant.unknown_generators[at],
            plant.network.buses[plant.bus_index[bus]].phases,
        )
        found[bus] = v_pu if plant.balanced else (v_pu,) * len(phases)
    for bus, breaker in partly_live(plant).items():
        own = _ALL_PHASES if plant.balanced else plant.network.buses[plant.bus_index[bus]].phases
        found[bus] = tuple(float(phase != plant.open_pole[breaker]) for phase in own)
    return found
