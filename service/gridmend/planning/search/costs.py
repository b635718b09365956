"""How the searches for least loss and for balance price a state, and keep the best."""

import math
from typing import NamedTuple

from gridmend.network.jit import inner_kernel
from gridmend.planning.objectives import OPERATION_SHARE
from gridmend.planning.search.walk import Walk, keep_as_best, uniform

_OVER_CAP = 0.01  # The violation that an operation too many counts as.
_MOST_OVER_CAP = 4


class Weights(NamedTuple):
    """The energy of a state, in temperatures."""

    served: float
    operation: float
    loss: float
    peak: float  # The highest loading.
    spread: float  # The 8-norm of loadings, which also sees those that are nearly the highest.
    strict: bool  # No move may leave the limits.


class Figures(NamedTuple):
    loss: float
    peak: float
    spread: float
    violation: float


@inner_kernel
def energy(walk: Walk, weights: Weights, figures: Figures) -> float:
    """Without the violations, whose price moves."""
    tally = walk.tally[0]
    total = weights.operation * tally.operations - weights.served * tally.served
    total += weights.loss * figures.loss + weights.peak * figures.peak
    return float(total + weights.spread * figures.spread)


@inner_kernel
def trouble(walk: Walk, figures: Figures) -> float:
    tally = walk.tally[0]
    return float(figures.violation + _OVER_CAP * max(tally.operations - tally.max_operations, 0))


@inner_kernel
def accepts(walk: Walk, weights: Weights, heat: float, rise: float, old: float, new: float) -> bool:
    """The Metropolis rule, for a rise in energy and the trouble before and after."""
    tally = walk.tally[0]
    far_over = tally.operations > tally.max_operations + _MOST_OVER_CAP
    if (weights.strict or far_over) and new > old:
        return False
    return bool(rise + tally.penalty * (new - old) <= -heat * math.log(1 - uniform(tally)))


@inner_kernel
def offer_cost(walk: Walk, cost: float) -> None:
    """Keeps the present state, which is within limits, if it serves more or costs less."""
    tally = walk.tally[0]
    gain = tally.served - tally.best_served
    share = 1 + OPERATION_SHARE * (tally.operations - tally.best_operations + 0.5)
    if gain < -tally.tolerance or (gain <= tally.tolerance and cost * share >= tally.best_loss):
        return
    keep_as_best(walk, cost, cost < tally.best_loss * (1 - 1e-5))
