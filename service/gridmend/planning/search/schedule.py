"""What the walk is told to look for, round by round.

Rounds are measured in work and not in time, so the same problem always takes the same path. A
unit of work is one node of one sweep, about 20 ns.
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
_SLICE_WORK = 50_000  # How often the caller gets to look at the clock.
_ROUND_WORK_PER_NODE = 400
_ROUND_GROWTH, _GROWING_ROUNDS = 1.3, 12
_SHED_AT_ONCE = 4  # Zones of each feeder, between looks at the clock.


class Goal(NamedTuple):
    """No state serves more, or serves as much in fewer operations."""

    weighted_load: float
    operations: int


class Patience(NamedTuple):
    """How much fruitless work ends the search: while load is dark, and once all of it is served."""

    for_load: float
    for_operations: float


_NO_GOAL = Goal(np.inf, 0)


def isolate(walk: Walk) -> None:
    """The first answer: cut off the faults, and shed what is past a limit."""
    start, zones, tally = walk.edges["at_start"].copy(), walk.zones, walk.tally[0]
    zones["kept"] = False
    restart(walk, start, False, len(zones))
    live = zones["up"] != DEAD
    was_shed = (start & ~walk.edges["closed"] & walk.edges["usable"]).any()
    if tally["keeps_supply"] and not was_shed:
        # A load that has supply gives way only to one of a higher priority.
        zones["kept"] = live & (zones["priority"] >= zones["priority"][~live].max(initial=1e-9))


def search(walk: Walk, goal: Goal, hint: Mask | None, patience: Patience) -> Iterator[None]:
    """Improves `walk.best`, pausing often.

    Ends when the goal is met, or when its patience runs out.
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
        # Last, less loss among the states that are otherwise as good.
        restart(walk, walk.best.copy(), False, 0)
        prices = Prices(1e-3 / tally["tolerance"], 1.0, 1.0 / tally["best_loss"])
        yield from _cool(walk, _NO_GOAL, prices, (0.8, 0.2), _size(walk) * 400)


def _rounds(walk: Walk, goal: Goal) -> Iterator[None]:
    """Rounds that seek load alternate with rounds that seek fewer operations."""
    start = walk.edges["at_start"].copy()
    weighted_loads = np.sort(
        walk.zones["weighted_load"][walk.zones["weighted_load"] > 0]
    ).tolist() or [1.0]
    median = weighted_loads[len(weighted_loads) // 2]
    weight_per_kw = min(
        sum(weighted_loads) / max(walk.nodes["p"].clip(0).sum() * BASE_KVA, 1e-9), 1.0
    )
    # Islands have their own first plan, from a knapsack.
    by_the_grid = not (walk.edges["starts"] & walk.edges["usable"]).any()
    if walk.nodal is not None and by_the_grid:
        yield from _each_way_in(walk)
    restart(walk, start, True, 0)
    yield from _cool(walk, goal, Prices(3 / median, 1.0, 0.0), (0.3, 0.1), _size(walk) * 30)
    if not serves_all(walk, goal) and by_the_grid:
        yield from _pick_up_and_shed(walk, start)
    random = np.random.default_rng(0)
    for index in itertools.count():
        growth = _ROUND_GROWTH ** min(index, _GROWING_ROUNDS)
        work = int(_size(walk) * _ROUND_WORK_PER_NODE * growth)
        # Priorities can differ by orders of magnitude, so each round works at the scale of one.
        unit = weighted_loads[random.integers(len(weighted_loads))] if index % 4 == 3 else median
        unit *= 2 ** random.uniform(-1, 1)
        for_load = not serves_all(walk, goal) and index % 3 != 2
        afresh = random.random() < 0.5 and (for_load or serves_all(walk, goal))
        restart(walk, start if afresh else walk.best.copy(), afresh, 0)
        if for_load:
            # Less loss means more room, so it leads towards states that can take more load.
            prices = Prices(1 / unit, 0.15, 0.5 * BASE_KVA * weight_per_kw / max(unit, median))
            yield from _cool(walk, goal, prices, (1.0, 0.06), work)
        else:
            yield from _cool(walk, goal, Prices(3 / unit, 1.0, 0.0), (0.5, 0.1), work)


def _each_way_in(walk: Walk) -> Iterator[None]:
    """Recloses, and then tries each tie: on a whole dark area first, and then on a part of one.

    A large feeder allows only some dozens of power flows, too few for a walk to find these states.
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
            tally["improved_at"] = tally["work"]  # Patience must not end it.
            restart(walk, closed, False, most_shed)
            yield


def _pick_up_and_shed(walk: Walk, start: Mask) -> Iterator[None]:
    """Where many zones each break a limit, a walk may never come upon a state with all shed."""
    tally, last_key = walk.tally[0], None
    restart(walk, start, True, 0)
    while tally["violated"] and tally["served"] > tally["best_served"] and tally["key"] != last_key:
        last_key, tally["improved_at"] = tally["key"], tally["work"]  # Patience must not end it.
        yield
        restart(walk, walk.edges["closed"].copy(), False, _SHED_AT_ONCE)


def _cool(
    walk: Walk, goal: Goal, prices: Prices, heats: tuple[float, float], work: int
) -> Iterator[None]:
    weighted_load = goal.weighted_load - walk.tally[0]["tolerance"]
    for heat, part in cooling(heats, work):
        anneal(walk, prices, heat, part, weighted_load, goal.operations)
        yield


def cooling(heats: tuple[float, float], work: int) -> Iterator[tuple[float, int]]:
    """The heat and the work of each stage of a round."""
    stages = max(_STAGES, work // _SLICE_WORK)
    hot, cold = heats
    for stage in range(stages):
        yield hot * (cold / hot) ** (stage / (stages - 1)), work // stages


def meets(walk: Walk, goal: Goal) -> bool:
    if not len(walk.links):
        return True
    return serves_all(walk, goal) and bool(walk.tally[0]["best_operations"] <= goal.operations)


def serves_all(walk: Walk, goal: Goal) -> bool:
    tally = walk.tally[0]
    return bool(tally["best_served"] >= goal.weighted_load - tally["tolerance"])


def _size(walk: Walk) -> int:
    """About the work of one sweep. A move touches a feeder or two, however large the network."""
    return max(min(len(walk.nodes), 200), 30) * (1 if walk.nodal is None else 8)
