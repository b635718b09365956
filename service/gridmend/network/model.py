"""The network as arrays, in per unit on 1 MVA.

Nodes are buses and edges are branches. A load with its own switch gets a node and an edge of no
impedance, so that every switch is an edge. After those, a grid source with an impedance gets a
node, which holds its voltage, and an edge to its bus. Demands are the loads, then the generators.

An unbalanced network has its physics in `Grid.phased`: see `gridmend.network.phased.tables`. Its
`edges` and `shunt_pu` are then a rough balanced equivalent, which the checker never uses.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.phased.build import build_phased
from gridmend.network.phased.equivalent import equivalent_edges
from gridmend.network.phased.tables import Phased
from gridmend.network.pool import Pool
from gridmend.network.topology import Graph, build_graph
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Branch, InputError, Network, Plan

EDGE = np.dtype(
    [
        ("from_node", "i8"),
        ("z", "c16"),
        ("y_half", "c16"),
        ("tap", "c16"),
        ("s_max", "f8"),
        ("i_max", "f8"),
    ]
)
_IDEAL_EDGE = (0j, 0j, 1 + 0j, math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    bus_count: int
    branch_count: int
    graph: Graph
    ends: Indices
    edges: Records
    node_names: tuple[str, ...]
    edge_names: tuple[str, ...]
    node_of: dict[str, int]  # By element, for buses, loads and sources.
    edge_of: dict[str, int]  # By element, for branches and switches.
    switch_at: dict[int, str]  # The id of the switch on an edge.
    switched: Mask
    controlled: Mask  # Edges whose switch has a controller.
    normally_closed: Mask
    base_kv: Floats  # For each node, line to line.
    source_v_pu: Floats  # Zero where there is no grid source.
    shunt_pu: Complexes  # Power drawn at 1 pu.
    v_min_pu: Floats
    v_max_pu: Floats
    demand_of: dict[str, int]  # By element, for loads and generators.
    demand_names: tuple[str, ...]
    demand_node: Indices
    nominal_kva: Complexes  # For each demand. Generation is negative.
    load_kw: Floats  # For each node: nominal consumption.
    worth: Floats  # For each node: nominal consumption, or the count of loads, by priority.
    phased: Phased | None  # None for a balanced network.
    load_switches: Mask
    synchronising: Mask  # Edges whose switch may join two live systems.
    starts: Mask  # Edges that start a generator: see `gridmend.network.islands`.
    pool: Pool | None = None
    loading_scale: float = 1.0  # See `gridmend.planning.objectives.rated_for_balance`.

    @property
    def counts_loads(self) -> bool:
        return self.network.objective == "weighted_count"

    @property
    def sources(self) -> Mask:
        return self.source_v_pu > 0

    def for_planning(self) -> "Grid":
        """Without the network's elements, which are most of its memory and which no plan reads."""
        return replace(
            self, network=Network(buses=self.network.buses[:1], objective=self.network.objective)
        )

    def with_ratings(self, s_max_pu: Floats) -> "Grid":
        """With these ratings of power, one for each edge."""
        edges, phased = self.edges.copy(), self.phased
        edges["s_max"] = s_max_pu
        if phased is not None:
            phased = phased._replace(edges=phased.edges.copy())
            phased.edges["s_max"] = s_max_pu
        return replace(self, edges=edges, phased=phased)

    def switch_edge(self, switch: str) -> int:
        return self.edge_of[f"switch:{switch}"]

    def open_switches(self, closed: Mask) -> tuple[str, ...]:
        return tuple(self.switch_at[edge] for edge in np.flatnonzero(~closed).tolist())

    def closed_but(self, open_switches: Iterable[str]) -> Mask:
        closed = np.ones(len(self.starts), bool)
        closed[[self.switch_edge(switch) for switch in open_switches]] = False
        return closed

    def end_of(self, plan: Plan) -> Mask:
        closed = self.closed_but(plan.open) & ~self.starts
        closed[[self.switch_edge(f"source:{island.reference}") for island in plan.islands]] = True
        return closed

    def source_at(self, start: int) -> str:
        return self.switch_at[start].removeprefix("source:")

    def names(self, nodes: Mask) -> tuple[str, ...]:
        return tuple(self.node_names[i] for i in nodes.nonzero()[0].tolist())

    def node_power_pu(self, demand_kva: Complexes) -> Complexes:
        power = np.zeros(len(self.node_names), np.complex128)
        np.add.at(power, self.demand_node, demand_kva / BASE_KVA)
        return power


def build_grid(
    network: Network, v_min_pu: float | None = None, v_max_pu: float | None = None
) -> Grid:
    """The arrays for a network. Voltage limits that are given replace those of every bus."""
    balanced = network.balanced
    node_names = [f"bus:{bus.id}" for bus in network.buses]
    edge_names = [f"branch:{branch.id}" for branch in network.branches]
    node_of = {name: i for i, name in enumerate(node_names)}
    edge_of = {name: k for k, name in enumerate(edge_names)}
    ends = [(node_of[f"bus:{b.from_bus}"], node_of[f"bus:{b.to_bus}"]) for b in network.branches]
    base_kv = [bus.base_kv for bus in network.buses]
    edges = [
        (i, *(_per_unit(branch, base_kv[j]) if balanced else _IDEAL_EDGE))
        for branch, (i, j) in zip(network.branches, ends, strict=True)
    ]
    for k, branch in enumerate(network.branches):
        edge_of |= {f"branch:{alias}": k for alias in branch.aliases}
    node_of |= {f"load:{load.id}": node_of[f"bus:{load.bus}"] for load in network.loads}
    node_of |= {f"source:{source.id}": node_of[f"bus:{source.bus}"] for source in network.sources}

    for switch in network.switches:
        if switch.load is None:
            edge_of[f"switch:{switch.id}"] = edge_of[f"branch:{switch.branch}"]
            continue
        load = f"load:{switch.load}"
        edge_of[f"switch:{switch.id}"] = len(edges)
        ends.append((node_of[load], len(node_names)))
        edges.append((node_of[load], *_IDEAL_EDGE))
        edge_names.append(f"switch:{switch.id}")
        base_kv.append(base_kv[node_of[load]])
        node_of[load] = len(node_names)
        node_names.append(load)
    for name in (f"source:{s.id}" for s in network.sources if s.r_ohm or s.x_ohm):
        ends.append((len(node_names), node_of[name]))
        edges.append((len(node_names), *_IDEAL_EDGE))
        edge_names.append(name)
        base_kv.append(base_kv[node_of[name]])
        node_of[name] = len(node_names)
        node_names.append(name)
    switch_at = {edge_of[f"switch:{switch.id}"]: switch.id for switch in network.switches}
    switched, closed = np.zeros(len(edges), bool), np.ones(len(edges), bool)
    switched[list(switch_at)] = True
    closed[list(switch_at)] = [switch.closed for switch in network.switches]
    controlled = np.zeros(len(edges), bool)
    controlled[list(switch_at)] = [switch.controlled for switch in network.switches]
    synchronising = np.zeros(len(edges), bool)
    synchronising[list(switch_at)] = [switch.sync_check for switch in network.switches]

    source_v_pu, load_kw, worth = np.zeros((3, len(node_names)))
    shunt_pu = np.zeros(len(node_names), np.complex128)
    demands = {f"load:{load.id}": load.total_kva for load in network.loads}
    for part in network.loads:
        node, consumed_kw = node_of[f"load:{part.id}"], max(part.total_kva.real, 0.0)
        load_kw[node] += consumed_kw
        counted = float(consumed_kw > 0) if network.objective == "weighted_count" else consumed_kw
        worth[node] += counted * part.priority
    for source in network.sources:
        if source.kind == "grid":
            source_v_pu[node_of[f"source:{source.id}"]] = source.v_pu
        else:
            demands[f"source:{source.id}"] = -source.total_kva
    for shunt in network.shunts:
        shunt_pu[node_of[f"bus:{shunt.bus}"]] += shunt.total_kva / BASE_KVA

    ends_array = np.array(ends, np.int64).reshape(-1, 2).T.copy()
    lowest, highest = _voltage_limits(network, len(node_names), v_min_pu, v_max_pu)
    demand_of = {name: d for d, name in enumerate(demands)}
    edge_table, phased = np.array(edges, EDGE), None
    if not balanced:
        phased = build_phased(network, ends_array, np.array(base_kv), node_of, demand_of)
        for field, column in equivalent_edges(phased).items():
            edge_table[field] = column
    return Grid(
        network=network,
        bus_count=len(network.buses),
        branch_count=len(network.branches),
        graph=build_graph(len(node_names), ends_array),
        ends=ends_array,
        edges=edge_table,
        node_names=tuple(node_names),
        edge_names=tuple(edge_names),
        node_of=node_of,
        edge_of=edge_of,
        switch_at=switch_at,
        switched=switched,
        controlled=controlled,
        normally_closed=closed,
        base_kv=np.array(base_kv),
        source_v_pu=source_v_pu,
        shunt_pu=shunt_pu,
        v_min_pu=lowest,
        v_max_pu=highest,
        demand_of=demand_of,
        demand_names=tuple(demands),
        demand_node=np.array([node_of[name] for name in demands], np.int64),
        nominal_kva=np.array(list(demands.values()), np.complex128),
        load_kw=load_kw,
        worth=worth,
        phased=phased,
        load_switches=switched & (np.arange(len(edges)) >= len(network.branches)),
        synchronising=synchronising,
        starts=np.zeros(len(edges), bool),
    )


def _per_unit(branch: Branch, base_kv: float) -> tuple[complex, complex, complex, float, float]:
    base_ohm = base_kv**2 * 1000 / BASE_KVA
    base_a = BASE_KVA / (math.sqrt(3) * base_kv)
    return (
        complex(branch.r_ohm[0][0], branch.x_ohm[0][0]) / base_ohm,
        0.5e-6j * branch.b_us[0][0] * base_ohm if branch.b_us else 0j,
        cmath.rect(branch.tap, math.radians(branch.shift_deg)),
        (branch.rating_kva or math.inf) / BASE_KVA,
        (branch.rating_a or math.inf) / base_a,
    )


def _voltage_limits(
    network: Network, node_count: int, v_min_pu: float | None, v_max_pu: float | None
) -> tuple[Floats, Floats]:
    # A load's own node is at its bus's voltage, so the bus's limits speak for both.
    # A source's own node is no real place, and has no limits.
    lowest, highest = np.zeros(node_count), np.full(node_count, np.inf)
    for i, bus in enumerate(network.buses):
        lowest[i] = bus.v_min_pu if v_min_pu is None else v_min_pu
        highest[i] = bus.v_max_pu if v_max_pu is None else v_max_pu
        if lowest[i] > highest[i]:
            raise InputError(
                f"bus {bus.id!r}: the lowest voltage allowed, {lowest[i]:g} pu, "
                f"is above the highest, {highest[i]:g} pu"
            )
    return lowest, highest
