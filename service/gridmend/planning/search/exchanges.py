"""Annealing by branch exchange, for least loss or for load balance in a radial network.

A branch exchange closes an open switch, and opens another on the loop that this makes. No load is
shed or picked up.
"""

from gridmend.network.jit import Indices, Mask, inner_kernel, kernel
from gridmend.network.topology import DEAD, ROOT
from gridmend.planning.search.anneal import add_choice, list_choices, swing_penalty
from gridmend.planning.search.costs import (
    Figures,
    Weights,
    accepts,
    energy,
    offer_cost,
    total_violation,
)
from gridmend.planning.search.moves import across, exchange, leaf_below, pick_up, shed, touch, undo
from gridmend.planning.search.sharing import evaluate
from gridmend.planning.search.walk import Walk, uniform

# Extra solves, since a feeder's first solution is too rough to rank close states.
_REFINING_SWEEPS = 2


@kernel
def refresh(walk: Walk, heads: Indices, balance: bool) -> None:
    """Solves every feeder after a restart, and offers the state as the best if within limits."""
    walk.tally[0].touched = 1
    for head in heads:
        walk.touched[0].head = head
        _sweep_touched(walk, 1 + _REFINING_SWEEPS)
        _swap_touched(walk)
    figures = _add_up(walk, heads)
    if figures.violation == 0:
        offer_cost(walk, figures.peak if balance else figures.loss)


@kernel
def anneal_exchanges(
    walk: Walk, heads: Indices, kept: Mask, balance: bool, weights: Weights, heat: float, work: int
) -> None:
    """Makes random exchanges at temperature `heat` until `work` is done. `kept` zones stay live."""
    tally = walk.tally[0]
    list_choices(walk)
    end, figures = tally.work + work, _add_up(walk, heads)
    while tally.work < end and tally.choices:
        tally.work += 10
        tally.logged = tally.touched = 0
        before, old = energy(walk, weights, figures), total_violation(walk, figures)
        if not _move(walk, kept):
            continue
        if uniform(tally) < 0.15:
            _move(walk, kept)
        _sweep_touched(walk, 1 + _REFINING_SWEEPS * weights.strict)
        _swap_touched(walk)
        moved = _add_up(walk, heads)
        rise = energy(walk, weights, moved) - before
        if accepts(walk, weights, heat, rise, old, total_violation(walk, moved)):
            _sweep_touched(walk, _REFINING_SWEEPS)
            _swap_touched(walk)
            figures = _add_up(walk, heads)
            if figures.violation == 0:
                offer_cost(walk, figures.peak if balance else figures.loss)
            for at in range(0, tally.logged, 2):
                if walk.log[at] < 0:
                    add_choice(walk, -1 - walk.log[at])
        else:
            _swap_touched(walk)
            undo(walk)
        swing_penalty(walk, total_violation(walk, figures) > 0)


@inner_kernel
def _move(walk: Walk, kept: Mask) -> bool:
    """Makes one random move, and returns whether it changed anything.

    The move is usually a branch exchange. It may also pick up or shed a zone with no load, since
    such a zone can be a path to others.
    """
    zones, tally = walk.zones, walk.tally[0]
    k = walk.choices[int(uniform(tally) * tally.choices)]
    link = walk.edges[k]
    z = link.from_zone if uniform(tally) < 0.5 else link.to_zone
    fed, beside_fed = zones[z].up != DEAD, zones[across(link, z)].up != DEAD
    if link.usable and not link.closed and beside_fed:
        if fed:
            return exchange(walk, k, z)
        if zones[z].weighted_load == 0:
            pick_up(walk, k, z, 0)
            touch(walk, z)
            return True
    elif fed:
        z = leaf_below(walk, z)
        if zones[z].up != ROOT and zones[z].weighted_load == 0 and not kept[z]:
            shed(walk, z)
            return True
    return False


@inner_kernel
def _sweep_touched(walk: Walk, times: int) -> None:
    for at in range(walk.tally[0].touched):
        for _ in range(times):
            evaluate(walk, walk.touched[at])


@inner_kernel
def _swap_touched(walk: Walk) -> None:
    """Swaps the touched feeders' new results with those stored on their head edges.

    A second call therefore undoes the first.
    """
    for at in range(walk.tally[0].touched):
        result = walk.touched[at]
        head = walk.edges[result.head]
        head.loss, result.loss = result.loss, head.loss
        head.peak, result.peak = result.peak, head.peak
        head.violation, result.violation = result.violation, head.violation


@inner_kernel
def _add_up(walk: Walk, heads: Indices) -> Figures:
    """Combines the stored results of all feeders into those of the whole network."""
    loss = peak = powers = violation = 0.0
    for k in heads:
        head = walk.edges[k]
        loss += head.loss
        peak = max(peak, head.peak)
        powers += head.peak**8
        violation += head.violation
    walk.tally[0].work += len(heads) // 4
    return Figures(loss, peak, powers**0.125, violation)
