"""A Lagrangian upper bound on the score of every state that grows from the live tree.

Each lowest-voltage limit and each rating has a Lagrange multiplier. The multipliers give every node
a price for active and for reactive power. Losses enter those prices through tangents to the
DistFlow current equation, taken at the least flow (see `survey`).

At given prices, one pass over the nodes finds the loads whose weighted load exceeds the price of
their power. The total is a valid bound for any multipliers that are not negative. Subgradient steps
only look for multipliers that make the bound lower.
"""

import math

from gridmend.network.jit import inner_kernel
from gridmend.planning.proof.tables import LIVE, OPTIONAL, Tables

_ROUNDS, _OVERSHOOT, _MOMENTUM = 6, 1.5, 0.5
# Scales a rating so that all of it weighs about as much as the range of a squared voltage.
_RATING_SCALE = 0.2


@inner_kernel
def bound(t: Tables) -> float:
    """Returns the lowest bound that a few subgradient steps find.

    Each optional node's `gain` is left at its value for the multipliers that gave this bound.
    """
    nodes, multipliers, tally = t.nodes, t.multipliers, t.tally[0]
    # Only the leaves of the tree need a multiplier on voltage. As the tree grows, each multiplier
    # is passed on to the new leaves.
    for at in range(tally.known):
        i = t.order[at]
        node = nodes[i]
        node.direction_v = node.direction_s = 0.0
        if node.parent >= 0:
            multipliers[0, i, 0] += multipliers[0, node.parent, 0] / nodes[node.parent].children
        if node.room == math.inf:
            multipliers[0, i, 1] = 0.0
    for i in range(len(nodes)):
        if nodes[i].children or nodes[i].kind < OPTIONAL:
            multipliers[0, i, 0] = 0.0
    best, is_best = math.inf, True
    for index in range(_ROUNDS):
        value = _value(t)
        is_best = value < best
        if is_best:
            best = value
            copy_multipliers(t, 0, 1)
        if value < tally.target or index == _ROUNDS - 1 or not _step(t, value - tally.target):
            break
    if not is_best:
        copy_multipliers(t, 1, 0)
        best = _value(t)
    return best


@inner_kernel
def copy_multipliers(t: Tables, source: int, to: int) -> None:
    """Copies one set of multipliers over another. See `Tables.multipliers` for the sets."""
    for i in range(len(t.nodes)):
        t.multipliers[to, i, 0] = t.multipliers[source, i, 0]
        t.multipliers[to, i, 1] = t.multipliers[source, i, 1]


@inner_kernel
def _value(t: Tables) -> float:
    """Returns the bound for the multipliers in use, and sets each node's prices and `gain`."""
    nodes, arcs, order, multipliers, tally = t.nodes, t.arcs, t.order, t.multipliers, t.tally[0]
    tally.work += tally.reached
    total = tally.outside_load - tally.loss_weight * tally.loss
    for at in range(tally.known):
        nodes[order[at]].voltage_price = multipliers[0, order[at], 0]
    for at in range(tally.known - 1, -1, -1):
        node = nodes[order[at]]
        if node.parent >= 0:
            nodes[node.parent].voltage_price += arcs[node.arc].ratio * node.voltage_price
    for at in range(tally.known):
        i = order[at]
        node = nodes[i]
        node.more_p = node.more_q = 0.0
        if node.kind == LIVE:
            total += node.weighted_load
        if node.parent < 0:
            continue
        arc, above, voltage_price = arcs[node.arc], nodes[node.parent], node.voltage_price
        total += multipliers[0, i, 0] * (node.v - node.floor)
        price_p, price_q = above.price_p, above.price_q
        of_current = arc.r * (price_p + tally.loss_weight + voltage_price * arc.r)
        of_current += arc.x * (price_q + voltage_price * arc.x)
        if multipliers[0, i, 1] > 0:
            total += multipliers[0, i, 1] * node.room
            price_p += multipliers[0, i, 1] * node.cos
            price_q += multipliers[0, i, 1] * node.sin
        node.price_p = price_p + 2 * voltage_price * arc.r + of_current * node.slope_p
        node.price_q = price_q + 2 * voltage_price * arc.x + of_current * node.slope_q
        node.gain = node.weighted_load - node.price_p * node.p - node.price_q * node.q

    # A floating node pays the prices at the cheapest entry to its group.
    for at in range(tally.known, tally.reached):
        node = nodes[order[at]]
        least, seller, a = node.weighted_load, -1, nodes[node.group].entry
        while a >= 0:
            tail = nodes[arcs[a].tail]
            cost = tail.price_p * node.p + tail.price_q * node.q
            if cost < least:
                least, seller = cost, arcs[a].tail
            a = arcs[a].next_entry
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
    """Moves the multipliers by one subgradient step, of Polyak's length.

    A multiplier rises if the loads that `_value` chose would break its limit. Returns False if no
    multiplier would move.
    """
    nodes, arcs, order, multipliers, tally = t.nodes, t.arcs, t.order, t.multipliers, t.tally[0]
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
            direction = node.drop - (node.v - node.floor) + _MOMENTUM * node.direction_v
            node.direction_v = direction if direction > 0 or multipliers[0, i, 0] > 0 else 0.0
        if node.room < math.inf:
            overload = node.cos * node.more_p + node.sin * node.more_q - node.room
            direction = _RATING_SCALE * overload
            direction += _MOMENTUM * node.direction_s
            node.direction_s = direction if direction > 0 or multipliers[0, i, 1] > 0 else 0.0
        size += node.direction_v * node.direction_v + node.direction_s * node.direction_s
    if size < 1e-12:
        return False
    length = _OVERSHOOT * surplus / size
    for at in range(tally.known):
        i = order[at]
        multipliers[0, i, 0] = max(multipliers[0, i, 0] + length * nodes[i].direction_v, 0.0)
        change = length * nodes[i].direction_s * _RATING_SCALE
        multipliers[0, i, 1] = max(multipliers[0, i, 1] + change, 0.0)
    return True
