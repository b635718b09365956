"""A Lagrangian bound on what can be added to the live nodes.

Tolls on the voltage limits and ratings give each node a price for power, by way of tangents to the
DistFlow cone at the least flow. At those prices the best choice of loads takes one pass, and its
worth is a bound whatever the tolls are. Subgradient steps only look for tolls that make it low.
"""

import math

from gridmend.network.jit import inner_kernel
from gridmend.planning.proof.tables import LIVE, OPTIONAL, Tables

_ROUNDS, _OVERSHOOT, _MOMENTUM = 6, 1.5, 0.5
_RATING_SCALE = 0.2  # A whole rating weighs about as much as the range of a squared voltage.


@inner_kernel
def bound(t: Tables) -> float:
    """The lowest bound found, with each optional node's `gain` at the tolls that gave it."""
    nodes, tolls, tally = t.nodes, t.tolls, t.tally[0]
    # Only the ends of the tree need a toll on voltage. As it grows, the tolls move out with it.
    for at in range(tally.known):
        i = t.order[at]
        node = nodes[i]
        node.way_v = node.way_s = 0.0
        if node.parent >= 0:
            tolls[0, i, 0] += tolls[0, node.parent, 0] / nodes[node.parent].children
        if node.room == math.inf:
            tolls[0, i, 1] = 0.0
    for i in range(len(nodes)):
        if nodes[i].children or nodes[i].kind < OPTIONAL:
            tolls[0, i, 0] = 0.0
    best, is_best = math.inf, True
    for index in range(_ROUNDS):
        value = _value(t)
        is_best = value < best
        if is_best:
            best = value
            copy_tolls(t, 0, 1)
        if value < tally.target or index == _ROUNDS - 1 or not _step(t, value - tally.target):
            break
    if not is_best:
        copy_tolls(t, 1, 0)
        best = _value(t)
    return best


@inner_kernel
def copy_tolls(t: Tables, source: int, to: int) -> None:
    for i in range(len(t.nodes)):
        t.tolls[to, i, 0], t.tolls[to, i, 1] = t.tolls[source, i, 0], t.tolls[source, i, 1]


@inner_kernel
def _value(t: Tables) -> float:
    nodes, arcs, order, tolls, tally = t.nodes, t.arcs, t.order, t.tolls, t.tally[0]
    tally.work += tally.reached
    total = tally.granted - tally.loss_weight * tally.loss
    for at in range(tally.known):
        nodes[order[at]].toll_below = tolls[0, order[at], 0]
    for at in range(tally.known - 1, -1, -1):
        node = nodes[order[at]]
        if node.parent >= 0:
            nodes[node.parent].toll_below += arcs[node.arc].ratio * node.toll_below
    for at in range(tally.known):
        i = order[at]
        node = nodes[i]
        node.more_p = node.more_q = 0.0
        if node.kind == LIVE:
            total += node.weighted_load
        if node.parent < 0:
            continue
        arc, above, toll = arcs[node.arc], nodes[node.parent], node.toll_below
        total += tolls[0, i, 0] * (node.v - node.floor)
        price_p, price_q = above.price_p, above.price_q
        of_current = arc.r * (price_p + tally.loss_weight + toll * arc.r)
        of_current += arc.x * (price_q + toll * arc.x)
        if tolls[0, i, 1] > 0:
            total += tolls[0, i, 1] * node.room
            price_p += tolls[0, i, 1] * node.cos
            price_q += tolls[0, i, 1] * node.sin
        node.price_p = price_p + 2 * toll * arc.r + of_current * node.slope_p
        node.price_q = price_q + 2 * toll * arc.x + of_current * node.slope_q
        node.gain = node.weighted_load - node.price_p * node.p - node.price_q * node.q

    # A floating node buys at its group's cheapest gate.
    for at in range(tally.known, tally.reached):
        node = nodes[order[at]]
        least, seller, a = node.weighted_load, -1, nodes[node.group].gate
        while a >= 0:
            tail = nodes[arcs[a].tail]
            cost = tail.price_p * node.p + tail.price_q * node.q
            if cost < least:
                least, seller = cost, arcs[a].tail
            a = arcs[a].next_gate
        if seller >= 0:
            total += node.weighted_load - least
            nodes[seller].more_p += node.p
            nodes[seller].more_q += node.q

    for at in range(tally.known - 1, tally.live - 1, -1):
        node = nodes[order[at]]
        node.taken = node.gain > 0 or t.edges[arcs[node.arc].edge].fixed != 0
        if node.taken and nodes[node.parent].kind == LIVE:
            total += node.gain
        elif node.taken:
            nodes[node.parent].gain += node.gain
    return float(total)


@inner_kernel
def _step(t: Tables, surplus: float) -> bool:
    """Polyak's step, towards the limits that the last choice of loads breaks. False if none."""
    nodes, arcs, order, tolls, tally = t.nodes, t.arcs, t.order, t.tolls, t.tally[0]
    for at in range(tally.live, tally.known):
        node = nodes[order[at]]
        above = nodes[node.parent]
        node.taken = node.taken != 0 and (above.kind == LIVE or above.taken != 0)
        if node.taken:
            node.more_p += node.p
            node.more_q += node.q
    for at in range(tally.known - 1, -1, -1):
        node = nodes[order[at]]
        if node.parent < 0:
            break
        arc, above = arcs[node.arc], nodes[node.parent]
        current = node.slope_p * node.more_p + node.slope_q * node.more_q
        node.drop = 2 * (arc.r * node.more_p + arc.x * node.more_q)
        node.drop += (arc.r * arc.r + arc.x * arc.x) * current
        node.more_p += arc.r * current
        node.more_q += arc.x * current
        above.more_p += node.more_p
        above.more_q += node.more_q
    size = 0.0
    for at in range(tally.known):
        i = order[at]
        node = nodes[i]
        if node.parent < 0:
            node.drop = 0.0
            continue
        node.drop += arcs[node.arc].ratio * nodes[node.parent].drop
        if not node.children:
            way = node.drop - (node.v - node.floor) + _MOMENTUM * node.way_v
            node.way_v = way if way > 0 or tolls[0, i, 0] > 0 else 0.0
        if node.room < math.inf:
            way = _RATING_SCALE * (node.cos * node.more_p + node.sin * node.more_q - node.room)
            way += _MOMENTUM * node.way_s
            node.way_s = way if way > 0 or tolls[0, i, 1] > 0 else 0.0
        size += node.way_v * node.way_v + node.way_s * node.way_s
    if size < 1e-12:
        return False
    length = _OVERSHOOT * surplus / size
    for at in range(tally.known):
        i = order[at]
        tolls[0, i, 0] = max(tolls[0, i, 0] + length * nodes[i].way_v, 0.0)
        tolls[0, i, 1] = max(tolls[0, i, 1] + length * nodes[i].way_s * _RATING_SCALE, 0.0)
    return True
