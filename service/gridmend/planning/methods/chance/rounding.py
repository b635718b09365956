"""Rounds the relaxation's fractional statuses to a radial switching state, as in (25)."""

import heapq

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.topology import trace
from gridmend.planning.methods.chance.programs import Relaxed
from gridmend.planning.methods.chance.transport import Transport
from gridmend.planning.sequence import target_for


def round_state(transport: Transport, relaxed: Relaxed, threshold: float) -> Mask:
    """Returns the closed edges that feed the zones whose status is at least `threshold`.

    Switches are closed in order of their status, leaving out any that would make a loop.
    """
    wanted = relaxed.on >= threshold
    passable = wanted | (transport.zones.weighted_load[transport.zones.of_node] == 0)
    closed = _grow(transport, relaxed.closed, passable)
    _prune(transport, closed, wanted)
    return target_for(transport.grid, transport.situation, closed)


def _grow(transport: Transport, status: Floats, passable: Mask) -> Mask:
    """Returns the closed edges of a tree that grows from the sources through `passable` nodes.

    The grid feeds all that it can reach first. Each area that is left becomes an island with one
    reference source: the one that is running already, or else the best ranked.
    """
    grid, zones, situation = transport.grid, transport.zones, transport.situation
    order = np.lexsort((~situation.closed, -status.round(3))).argsort() * 1.0
    if (pool := grid.pool) is not None:
        starts, rank = pool.edge[pool.edge >= 0], pool.rank[pool.edge >= 0]
        order[starts] = len(order) + rank + len(pool.rank) * ~situation.closed[starts]
    order[situation.fixed] = -1
    closed, live = situation.fixed.copy(), np.zeros(len(passable), bool)
    waiting = [(-2.0, -1, root) for root in zones.roots.nonzero()[0].tolist()]
    first, edge, beyond = grid.graph
    while waiting:
        _, via, node = heapq.heappop(waiting)
        if live[node]:
            continue
        live[node] = True
        if via >= 0:
            closed[via] = True
        for slot in range(first[node], first[node + 1]):
            k, other = int(edge[slot]), int(beyond[slot])
            if situation.fixed[k] or (zones.usable[k] and passable[other]):
                heapq.heappush(waiting, (order[k], k, other))
    return closed


def _prune(transport: Transport, closed: Mask, wanted: Mask) -> None:
    """Undoes each close that leads to no wanted node, and each source start that serves no load."""
    grid = transport.grid
    tree = trace(grid.graph, closed, transport.zones.roots)
    serves = wanted & (grid.weighted_load > 0)
    helps = serves | (wanted & (transport.island_need_kw < 0))
    for node in reversed(tree.order[tree.via[tree.order] >= 0].tolist()):
        k, parent = tree.via[node], tree.parent[node]
        if not transport.situation.closed[k]:
            closed[k] = serves[node] if grid.starts[k] else helps[node]
        serves[parent] |= serves[node]
        helps[parent] |= helps[node]
