"""Changes that keep the state radial: pick up, shed and branch exchange, and how to undo them.

A link with a live end is closed only if it feeds a zone. A link between dead zones stands as it
did at the start. So the operations are the edges that differ from the start.
"""

from gridmend.network.jit import Records, inner_kernel
from gridmend.network.topology import DEAD, ROOT
from gridmend.planning.search.walk import MAX_TOUCHED, Walk, uniform


@inner_kernel
def across(link: Records, zone: int) -> int:
    return int(link.from_zone + link.to_zone - zone)


@inner_kernel
def set_closed(walk: Walk, k: int, closed: bool) -> None:
    edge, tally = walk.edges[k], walk.tally[0]
    if edge.closed != closed:
        _toggle(edge, tally)
        walk.log[tally.logged] = -1 - k
        tally.logged += 2


@inner_kernel
def _toggle(edge: Records, tally: Records) -> None:
    edge.closed = not edge.closed
    tally.operations += -1 if edge.closed == edge.at_start else 1
    tally.off_normal += -1 if edge.closed == edge.normal else 1
    tally.key ^= edge.key


@inner_kernel
def _set_up(walk: Walk, z: int, up: int) -> None:
    tally = walk.tally[0]
    walk.log[tally.logged], walk.log[tally.logged + 1] = z, walk.zones[z].up
    tally.logged += 2
    walk.zones[z].up = up


@inner_kernel
def undo(walk: Walk) -> None:
    """Takes back the present move, all but the total served."""
    tally = walk.tally[0]
    for at in range(tally.logged - 2, -1, -2):
        if walk.log[at] < 0:
            _toggle(walk.edges[-1 - walk.log[at]], tally)
        else:
            walk.zones[walk.log[at]].up = walk.log[at + 1]


@inner_kernel
def feeder_of(walk: Walk, z: int) -> int:
    """The head of the feeder that a live zone, other than a source's, is on."""
    while True:
        link = walk.edges[walk.zones[z].up]
        z = across(link, z)
        walk.tally[0].work += 1
        if walk.zones[z].up == ROOT:
            return int(link.from_head if link.from_zone == z else link.to_head)


@inner_kernel
def touch(walk: Walk, z: int) -> None:
    head, tally = feeder_of(walk, z), walk.tally[0]
    for at in range(tally.touched):
        if walk.touched[at].head == head:
            return
    walk.touched[min(tally.touched, MAX_TOUCHED - 1)].head = head
    tally.touched += 1


@inner_kernel
def pick_up(walk: Walk, k: int, z: int, most: int) -> None:
    """Feeds dead zone `z` through link `k`, with up to `most` of the zones still joined to it."""
    zones, queue, tally = walk.zones, walk.queue, walk.tally[0]
    _set_up(walk, z, k)
    set_closed(walk, k, True)
    queue[0] = z
    at, count = 0, 1
    while at < count:
        zone = zones[queue[at]]
        at += 1
        tally.served += zone.weighted_load
        for slot in range(zone.first, zone.last):
            j, other = walk.links[slot].edge, walk.links[slot].other
            if j == zone.up or not walk.edges[j].closed:
                continue
            follow = walk.edges[j].usable and zones[other].up == DEAD and count <= most
            set_closed(walk, j, follow)
            if follow:
                _set_up(walk, other, j)
                queue[count] = other
                count += 1
    tally.work += 2 * count


@inner_kernel
def shed(walk: Walk, z: int) -> None:
    """Drops a live zone and all that it feeds."""
    zones, queue, tally = walk.zones, walk.queue, walk.tally[0]
    touch(walk, z)
    set_closed(walk, zones[z].up, False)
    queue[0] = z
    at, count = 0, 1
    while at < count:
        zone = zones[queue[at]]
        _set_up(walk, queue[at], DEAD)
        at += 1
        tally.served -= zone.weighted_load
        tally.shed_kept |= zone.kept
        for slot in range(zone.first, zone.last):
            j, other = walk.links[slot].edge, walk.links[slot].other
            if zones[other].up == j:
                queue[count] = other
                count += 1
            elif zones[other].up == DEAD:
                set_closed(walk, j, walk.edges[j].at_start)
    tally.work += 2 * count


@inner_kernel
def exchange(walk: Walk, k: int, z: int) -> bool:
    """Feeds live zone `z` through open link `k` instead, and opens a link on its old path."""
    zones, edges, path, tally = walk.zones, walk.edges, walk.queue, walk.tally[0]
    tally.mark += 1
    above = across(edges[k], z)
    while zones[above].up != ROOT:
        zones[above].mark = tally.mark
        above = across(edges[zones[above].up], above)
        tally.work += 1
    length, tie = 0, -1
    above = z
    while zones[above].up != ROOT and zones[above].mark != tally.mark:
        link = edges[zones[above].up]
        if not link.at_start and (tie < 0 or uniform(tally) < 0.5):
            tie = length
        path[length] = above
        length += 1
        above = across(link, above)
    if length == 0:
        return False

    # Reopening a link that the plan closed costs no operation, and a near link moves little load.
    draw = uniform(tally)
    if tie >= 0 and draw < 0.4:
        cut = tie
    elif draw < 0.75:
        cut = int(uniform(tally) ** 2 * min(length, 3))
    else:
        cut = int(uniform(tally) * length)
    touch(walk, z)
    set_closed(walk, k, True)
    for at in range(cut + 1):
        old = zones[path[at]].up
        _set_up(walk, path[at], k)
        k = old
    set_closed(walk, k, False)
    touch(walk, z)
    return True


@inner_kernel
def leaf_below(walk: Walk, z: int) -> int:
    """A zone that `z` feeds, or `z` itself, that feeds no other."""
    while True:
        child, seen = -1, 0
        for slot in range(walk.zones[z].first, walk.zones[z].last):
            link = walk.links[slot]
            if walk.zones[link.other].up == link.edge:
                seen += 1
                if seen == 1 or uniform(walk.tally[0]) * seen < 1:
                    child = link.other
        if child < 0:
            return z
        z = child
