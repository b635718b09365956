"""The search's whole state, as the structured arrays that its kernels share.

The search is a random walk from one state of the switches to the next. It uses these terms:

- A zone is a set of nodes that no operable switch separates.
- A link is an edge with an operable switch.
- A feeder is everything that is fed through one edge at a source's node, its head. The source's
  voltage is fixed, so no feeder affects another, and a move solves only the feeders it touches.
- A violation is one number: the sum of the amounts by which limits are exceeded.
- A case is a scenario of uncertain demand that a state must also satisfy.
- A cut is a set of links that must not all feed their zones at once.
"""

from typing import NamedTuple

import numpy as np

from gridmend.checks.limits import at_the_end, is_strict
from gridmend.network.controls import Positions
from gridmend.network.jit import Floats, Indices, Mask, Records, inner_kernel, records
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import DEAD, ROOT, Graph, build_graph, components
from gridmend.network.units import BASE_KVA
from gridmend.planning.zones import Zones
from gridmend.powerflow.flow import normal_positions
from gridmend.powerflow.nodal.solver import Measures, Solver, State, blank_measures, solver_for

DIVERGED = 100.0
"""The violation given to a feeder with no power flow solution, before its node count is added."""
# Scales overloads to compare with voltage violations. Loading, as a fraction of a rating, moves
# about ten times as far as voltage in pu.
OVERLOAD_WEIGHT = 0.2
MAX_TOUCHED = 8
MARGIN = 5e-7
"""Added to the limits that are widened for tolerated violations.

The margin covers the error of the search's coarser power flow, and is too small for the checker to
count as a worse violation.
"""
_REMEMBERED_STATES = 2**14
_MAX_BANNED = 256
_CUT_TERMS = 2**14
MAX_CASES = 24  # Scenarios of demand, the nominal one among them.


def _fields(
    floats: str = "", ints: str = "", flags: str = "", complexes: str = ""
) -> np.dtype[np.void]:
    """Returns a record type, given the space-separated names of its fields of each kind."""
    kinds = ((floats, "f8"), (ints, "i8"), (flags, "?"), (complexes, "c16"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# `w` is squared voltage. A node keeps its last one as the next sweep's first guess.
NODE = _fields("p q g b w w_min w_max unbalance_max", "first last zone", "is_root")
# A feeder's loss, peak loading and violation are stored on its head edge. A loop through sources
# joins several heads into one feeder, and `next_head` leads from each to the next.
EDGE = _fields(
    "r x b_half ratio2 s_max i_max loading_max loss peak violation",
    "from_node to_node from_zone to_zone from_head to_head next_head source key",
    "closed at_start normal usable involved listed starts",
)
# `up` is the link that feeds a zone, or ROOT or DEAD. A `kept` zone has supply and must keep it.
ZONE = _fields("weighted_load priority p q", "first last up mark", "kept")
# An entry of `Walk.node_edges` or `Walk.zone_links`: an edge, and the node or zone at its far end.
SLOT = _fields(ints="edge other")
ROW = _fields("p q w sent_p sent_q current2 near far", "node edge parent")
# A generator. `present` is its power outside an island, and `drawn` is its power in the tables now.
# Both count as demand, so they are negative.
UNIT = _fields("firm s_max", "node demand edge rank", "inside", "present drawn")
# One demand in one case: its change from the situation's power, and a generator's firm power.
CASE = _fields("firm", "node", complexes="change")
# One term of a cut, which holds while `link` feeds `zone`. `end` is where the cut's terms end.
CUT_TERM = _fields(ints="zone link end")
TOUCH = _fields("loss peak violation p q worst_excess", "head worst")
KNOWN = _fields("loss peak violation p q", "key worst")
# In the search for load balance, `best_loss` holds the peak loading. If `at_once` is set, a state
# must also keep the brief limits when it is switched to in one step.
TALLY = _fields(
    "served loss penalty tolerance best_served best_loss",
    "operations max_operations best_operations off_normal best_off_normal "
    "violated key random logged touched mark work improved_at banned choices "
    "sharing case first_case cases cut_terms",
    "at_once keeps_supply shed_kept",
)


class NodalWork(NamedTuple):
    """The inputs and work arrays for solving feeders with `gridmend.powerflow.nodal`."""

    solver: Solver
    state: State
    start: Positions
    ratings: Records
    found: Measures
    branch_count: int
    passes: Records
    fed: Records
    may_not_settle: Mask
    brief_v_min_pu: Floats
    brief_v_max_pu: Floats
    order: Indices
    carrying: Indices
    chords: Indices
    known: Records  # A cache of the feeders solved before, by the hash of their state.


class Walk(NamedTuple):
    """The state of one search: the network's tables, the present switch positions, and the best."""

    nodes: Records
    edges: Records
    node_edges: Records  # The edges at each node, from the node's `first` up to its `last`.
    zones: Records
    zone_links: Records  # The links at each zone, from the zone's `first` up to its `last`.
    units: Records
    # One row for each case. Rows `tally.first_case` up to `tally.cases` apply, and `tally.case` is
    # the one that is loaded into the other tables.
    cases: Records
    rows: Records  # The feeder being swept, parents first.
    touched: Records  # The feeders that the present move changes.
    tally: Records  # One record: totals, the best state's score, and counters.
    queue: Indices
    choices: Indices  # The links that moves start from.
    log: Indices  # How to undo the present move.
    banned: Indices  # The hashes of states that the checker refused.
    cuts: Records  # The first `tally.cut_terms` are in use.
    best: Mask
    # None where the balanced power flows apply. Numba compiles the kernels separately for each
    # kind.
    nodal: NodalWork | None


def build_walk(grid: Grid, situation: Situation, zones: Zones, max_operations: int | None) -> Walk:
    """Builds the search's tables for a situation.

    `zones.situation` may differ from `situation` by having the switches of normal loops held
    closed: see `gridmend.planning.normal_loops`. Operations are counted from `situation`.
    """
    bounds, present = at_the_end(grid, situation, MARGIN), situation.closed
    situation = zones.situation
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
        w_min=bounds.v_min_pu**2,
        w_max=bounds.v_max_pu**2,
        unbalance_max=bounds.unbalance_max,
        is_root=zones.roots,
        first=grid.graph.first[:-1],
        last=grid.graph.first[1:],
        zone=zones.of_node,
    )
    end_zones, (end_heads, next_head) = zones.of_node[grid.ends], _heads(grid, situation, zones)
    near, far = grid.ends
    source = np.where(zones.roots[near], near, np.where(zones.roots[far], far, DEAD))
    source[np.isin(np.arange(edge_count), next_head)] = DEAD
    edges = records(
        edge_count,
        EDGE,
        r=grid.edges["z"].real,
        x=grid.edges["z"].imag,
        b_half=grid.edges["y_half"].imag,
        ratio2=abs(grid.edges["tap"]) ** 2,
        s_max=grid.edges["s_max"],
        i_max=grid.edges["i_max"],
        loading_max=bounds.loading_max,
        from_node=near,
        to_node=far,
        from_zone=end_zones[0],
        to_zone=end_zones[1],
        from_head=end_heads[0],
        to_head=end_heads[1],
        next_head=next_head,
        source=source,
        key=_keys(edge_count),
        closed=situation.closed,
        at_start=situation.closed,
        normal=grid.normally_closed,
        usable=zones.usable,
        starts=grid.starts,
    )

    link_edges = situation.operable.nonzero()[0]
    zone_graph = build_graph(node_count, end_zones[:, link_edges])
    zone_table = records(
        node_count,
        ZONE,
        weighted_load=zones.weighted_load,
        priority=_priorities(grid, zones),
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
        tolerance=1e-10 * zones.weighted_load.sum() + 1e-12,
        best_served=-1.0,
        operations=(situation.closed != present).sum(),
        off_normal=(situation.closed != grid.normally_closed).sum(),
        keeps_supply=not (
            grid.plain or is_strict(grid) or (situation.operable & grid.starts).any()
        ),
        max_operations=3 * edge_count if max_operations is None else max_operations,
        penalty=5.0,
        random=1,
    )
    return Walk(
        nodes=nodes,
        edges=edges,
        node_edges=_slots(grid.graph, grid.graph.edge),
        zones=zone_table,
        zone_links=_slots(zone_graph, link_edges[zone_graph.edge]),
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
        cuts=np.empty(_CUT_TERMS * grid.protection.has_data, CUT_TERM),
        best=situation.closed.copy(),
        nodal=None if grid.plain or situation.meshed else _nodal_work(grid, situation),
    )


def _nodal_work(grid: Grid, situation: Situation) -> NodalWork:
    nodes, edges, given = len(grid.node_names), len(grid.edge_names), grid.allowances
    start, solver = situation.positions or normal_positions(grid), solver_for(grid)
    solver.work.v[:] = 0
    demands = situation.power_pu.copy(), situation.demands(grid).copy()
    islanded = np.zeros(len(grid.demand_node), bool)
    return NodalWork(
        solver=solver,
        state=State(np.zeros(edges, bool), np.full(nodes, DEAD), *demands, start.copy(), islanded),
        start=start,
        ratings=grid.edges,
        found=blank_measures(grid),
        branch_count=grid.branch_count,
        passes=grid.circuit.passes,
        fed=np.zeros(nodes, np.uint8),
        may_not_settle=given.unsettled if given else np.zeros(len(grid.controls.names), bool),
        brief_v_min_pu=given.brief_v_min_pu if given else grid.v_min_pu,
        brief_v_max_pu=given.brief_v_max_pu if given else grid.v_max_pu,
        order=np.empty(nodes, np.int64),
        carrying=np.empty(edges, np.int64),
        chords=np.empty(edges, np.int64),
        known=np.zeros(_REMEMBERED_STATES, KNOWN),
    )


def forget_feeders(walk: Walk) -> None:
    """Clears the cache of solved feeders. Call this when the scenarios or the rules change."""
    if walk.nodal is not None:
        walk.nodal.known["key"] = 0


def ban(walk: Walk, closed: Mask) -> None:
    """Prevents a state from being recorded as the best again."""
    tally = walk.tally[0]
    changed = closed != walk.edges["at_start"]
    walk.banned[tally["banned"] % _MAX_BANNED] = np.bitwise_xor.reduce(walk.edges["key"][changed])
    tally["banned"] += 1


def add_cut(walk: Walk, zones: Indices, links: Indices) -> None:
    """Makes it a violation, at the first of these zones, for each link to feed its zone at once."""
    start = int(walk.tally[0]["cut_terms"])
    if (end := start + len(zones)) <= len(walk.cuts):
        walk.cuts[start:end] = records(len(zones), CUT_TERM, zone=zones, link=links, end=end)
        walk.tally["cut_terms"] = end


def set_best(
    walk: Walk, closed: Mask, weighted_load: float, operations: int, cost_pu: float
) -> None:
    """Sets the best state and its score. A negative `weighted_load` means there is none yet."""
    walk.best[:] = closed
    walk.tally["best_served"], walk.tally["best_operations"] = weighted_load, operations
    walk.tally["best_loss"] = cost_pu
    walk.tally["best_off_normal"] = (closed != walk.edges["normal"]).sum()


@inner_kernel
def keep_as_best(walk: Walk, cost_pu: float, notable: bool) -> None:
    """Records the present state as the best.

    Does nothing if the state is banned, has too many operations, or sheds a zone that must be kept.
    A `notable` improvement also resets the count of work without improvement.
    """
    tally = walk.tally[0]
    if tally.operations > tally.max_operations:
        return
    for at in range(min(tally.banned, _MAX_BANNED)):
        if walk.banned[at] == tally.key:
            return
    for z in range(len(walk.zones) if tally.keeps_supply else 0):
        if walk.zones[z].kept and walk.zones[z].up == DEAD:
            return
    if notable:
        tally.improved_at = tally.work
    tally.best_served, tally.best_operations = tally.served, tally.operations
    tally.best_loss, tally.best_off_normal = cost_pu, tally.off_normal
    for k in range(len(walk.edges)):
        walk.best[k] = walk.edges[k].closed


def _priorities(grid: Grid, zones: Zones) -> Floats:
    """Returns each zone's mean load priority, or zero if it has no load that a source can reach."""
    size = grid.load_kw > 0 if grid.counts_loads else grid.load_kw
    total = np.bincount(zones.of_node, size, len(size)).clip(1e-9)
    return np.asarray((zones.weighted_load / total).round(6) * zones.reachable)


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
    """Returns a scrambled number for each edge. A state's hash is their XOR over changed edges."""
    keys = np.arange(1, count + 1) * 0x2545F4914F6CDD1D
    keys = (keys ^ (keys >> 29)) * 0x369DEA0F31A53F85
    return keys ^ (keys >> 32)


def _heads(grid: Grid, situation: Situation, zones: Zones) -> tuple[Indices, Indices]:
    """Returns the feeder heads for the ends of each edge, and each edge's `next_head` (or -1).

    The head for an end is that of the feeder which the edge is on when it is fed from that end. It
    has a meaning only for an end in a source's zone.
    """
    at_root, count = zones.roots[grid.ends], len(situation.closed)
    piece = components(grid.graph, situation.fixed & ~at_root.any(axis=0))
    head, own = np.full(len(piece), DEAD), np.arange(count)
    next_head = np.full(count, -1)
    for k in (situation.fixed & (at_root.sum(axis=0) == 1)).nonzero()[0].tolist():
        fed = piece[grid.ends[int(at_root[0, k]), k]]
        if head[fed] == DEAD:
            head[fed] = k
        else:
            own[k], next_head[k], next_head[head[fed]] = head[fed], next_head[head[fed]], k
    return np.where(at_root, own, head[piece[grid.ends]]), next_head


@inner_kernel
def uniform(tally: Records) -> float:
    """Returns a seeded random number in [0, 1), from Knuth's 64-bit congruential generator."""
    tally.random = tally.random * 6364136223846793005 + 1442695040888963407
    return float((tally.random >> 11) & (2**53 - 1)) / 2.0**53
