"""Depth-first branch and bound over radial states.

The tree of live nodes grows outwards from the sources, one arc at a time. An arc is an edge taken
in one direction. Each arc that leaves the tree is first closed and later banned (held open), so no
radial state is visited twice. `tables` defines the kinds of node.
"""

from gridmend.network.jit import inner_kernel, kernel
from gridmend.planning.proof.dual import bound, copy_multipliers
from gridmend.planning.proof.survey import least_flow, survey
from gridmend.planning.proof.tables import LIVE, LOST, Tables

PAUSED, FOUND, EXHAUSTED = range(3)


@kernel
def explore(t: Tables, work: int) -> int:
    """Continues the branch and bound for about `work` units of work.

    Returns FOUND at a complete state whose bound reaches the target score, EXHAUSTED when no state
    is left to try, and PAUSED when the work is used up. The next call resumes from there.
    """
    tally = t.tally[0]
    until = tally.work + work
    while tally.work < until:
        if tally.dead_end and not _backtrack(t):
            return EXHAUSTED
        tally.dead_end = True
        tally.work += 4 * len(t.nodes)
        if tally.max_operations < len(t.edges) and _operations(t) > tally.max_operations:
            continue
        survey(t)
        is_whole = tally.reached == tally.live
        if not least_flow(t, 12 if is_whole else 2):
            continue
        if tally.operations == tally.max_operations and tally.loss >= tally.max_loss:
            continue
        surplus = bound(t) - tally.target
        if surplus < 0:
            continue
        if is_whole:
            return FOUND
        tally.dead_end = False
        if not _settle(t, surplus):
            copy_multipliers(t, 0, 2 + tally.level % (len(t.multipliers) - 2))
            tally.level += 1
            _decide(t, _choose(t), False, True)
    return PAUSED


@inner_kernel
def _choose(t: Tables) -> int:
    """Returns the arc to branch on: the one that leaves the live tree with most load behind it.

    Each floating group is counted behind its entry of highest voltage. Power is cheapest at that
    entry, so it is the one that keeps the bound high.
    """
    nodes, arcs, order, tally = t.nodes, t.arcs, t.order, t.tally[0]
    for at in range(tally.live, tally.reached):
        node = nodes[order[at]]
        node.more_p = node.p + node.q
    for at in range(tally.known, tally.reached):
        node = nodes[order[at]]
        if node.group != order[at]:
            nodes[node.group].more_p += node.more_p
    chosen, most = -1, -1.0
    for at in range(tally.reached - 1, tally.live - 1, -1):
        node = nodes[order[at]]
        a = node.arc
        if at >= tally.known:
            if node.group != order[at]:
                continue
            a = entry = node.entry
            while entry >= 0:
                if nodes[arcs[entry].tail].v > nodes[arcs[a].tail].v:
                    a = entry
                entry = arcs[entry].next_entry
        tail = nodes[arcs[a].tail]
        if tail.kind != LIVE:
            tail.more_p += node.more_p
        elif node.more_p > most:
            chosen, most = a, node.more_p
    return chosen


@inner_kernel
def _settle(t: Tables, surplus: float) -> bool:
    """Closes or bans the arcs whose other choice would take the bound below the target.

    Only arcs from a live node to an optional one are considered. `surplus` is how far the bound is
    above the target. Returns whether any arc was decided.
    """
    tally = t.tally[0]
    before, count = tally.steps, tally.known - tally.live
    for at in range(count):
        t.queue[at] = t.order[tally.live + at]
    for at in range(count):
        node = t.nodes[t.queue[at]]
        if node.kind != LIVE and t.nodes[node.parent].kind == LIVE and abs(node.gain) > surplus:
            _decide(t, node.arc, node.gain < 0, False)
    return bool(tally.steps > before)


@inner_kernel
def _decide(t: Tables, a: int, is_ban: bool, has_other: bool) -> None:
    """Closes or bans arc `a`, and records the decision so that it can be undone.

    `has_other` says that the opposite decision must still be tried.
    """
    tally = t.tally[0]
    step = t.trail[tally.steps]
    tally.steps += 1
    step.arc, step.live_before, step.is_ban, step.has_other = a, tally.live, is_ban, has_other
    if is_ban:
        t.edges[t.arcs[a].edge].banned = True
        return
    at = tally.live
    _feed(t, a)
    while at < tally.live:  # Edges that cannot be opened make the rest of the zone live.
        i = t.order[at]
        at += 1
        for onward in range(t.first[i], t.first[i + 1]):
            arc = t.arcs[onward]
            if t.edges[arc.edge].fixed and t.nodes[arc.head].kind != LIVE:
                _feed(t, onward)


@inner_kernel
def _feed(t: Tables, a: int) -> None:
    arc, tally = t.arcs[a], t.tally[0]
    node = t.nodes[arc.head]
    node.kind, node.arc, node.parent = LIVE, a, arc.tail
    t.order[tally.live] = arc.head
    tally.live += 1


@inner_kernel
def _backtrack(t: Tables) -> bool:
    """Undoes decisions back to the last arc that was closed by choice, and bans that arc.

    Returns False if there is no such arc. The tables are then back in their starting state.
    """
    tally = t.tally[0]
    while tally.steps:
        tally.steps -= 1
        step = t.trail[tally.steps]
        t.edges[t.arcs[step.arc].edge].banned = False
        while tally.live > step.live_before:
            tally.live -= 1
            t.nodes[t.order[tally.live]].kind = LOST
        if step.has_other:
            tally.level -= 1
            copy_multipliers(t, 2 + tally.level % (len(t.multipliers) - 2), 0)
            _decide(t, step.arc, True, False)
            return True
    tally.dead_end = False
    return False


@inner_kernel
def _operations(t: Tables) -> int:
    """Counts the switch operations that the decisions so far require.

    These close the edges of the live tree, and open the other closed edges that touch the tree and
    are banned or would make a loop.
    """
    count = 0
    for at in range(t.tally[0].live):
        i = t.order[at]
        node = t.nodes[i]
        feeder = t.arcs[node.arc].edge if node.parent >= 0 else -1
        for a in range(t.first[i], t.first[i + 1]):
            arc = t.arcs[a]
            edge, head = t.edges[arc.edge], t.nodes[arc.head]
            if arc.edge == feeder:
                count += not edge.at_start
            elif edge.at_start and head.kind == LIVE:
                count += head.arc != a and i < arc.head
            elif edge.at_start:
                count += edge.banned
    t.tally[0].operations = count
    return count
