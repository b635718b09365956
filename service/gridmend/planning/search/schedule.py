"""The annealing schedule of the radial restoration search: its rounds, and when it stops.

A round is one run of annealing, from a high temperature to a low one. Rounds are measured in work
and not in time, so the same problem always takes the same path. A unit of work is one node of one
power flow sweep, about 20 ns. The functions here yield often, so that the caller can look at the
clock.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Mask
from gridmend.network.topology import DEAD
from gridmend.network.units import BASE_KVA
from gridmend.planning.search.anneal import Prices, anneal, restart
from gridmend.planning.search.walk import Walk

_STAGES = 6
_SLICE_WORK = 50_000  # The work between the caller's looks at the clock.
_ROUND_WORK_PER_NODE = 400
_ROUND_GROWTH, _GROWING_ROUNDS = 1.3, 12
_SHED_AT_ONCE = 4  # The most zones that each feeder sheds between looks at the clock.


class Goal(NamedTuple):
    """The bounds at which the search can stop, because a state that meets them is optimal.

    No state serves more than `weighted_load`, or serves that much in fewer than `operations`.
    """

    weighted_load: float
    operations: int


class Patience(NamedTuple):
    """How much work without improvement ends the search.

    `for_load` applies while some reachable load has no supply, and `for_operations` once all is
    served.
    """

    for_load: float
    for_operations: float


_NO_GOAL = Goal(np.inf, 0)


def isolate(walk: Walk) -> None:
    """Builds the search's first state: faults isolated, and load shed where a limit is broken."""
    start, zones, tally = walk.edges["at_start"].copy(), walk.zones, walk.tally[0]
    zones["kept"] = False
    restart(walk, start, False, len(zones))
    live = zones["up"] != DEAD
    was_shed = (start & ~walk.edges["closed"] & walk.edges["usable"]).any()
    if tally["keeps_supply"] and not was_shed:
        # A load that has supply may be shed only for one of a higher priority.
        zones["kept"] = live & (zones["priority"] >= zones["priority"][~live].max(initial=1e-9))


def search(walk: Walk, goal: Goal, hint: Mask | None, patience: Patience) -> Iterator[None]:
    """Runs the restoration search, which improves `walk.best`, and yields between slices of work.

    The search ends when the goal is met, or when it has gone too long without improvement.
    """
    isolate(walk)
    yield
    if hint is not None and not meets(walk, goal):
        restart(walk, hint, False, len(walk.zones))
    tally = walk.tally[0]
    tally["improved_at"] = tally["work"]
    for _ in () if meets(walk, goal) else _rounds(walk, goal):
        yield
        allowed = patience.for_operations if serves_all(walk, goal) else patience.for_load
        if meets(walk, goal) or tally["work"] > allowed + 2 * tally["improved_at"]:
            break
    if tally["best_served"] >= 0 and tally["best_operations"] and tally["best_loss"] > 0:
        # Finally, look for less loss among the states that are otherwise as good.
        restart(walk, walk.best.copy(), False, 0)
        prices = Prices(1e-3 / tally["tolerance"], 1.0, 1.0 / tally["best_loss"])
        yield from _cool(walk, _NO_GOAL, prices, (0.8, 0.2), _size(walk) * 400)


def _rounds(walk: Walk, goal: Goal) -> Iterator[None]:
    """Tries some quick heuristics, and then anneals round after round until the caller stops.

    Rounds that seek more load alternate with rounds that seek fewer operations.
    """
    start = walk.edges["at_start"].copy()
    weighted_load = walk.zones["weighted_load"]
    zone_weights = np.sort(weighted_load[weighted_load > 0]).tolist() or [1.0]
    median = zone_weights[len(zone_weights) // 2]
    weight_per_kw = min(
        sum(zone_weights) / max(walk.nodes["p"].clip(0).sum() * BASE_KVA, 1e-9), 1.0
    )
    # The heuristics are skipped for islands, which get their first plan from a knapsack.
    by_the_grid = not (walk.edges["starts"] & walk.edges["usable"]).any()
    if walk.nodal is not None and by_the_grid:
        yield from _try_each_tie(walk)
    restart(walk, start, True, 0)
    yield from _cool(walk, goal, Prices(3 / median, 1.0, 0.0), (0.3, 0.1), _size(walk) * 30)
    if not serves_all(walk, goal) and by_the_grid:
        yield from _pick_up_and_shed(walk, start)
    random = np.random.default_rng(0)
    for index in itertools.count():
        growth = _ROUND_GROWTH ** min(index, _GROWING_ROUNDS)
        work = int(_size(walk) * _ROUND_WORK_PER_NODE * growth)
        # Priorities can differ by orders of magnitude, so each round scales its energy to one
        # zone's weighted load: usually the median, and sometimes a random one.
        unit = zone_weights[random.integers(len(zone_weights))] if index % 4 == 3 else median
        unit *= 2 ** random.uniform(-1, 1)
        for_load = not serves_all(walk, goal) and index % 3 != 2
        afresh = random.random() < 0.5 and (for_load or serves_all(walk, goal))
        restart(walk, start if afresh else walk.best.copy(), afresh, 0)
        if for_load:
            # Less loss leaves more capacity, so a price on loss leads towards states that can take
            # more load.
            prices = Prices(1 / unit, 0.15, 0.5 * BASE_KVA * weight_per_kw / max(unit, median))
            yield from _cool(walk, goal, prices, (1.0, 0.06), work)
        else:
            yield from _cool(walk, goal, Prices(3 / unit, 1.0, 0.0), (0.5, 0.1), work)


def _try_each_tie(walk: Walk) -> Iterator[None]:
    """Tries closing each link into a dead area: normally closed switches first, and then ties.

    The first pass picks up whole areas, and the second may shed part of one. A large feeder leaves
    time for only some dozens of power flows, too few for random moves to find these states.
    """
    tally, edges = walk.tally[0], walk.edges
    links = edges["usable"].nonzero()[0]
    links = links[np.argsort(~edges["normal"][links], stable=True)]
    for most_shed in 0, _SHED_AT_ONCE:
        tried = np.zeros(len(links), bool)
        while tally["best_served"] >= 0:
            restart(walk, walk.best.copy(), False, 0)
            ends = edges["from_zone"][links], edges["to_zone"][links]
            ways_in = ~tried & np.not_equal(*(walk.zones["up"][end] == DEAD for end in ends))
            if not ways_in.any():
                break
            closed = walk.best.copy()
            closed[links[ways_in.argmax()]] = tried[ways_in.argmax()] = True
            # Keeps the search from giving up during this pass.
            tally["improved_at"] = tally["work"]
            restart(walk, closed, False, most_shed)
            yield


def _pick_up_and_shed(walk: Walk, start: Mask) -> Iterator[None]:
    """Picks up all reachable load, and then sheds zones until every feeder is within limits.

    Where many zones each break a limit, random moves may never find the state with all of them
    shed.
    """
    tally, last_key = walk.tally[0], None
    restart(walk, start, True, 0)
    while tally["violated"] and tally["served"] > tally["best_served"] and tally["key"] != last_key:
        # Moving `improved_at` keeps the search from giving up during this pass.
        last_key, tally["improved_at"] = tally["key"], tally["work"]
        yield
        restart(walk, walk.edges["closed"].copy(), False, _SHED_AT_ONCE)


def _cool(
    walk: Walk, goal: Goal, prices: Prices, heats: tuple[float, float], work: int
) -> Iterator[None]:
    """Runs one round of annealing, from the first temperature in `heats` down to the second."""
    goal_served = goal.weighted_load - walk.tally[0]["tolerance"]
    for heat, part in cooling(heats, work):
        anneal(walk, prices, heat, part, goal_served, goal.operations)
        yield


def cooling(heats: tuple[float, float], work: int) -> Iterator[tuple[float, int]]:
    """Yields the temperature and the work of each stage of a round, cooling geometrically."""
    stages = max(_STAGES, work // _SLICE_WORK)
    hot, cold = heats
    for stage in range(stages):
        yield hot * (cold / hot) ** (stage / (stages - 1)), work // stages


def meets(walk: Walk, goal: Goal) -> bool:
    """Returns whether the best state meets the goal, or there is nothing to switch."""
    if not len(walk.zone_links):
        return True
    return serves_all(walk, goal) and bool(walk.tally[0]["best_operations"] <= goal.operations)


def serves_all(walk: Walk, goal: Goal) -> bool:
    """Returns whether the best state serves all the weighted load that the goal allows."""
    tally = walk.tally[0]
    return bool(tally["best_served"] >= goal.weighted_load - tally["tolerance"])


def _size(walk: Walk) -> int:
    """Returns roughly the work of evaluating one move.

    The figure is capped, because a move touches only a feeder or two however large the network is.
    """
    return max(min(len(walk.nodes), 200), 30) * (1 if walk.nodal is None else 8)
