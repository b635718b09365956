"""The network as arrays, in per unit on 1 MVA.

Nodes are buses and edges are branches, with two additions, in this order:

- A load that has its own switch gets a node, and an edge of no impedance from its bus. So every
  switch is on an edge.
- A grid source that has an impedance gets a node at its fixed voltage, and an edge to its bus.

Demands are the loads followed by the generators.

`Grid.circuit` has the electrical model of any network, conductor by conductor. A balanced network
also has a single-line model in `edges` and `shunt_pu`, for the methods that take only balanced
networks.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmend.network.circuit import Circuit, build_circuit
from gridmend.network.controls import Controls, build_controls
from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records, records
from gridmend.network.pool import Pool
from gridmend.network.protection import Protection, read_protection
from gridmend.network.ratings import Bounds, read_bounds, read_ratings, service_edges
from gridmend.network.topology import Graph, build_graph, on_loops, out_of_phase, span
from gridmend.network.units import BASE_KVA, base_ohm
from gridmend_contracts import Network, Plan, SettingGroup
from gridmend_contracts.plan import LimitMode, LimitSettings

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


@dataclass(frozen=True, eq=False)
class Allowances:
    """The details that `gridmend.checks.limits` records when it sets a grid's limits."""

    normal: Bounds
    basis: Bounds  # The normal or the emergency limits, before as-found violations widen them.
    brief_v_min_pu: Floats  # The voltage band just after a step, before taps and capacitors move.
    brief_v_max_pu: Floats
    strict_ratings: bool  # Whether ratings also apply in that moment.
    unsettled: Mask  # Controls that already hunted or ran away before the incident.


@dataclass(frozen=True, eq=False)
class Grid:
    """A network prepared for computation: arrays by node, by edge and by demand.

    A grid does not change with switching or load. `Situation` holds those.
    """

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
    manual: Mask  # Edges whose switch only a crew can operate.
    normally_closed: Mask
    base_kv: Floats  # For each node: the line-to-line base voltage.
    source_v_pu: Floats  # Zero where there is no grid source.
    shunt_pu: Complexes  # For each node: the power that its shunts draw at 1 pu.
    # The limits in force. They are the normal limits until `gridmend.checks.limits` sets others.
    v_min_pu: Floats
    v_max_pu: Floats
    loading_max: Floats
    unbalance_max: Floats
    emergency: Bounds
    service: Mask  # Service transformers and secondaries, which no switching can relieve.
    limit_settings: LimitSettings
    demand_of: dict[str, int]  # By element, for loads and generators.
    demand_names: tuple[str, ...]
    demand_node: Indices
    nominal_kva: Complexes  # For each demand. Generation is negative.
    load_kw: Floats  # For each node: nominal consumption.
    # For each node: the sum over its loads of priority times nominal kW. Where the network counts
    # loads and not kW, it is the sum of the priorities.
    weighted_load: Floats
    customers: Indices  # For each node.
    balanced: bool
    circuit: Circuit
    controls: Controls
    looped: Mask  # Edges on a loop of the normal state, or on a path between two of its sources.
    load_switches: Mask
    synchronising: Mask  # Edges whose switch has a synchronism check, and may join live systems.
    parallel_s: Floats  # For each edge: how long a parallel through it may last. Zero for never.
    parallel_angle_deg: Floats  # For each edge: the widest angle at which it may close a parallel.
    setting_groups: dict[int, tuple[SettingGroup, ...]]  # By edge, for breakers that have any.
    protection: Protection
    starts: Mask  # Edges that start a generator: see `gridmend.network.islands`.
    pool: Pool | None = None
    allowances: Allowances | None = None  # Set once the rule of limits has been applied.
    loading_scale: float = 1.0  # See `gridmend.planning.objectives.rated_for_balance`.

    @property
    def counts_loads(self) -> bool:
        """Whether plans maximise the weighted number of loads served, and not their kW."""
        return self.network.objective == "weighted_count"

    @property
    def is_regulated(self) -> bool:
        """Whether the grid has regulators, switched capacitors or voltage-regulating generators."""
        return bool(self.controls.names or len(self.circuit.holders))

    @cached_property
    def plain(self) -> bool:
        """Whether the grid is balanced, has no voltage control, and is radial in its normal state.

        Such a grid can use the fast radial power flow, and its plans can be proven optimal.
        """
        return self.balanced and not (self.is_regulated or self.looped.any())

    @property
    def bounds(self) -> Bounds:
        """The limits in force."""
        return Bounds(self.v_min_pu, self.v_max_pu, self.loading_max, self.unbalance_max)

    @property
    def sources(self) -> Mask:
        """Marks the nodes whose voltage a source fixes."""
        return self.source_v_pu > 0

    def for_planning(self) -> "Grid":
        """Returns a copy without the network file's elements.

        The elements take most of a grid's memory, and the planner does not read them.
        """
        return replace(
            self, network=Network(buses=self.network.buses[:1], objective=self.network.objective)
        )

    def with_ratings(self, s_max_pu: Floats) -> "Grid":
        """Returns a copy with these ratings of apparent power, one for each edge."""
        edges = self.edges.copy()
        edges["s_max"] = s_max_pu
        return replace(self, edges=edges)

    def with_bounds(self, bounds: Bounds) -> "Grid":
        return replace(self, **bounds._asdict())

    def switch_edge(self, switch: str) -> int:
        return self.edge_of[f"switch:{switch}"]

    def switch_names(self, edges: Mask) -> tuple[str, ...]:
        return tuple(self.switch_at[edge] for edge in np.flatnonzero(edges).tolist())

    def open_switches(self, closed: Mask) -> tuple[str, ...]:
        return self.switch_names(~closed)

    def closed_but(self, open_switches: Iterable[str]) -> Mask:
        """Returns the state in which every edge is closed, except for these switches."""
        closed = np.ones(len(self.starts), bool)
        closed[[self.switch_edge(switch) for switch in open_switches]] = False
        return closed

    def end_of(self, plan: Plan) -> Mask:
        """Returns the state that a plan ends in, with the starts of its islands closed."""
        closed = self.closed_but(plan.open) & ~self.starts
        closed[[self.switch_edge(f"source:{island.reference}") for island in plan.islands]] = True
        return closed

    def source_at(self, start: int) -> str:
        """Returns the id of the generator that a start edge belongs to."""
        return self.switch_at[start].removeprefix("source:")

    def names(self, nodes: Mask) -> tuple[str, ...]:
        return tuple(self.node_names[i] for i in nodes.nonzero()[0].tolist())

    def node_power_pu(self, demand_kva: Complexes) -> Complexes:
        """Sums the demands' kVA at each node, in pu."""
        power = np.zeros(len(self.node_names), np.complex128)
        np.add.at(power, self.demand_node, demand_kva / BASE_KVA)
        return power


def build_grid(
    network: Network,
    v_min_pu: float | None = None,
    v_max_pu: float | None = None,
    limits: LimitMode | None = None,
    brief_v_max_pu: float | None = None,
) -> Grid:
    """Builds the arrays for a network. Voltage limits given here replace those of every bus."""
    node_names = [f"bus:{bus.id}" for bus in network.buses]
    edge_names = [f"branch:{branch.id}" for branch in network.branches]
    node_of = {name: i for i, name in enumerate(node_names)}
    edge_of = {name: k for k, name in enumerate(edge_names)}
    ends = [(node_of[f"bus:{b.from_bus}"], node_of[f"bus:{b.to_bus}"]) for b in network.branches]
    base_kv = [bus.base_kv for bus in network.buses]
    for k, branch in enumerate(network.branches):
        edge_of |= {f"branch:{alias}": k for alias in branch.aliases}
    node_of |= {f"load:{load.id}": node_of[f"bus:{load.bus}"] for load in network.loads}
    node_of |= {f"source:{source.id}": node_of[f"bus:{source.bus}"] for source in network.sources}

    for switch in network.switches:
        if switch.load is None:
            edge_of[f"switch:{switch.id}"] = edge_of[f"branch:{switch.branch}"]
            continue
        load = f"load:{switch.load}"
        edge_of[f"switch:{switch.id}"] = len(ends)
        ends.append((node_of[load], len(node_names)))
        edge_names.append(f"switch:{switch.id}")
        base_kv.append(base_kv[node_of[load]])
        node_of[load] = len(node_names)
        node_names.append(load)
    for name in (f"source:{s.id}" for s in network.sources if s.r_ohm or s.x_ohm):
        ends.append((len(node_names), node_of[name]))
        edge_names.append(name)
        base_kv.append(base_kv[node_of[name]])
        node_of[name] = len(node_names)
        node_names.append(name)
    switch_at = {edge_of[f"switch:{switch.id}"]: switch.id for switch in network.switches}
    switched, closed = np.zeros(len(ends), bool), np.ones(len(ends), bool)
    switched[list(switch_at)] = True
    closed[list(switch_at)] = [switch.closed for switch in network.switches]

    def by_edge(field: str, kind: type = bool) -> NDArray[Any]:
        values: NDArray[Any] = np.zeros(len(ends), kind)
        values[list(switch_at)] = [getattr(switch, field) or 0 for switch in network.switches]
        return values

    source_v_pu, load_kw, weighted_load = np.zeros((3, len(node_names)))
    shunt_pu = np.zeros(len(node_names), np.complex128)
    customers = np.zeros(len(node_names), np.int64)
    demands = {f"load:{load.id}": load.total_kva for load in network.loads}
    for part in network.loads:
        node, consumed_kw = node_of[f"load:{part.id}"], max(part.total_kva.real, 0.0)
        load_kw[node] += consumed_kw
        customers[node] += part.customers
        counted = float(consumed_kw > 0) if network.objective == "weighted_count" else consumed_kw
        weighted_load[node] += counted * part.priority
    for source in network.sources:
        if source.kind == "grid":
            source_v_pu[node_of[f"source:{source.id}"]] = source.v_pu
        else:
            demands[f"source:{source.id}"] = -source.total_kva
    for shunt in (shunt for shunt in network.shunts if shunt.closed):
        shunt_pu[node_of[f"bus:{shunt.bus}"]] += shunt.total_kva / BASE_KVA

    ends_array = np.array(ends, np.int64).reshape(-1, 2).T.copy()
    graph, kv = build_graph(len(node_names), ends_array), np.array(base_kv)
    settings = LimitSettings(v_min_pu, v_max_pu, limits, brief_v_max_pu)
    normal, emergency = read_bounds(network, settings, len(node_names), len(ends))
    edges = _edge_table(network, ends_array, kv)
    demand_node = np.array([node_of[name] for name in demands], np.int64)
    nominal_kva = np.array(list(demands.values()), np.complex128)
    circuit = build_circuit(network, node_of, ends_array, kv, edges, (demand_node, nominal_kva))
    relievable = source_v_pu > 0
    relievable[ends_array[:, switched]] = True
    relievable[[node_of[f"load:{x.id}"] for x in network.loads if x.min_kw is not None]] = True
    grid = Grid(
        network=network,
        bus_count=len(network.buses),
        branch_count=len(network.branches),
        graph=graph,
        ends=ends_array,
        edges=edges,
        node_names=tuple(node_names),
        edge_names=tuple(edge_names),
        node_of=node_of,
        edge_of=edge_of,
        switch_at=switch_at,
        switched=switched,
        controlled=by_edge("controlled"),
        manual=by_edge("is_manual"),
        normally_closed=closed,
        base_kv=kv,
        source_v_pu=source_v_pu,
        shunt_pu=shunt_pu,
        **normal._asdict(),
        emergency=emergency,
        service=service_edges(graph, ends_array, kv, relievable),
        limit_settings=settings,
        demand_of={name: d for d, name in enumerate(demands)},
        demand_names=tuple(demands),
        demand_node=demand_node,
        nominal_kva=nominal_kva,
        load_kw=load_kw,
        weighted_load=weighted_load,
        customers=customers,
        balanced=network.balanced,
        circuit=circuit,
        controls=build_controls(network, circuit, node_of, edge_of, kv),
        looped=normal_loops(graph, ends_array, edges, closed, source_v_pu > 0),
        load_switches=switched & (np.arange(len(ends)) >= len(network.branches)),
        synchronising=by_edge("sync_check"),
        parallel_s=by_edge("parallel_s", float),
        parallel_angle_deg=by_edge("parallel_angle_deg", float),
        setting_groups={
            edge: switch.setting_groups
            for edge, switch in zip(switch_at, network.switches, strict=True)
            if switch.setting_groups
        },
        protection=read_protection(network, node_of, edge_of, len(node_names), len(ends)),
        starts=np.zeros(len(ends), bool),
    )
    if grid.plain:
        _rate_windings_by_current(network, edges)
    return grid


def _rate_windings_by_current(network: Network, edges: Records) -> None:
    """Converts each transformer's kVA rating to a current rating, that of its weaker winding.

    The radial power flow knows only one current for a branch, so it cannot rate each winding.
    """
    for edge, branch in zip(edges, network.branches, strict=False):
        if branch.winding_shares:
            near, far = branch.winding_shares
            edge["i_max"] = min(edge["i_max"], edge["s_max"] * min(near * branch.tap, far))
            edge["s_max"] = math.inf


def normal_loops(graph: Graph, ends: Indices, edges: Records, closed: Mask, roots: Mask) -> Mask:
    """Marks the edges that are on a loop, or on a path between two sources, in the normal state.

    A loop across a phase shift is left out. It would be a short circuit, so it must be a mistake in
    the file.
    """
    tree, sound = span(graph, closed, roots), closed.copy()
    if len(tree.chords):
        sound[tree.chords] = ~out_of_phase(tree, ends, np.angle(edges["tap"]), tree.chords)
    return on_loops(graph, ends, sound, roots)


def _edge_table(network: Network, ends: Indices, base_kv: Floats) -> Records:
    """Returns the `EDGE` records: ratings for any network, and pi models for a balanced one."""
    edges = records(ends.shape[1], EDGE, from_node=ends[0], tap=1)
    edges["s_max"], edges["i_max"] = read_ratings(network, base_kv[ends[1]])
    if network.balanced:
        branches, own = network.branches, edges[: len(network.branches)]
        ohm = base_ohm(base_kv[ends[1, : len(branches)]], balanced=True)
        own["z"] = np.array([complex(b.r_ohm[0][0], b.x_ohm[0][0]) for b in branches]) / ohm
        own["y_half"] = 0.5e-6j * np.array([b.b_us[0][0] if b.b_us else 0 for b in branches]) * ohm
        own["tap"] = [cmath.rect(b.tap, math.radians(b.shift_deg)) for b in branches]
    return edges
