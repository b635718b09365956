"""The kernels of the radial restoration search.

`restart` builds a first state and sheds load until it is within limits. `anneal` improves it.
"""

import math
from typing import NamedTuple

from gridmend.network.jit import Mask, inline_kernel, inner_kernel, kernel
from gridmend.network.topology import DEAD, ROOT
from gridmend.planning.search.moves import (
    across,
    exchange,
    leaf_below,
    pick_up,
    set_closed,
    shed,
    touch,
    undo,
)
from gridmend.planning.search.sharing import evaluate
from gridmend.planning.search.walk import Walk, keep_as_best, uniform


class Prices(NamedTuple):
    """The weights of load served, operations and loss in the energy that annealing minimises.

    The energy is in units of temperature. The weight of violations is `tally.penalty`, which the
    search adjusts as it goes.
    """

    served: float
    operation: float
    loss: float


@kernel
def restart(walk: Walk, closed: Mask, pick_up_all: bool, most_shed: int) -> None:
    """Resets the search to a radial state that is as near as possible to `closed`.

    With `pick_up_all`, links are also closed until every reachable zone is fed. Each feeder that is
    past a limit then sheds zones until it is within limits, up to `most_shed` zones.
    """
    edges, zones, tally = walk.edges, walk.zones, walk.tally[0]
    tally.served = 0.0
    for z in range(len(zones)):
        if zones[z].up != ROOT:
            zones[z].up = DEAD
    for slot in range(len(walk.zone_links)):
        tally.logged = 0
        set_closed(walk, walk.zone_links[slot].edge, closed[walk.zone_links[slot].edge])
    for z in range(len(zones)):
        if zones[z].up == ROOT:
            tally.served += zones[z].weighted_load
            _feed_from(walk, z, False)
    before = -1
    while pick_up_all and before != tally.key:
        before = tally.key
        for z in range(len(zones)):
            if zones[z].up != DEAD:
                _feed_from(walk, z, True)
    for slot in range(len(walk.zone_links)):
        link = edges[walk.zone_links[slot].edge]
        if zones[link.from_zone].up == DEAD and zones[link.to_zone].up == DEAD:
            tally.logged = 0
            set_closed(walk, walk.zone_links[slot].edge, link.at_start)

    for head in range(len(edges)):
        if edges[head].source >= 0:
            _settle_feeder(walk, head, most_shed)
    _total(walk)
    if tally.violated == 0:
        offer(walk, tally.loss)


@inner_kernel
def _feed_from(walk: Walk, z: int, closing: bool) -> None:
    """Picks up the dead zones next to zone `z`, and opens its links that feed nothing.

    Only links that are already closed are used, unless `closing` is true.
    """
    zones = walk.zones
    for slot in range(zones[z].first, zones[z].last):
        k, other = walk.zone_links[slot].edge, walk.zone_links[slot].other
        link = walk.edges[k]
        walk.tally[0].logged = 0
        if link.usable and zones[other].up == DEAD and (closing or link.closed):
            pick_up(walk, k, other, len(zones))
        elif k != zones[z].up and k != zones[other].up:
            set_closed(walk, k, False)


@inner_kernel
def _settle_feeder(walk: Walk, head: int, most_shed: int) -> None:
    """Solves a feeder, and sheds up to `most_shed` zones near its worst violation until it has
    none.
    """
    tally, result = walk.tally[0], walk.touched[0]
    result.head = head
    for count in range(most_shed + 1):
        evaluate(walk, result)
        if result.violation == 0 or count == most_shed:
            break
        z = _leaf_of_feeder(walk, head, walk.nodes[result.worst].zone)
        if z < 0:
            break
        tally.logged, tally.touched = 0, 1
        shed(walk, z)
    walk.edges[head].loss, walk.edges[head].violation = result.loss, result.violation
    walk.edges[head].involved |= result.violation > 0


@inner_kernel
def _leaf_of_feeder(walk: Walk, head: int, z: int) -> int:
    """Returns a zone to shed at the end of the line below zone `z`, or -1 if there is none.

    If `z` is a source's zone, only the feeder that starts at `head` is searched.
    """
    zone = walk.zones[z]
    if zone.up != ROOT:
        return leaf_below(walk, z)
    for slot in range(zone.first, zone.last):
        k, other = walk.zone_links[slot].edge, walk.zone_links[slot].other
        link = walk.edges[k]
        on_feeder = head == (link.from_head if link.from_zone == z else link.to_head)
        if on_feeder and walk.zones[other].up == k:
            return leaf_below(walk, other)
    return -1


@inner_kernel
def _total(walk: Walk) -> None:
    """Adds up the loss of all feeders, and counts those with a violation."""
    tally = walk.tally[0]
    tally.loss, tally.violated = 0.0, 0
    for k in range(len(walk.edges)):
        tally.loss += walk.edges[k].loss
        tally.violated += walk.edges[k].violation > 0
    tally.work += len(walk.edges)


@inner_kernel
def offer(walk: Walk, loss: float) -> None:
    """Records the present state as the best if it beats the best so far.

    The state must be within limits. States are ranked by weighted load served, then operations,
    then switches off normal, and then loss.
    """
    tally = walk.tally[0]
    gain = tally.served - tally.best_served
    if gain < -tally.tolerance:
        return
    notable = gain > tally.tolerance or tally.operations < tally.best_operations
    found = tally.operations, tally.off_normal, loss
    if not notable and found > (
        tally.best_operations,
        tally.best_off_normal,
        tally.best_loss * (1 - 1e-5),
    ):
        return
    keep_as_best(walk, loss, notable)


@inner_kernel
def list_choices(walk: Walk) -> None:
    """Lists the links that most moves start from: open, already switched, or in a dead area."""
    walk.tally[0].choices = 0
    for k in range(len(walk.edges)):
        link = walk.edges[k]
        link.listed = False
        dead = walk.zones[link.from_zone].up == DEAD
        if link.closed != link.at_start or (link.usable and (dead or not link.closed)):
            add_choice(walk, k)
    walk.tally[0].work += len(walk.edges) // 4


@inner_kernel
def add_choice(walk: Walk, k: int) -> None:
    if not walk.edges[k].listed:
        walk.edges[k].listed = True
        walk.choices[walk.tally[0].choices] = k
        walk.tally[0].choices += 1


@inner_kernel
def _move_at(walk: Walk, k: int) -> int:
    """Makes a random move at link `k`: a shed, a pickup or a branch exchange.

    Returns a live zone where a follow-up move can be made, or -1 if no move was possible.
    """
    zones, link, tally = walk.zones, walk.edges[k], walk.tally[0]
    z = link.from_zone if uniform(tally) < 0.5 else link.to_zone
    other = across(link, z)
    if zones[z].up == DEAD and zones[other].up == DEAD:
        return -1
    if link.closed or not link.usable or uniform(tally) < 0.2:
        if zones[z].up == DEAD or zones[other].up == k:
            z = other
        return _shed_at(walk, z)
    if zones[z].up == DEAD or zones[other].up == DEAD:
        z = z if zones[z].up == DEAD else other
        draw = uniform(tally)
        pick_up(walk, k, z, 0 if draw < 0.6 else int(draw * 20) - 11 if draw < 0.8 else len(zones))
        touch(walk, z)
        return int(z)
    return z if exchange(walk, k, z) else -1


@inner_kernel
def _shed_at(walk: Walk, z: int) -> int:
    """Sheds zone `z` or a leaf below it. Returns the zone that fed it, or -1 if none is shed."""
    if uniform(walk.tally[0]) < 0.5:
        z = leaf_below(walk, z)
    if walk.zones[z].up == ROOT:
        return -1
    parent = across(walk.edges[walk.zones[z].up], z)
    shed(walk, z)
    return parent


@inner_kernel
def _follow_up(walk: Walk, z: int) -> None:
    """Makes a second random move on the feeder of zone `z`.

    The second move can free the capacity that the first needs, or use the capacity that it freed.
    """
    zones, tally = walk.zones, walk.tally[0]
    while zones[z].up != ROOT and uniform(tally) < 0.85:
        z = across(walk.edges[zones[z].up], z)
    z = leaf_below(walk, z)
    for _ in range(4):
        zone = zones[z]
        if zone.last == zone.first:
            return
        k = walk.zone_links[zone.first + int(uniform(tally) * (zone.last - zone.first))].edge
        if not walk.edges[k].closed or zone.up == ROOT:
            _move_at(walk, k)
            return
        if k == zone.up:
            if uniform(tally) < 0.3:
                shed(walk, z)
                return
            z = across(walk.edges[k], z)


@inner_kernel
def _try_move(walk: Walk, served: float, operations: int, prices: Prices, heat: float) -> bool:
    """Evaluates the move just made, and returns whether the Metropolis rule accepts it.

    `served` and `operations` are the totals from before the move. A new state that is within limits
    is offered as the best, even if the move is then rejected.
    """
    edges, tally = walk.edges, walk.tally[0]
    over = max(tally.operations - tally.max_operations, 0)
    over -= max(operations - tally.max_operations, 0)
    slack = -heat * math.log(1 - uniform(tally)) + prices.served * (tally.served - served)
    slack -= prices.operation * (tally.operations - operations) + 2 * over
    loss, violated, involved = tally.loss, tally.violated, False
    for at in range(tally.touched):
        head = edges[walk.touched[at].head]
        slack += prices.loss * head.loss + tally.penalty * head.violation
        loss -= head.loss
        violated -= head.violation > 0
        involved |= head.involved
    # Reject extra operations that gain no load on feeders that the search has had no reason to
    # touch. They would only have to be undone later.
    if not involved and tally.operations > operations and tally.served <= served:
        return False
    for at in range(tally.touched):
        if slack < 0:
            return False
        result = walk.touched[at]
        evaluate(walk, result)
        slack -= prices.loss * result.loss + tally.penalty * result.violation
        loss += result.loss
        violated += result.violation > 0
        edges[result.head].involved |= result.violation > 0
    if violated == 0:
        offer(walk, loss)
    if slack < 0:
        return False
    tally.loss, tally.violated = loss, violated
    for at in range(tally.touched):
        result = walk.touched[at]
        head = edges[result.head]
        head.loss, head.violation, head.involved = result.loss, result.violation, True
    return True


@kernel
def anneal(
    walk: Walk,
    prices: Prices,
    heat: float,
    work: int,
    goal_served: float,
    goal_operations: int,
) -> None:
    """Makes random moves at temperature `heat`, until `work` is done or the goal is met."""
    tally = walk.tally[0]
    list_choices(walk)
    end = tally.work + work
    while tally.work < end:
        if tally.best_served >= goal_served and tally.best_operations <= goal_operations:
            return
        tally.work += 10
        tally.logged = tally.touched = 0
        tally.shed_kept = False
        served, operations = tally.served, tally.operations
        if tally.choices and uniform(tally) < 0.95:
            k = walk.choices[int(uniform(tally) * tally.choices)]
        else:
            k = walk.zone_links[int(uniform(tally) * len(walk.zone_links))].edge
        z = _move_at(walk, k)
        if z < 0:
            continue
        if uniform(tally) < 0.3:
            _follow_up(walk, z)
        if tally.shed_kept or not _try_move(walk, served, operations, prices, heat):
            undo(walk)
            tally.served = served
        else:
            for at in range(0, tally.logged, 2):
                if walk.log[at] < 0:
                    add_choice(walk, -1 - walk.log[at])
        swing_penalty(walk, tally.violated > 0)


@inline_kernel
def swing_penalty(walk: Walk, violated: bool) -> None:
    """Raises the penalty on violations while the state has one, and lowers it otherwise.

    The search therefore keeps crossing back and forth over the limits, where the best states lie.
    """
    tally = walk.tally[0]
    tally.penalty = min(max(tally.penalty * (1.004 if violated else 0.996), 1.0), 1e9)
