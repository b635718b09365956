"""The data that short-circuit currents and the protection check need, as arrays."""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Network, Source

# Fault current over rated current: for a subtransient reactance of 0.2 pu, and for an inverter.
_MACHINE_PU, _INVERTER_PU = 5.0, 1.2


class Protection(NamedTuple):
    """The breakers and fuses of a network, and how strongly its sources feed a fault."""

    clears: Mask  # Edges that have a breaker or a fuse.
    interrupt_a: Floats  # For each edge. This and the pickups are infinite where none is given.
    pickups_a: Floats  # For each edge: the switch's own phase pickup, and its ground pickup.
    has_data: bool  # Whether any device has a rating or a pickup, so that there is a check to make.
    # For each node: the short-circuit power of a grid source that has no impedance, or else zero.
    source_pu: Floats
    ideal: Mask  # The nodes of grid sources for which the network gives neither.
    generator_pu: Floats  # For each demand: the short-circuit power at its terminals.


def read_protection(
    network: Network, node_of: dict[str, int], edge_of: dict[str, int], nodes: int, edges: int
) -> Protection:
    clears, amperes = np.zeros(edges, bool), np.full((edges, 3), math.inf)
    in_groups = False
    for switch in (switch for switch in network.switches if switch.kind != "load_break"):
        edge = edge_of[f"switch:{switch.id}"]
        given = switch.interrupt_a, switch.pickup_a, switch.ground_pickup_a
        clears[edge], amperes[edge] = True, [each or math.inf for each in given]
        in_groups |= any(group.pickup_a or group.ground_pickup_a for group in switch.setting_groups)
    source_pu, ideal = np.zeros(nodes), np.zeros(nodes, bool)
    for source in (source for source in network.sources if source.kind == "grid"):
        if not any(map(any, (*(source.r_ohm or ()), *(source.x_ohm or ())))):
            node = node_of[f"source:{source.id}"]
            source_pu[node] += (source.fault_mva or 0) * 1000 / BASE_KVA
            ideal[node] = not source_pu[node]
    generator_kva = [0.0] * len(network.loads) + [*map(_fault_kva, network.generators)]
    return Protection(
        clears=clears,
        interrupt_a=amperes[:, 0],
        pickups_a=amperes[:, 1:],
        has_data=in_groups or bool(np.isfinite(amperes).any()),
        source_pu=source_pu,
        ideal=ideal,
        generator_pu=np.array(generator_kva) / BASE_KVA,
    )


def _fault_kva(unit: Source) -> float:
    """Returns a generator's short-circuit power. Only one that burns fuel is a rotating machine."""
    usual = _MACHINE_PU if unit.technology == "fuel" else _INVERTER_PU
    rated_kva = unit.rating_kva or unit.rating_kw or abs(unit.total_kva)
    return rated_kva * (usual if unit.fault_pu is None else unit.fault_pu)
