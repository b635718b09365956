"""Says which operations the mode of a feeder forbids.

A feeder is named by a switch, and is all that the switch feeds in the network's normal state.
"""

from collections.abc import Mapping, Set

from gridmend_contracts.messages import Mode
from gridmend_sim.plant import Plant


def feeder_buses(plant: Plant, head: str) -> set[str]:
    topology = plant.topology
    ties = {switch.id for switch in plant.network.switches if not switch.closed}
    fed = topology.trace(ties, plant.grids).source_of
    return fed.keys() - topology.trace(ties | {head}, plant.grids).source_of.keys()


def against_mode(
    plant: Plant, modes: Mapping[str, Mode], switch: str, energised: Set[str], approved: bool
) -> str | None:
    """Returns a phrase for the mode that an operation of a switch goes against, or None."""
    for head, mode in modes.items():
        buses = feeder_buses(plant, head)
        touches = not buses.isdisjoint(plant.topology.buses_beside(switch))
        if mode == "off" and (touches or not buses.isdisjoint(energised)):
            return f"acts on feeder {head}, which is off"
        if mode == "advise" and touches and not approved:
            return f"acts on feeder {head}, which is in advise, with no approval"
    return None
