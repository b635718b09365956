"""Works out what the branch and bound's decisions so far imply.

`survey` finds which nodes can still be fed, and by how many paths. `least_flow` finds the least
power that must flow, however the remaining switches are set. `tables` defines the kinds of node.
"""

import math

from gridmend.network.jit import inner_kernel
from gridmend.planning.proof.tables import FLOATING, LIVE, LOST, OPTIONAL, Tables


@inner_kernel
def survey(t: Tables) -> None:
    """Marks each node that is not live as optional, floating or lost.

    Floating nodes are also put into groups, and each group gets the list of its entries.
    """
    nodes, arcs, order, tally = t.nodes, t.arcs, t.order, t.tally[0]
    count = _find_bridges(t)
    known, floating = tally.live, tally.live + count
    tally.reached = floating
    for at in range(count):
        i = t.queue[at]
        node = nodes[i]
        above = nodes[node.parent]
        if above.kind >= OPTIONAL and node.low == node.found:
            node.kind = OPTIONAL
            order[known] = i
            known += 1
            continue
        floating -= 1
        order[floating] = i
        node.group = i if above.kind >= OPTIONAL else above.group
        node.entry, node.group_p, node.group_q = -1, 0.0, 0.0
        nodes[node.group].group_p += node.p_back
        nodes[node.group].group_q += node.q_back
    tally.known = known

    for at in range(known):
        i = order[at]
        node = nodes[i]
        node.children, node.group_p, node.group_q = 0, node.p_back, node.q_back
        if node.kind == LIVE:
            node.group_p += node.p
            node.group_q += node.q
        if node.parent >= 0:
            nodes[node.parent].children += 1
        for a in range(t.first[i], t.first[i + 1]):
            arc = arcs[a]
            if nodes[arc.head].kind == FLOATING and not t.edges[arc.edge].banned:
                group = nodes[nodes[arc.head].group]
                arc.next_entry, group.entry = group.entry, a
                # The power that the group generates might leave through any of its entries.
                node.group_p += group.group_p
                node.group_q += group.group_q


@inner_kernel
def _find_bridges(t: Tables) -> int:
    """Runs Tarjan's bridge-finding walk, with all the live nodes together as its root.

    Afterwards the arc into a node is a bridge if the node's `low` equals its `found`. The nodes
    reached are listed in `queue`, and their count is returned.
    """
    nodes, arcs, count = t.nodes, t.arcs, 0
    for i in range(len(nodes)):
        node = nodes[i]
        node.found, node.low, node.slot = 0, 0, t.first[i]
        if node.kind != LIVE:
            node.kind = LOST
    for at in range(t.tally[0].live):
        i = start = t.order[at]
        while True:
            node = nodes[i]
            if node.slot == t.first[i + 1]:
                if i == start:
                    break
                i = node.parent
                nodes[i].low = min(nodes[i].low, node.low)
                continue
            arc = arcs[node.slot]
            node.slot += 1
            if t.edges[arc.edge].banned or (i != start and arc.edge == arcs[node.arc].edge):
                continue
            head = nodes[arc.head]
            if head.kind != LOST:
                node.low = min(node.low, head.found)
                continue
            t.queue[count] = arc.head
            count += 1
            head.kind, head.arc, head.parent = FLOATING, node.slot - 1, i
            head.found = head.low = count
            i = arc.head
    return count


@inner_kernel
def least_flow(t: Tables, sweeps: int) -> bool:
    """Solves DistFlow with only the live nodes drawing power. Returns False if a limit breaks.

    The first sweep ignores losses. Every sweep underestimates flows and overestimates voltages,
    both for this state and for every state that grows from it. So any number of sweeps is safe.
    """
    nodes, arcs, order, tally = t.nodes, t.arcs, t.order, t.tally[0]
    for sweep in range(sweeps):
        for at in range(tally.known):
            node = nodes[order[at]]
            node.flow_p, node.flow_q = node.group_p, node.group_q
        tally.loss = 0.0
        for at in range(tally.known - 1, -1, -1):
            node = nodes[order[at]]
            if node.parent < 0:
                break
            arc, above = arcs[node.arc], nodes[node.parent]
            p, q = max(node.flow_p, 0.0), max(node.flow_q, 0.0)
            inverse = 1 / node.v if sweep else 0.0
            node.slope_p, node.slope_q = 2 * p * inverse, 2 * q * inverse
            node.current = (p * p + q * q) * inverse
            tally.loss += arc.r * node.current
            above.flow_p += node.flow_p + arc.r * node.current
            above.flow_q += node.flow_q + arc.x * node.current
        for at in range(tally.known):
            node = nodes[order[at]]
            node.floor = node.v_min
            if node.parent < 0:
                continue
            arc, above = arcs[node.arc], nodes[node.parent]
            node.v = arc.ratio * above.v - 2 * (arc.r * node.flow_p + arc.x * node.flow_q)
            node.v -= (arc.r * arc.r + arc.x * arc.x) * node.current
            if node.kind != LIVE:  # A node that stays dead counts as at its parent's voltage.
                node.floor = min(node.v_min, arc.ratio * above.floor)
            elif node.v < node.v_min:
                return False
    return _within_ratings(t)


@inner_kernel
def _within_ratings(t: Tables) -> bool:
    """Whether the least flow is within every rating.

    For the bound, each rating's circle in the P-Q plane is also replaced by a tangent (`cos` and
    `sin`), and the share of the rating that is left is stored in `room`.
    """
    for at in range(t.tally[0].known):
        node = t.nodes[t.order[at]]
        node.room, node.cos, node.sin = math.inf, 0.0, 0.0
        if node.parent < 0:
            continue
        arc = t.arcs[node.arc]
        if arc.s_max == math.inf and arc.i_max == math.inf:
            continue
        sent_p = node.flow_p + arc.own_r * node.current
        sent_q = node.flow_q + arc.own_x * node.current + arc.charging
        most = min(arc.s_max, arc.i_max * math.sqrt(arc.tail_ratio * t.nodes[node.parent].v))
        p, q = max(sent_p, 0.0), max(sent_q, 0.0)
        if p + q == 0:
            p, q = node.p + 1e-9, node.q
        scale = 1 / (math.sqrt(p * p + q * q) * most)
        node.cos, node.sin = p * scale, q * scale
        node.room = 1 - node.cos * sent_p - node.sin * sent_q
        if node.room < 0:
            return False
    return True
