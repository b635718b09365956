"""The moves of the radial search: pick up, shed and branch exchange, and how to undo them.

The moves keep two rules. A link (an operable switch) with a live end is closed only if it feeds a
zone. A link between dead zones stays in its starting position. So a state is always radial, and its
operations are just the links that differ from the start.
"""

from gridmend.network.jit import Records, inner_kernel
from gridmend.network.topology import DEAD, ROOT
from gridmend.planning.search.walk import MAX_TOUCHED, Walk, uniform


@inner_kernel
def across(link: Records, zone: int) -> int:
    """Returns the zone at the other end of a link from `zone`."""
    return int(link.from_zone + link.to_zone - zone)


@inner_kernel
def set_closed(walk: Walk, k: int, closed: bool) -> None:
    """Opens or closes edge `k`, and logs the change for `undo`."""
    edge, tally = walk.edges[k], walk.tally[0]
    if edge.closed != closed:
        _toggle(edge, tally)
        walk.log[tally.logged] = -1 - k
        tally.logged += 2


@inner_kernel
def _toggle(edge: Records, tally: Records) -> None:
    """Flips an edge, and updates the counts of operations and the state's hash."""
    edge.closed = not edge.closed
    tally.operations += -1 if edge.closed == edge.at_start else 1
    tally.off_normal += -1 if edge.closed == edge.normal else 1
    tally.key ^= edge.key


@inner_kernel
def _set_up(walk: Walk, z: int, up: int) -> None:
    """Sets the link that feeds zone `z` (or DEAD), and logs the change for `undo`."""
    tally = walk.tally[0]
    walk.log[tally.logged], walk.log[tally.logged + 1] = z, walk.zones[z].up
    tally.logged += 2
    walk.zones[z].up = up


@inner_kernel
def undo(walk: Walk) -> None:
    """Takes back the present move. The caller must restore `tally.served` itself."""
    tally = walk.tally[0]
    for at in range(tally.logged - 2, -1, -2):
        if walk.log[at] < 0:
            _toggle(walk.edges[-1 - walk.log[at]], tally)
        else:
            walk.zones[walk.log[at]].up = walk.log[at + 1]


@inner_kernel
def feeder_of(walk: Walk, z: int) -> int:
    """Returns the head edge of the feeder that zone `z` is on. `z` must be live, with no source."""
    while True:
        link = walk.edges[walk.zones[z].up]
        z = across(link, z)
        walk.tally[0].work += 1
        if walk.zones[z].up == ROOT:
            return int(link.from_head if link.from_zone == z else link.to_head)


@inner_kernel
def touch(walk: Walk, z: int) -> None:
    """Adds the feeder of zone `z` to those that must be solved again after this move."""
    head, tally = feeder_of(walk, z), walk.tally[0]
    for at in range(tally.touched):
        if walk.touched[at].head == head:
            return
    walk.touched[min(tally.touched, MAX_TOUCHED - 1)].head = head
    tally.touched += 1


@inner_kernel
def pick_up(walk: Walk, k: int, z: int, most: int) -> None:
    """Feeds dead zone `z` through link `k`.

    Up to `most` more dead zones that closed links join to `z` are picked up too. The links to any
    others are opened.
    """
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
            j, other = walk.zone_links[slot].edge, walk.zone_links[slot].other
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
    """Switches off live zone `z`, and all the zones that it feeds."""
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
            j, other = walk.zone_links[slot].edge, walk.zone_links[slot].other
            if zones[other].up == j:
                queue[count] = other
                count += 1
            elif zones[other].up == DEAD:
                set_closed(walk, j, walk.edges[j].at_start)
    tally.work += 2 * count


@inner_kernel
def exchange(walk: Walk, k: int, z: int) -> bool:
    """Makes a branch exchange: feeds live zone `z` through open link `k`, and opens its old path.

    The link to open is chosen at random from the loop's part above `z`. Returns false, with nothing
    changed, if that part has no link.
    """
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

    # Two kinds of link are favoured. Reopening one that the plan closed costs no operation, and
    # opening one near `z` moves little load.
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
    """Returns a zone that feeds no other, by a random descent from `z`. It may be `z` itself."""
    while True:
        child, seen = -1, 0
        for slot in range(walk.zones[z].first, walk.zones[z].last):
            entry = walk.zone_links[slot]
            if walk.zones[entry.other].up == entry.edge:
                seen += 1
                if seen == 1 or uniform(walk.tally[0]) * seen < 1:
                    child = entry.other
        if child < 0:
            return z
        z = child
