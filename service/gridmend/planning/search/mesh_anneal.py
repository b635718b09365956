"""Annealing over states that may have loops. Any usable link (operable switch) may be closed."""

from gridmend.network.jit import Mask, inner_kernel, kernel
from gridmend.planning.search.anneal import offer, swing_penalty
from gridmend.planning.search.costs import (
    Figures,
    Weights,
    accepts,
    energy,
    offer_cost,
    total_violation,
)
from gridmend.planning.search.mesh import Mesh
from gridmend.planning.search.mesh_flow import mesh_flow
from gridmend.planning.search.moves import set_closed, undo
from gridmend.planning.search.walk import Walk, uniform

RESTORE, LOSS, BALANCE = range(3)


@kernel
def anneal_mesh(
    walk: Walk,
    mesh: Mesh,
    start: Mask,
    kept: Mask,
    aim: int,
    weights: Weights,
    heat: float,
    work: int,
) -> None:
    """Makes random moves from the state `start` at temperature `heat`, until `work` is done.

    Zones that are `kept` stay live. `aim` is RESTORE, LOSS or BALANCE.
    """
    tally = walk.tally[0]
    end, tally.logged = tally.work + work, 0
    for k in mesh.links:
        set_closed(walk, k, start[k])
    if not _energise(walk, mesh, kept):
        tally.work = max(tally.work, end)
        return
    figures = _judge(walk, mesh, aim)
    _list_choices(walk, mesh)
    while tally.work < end and len(mesh.links):
        tally.work += 10
        tally.logged = 0
        served, key = tally.served, tally.key
        before, old = energy(walk, weights, figures), total_violation(walk, figures)
        _move(walk, mesh)
        if uniform(tally) < 0.3:
            _move(walk, mesh)
        taken = tally.key != key and _energise(walk, mesh, kept) and tally.key != key
        if taken:
            moved = _judge(walk, mesh, aim)
            rise = energy(walk, weights, moved) - before
            taken = accepts(walk, weights, heat, rise, old, total_violation(walk, moved))
            if taken:
                figures = moved
                _list_choices(walk, mesh)
            # The penalty is adjusted five times, since a meshed move takes as long as many radial
            # ones.
            for _ in range(5):
                swing_penalty(walk, total_violation(walk, figures) > 0)
        if not taken:
            undo(walk)
            tally.served = served


@inner_kernel
def _judge(walk: Walk, mesh: Mesh, aim: int) -> Figures:
    """Solves the present state, and offers it as the best if it is within limits."""
    figures = mesh_flow(walk, mesh)
    if figures.violation == 0 and aim == RESTORE:
        offer(walk, figures.loss)
    elif figures.violation == 0:
        offer_cost(walk, figures.peak if aim == BALANCE else figures.loss)
    return figures


@inner_kernel
def _energise(walk: Walk, mesh: Mesh, kept: Mask) -> bool:
    """Finds the live nodes and the load served. Returns whether every `kept` zone is live.

    Links that would feed a fault are opened. Links between dead nodes go back to their starting
    positions, so that they cost no operation.
    """
    live, queue, tally = mesh.live, walk.queue, walk.tally[0]
    at = count = 0
    for i in range(len(live)):
        live[i] = mesh.roots[i]
        if live[i]:
            queue[count] = i
            count += 1
    tally.served = 0.0
    while at < count:
        node = walk.nodes[queue[at]]
        tally.served += walk.zones[queue[at]].weighted_load
        at += 1
        for slot in walk.node_edges[node.first : node.last]:
            if not mesh.branches[slot.edge].conducts:
                set_closed(walk, slot.edge, False)
            elif walk.edges[slot.edge].closed and not live[slot.other]:
                live[slot.other] = True
                queue[count] = slot.other
                count += 1
    tally.work += len(live)
    for k in mesh.links:
        link = walk.edges[k]
        if not (live[link.from_node] or live[link.to_node]):
            set_closed(walk, k, link.at_start)
    dropped = 0
    for i in range(len(live)):
        dropped += kept[i] and not live[i]
    return dropped == 0


@inner_kernel
def _list_choices(walk: Walk, mesh: Mesh) -> None:
    """Lists the links that most moves start from: open or already switched, and with a live end."""
    tally = walk.tally[0]
    tally.choices = 0
    for k in mesh.links:
        link = walk.edges[k]
        is_near = mesh.live[link.from_node] or mesh.live[link.to_node]
        if link.usable and is_near and not (link.closed and link.at_start):
            walk.choices[tally.choices] = k
            tally.choices += 1


@inner_kernel
def _move(walk: Walk, mesh: Mesh) -> None:
    """Makes one random move: toggles a link, shifts an open point, or changes a zone's feed."""
    tally = walk.tally[0]
    if tally.choices and uniform(tally) < 0.7:
        k = walk.choices[int(uniform(tally) * tally.choices)]
    else:
        k = mesh.links[int(uniform(tally) * len(mesh.links))]
    link, draw = walk.edges[k], uniform(tally)
    zone = walk.zones[link.from_zone if uniform(tally) < 0.5 else link.to_zone]
    links = walk.zone_links[zone.first : zone.last]
    if draw < 0.45:
        set_closed(walk, k, not link.closed)
    elif draw < 0.8:  # The open point moves one link along.
        set_closed(walk, k, True)
        set_closed(walk, links[int(uniform(tally) * len(links))].edge, False)
    else:  # The zone is cut off, or fed by this link alone.
        for slot in links:
            set_closed(walk, slot.edge, slot.edge == k and draw < 0.9)
