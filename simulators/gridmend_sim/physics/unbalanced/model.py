"""Translates an unbalanced network into OpenDSS commands.

Elements are named by their position in the network, so users' ids never reach OpenDSS's parser.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridmend_contracts import Bus, InputError, Load, Network, Source
from gridmend_contracts.parts import AtBus
from gridmend_sim.physics.balanced_model import bus_name
from gridmend_sim.physics.taps import Matrix, slots
from gridmend_sim.physics.unbalanced import elements
from gridmend_sim.physics.unbalanced.conductors import partial_ends
from gridmend_sim.physics.unbalanced.elements import Parts, is_delta, terminal

TOLERANCE_PU = 1e-8
WIDTH = 4
"""The conductors of a bus: three phases, and then its neutral."""
_LEAK_S = 1e-5


@dataclass(frozen=True)
class Leg:
    """One OpenDSS load, between two conductors of a bus. Conductor 0 is ground."""

    element: str
    place: int
    """The leg's index among the legs of its load or generator."""
    bus: int
    conductors: tuple[int, int]
    nominal_kva: complex


@dataclass(frozen=True)
class UnbalancedModel:
    """The OpenDSS commands for an unbalanced network, and the elements that they make."""

    commands: tuple[str, ...]
    siemens: Matrix
    """Each branch's admittance matrix, over the conductors of its from bus and then its to bus."""
    legs: tuple[Leg, ...]
    groups: dict[str, tuple[str, ...]]
    """The OpenDSS elements that are switched in and out together.

    The keys are `branch:ID`, `source:ID`, `bus:ID`, `capacitor:ID` and `leak:BUS`. A leak is a tiny
    admittance to ground that keeps a conductor with no supply from floating.
    """


def build_model(network: Network) -> UnbalancedModel:
    index = {bus.id: at for at, bus in enumerate(network.buses)}
    name = {bus: bus_name(at) for bus, at in index.items()}
    buses = {bus.id: bus for bus in network.buses}
    groups: dict[str, Parts] = defaultdict(dict)
    siemens = np.zeros((len(network.branches), 2 * WIDTH, 2 * WIDTH), np.complex128)
    regulated = {regulator.branch for regulator in network.regulators}
    for at, source in enumerate(network.sources):
        if source.kind == "grid" or source.grid_forming:
            kv = buses[source.bus].base_kv
            made = elements.grid_parts(f"g{at}", source, name[source.bus], kv)
            groups[f"source:{source.id}"] = made
    for at, branch in enumerate(network.branches):
        if branch.shift_deg:
            raise InputError(f"branch {branch.id!r}: shift_deg is for balanced networks")
        start, end = buses[branch.from_bus], buses[branch.to_bus]
        ends, end_kv = (name[start.id], name[end.id]), (start.base_kv, end.base_kv)
        groups[f"branch:{branch.id}"], own = elements.branch_parts(
            f"r{at}", branch, ends, end_kv, branch.id in regulated
        )
        used = slots(branch, WIDTH)
        siemens[at][np.ix_(used, used)] = own
    for wired in (each for each in network.buses if each.neutral):
        groups[f"bus:{wired.id}"] |= elements.earthing(name[wired.id], wired)
    for at, shunt in enumerate(network.shunts):
        owner = f"capacitor:{shunt.id}" if shunt.control else f"bus:{shunt.bus}"
        for (one, other), kva in _powers(shunt):
            nodes = terminal(name[shunt.bus], [one]), terminal(name[shunt.bus], [other])
            drawn_s = kva.conjugate() / (3e3 if is_delta((one, other)) else 1e3)
            groups[owner] |= elements.reactor(f"s{at}_{one}", *nodes, drawn_s)
    for bus in dict.fromkeys(bus for _, bus in partial_ends(network)):
        conductors = [terminal(name[bus], [phase]) for phase in buses[bus].phases]
        leak = _LEAK_S * np.eye(len(conductors), dtype=np.complex128)
        groups[f"leak:{bus}"] = elements.mesh(f"k{index[bus]}", conductors, leak)
    # OpenDSS requires a first source. Putting it on an unused bus lets all the real sources be
    # modelled the same way.
    parts = {"Circuit.plant": "phases=1 basekv=1 bus1=unused"}
    for group in groups.values():
        parts |= group
    legs: list[Leg] = []
    demands: dict[str, Load | Source] = {f"load:{load.id}": load for load in network.loads}
    demands |= {f"source:{s.id}": s for s in network.generators}
    for element, part in demands.items():
        response = part.response if isinstance(part, Load) else None
        for at, (leg, kva, rated_pu) in enumerate(_demand_legs(part, buses[part.bus])):
            fields = elements.load_fields(name[part.bus], leg, rated_pu, response)
            parts[f"Load.l{len(legs)}"] = fields
            legs.append(Leg(element, at, index[part.bus], leg, kva))
    commands = (
        f"Set defaultbasefrequency={elements.HERTZ}",
        *(f"New {part} {fields}" for part, fields in parts.items()),
        f"Set controlmode=off tolerance={TOLERANCE_PU} maxiterations=200",
        "MakeBusList",
    )
    named = {key: tuple(group) for key, group in groups.items()}
    return UnbalancedModel(commands, siemens, tuple(legs), named)


def _powers(part: AtBus) -> list[tuple[tuple[int, int], complex]]:
    nothing = (0.0,) * len(part.legs)
    powers = map(complex, part.p_kw or nothing, part.q_kvar or nothing)
    return list(zip(part.legs, powers, strict=True))


def _demand_legs(part: Load | Source, bus: Bus) -> Iterator[tuple[tuple[int, int], complex, float]]:
    """Yields the conductors, nominal power and rated pu voltage of each leg of a load or DER."""
    legs = _powers(part)
    rated_kv = part.rated_kv if isinstance(part, Load) else None
    # OpenDSS does not converge on the floating neutral of a balanced wye load, so the equivalent
    # delta load is used.
    even = part.connection == "wye" and len(legs) == 3 and len({kva for _, kva in legs}) == 1
    for (one, other), kva in legs:
        nominal_pu = math.sqrt(3) if is_delta((one, other)) else 1.0
        rated_pu = rated_kv * math.sqrt(3) / bus.base_kv if rated_kv else nominal_pu
        if even and not (bus.grounded or part.neutral):
            yield (one, one % 3 + 1), kva, rated_pu * math.sqrt(3)
        else:
            yield (one, other), kva, rated_pu
