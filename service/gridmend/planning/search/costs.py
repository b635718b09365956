"""Scores states for the searches for least loss, for load balance and for meshed operation."""

import math
from typing import NamedTuple

from gridmend.network.jit import inner_kernel
from gridmend.planning.objectives import OPERATION_SHARE
from gridmend.planning.search.walk import Walk, keep_as_best, uniform

_OVER_CAP = 0.01  # Each operation over the cap counts as a violation of this size.
_MOST_OVER_CAP = 4


class Weights(NamedTuple):
    """The weights of the terms in the energy that annealing minimises, in units of temperature."""

    served: float
    operation: float
    loss: float
    peak: float  # The highest loading.
    spread: float  # The 8-norm of the loadings, which also reflects those just below the highest.
    strict: bool  # If true, no move may add to the violations.


class Figures(NamedTuple):
    """The power flow results that a state is scored by. `violation` is the sum over all limits."""

    loss: float
    peak: float
    spread: float
    violation: float


@inner_kernel
def energy(walk: Walk, weights: Weights, figures: Figures) -> float:
    """Returns the energy of the present state, without the penalty on violations.

    The penalty's weight changes from move to move, so `accepts` adds it.
    """
    tally = walk.tally[0]
    total = weights.operation * tally.operations - weights.served * tally.served
    total += weights.loss * figures.loss + weights.peak * figures.peak
    return float(total + weights.spread * figures.spread)


@inner_kernel
def total_violation(walk: Walk, figures: Figures) -> float:
    """Returns the state's violations, with any operations over the cap counted among them."""
    tally = walk.tally[0]
    return float(figures.violation + _OVER_CAP * max(tally.operations - tally.max_operations, 0))


@inner_kernel
def accepts(walk: Walk, weights: Weights, heat: float, rise: float, old: float, new: float) -> bool:
    """Returns whether the Metropolis rule accepts a move.

    `rise` is the change in energy. `old` and `new` are the `total_violation` before and after.
    """
    tally = walk.tally[0]
    far_over = tally.operations > tally.max_operations + _MOST_OVER_CAP
    if (weights.strict or far_over) and new > old:
        return False
    return bool(rise + tally.penalty * (new - old) <= -heat * math.log(1 - uniform(tally)))


@inner_kernel
def offer_cost(walk: Walk, cost: float) -> None:
    """Records the present state as the best if it serves more load, or as much at a lower cost.

    The state must be within limits.
    """
    tally = walk.tally[0]
    gain = tally.served - tally.best_served
    share = 1 + OPERATION_SHARE * (tally.operations - tally.best_operations + 0.5)
    if gain < -tally.tolerance or (gain <= tally.tolerance and cost * share >= tally.best_loss):
        return
    keep_as_best(walk, cost, cost < tally.best_loss * (1 - 1e-5))
