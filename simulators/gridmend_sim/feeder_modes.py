"""Says which operations the mode of a feeder forbids.

A feeder is named by a switch, and is all that the switch feeds in the network's normal state.
"""

from collections.abc import Iterable, Mapping, Set

from gridmend_contracts.messages import Mode
from gridmend_sim.plant import Plant


def feeder_buses(plant: Plant, head: str, heads: Iterable[str]) -> set[str]:
    """Returns the buses of one feeder, without those of any other of the `heads` below it."""
    topology = plant.topology
    ties = {switch.id for switch in plant.network.switches if not switch.closed}
    tree, named = topology.trace(ties, plant.grids), set(heads)
    nearest = {
        bus: next((s for s in topology.switches_above(tree, bus) if s in named), None)
        for bus in tree.source_of
    }
    return {bus for bus, switch in nearest.items() if switch == head}


def against_mode(
    plant: Plant, modes: Mapping[str, Mode], switch: str, energised: Set[str], approved: bool
) -> str | None:
    """Returns a phrase for the mode that an operation of a switch goes against, or None."""
    for head, mode in modes.items():
        buses = feeder_buses(plant, head, modes)
        is_inner_head = switch != head and switch in modes
        touches = not (is_inner_head or buses.isdisjoint(plant.topology.buses_beside(switch)))
        if mode == "off" and (touches or not buses.isdisjoint(energised)):
            return f"acts on feeder {head}, which is off"
        if mode == "advise" and touches and not approved:
            return f"acts on feeder {head}, which is in advise, with no approval"
    return None
