"""The arrays on which the compiled branch and bound works: the network, and the search's state.

The network is optimistic, so that a bound on it also holds for the real one. In no state that the
checker accepts does a node draw less power, or have wider limits, than here. Voltages are squared,
as in the DistFlow equations. An arc is an edge taken in one direction, from its tail to its head.

Each node is of one of four kinds:

- Live: the decisions so far feed it.
- Optional: exactly one path could still feed it.
- Floating: several paths could. Such nodes form groups, and an arc into a group from a live or
  optional node is an entry.
- Lost: no path is left.
"""

from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import LIMIT_TOLERANCE
from gridmend.checks.limits import at_the_end
from gridmend.network.jit import Floats, Indices, Mask, Records, records
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import trace
from gridmend.planning.zones import Zones

_SAVED_LEVELS = 64


def _fields(whole: str, real: str) -> np.dtype[np.void]:
    """Returns a record type with these integer and real fields, each given as a list of words."""
    return np.dtype([(n, "i8") for n in whole.split()] + [(n, "f8") for n in real.split()])


LOST, FLOATING, OPTIONAL, LIVE = range(4)

NODE = _fields(
    "kind arc parent children "  # `arc` feeds the node from `parent`, which is -1 at a source.
    "found low slot group entry "  # Set by `survey`. `entry` starts a group's list of entries.
    "taken",  # The bound counts this optional node as served.
    # `p` and `q` are the power drawn. `p_back` and `q_back` are the power generated, as negatives.
    "weighted_load p q p_back q_back v_min "
    # Set by `least_flow`. `current` is squared, and the slopes are its derivatives by P and Q.
    "group_p group_q flow_p flow_q current v floor slope_p slope_q cos sin room "
    # Set by `dual`. `gain` is what serving the node adds to the bound.
    "voltage_price price_p price_q gain more_p more_q drop direction_v direction_s",
)
# In a region, `r` and `x` include a path from a source to the tail. `own_r` and `own_x` never do.
ARC = _fields("tail head edge next_entry", "r x own_r own_x ratio tail_ratio s_max i_max charging")
EDGE = _fields("fixed at_start banned", "")
STEP = _fields("arc live_before is_ban has_other", "")
# `live`, `known` and `reached` are where the live, optional and floating nodes end in `order`.
# `target` is the score that a state must reach. `outside_load` is served outside a region.
TALLY = _fields(
    "live known reached steps level dead_end work operations max_operations",
    "target outside_load loss_weight loss max_loss",
)


class Tables(NamedTuple):
    """Everything that the kernels read and write during one branch and bound."""

    first: Indices  # The arcs out of node `i` are `first[i]:first[i + 1]`.
    nodes: Records
    arcs: Records
    edges: Records
    order: Indices  # Live nodes, then optional ones, then floating ones. Parents come first.
    queue: Indices
    trail: Records  # The decisions that lead to the present branch.
    # Lagrange multipliers, by set, node and limit (0 for the node's voltage, 1 for its arc's
    # rating). Set 0 is in use, set 1 is the best so far, and the rest are saved for backtracking.
    multipliers: Floats
    tally: Records  # One record of counters and targets.


def build_tables(grid: Grid, situation: Situation, zones: Zones) -> Tables | None:
    """Returns the tables for a whole network, or None if the proof's model does not hold.

    The model needs voltage to fall as load rises, so it cannot take a negative resistance or
    reactance. It also needs a finite limit on the power that each node can give.
    """
    edges, count = grid.edges, len(grid.node_names)
    usable = zones.conducting
    if (edges["z"].real[usable] < 0).any() or (edges["z"].imag[usable] < 0).any():
        return None
    bounds, tolerance = at_the_end(grid, situation), 2 * LIMIT_TOLERANCE
    v_min = (bounds.v_min_pu - tolerance).clip(1e-3) ** 2
    v_max = (bounds.v_max_pu + tolerance) ** 2
    buses, loads = grid.ends[:, grid.load_switches]
    v_min[loads] = v_min[buses]
    v_min[zones.roots] = grid.source_v_pu[zones.roots] ** 2

    k, head = grid.graph.edge, grid.graph.node
    tail = np.repeat(np.arange(count), np.diff(grid.graph.first))
    turns = abs(edges["tap"][k]) ** 2
    tap_at_head = edges["from_node"][k] == head
    z = edges["z"][k] * np.where(tap_at_head, turns, 1)  # As seen from the head.
    # Each end of a line that could be closed gives its charging to the node there.
    susceptance = edges["y_half"].imag[k] / np.where(tap_at_head, 1, turns) * usable[k]
    charging = _least(-susceptance, 0 * v_min[tail], v_max[tail])
    p = situation.power_pu.real + _least(grid.shunt_pu.real, v_min, v_max)
    q = situation.power_pu.imag + _least(grid.shunt_pu.imag, v_min, v_max)
    q = q + np.bincount(tail, charging, count)
    if not np.isfinite(p + q).all():
        return None

    arcs = records(len(k), ARC, tail=tail, head=head, edge=k, r=z.real, x=z.imag, charging=charging)
    arcs["own_r"], arcs["own_x"] = z.real, z.imag
    arcs["ratio"] = np.where(tap_at_head, turns, 1 / turns)
    arcs["tail_ratio"] = np.where(tap_at_head, 1, 1 / turns)
    for rating in ("s_max", "i_max"):
        arcs[rating] = (edges[rating] * (bounds.loading_max + tolerance))[k]
    nodes = records(count, NODE, weighted_load=grid.weighted_load, v_min=v_min, v=v_min)
    nodes["p"], nodes["p_back"] = p.clip(0), p.clip(None, 0)
    nodes["q"], nodes["q_back"] = q.clip(0), q.clip(None, 0)

    edge_table = records(
        len(edges), EDGE, fixed=situation.fixed, at_start=situation.closed, banned=~usable
    )
    return at_start(grid, nodes, arcs, edge_table, zones.roots)


def at_start(grid: Grid, nodes: Records, arcs: Records, edges: Records, roots: Mask) -> Tables:
    """Returns the tables before any decision, with only the zones of the `roots` live."""
    tree = trace(grid.graph, edges["fixed"] != 0, roots)
    feeding = (tree.via[arcs["head"]] == arcs["edge"]).nonzero()[0]
    nodes["kind"], nodes["parent"] = np.where(tree.live, LIVE, LOST), tree.parent
    nodes["arc"][arcs["head"][feeding]] = feeding
    order = np.zeros(len(nodes), np.int64)
    order[: len(tree.order)] = tree.order
    return Tables(
        first=grid.graph.first,
        nodes=nodes,
        arcs=arcs,
        edges=edges,
        order=order,
        queue=np.zeros(len(nodes), np.int64),
        trail=records(len(edges), STEP),
        multipliers=np.zeros((2 + _SAVED_LEVELS, len(nodes), 2)),
        tally=records(1, TALLY, live=len(tree.order), max_operations=len(edges), max_loss=np.inf),
    )


def only_draws(tables: Tables, zones: Zones) -> bool:
    """Whether voltage falls along every path: no node gives power, and no branch has a tap."""
    gives = (tables.nodes["p_back"] < 0) | (tables.nodes["q_back"] < 0)
    ratios = tables.arcs["ratio"][tables.edges["banned"][tables.arcs["edge"]] == 0]
    return not gives[zones.reachable].any() and bool((abs(ratios - 1) < 1e-14).all())


def weighted_load_of(tables: Tables) -> float:
    """Returns the weighted load of the live nodes, plus any that lies outside the region."""
    live = tables.nodes["kind"] == LIVE
    return float(tables.nodes["weighted_load"][live].sum() + tables.tally[0]["outside_load"])


def state_of(grid: Grid, situation: Situation, tables: Tables) -> Mask:
    """Returns the closed edges of the state that feeds exactly the live nodes.

    A switch between two dead nodes stays as it is.
    """
    live = tables.nodes["kind"] == LIVE
    closed: Mask = situation.closed & ~live[grid.ends].any(axis=0)
    closed[tables.arcs["edge"][tables.nodes["arc"][live & (tables.nodes["parent"] >= 0)]]] = True
    return closed


def skip_past(tables: Tables, doomed: Mask) -> None:
    """Leaves out every other state that feeds the first of the `doomed` nodes by the same path."""
    tally = tables.tally[0]
    if (is_doomed := doomed[tables.order[: tally["live"]]]).any():
        trail = tables.trail[: tally["steps"]]
        later = trail["live_before"] > is_doomed.argmax()
        tally["level"] -= trail["has_other"][later].sum()
        trail["has_other"][later] = False


def _least(at_1_pu: Floats, v_min: Floats, v_max: Floats) -> Floats:
    """Returns the least power that a fixed admittance draws within the voltage limits."""
    return np.asarray(at_1_pu * np.where(at_1_pu < 0, v_max, v_min))
