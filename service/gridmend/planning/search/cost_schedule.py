"""The annealing schedules for least loss, for load balance, and for meshed restoration.

A round is one run of annealing, from a high temperature to a low one. The functions here yield
often, so that the caller can look at the clock.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gridmend.network.jit import Mask
from gridmend.planning.objectives import OPERATION_SHARE
from gridmend.planning.search.anneal import restart
from gridmend.planning.search.costs import Weights
from gridmend.planning.search.exchanges import anneal_exchanges, refresh
from gridmend.planning.search.mesh import Mesh
from gridmend.planning.search.mesh_anneal import BALANCE, LOSS, RESTORE, anneal_mesh
from gridmend.planning.search.schedule import Goal, Patience, cooling, meets, serves_all
from gridmend.planning.search.walk import Walk
from gridmend_contracts.plan import Objective

Round = Callable[[Mask, Weights, tuple[float, float], int], Iterator[None]]
"""A function that runs one round, given a state, weights, first and last temperatures, and work."""

_AIMS = {"restore": RESTORE, "loss": LOSS, "balance": BALANCE}
_MOVES_PER_LOOP = 40  # In the first round.
_GROWTH, _GROWING_ROUNDS = 1.4, 10


def radial_round(walk: Walk, kept: Mask, objective: Objective) -> Round:
    """Returns the function that runs one round of branch exchanges. Zones in `kept` stay live."""
    heads, balance = (walk.edges["source"] >= 0).nonzero()[0].copy(), objective == "balance"
    tally = walk.tally[0]

    def run(start: Mask, weights: Weights, heats: tuple[float, float], work: int) -> Iterator[None]:
        # `restart` would rank its state as for restoration, which is wrong here. An unbeatable best
        # score stops it from recording that state.
        best_served, tally["best_served"] = tally["best_served"], np.inf
        restart(walk, start, False, 0)
        tally["best_served"] = best_served
        refresh(walk, heads, balance)
        for heat, part in cooling(heats, work):
            anneal_exchanges(walk, heads, kept, balance, weights, heat, part)
            # No move is possible, so count the work anyway to let the search end.
            if not tally["choices"]:
                tally["work"] += part
            yield

    return run


def meshed_round(walk: Walk, mesh: Mesh, kept: Mask, objective: Objective) -> Round:
    """Returns the function that runs one round of the meshed search. Zones in `kept` stay live."""

    def run(start: Mask, weights: Weights, heats: tuple[float, float], work: int) -> Iterator[None]:
        for heat, part in cooling(heats, work) if work else [(0.0, 0)]:
            anneal_mesh(walk, mesh, start, kept, _AIMS[objective], weights, heat, part)
            start = walk.edges["closed"].copy()
            yield

    return run


def visit(run: Round, states: Sequence[Mask]) -> Iterator[None]:
    """Evaluates each of these states as a candidate for the best, without making any move."""
    for state in states:
        yield from run(state.copy(), Weights(0.0, 0.0, 0.0, 0.0, 0.0, False), (1.0, 1.0), 0)


def lower_cost(
    walk: Walk,
    run: Round,
    objective: Objective,
    hint: Mask | None,
    loops: int,
    move_work: int,
    patience: float,
) -> Iterator[None]:
    """Runs rounds that lower the cost of `walk.best`, which must already be set.

    The rounds end after `patience` units of work without improvement, plus as much work again as
    the last improvement took to find. After a round that finds a better state, a second pass
    removes operations that save almost nothing.
    """
    tally, random = walk.tally[0], np.random.default_rng(0)
    first, polished = walk.best.copy(), walk.best.copy()
    tally["improved_at"] = tally["work"]
    for index in itertools.count():
        if not tally["best_loss"] > 0 or tally["work"] > patience + 2 * tally["improved_at"]:
            return
        work = int(_MOVES_PER_LOOP * loops * move_work * _GROWTH ** min(index, _GROWING_ROUNDS))
        # A move changes the cost of one loop, so costs are scaled by the mean cost per loop.
        price = loops / tally["best_loss"]
        if objective == "loss":
            weights = Weights(0.0, 0.0, price, 0.0, 0.0, False)
        else:
            weights = Weights(0.0, 0.0, 0.0, price / 4, price / 4 * random.choice((0.2, 2)), False)
        # At the cap on operations, a different set of them is easier to reach from the first state
        # than from the best.
        is_capped = tally["best_operations"] + 1 >= tally["max_operations"]
        start = first if is_capped and index % 2 else walk.best
        start = hint if index == 0 and hint is not None else start
        yield from run(start.copy(), weights, ((0.02, 0.1, 0.3)[index % 3], 0.002), work)
        if (walk.best != polished).any():
            price = 1 / (OPERATION_SHARE * max(tally["best_loss"], 1e-12))
            loss, peak = (price, 0.0) if objective == "loss" else (0.0, price)
            weights = Weights(0.0, 1.0, loss, peak, 0.0, True)
            work = 2 * _MOVES_PER_LOOP * loops * move_work
            yield from run(walk.best.copy(), weights, (0.6, 0.2), work)
            polished = walk.best.copy()


def restore_meshed(
    walk: Walk, run: Round, goal: Goal, loops: int, move_work: int, patience: Patience
) -> Iterator[None]:
    """Runs rounds of meshed restoration until the goal is met or improvements stop.

    As in the radial search, rounds that seek more load alternate with rounds that seek fewer
    operations.
    """
    tally, random = walk.tally[0], np.random.default_rng(0)
    zone_weights = walk.zones["weighted_load"][walk.zones["weighted_load"] > 0].tolist() or [1.0]
    tally["improved_at"] = tally["work"]
    for index in itertools.count():
        work = int(_MOVES_PER_LOOP * loops * move_work * _GROWTH ** min(index, _GROWING_ROUNDS))
        unit = (
            zone_weights[random.integers(len(zone_weights))]
            if index % 4 == 3
            else np.median(zone_weights)
        )
        for_load = not serves_all(walk, goal) and index % 3 != 2
        weights = Weights(3 / unit, 1.0, 0.0, 0.0, 0.0, False)
        if for_load:
            weights = weights._replace(served=1 / unit, operation=0.05)
        start = walk.edges["usable"] if index % 4 == 0 else walk.best
        for _ in run(start.copy(), weights, (0.7, 0.03) if for_load else (0.5, 0.1), work):
            yield
            allowed = patience.for_operations if serves_all(walk, goal) else patience.for_load
            if meets(walk, goal) or tally["work"] > allowed + 2 * tally["improved_at"]:
                return
