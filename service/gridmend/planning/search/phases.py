"""The exact AC state of one feeder of an unbalanced network."""

from gridmend.network.jit import Records, inner_kernel
from gridmend.network.phased.flow import fold, measure, sweep
from gridmend.network.topology import DEAD, ROOT
from gridmend.planning.search.walk import DIVERGED, OVERLOAD_WEIGHT, PhaseWork, Walk

_WORK_PER_SWEEP = 3  # For each node, against a balanced one's.
_SWEEPS_PER_FOLD = 4


@inner_kernel
def sweep_phases(walk: Walk, work: PhaseWork, result: Records) -> None:
    """Such feeders are slow to sweep and have few switches, so states are remembered."""
    tally = walk.tally[0]
    key = tally.key ^ walk.edges[result.head].key * (3 + 2 * tally.sharing + 16 * tally.case)
    known = work.known[key % len(work.known)]
    if known.key != key:
        _solve(walk, work, result)
        known.key, known.worst = key, result.worst
        known.loss, known.violation = result.loss, result.violation
        known.p, known.q, known.peak = result.p, result.q, result.peak
    result.p, result.q, result.peak = known.p, known.q, known.peak
    result.worst, result.loss, result.violation = known.worst, known.loss, known.violation
    walk.tally[0].work += 200  # So that a walk among known states still runs out of patience.


@inner_kernel
def _solve(walk: Walk, work: PhaseWork, result: Records) -> None:
    nodes, edges, feeds, legs, responses = work.tables
    count = _gather(walk, work, result.head)
    order, folded = work.order[:count], work.folded[:count]
    result.loss, result.peak, result.violation = 0.0, 0.0, DIVERGED + count
    result.worst = _short_of_phases(work, count)
    if result.worst < 0:
        result.worst = order[count - 1]
        fold(order, work.parent, work.via, nodes, edges, feeds, work.place, folded, work.y)
        sweeps = sweep(folded, nodes, legs, responses, work.change, work.extra, work.v, work.drawn)
        walk.tally[0].work += count * _WORK_PER_SWEEP * ((sweeps or 50) + _SWEEPS_PER_FOLD)
        if sweeps:
            measure(
                folded,
                work.place,
                work.via,
                nodes,
                edges,
                feeds,
                work.y,
                work.v,
                work.drawn,
                work.at_nodes,
                work.at_edges,
            )
            _add_up(walk, work, count, result)
    for node in order:
        work.via[node] = DEAD


@inner_kernel
def _gather(walk: Walk, work: PhaseWork, head: int) -> int:
    source = walk.edges[head].source
    work.order[0], work.parent[source], work.via[source] = source, ROOT, ROOT
    at, count = 0, 1
    while at < count:
        i = work.order[at]
        work.extra[at] = work.extra_by_node[i]
        work.drawn[at, 0] = work.drawn[at, 1] = work.drawn[at, 2] = 0j
        work.v[at, 0] = work.v[at, 1] = work.v[at, 2] = 0j
        work.at_nodes[i].v_high_pu = 0.0
        for slot in range(walk.nodes[i].first, walk.nodes[i].last):
            k, other = walk.slots[slot].edge, walk.slots[slot].other
            if walk.edges[k].closed and k != work.via[i] and (at or k == head):
                work.order[count], work.parent[other], work.via[other] = other, i, k
                count += 1
        at += 1
    walk.tally[0].work += count
    return count


@inner_kernel
def _short_of_phases(work: PhaseWork, count: int) -> int:
    for node in work.order[1:count]:
        edge = work.tables.edges[work.via[node]]
        if not edge.whole[int(edge.from_node == node)]:
            return int(node)
    return -1


@inner_kernel
def _add_up(walk: Walk, work: PhaseWork, count: int, result: Records) -> None:
    inflow = work.at_nodes[work.order[0]].inflow_pu
    result.p, result.q, result.violation, worst_excess = inflow.real, inflow.imag, 0.0, 0.0
    for i in work.order[1:count]:
        node, edge = walk.nodes[i], walk.edges[work.via[i]]
        at_node, at_edge = work.at_nodes[i], work.at_edges[work.via[i]]
        if work.via[i] < work.branch_count:
            result.loss += at_edge.loss_pu
            result.peak = max(result.peak, at_edge.loading)
        excess = max(node.w_min - at_node.v_low_pu**2, at_node.v_high_pu**2 - node.w_max)
        excess = max(excess, OVERLOAD_WEIGHT * (at_edge.loading - edge.loading_max))
        excess = max(excess, at_node.unbalance - node.unbalance_max)
        if excess > 1e-10:
            result.violation += excess
        if excess > worst_excess:
            worst_excess, result.worst = excess, i
