"""The search's whole state, as the structured arrays that its kernels share."""

from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import judge
from gridmend.network.jit import Complexes, Indices, Mask, Records, inner_kernel, records
from gridmend.network.model import Grid
from gridmend.network.phased.flow import EDGE_FLOW, FOLDED, NODE_FLOW
from gridmend.network.phased.tables import Phased
from gridmend.network.situation import Situation
from gridmend.network.topology import DEAD, ROOT, Graph, build_graph, trace
from gridmend.network.units import BASE_KVA
from gridmend.planning.zones import Zones

DIVERGED = 100.0
"""The violation of a feeder with no solution, before its size is added."""
# Overload is a fraction of a rating, which moves about ten times as far as voltage in pu.
OVERLOAD_WEIGHT = 0.2
MAX_TOUCHED = 8
_REMEMBERED_STATES = 2**14
_MAX_BANNED = 256
MAX_CASES = 24  # Scenarios of demand, the nominal one among them.


def _fields(
    floats: str = "", ints: str = "", flags: str = "", complexes: str = ""
) -> np.dtype[np.void]:
    kinds = ((floats, "f8"), (ints, "i8"), (flags, "?"), (complexes, "c16"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# `w` is squared voltage. A node keeps its last one as the next sweep's first guess.
NODE = _fields("p q g b w w_min w_max unbalance_max", "first last zone")
# A feeder is all that hangs from one edge at a source's node, its `head`. With the source's
# voltage fixed, no feeder affects another. The feeder's figures are kept on that edge.
EDGE = _fields(
    "r x b_half ratio2 s_max i_max loading_max loss peak violation",
    "from_node to_node from_zone to_zone from_head to_head source key",
    "closed at_start usable involved listed starts",
)
# `up` is the link that feeds a zone, ROOT or DEAD.
ZONE = _fields("worth p q", "first last up mark")
SLOT = _fields(ints="edge other")
ROW = _fields("p q w sent_p sent_q current2 near far", "node edge parent")
# A generator. `present` and `drawn` are as demand, so negative: outside an island, and just now.
UNIT = _fields("firm s_max", "node demand edge rank", "inside", "present drawn")
# A demand in a scenario: how far it is from the situation's, and a generator's firm power.
CASE = _fields("firm", "node", complexes="change")
TOUCH = _fields("loss peak violation p q", "head worst")
KNOWN = _fields("loss peak violation p q", "key worst")
# `best_loss` is the highest loading where the search is for balance.
TALLY = _fields(
    "served loss penalty tolerance best_served best_loss",
    "operations max_operations best_operations violated key random logged touched mark "
    "work improved_at banned choices sharing case first_case cases",
)


class PhaseWork(NamedTuple):
    """What the three-phase flow reads and fills: see `gridmend.network.phased.flow`."""

    tables: Phased
    branch_count: int
    change: Complexes
    extra_by_node: Complexes
    extra: Complexes
    order: Indices
    parent: Indices
    via: Indices
    place: Indices
    folded: Records
    y: Complexes
    v: Complexes
    drawn: Complexes
    at_nodes: Records
    at_edges: Records
    known: Records  # Feeders swept before, by their state's key.


class Walk(NamedTuple):
    nodes: Records
    edges: Records
    slots: Records  # Each node's edges.
    zones: Records
    links: Records  # Each zone's links.
    units: Records
    cases: Records  # Rows `first_case` up to `cases` are in force. `case` is the one in the tables.
    rows: Records  # The feeder being swept, parents first.
    touched: Records  # The feeders that the present move changes.
    tally: Records  # One record: totals, the best state's score, and counters.
    queue: Indices
    choices: Indices  # The links that moves start from.
    log: Indices  # How to undo the present move.
    banned: Indices  # Keys of states that no safe order reaches.
    best: Mask
    phases: PhaseWork | None  # Kernels are compiled apart for the two kinds of network.


def build_walk(grid: Grid, situation: Situation, zones: Zones, max_operations: int | None) -> Walk:
    node_count, edge_count = len(zones.of_node), len(situation.closed)
    power = situation.power_pu
    nodes = records(
        node_count,
        NODE,
        p=power.real,
        q=power.imag,
        g=grid.shunt_pu.real,
        b=grid.shunt_pu.imag,
        w=np.where(zones.roots, grid.source_v_pu**2, 1.0),
        w_min=grid.v_min_pu**2,
        w_max=grid.v_max_pu**2,
        unbalance_max=np.inf if grid.phased is None else grid.phased.nodes["unbalance_max"],
        first=grid.graph.first[:-1],
        last=grid.graph.first[1:],
        zone=zones.of_node,
    )
    end_zones, end_heads = zones.of_node[grid.ends], _heads(grid, situation, zones)
    near, far = grid.ends
    edges = records(
        edge_count,
        EDGE,
        r=grid.edges["z"].real,
        x=grid.edges["z"].imag,
        b_half=grid.edges["y_half"].imag,
        ratio2=abs(grid.edges["tap"]) ** 2,
        s_max=grid.edges["s_max"],
        i_max=grid.edges["i_max"],
        loading_max=1.0,
        from_node=near,
        to_node=far,
        from_zone=end_zones[0],
        to_zone=end_zones[1],
        from_head=end_heads[0],
        to_head=end_heads[1],
        source=np.where(zones.roots[near], near, np.where(zones.roots[far], far, DEAD)),
        key=_keys(edge_count),
        closed=situation.closed,
        at_start=situation.closed,
        usable=zones.usable,
        starts=grid.starts,
    )
    _excuse_unavoidable(grid, situation, nodes, edges)

    link_edges = situation.operable.nonzero()[0]
    zone_graph = build_graph(node_count, end_zones[:, link_edges])
    zone_table = records(
        node_count,
        ZONE,
        worth=zones.worth,
        p=np.bincount(zones.of_node, power.real, node_count),
        q=np.bincount(zones.of_node, power.imag, node_count),
        first=zone_graph.first[:-1],
        last=zone_graph.first[1:],
        up=DEAD,
    )
    zone_table["up"][zones.of_node[zones.roots]] = ROOT
    tally = records(
        1,
        TALLY,
        tolerance=1e-10 * zones.worth.sum() + 1e-12,
        best_served=-1.0,
        max_operations=3 * edge_count if max_operations is None else max_operations,
        penalty=5.0,
        random=1,
    )
    return Walk(
        nodes=nodes,
        edges=edges,
        slots=_slots(grid.graph, grid.graph.edge),
        zones=zone_table,
        links=_slots(zone_graph, link_edges[zone_graph.edge]),
        units=_units(grid, situation),
        cases=np.zeros((0 if situation.ranges is None else MAX_CASES, len(grid.demand_node)), CASE),
        rows=np.empty(node_count, ROW),
        touched=np.empty(MAX_TOUCHED, TOUCH),
        tally=tally,
        queue=np.empty(node_count, np.int64),
        choices=np.empty(edge_count, np.int64),
        # A move has at most three parts, and a part writes each zone once and each edge twice.
        log=np.empty(6 * (node_count + 2 * edge_count), np.int64),
        banned=np.empty(_MAX_BANNED, np.int64),
        best=situation.closed.copy(),
        phases=_phase_work(grid, situation),
    )


def _phase_work(grid: Grid, situation: Situation) -> PhaseWork | None:
    if grid.phased is None:
        return None
    count = len(grid.node_names)
    kva = situation.demands(grid)
    return PhaseWork(
        tables=grid.phased,
        branch_count=grid.branch_count,
        change=(kva - grid.nominal_kva) / BASE_KVA,
        extra_by_node=situation.power_pu - grid.node_power_pu(kva),
        extra=np.empty(count, np.complex128),
        order=np.empty(count, np.int64),
        parent=np.empty(count, np.int64),
        via=np.full(count, DEAD),
        place=np.empty(count, np.int64),
        folded=np.empty(count, FOLDED),
        y=np.empty((count, 3, 3), np.complex128),
        v=np.empty((count, 3), np.complex128),
        drawn=np.empty((count, 3), np.complex128),
        at_nodes=np.zeros(count, NODE_FLOW),
        at_edges=np.zeros(len(grid.edge_names), EDGE_FLOW),
        known=np.zeros(_REMEMBERED_STATES, KNOWN),
    )


def ban(walk: Walk, closed: Mask) -> None:
    """Keeps a state from ever counting as the best again."""
    tally = walk.tally[0]
    changed = closed != walk.edges["at_start"]
    walk.banned[tally["banned"] % _MAX_BANNED] = np.bitwise_xor.reduce(walk.edges["key"][changed])
    tally["banned"] += 1


def set_best(walk: Walk, closed: Mask, worth: float, operations: int, cost_pu: float) -> None:
    """Makes a state the one to beat. Any state beats a negative worth."""
    walk.best[:] = closed
    walk.tally["best_served"], walk.tally["best_operations"] = worth, operations
    walk.tally["best_loss"] = cost_pu


@inner_kernel
def keep_as_best(walk: Walk, cost_pu: float, notable: bool) -> None:
    """The present state, unless it is banned or over the cap. A notable one renews patience."""
    tally = walk.tally[0]
    if tally.operations > tally.max_operations:
        return
    for at in range(min(tally.banned, _MAX_BANNED)):
        if walk.banned[at] == tally.key:
            return
    if notable:
        tally.improved_at = tally.work
    tally.best_served, tally.best_operations = tally.served, tally.operations
    tally.best_loss = cost_pu
    for k in range(len(walk.edges)):
        walk.best[k] = walk.edges[k].closed


def _units(grid: Grid, situation: Situation) -> Records:
    if (pool := grid.pool) is None:
        return records(0, UNIT)
    present = situation.demands(grid)[pool.demand] / BASE_KVA
    return records(
        len(present),
        UNIT,
        firm=pool.firm_pu,
        s_max=pool.s_max_pu,
        node=grid.demand_node[pool.demand],
        demand=pool.demand,
        edge=pool.edge,
        rank=pool.rank,
        present=present,
        drawn=present,
    )


def _slots(graph: Graph, edges: Indices) -> Records:
    return records(len(edges), SLOT, edge=edges, other=graph.node)


def _keys(count: int) -> Indices:
    """Scrambled numbers, so that the exclusive-or over changed edges identifies a state."""
    keys = np.arange(1, count + 1) * 0x2545F4914F6CDD1D
    keys = (keys ^ (keys >> 29)) * 0x369DEA0F31A53F85
    return keys ^ (keys >> 32)


def _heads(grid: Grid, situation: Situation, zones: Zones) -> Indices:
    """For each end of each edge: the feeder that the edge is on if it is fed from that end.

    Only ends in a source's zone have a meaning.
    """
    tree = trace(grid.graph, situation.fixed, zones.roots)
    head = tree.via.copy()
    for node in tree.order[tree.parent[tree.order] >= 0].tolist():
        if head[tree.parent[node]] != ROOT:
            head[node] = head[tree.parent[node]]
    at_ends = head[grid.ends]
    return np.where(at_ends == ROOT, np.arange(at_ends.shape[1]), at_ends)


def _excuse_unavoidable(grid: Grid, situation: Situation, nodes: Records, edges: Records) -> None:
    """Widens each limit that is exceeded even with every operable switch open, to that figure."""
    if not situation.fixed.any():
        return
    floor = judge(grid, situation, situation.fixed)
    if floor.flow is None or not floor.excess.any():
        return
    # The margin covers the search's coarser sweep, and is below what the checker calls a rise.
    excess = np.where(floor.excess > 0, floor.excess + 5e-9, 0)
    at_nodes, at_edges, unbalance = np.split(excess, [len(nodes), len(nodes) + len(edges)])
    nodes["w_min"] = (grid.v_min_pu - at_nodes * (floor.flow.v_low_pu < grid.v_min_pu)) ** 2
    nodes["w_max"] = (grid.v_max_pu + at_nodes * (floor.flow.v_high_pu > grid.v_max_pu)) ** 2
    nodes["unbalance_max"][: len(unbalance)] += unbalance
    edges["loading_max"] += at_edges


@inner_kernel
def uniform(tally: Records) -> float:
    """A seeded random number in [0, 1), from Knuth's 64-bit congruential generator."""
    tally.random = tally.random * 6364136223846793005 + 1442695040888963407
    return float((tally.random >> 11) & (2**53 - 1)) / 2.0**53
