"""The search's AC power flow for one balanced radial feeder, by sweeps of the DistFlow equations.

The checker uses another method, in `gridmend.powerflow.radial`, so that each tests the other.
"""

import math

from gridmend.network.jit import Records, inner_kernel
from gridmend.planning.search.nodal import solve_feeder
from gridmend.planning.search.walk import DIVERGED, OVERLOAD_WEIGHT, NodalWork, Walk

_MAX_SWEEPS = 60
# The sweeps stop at the `_ROUGH` tolerance, unless the feeder is within `_CLOSE` of a limit. The
# error could then decide whether it is broken, so they go on to `_EXACT`.
_ROUGH, _EXACT, _CLOSE = 1e-4, 1e-9, 1e-3


@inner_kernel
def sweep_feeder(walk: Walk, result: Records) -> None:
    """Fills in the loss, the sum of violations and the worst node of the feeder `result.head`."""
    _by_kind(walk, walk.nodal, result)


@inner_kernel
def _by_kind(walk: Walk, nodal: NodalWork | None, result: Records) -> None:
    """Solves the feeder by the balanced sweep, or by the nodal power flow if `nodal` is given.

    `nodal` is a separate argument because Numba then compiles only the branch that is taken.
    """
    if nodal is None:
        _sweep_balanced(walk, result)
    else:
        solve_feeder(walk, nodal, result)


@inner_kernel
def _sweep_balanced(walk: Walk, result: Records) -> None:
    rows = walk.rows
    count = _gather(walk, result.head)
    result.worst = rows[count - 1].node
    for _ in range(_MAX_SWEEPS):
        walk.tally[0].work += count
        _sum_power(walk, count)
        change = _drop_voltage(walk, count)
        if not change < 10:
            break
        if change < _ROUGH:
            worst_excess = _measure(walk, count, result)
            if change < _EXACT or abs(worst_excess) > _CLOSE:
                return
    # The sweeps diverged. Larger feeders score worse, so that shedding still looks like progress.
    result.loss, result.peak, result.violation = 0.0, 0.0, DIVERGED + count


@inner_kernel
def _gather(walk: Walk, head: int) -> int:
    """Lists the feeder's nodes in `walk.rows`, each after its parent, and returns how many."""
    rows, nodes, edges = walk.rows, walk.nodes, walk.edges
    source = edges[head].source
    rows[0].node, rows[0].w = source, nodes[source].w
    if not edges[head].closed:
        return 1
    rows[1].node = edges[head].from_node + edges[head].to_node - source
    rows[1].edge, rows[1].parent = head, 0
    at, count = 1, 2
    while at < count:
        row = rows[at]
        node, edge = nodes[row.node], edges[row.edge]
        row.w, row.p, row.q = node.w, 0.0, 0.0
        # These factors refer the squared bus voltages through the tap to the pi section's ends.
        row.near = 1 / edge.ratio2 if edge.from_node == row.node else 1.0
        row.far = 1.0 if edge.from_node == row.node else 1 / edge.ratio2
        for slot in range(node.first, node.last):
            k = walk.node_edges[slot].edge
            if edges[k].closed and k != row.edge:
                child = rows[count]
                child.node, child.edge, child.parent = walk.node_edges[slot].other, k, at
                count += 1
        at += 1
    return count


@inner_kernel
def _sum_power(walk: Walk, count: int) -> None:
    """Runs the backward sweep: sums load and loss from the feeder's ends up to its source."""
    rows = walk.rows
    for at in range(count - 1, 0, -1):
        row = rows[at]
        node, edge, parent = walk.nodes[row.node], walk.edges[row.edge], rows[row.parent]
        w_near = row.w * row.near
        p = row.p + node.p + node.g * row.w
        q = row.q + node.q + node.b * row.w - edge.b_half * w_near
        row.current2 = (p * p + q * q) / w_near
        row.sent_p, row.sent_q = p + edge.r * row.current2, q + edge.x * row.current2
        row.p = row.q = 0.0
        parent.p += row.sent_p
        parent.q += row.sent_q - edge.b_half * parent.w * row.far


@inner_kernel
def _drop_voltage(walk: Walk, count: int) -> float:
    """Runs the forward sweep. Returns the largest change of a squared voltage, infinite on
    collapse.
    """
    rows = walk.rows
    change = 0.0
    for at in range(1, count):
        row = rows[at]
        edge = walk.edges[row.edge]
        drop = 2 * (edge.r * row.sent_p + edge.x * row.sent_q)
        drop -= (edge.r * edge.r + edge.x * edge.x) * row.current2
        w = rows[row.parent].w * row.far - drop
        if row.near != 1:
            w /= row.near
        if not w > 0.05:
            return math.inf
        change = max(change, abs(w - row.w))
        row.w = w
    return change


@inner_kernel
def _measure(walk: Walk, count: int, result: Records) -> float:
    """Fills `result` with the solved feeder's loss, peak loading and violations.

    Returns the largest excess over any limit, which is negative if all limits are met.
    """
    rows = walk.rows
    loss = peak = violation = 0.0
    worst_excess = -1.0
    for at in range(1, count):
        row = rows[at]
        node, edge = walk.nodes[row.node], walk.edges[row.edge]
        node.w = row.w
        loss += edge.r * row.current2
        excess = max(node.w_min - row.w, row.w - node.w_max)
        if edge.s_max < math.inf or edge.i_max < math.inf:
            loading = _loading(row, edge, rows[row.parent].w * row.far)
            peak = max(peak, loading)
            excess = max(excess, OVERLOAD_WEIGHT * (loading - edge.loading_max))
        if excess > 1e-10:
            violation += excess
        if excess > worst_excess:
            worst_excess, result.worst = excess, row.node
    result.loss, result.peak, result.violation = loss, peak, violation
    if count > 1:
        result.p, result.q = rows[1].sent_p, rows[1].sent_q
    return worst_excess


@inner_kernel
def _loading(row: Records, edge: Records, w_far: float) -> float:
    """Returns an edge's power or current over its rating, whichever is highest at either end."""
    w_near = row.w * row.near
    far2 = row.sent_p**2 + (row.sent_q - edge.b_half * w_far) ** 2
    near2 = (row.sent_p - edge.r * row.current2) ** 2
    near2 += (row.sent_q - edge.x * row.current2 + edge.b_half * w_near) ** 2
    by_power = max(far2, near2) / edge.s_max**2
    return math.sqrt(max(by_power, max(far2 / w_far, near2 / w_near) / edge.i_max**2))
