"""Evaluates one feeder for the search by the nodal power flow, once its controls have settled.

This serves networks that are unbalanced, or have voltage control or normal loops. The solver is
`gridmend.powerflow.nodal`, which the checker uses too.
"""

from gridmend.network.jit import Records, inner_kernel
from gridmend.network.topology import DEAD, ROOT, feed_phases
from gridmend.planning.search.walk import DIVERGED, OVERLOAD_WEIGHT, NodalWork, Walk
from gridmend.powerflow.nodal.settling import settle

_TOLERANCE_PU = 1e-7
_UNSETTLED = 0.1  # The violation of a control that hunts or runs away.


@inner_kernel
def solve_feeder(walk: Walk, work: NodalWork, result: Records) -> None:
    """Fills `result` with the loss, peak loading and violations of the feeder `result.head`.

    Results are cached by state, since such feeders are slow to solve and have few switches.
    """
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
    walk.tally[0].work += 200  # Cache hits count as work too, so that the search still ends.


@inner_kernel
def _solve(walk: Walk, work: NodalWork, result: Records) -> None:
    """Solves one feeder. A missing phase counts like a power flow with no solution."""
    state, tables = work.state, work.solver.tables
    count, edge_count, chord_count = _gather(walk, work, result.head)
    order, chords = work.order[:count], work.chords[:chord_count]
    result.loss, result.peak, result.violation = 0.0, 0.0, DIVERGED + count
    result.worst = feed_phases(
        order, state.via, chords, tables.nodes, tables.two_ports, work.passes, work.fed
    )
    if result.worst < 0:
        result.worst = order[count - 1]
        for r in range(len(work.start.tap)):
            state.positions.tap[r] = work.start.tap[r]
            state.positions.reversed[r] = work.start.reversed[r]
        for c in range(len(work.start.closed)):
            state.positions.closed[c] = work.start.closed[c]
        rounds = settle(work.solver, state, work.ratings, _TOLERANCE_PU, work.found)
        walk.tally[0].work += work.solver.work.tally[0].work
        if rounds >= 0:
            _add_up(walk, work, count, edge_count, result)
            _add_controls(walk, work, count, rounds, result)
        else:
            # Diverged voltages would be a poor first guess.
            for k in range(len(work.solver.work.v)):
                work.solver.work.v[k] = 0j
    for node in order:
        state.via[node] = DEAD
    for k in work.carrying[:edge_count]:
        state.closed[k] = False


@inner_kernel
def _gather(walk: Walk, work: NodalWork, head: int) -> tuple[int, int, int]:
    """Lists the feeder's nodes, closed edges and chords in `work`, and returns how many of each."""
    via, closed = work.state.via, work.state.closed
    count = edge_count = chord_count = 0
    k = head
    while k >= 0:  # On a loop through its sources, a feeder has several heads.
        edge = walk.edges[k]
        source = edge.from_node if walk.nodes[edge.from_node].is_root else edge.to_node
        if via[source] == DEAD:
            work.order[count], via[source] = source, ROOT
            count += 1
        k = edge.next_head
    at = 0
    while at < count:
        i = work.order[at]
        at += 1
        for slot in range(walk.nodes[i].first, walk.nodes[i].last):
            k, other = walk.node_edges[slot].edge, walk.node_edges[slot].other
            edge = walk.edges[k]
            if not edge.closed or closed[k]:
                continue
            if via[i] == ROOT and head != (edge.from_head if edge.from_node == i else edge.to_head):
                continue
            closed[k], work.carrying[edge_count] = True, k
            edge_count += 1
            if via[other] == DEAD:
                work.order[count], via[other] = other, k
                count += 1
            else:
                work.chords[chord_count] = k
                chord_count += 1
    walk.tally[0].work += count
    return count, edge_count, chord_count


@inner_kernel
def _add_up(walk: Walk, work: NodalWork, count: int, edge_count: int, result: Records) -> None:
    """Sums the solved feeder's loss, and its violations of voltage, unbalance and loading."""
    found, via = work.found, work.state.via
    inflow = found.inflow_pu[work.order[0]]
    result.p, result.q, result.violation, result.worst_excess = inflow.real, inflow.imag, 0.0, 0.0
    for i in work.order[:count]:
        if via[i] != ROOT:
            node = walk.nodes[i]
            excess = max(node.w_min - found.v_low_pu[i] ** 2, found.v_high_pu[i] ** 2 - node.w_max)
            _count(result, max(excess, found.unbalance[i] - node.unbalance_max), i)
    for k in work.carrying[:edge_count]:
        edge = walk.edges[k]
        if k < work.branch_count:
            result.loss += found.loss_pu[k]
            result.peak = max(result.peak, found.loading[k])
        below = edge.from_node if via[edge.from_node] == k else edge.to_node
        _count(result, OVERLOAD_WEIGHT * (found.loading[k] - edge.loading_max), below)


@inner_kernel
def _add_controls(walk: Walk, work: NodalWork, count: int, rounds: int, result: Records) -> None:
    """Adds violations for controls that do not settle, and with `at_once` for the brief limits."""
    tables, found = work.solver.tables, work.found
    for at in range(len(work.may_not_settle)):
        if work.solver.work.controls[at].trouble and not work.may_not_settle[at]:
            capacitor = at - len(tables.regulators)
            if capacitor < 0:
                _count(result, _UNSETTLED, tables.regulators[at].other_node)
            else:
                _count(result, _UNSETTLED, tables.capacitors[capacitor].node)
    for i in work.order[: count if rounds and walk.tally[0].at_once else 0]:
        low, high = found.brief_low_pu[i], found.brief_high_pu[i]
        _count(result, 2 * max(work.brief_v_min_pu[i] - low, high - work.brief_v_max_pu[i]), i)


@inner_kernel
def _count(result: Records, excess: float, node: int) -> None:
    """Adds an excess over a limit to the feeder's violations, and tracks the worst node."""
    if excess > 1e-10:
        result.violation += excess
    if excess > result.worst_excess:
        result.worst_excess, result.worst = excess, node
