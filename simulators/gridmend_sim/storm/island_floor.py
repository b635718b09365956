"""Finds grid-forming sources that stand idle although they could clearly serve a load.

A source can clearly serve a load if it does so within 90% of its firm power (its available power
less the reserve), with every other usable switch open. A source with an `energy_kwh` is exempt. So
is a network with no grid, until a fault report has been delivered.
"""

from collections.abc import Iterable, Iterator, Set

from gridmend_sim.dispatch import Setting
from gridmend_sim.hazards import Hazards, foresee, foresee_setting
from gridmend_sim.plant import Plant
from gridmend_sim.storm.margins import Margins, apply

_MARGIN = 0.9
"""The share of a source's firm power to use, so that no breach rests on a load that barely fits."""


def idle_sources(
    plant: Plant, usable: Iterable[str], blocked: Set[str], keep_dark: Set[str], margins: Margins
) -> Iterator[tuple[str, str]]:
    """Yields each usable source whose system serves no load, with a load that it could serve.

    The plan that is tried opens every switch that is not `blocked`, starts the source, and closes
    one load's switch. The plant is left unchanged.
    """
    source_of, topology = plant.tree.source_of, plant.topology
    buses = {source: topology.sources[source].bus for source in usable}
    idle = [s for s, bus in buses.items() if not plant.loads_of(source_of.get(bus, s))]
    for source in idle:
        with plant.restored():
            for switch in topology.switches.keys() - blocked:
                plant.set_switch(switch, False)
            for other in plant.units:
                plant.set_source(other, Setting("off"))
            apply(plant, margins.heavy)
            plant.lift_limits()
            load = _servable(plant, source, blocked, keep_dark)
        if load:
            yield source, load


def _servable(plant: Plant, source: str, blocked: Set[str], keep_dark: Set[str]) -> str | None:
    network, unit = plant.network, plant.units[source]
    if plant.is_live(unit.source.bus) or unit.source.energy_kwh is not None:
        return None  # The service may choose how to ration a source's limited energy.
    start = foresee_setting(plant, source, Setting("forming"))
    if _harmful(start) or not keep_dark.isdisjoint(start.energised):
        return None
    plant.set_source(source, Setting("forming"))
    firm_kw = _MARGIN * unit.available_kw * (1 - network.reserve)
    for load in network.loads:
        switch = plant.topology.load_switch.get(load.id)
        wanted = load.bus in start.energised and load.priority > 0 and load.total_kva.real > 0
        if not wanted or (switch in blocked and not plant.is_served(load.id)):
            continue
        with plant.restored():
            if switch:
                if _harmful(foresee(plant, switch, True)):
                    continue
                plant.set_switch(switch, True)
            if plant.outputs_kva()[source].real <= firm_kw:
                return load.id
    return None


def _harmful(hazards: Hazards) -> bool:
    return hazards != Hazards(energised=hazards.energised)
