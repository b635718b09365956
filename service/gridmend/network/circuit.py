"""The network conductor by conductor, in the form that the nodal power flow takes.

The nodes and edges are those of the `Grid`. Each edge is a two-port: an admittance matrix between
its terminals, where a terminal is one conductor at one end. Nothing here depends on which way an
edge is fed, or on whether it is on a loop.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.network.admittances import Batch, balanced_batch, unbalanced_batches
from gridmend.network.conductors import NEUTRAL, POSITIVE_SEQUENCE, bits, number_conductors
from gridmend.network.jit import Complexes, Floats, Indices, Records, records
from gridmend.network.legs import balanced_legs, shunt_legs, unbalanced_legs, voltage_holders
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Branch, Bus, InputError, Load, Network, Source

# A switch with no impedance is given a tiny one, which drops this much voltage when it carries the
# whole demand. With a smaller impedance, rounding errors would show in the results.
_IDEAL_DROP_PU = 1e-7

TWO_PORT = np.dtype(
    [
        ("from_node", "i4"),
        ("to_node", "i4"),
        ("first_terminal", "u4"),
        ("first_entry", "u4"),  # Where its matrix starts in `Circuit.y_pu`, stored row by row.
        ("from_size", "u1"),  # The number of its terminals at the from end. They come first.
        ("size", "u1"),
        ("count", "u1"),  # Phases at the to end. `i_max` is this times a conductor's rating.
        ("by_winding", "?"),  # Whether its kVA rating is shared out among its terminals.
        ("tapped", "?"),  # Whether a regulator's tap changes its matrix.
        ("ideal", "?"),
    ],
    align=True,
)
TERMINAL = np.dtype(
    [
        ("conductor", "i4"),
        ("slot", "i4"),
        ("as_current", "f8"),  # The factor that makes its current comparable with `i_max`.
        ("as_power", "f8"),  # The factor that makes its current comparable with `s_max`.
    ]
)


@dataclass(frozen=True, eq=False)
class Circuit:
    """The electrical model of a network, conductor by conductor, as flat tables.

    `gridmend.network.legs` describes the last four tables.
    """

    nodes: Records
    two_ports: Records  # One for each edge.
    terminals: Records
    y_pu: Complexes  # The matrices of tapped edges come first.
    # `passes[edge, end, phases]` has the phases that come out of an edge when `phases` are live at
    # `end`. Both sets of phases are bit masks.
    passes: Records
    source_v_pu: Complexes  # For each conductor. Zero where there is no grid source.
    shunts: Records
    legs: Records
    responses: Records
    holders: Records

    def terminals_of(self, edge: int) -> Records:
        """Returns an edge's terminals, those at its from end first."""
        first, size = self.two_ports[["first_terminal", "size"]][edge].tolist()
        return self.terminals[first : first + size]

    def matrix_of(self, edge: int) -> Complexes:
        """Returns an edge's admittance matrix, in the order of its terminals."""
        first, size = self.two_ports[["first_entry", "size"]][edge].tolist()
        return self.y_pu[first : first + size**2].reshape(size, size)


def build_circuit(
    network: Network,
    node_of: dict[str, int],
    ends: Indices,
    base_kv: Floats,
    edges: Records,
    demands: tuple[Indices, Complexes],
) -> Circuit:
    """Builds the conductor-level model of a network.

    `demands` has the node and the nominal kVA of each load and generator.
    """
    buses, balanced = network.buses, network.balanced
    # Each node after the buses is a load's or a source's own, and has an edge after the branches.
    owners: dict[int, Load | Source] = {node_of[f"load:{p.id}"]: p for p in network.loads}
    owners |= {node_of[f"source:{source.id}"]: source for source in network.sources}
    extra = [owners[node] for node in range(len(buses), len(base_kv))]
    homes = [*buses, *(buses[node_of[f"bus:{part.bus}"]] for part in extra)]
    parts: list[Bus | Load | Source] = [*buses, *extra]
    nodes = number_conductors(parts, homes)

    ideal_pu = _IDEAL_DROP_PU / (abs(demands[1]).sum() / BASE_KVA or 1.0)
    if balanced:
        batches, legs = [balanced_batch(edges, ideal_pu)], balanced_legs(*demands)
    else:
        branches = [*network.branches, *map(_connecting_branch, extra)]
        floating = nodes["line_to_line"][ends]
        batches = list(unbalanced_batches(branches, base_kv[ends], floating, ideal_pu))
        legs = unbalanced_legs(network, nodes, base_kv, demands[0])
    regulated = {regulator.branch for regulator in network.regulators}
    two_ports = records(len(edges), TWO_PORT, from_node=ends[0], to_node=ends[1])
    two_ports["tapped"][: len(network.branches)] = [b.id in regulated for b in network.branches]
    two_ports["ideal"] = balanced & (edges["z"] == 0)
    terminals, y_pu, passes = _lay_out(batches, nodes, two_ports)
    _weigh_terminals(network.branches, two_ports, terminals)
    source_v_pu = np.zeros(nodes["conductor"].max() + 1, np.complex128)
    for source in network.sources:
        if source.kind == "grid":
            _hold_voltage(source_v_pu, nodes[node_of[f"source:{source.id}"]], source)
    shunts = shunt_legs(network, node_of, balanced)
    holders = voltage_holders(network, legs[0], demands[0])
    return Circuit(nodes, two_ports, terminals, y_pu, passes, source_v_pu, shunts, *legs, holders)


def _connecting_branch(part: Load | Source) -> Branch:
    """Returns the branch that joins a bus to the extra node of a load or a source."""
    wires = len(part.phases) + part.neutral
    nothing = ((0.0,) * wires,) * wires
    return Branch.model_construct(
        id=part.id,
        from_bus=part.bus,
        to_bus=part.bus,
        phases=part.phases,
        neutral="both" if part.neutral else "none",
        r_ohm=getattr(part, "r_ohm", None) or nothing,
        x_ohm=getattr(part, "x_ohm", None) or nothing,
    )


def _lay_out(
    batches: Sequence[Batch], nodes: Records, two_ports: Records
) -> tuple[Records, Complexes, Records]:
    """Packs the batches into `Circuit.terminals`, `Circuit.y_pu` and `Circuit.passes`.

    Also records in `two_ports` where each edge's terminals and matrix are.
    """
    for edges, (near, far), _, _ in batches:
        two_ports["from_size"][edges], two_ports["size"][edges] = len(near), len(near) + len(far)
        two_ports["count"][edges] = (far != NEUTRAL).sum()
    sizes, order = two_ports["size"].astype(np.int64), np.argsort(~two_ports["tapped"], stable=True)
    two_ports["first_terminal"] = sizes.cumsum() - sizes
    two_ports["first_entry"][order] = (sizes[order] ** 2).cumsum() - sizes[order] ** 2
    terminals, y_pu = np.zeros(sizes.sum(), TERMINAL), np.zeros(sizes @ sizes, np.complex128)
    passes = np.zeros((len(two_ports), 2, 8), np.uint8)
    for edges, (near, far), matrices, needs in batches:
        own, slots = two_ports[edges], np.concatenate((near, far))
        at = own["first_terminal"][:, None] + np.arange(len(slots))
        at_from = np.arange(len(slots)) < len(near)
        node = np.where(at_from, own["from_node"][:, None], own["to_node"][:, None])
        terminals["conductor"][at], terminals["slot"][at] = nodes["conductor"][node, slots], slots
        entries = own["first_entry"][:, None] + np.arange(len(slots) ** 2)
        y_pu[entries] = matrices.reshape(entries.shape)
        passes[edges, 0] = _passes(needs, near, far)
        passes[edges, 1] = _passes(needs.mT, far, near)
    terminals["as_current"] = np.repeat(two_ports["count"], sizes)
    return terminals, y_pu, passes


def _passes(needs: Records, near: Indices, far: Indices) -> Indices:
    """Returns the phases that reach each edge's far end, for every set of phases at its near end.

    A phase comes through if all the phases that feed it are live.
    """
    needed = (needs @ ((1 << near) & 7))[:, :, None]
    arrives = (needed != 0) & (needed & np.arange(8) == needed)
    return np.asarray(((1 << far) & 7) @ arrives)


def _weigh_terminals(branches: Sequence[Branch], two_ports: Records, terminals: Records) -> None:
    """Sets the factors that compare currents with ratings, for edges with a tap or windings."""
    for k, branch in enumerate(branches):
        if branch.tap == 1 and not branch.winding_shares:
            continue
        first, from_size, size = two_ports[["first_terminal", "from_size", "size"]][k].tolist()
        own = terminals[first : first + size]
        own["as_current"][:from_size] *= branch.tap  # A rating in amperes refers to the to end.
        if branch.winding_shares:
            two_ports["by_winding"][k] = True
            own["as_power"][own["slot"] != NEUTRAL] = [1 / part for part in branch.winding_shares]


def _hold_voltage(source_v_pu: Complexes, node: Records, source: Source) -> None:
    """Writes the voltage phasors of a grid source into `source_v_pu`."""
    if bits(source.phases) != node["phases"]:
        raise InputError(f"source {source.id!r}: it must list every phase of bus {source.bus!r}")
    slots = np.array(source.phases) - 1
    pattern: Complexes = POSITIVE_SEQUENCE[slots]
    if source.phasors:
        size, degrees = np.array(source.phasors).T
        pattern = size * np.exp(1j * np.radians(degrees))
    turn = np.exp(1j * math.radians(source.angle_deg))
    source_v_pu[node["conductor"][slots]] = source.v_pu * turn * pattern
