"""Checks that a network and options suit the method, and sizes its set of samples.

This module imports no solver, so the daemon can use it at start-up.
"""

import math

import numpy as np

from gridmend.network.jit import Floats
from gridmend.network.model import Grid
from gridmend.network.units import BASE_KVA
from gridmend_contracts import InputError
from gridmend_contracts.chance import MAX_SAMPLES, ChanceOptions

MAX_SWITCHES = 2000


def check(grid: Grid, options: ChanceOptions) -> None:
    """Raises `InputError` if the network is too large, or the options cannot be met on it."""
    if (switches := int((grid.switched & grid.controlled).sum())) > MAX_SWITCHES:
        raise InputError(
            f"the method chance takes up to {MAX_SWITCHES:,} switches, and this has {switches:,}"
        )
    sample_size(grid, options)
    if options.least_margin_kw or options.preference < 1:
        require_ratings(grid)
    if options.least_margin_kw > (ratings := ratings_kw(grid)).min(initial=np.inf):
        raise InputError(
            f"the least margin, {options.least_margin_kw:g} kW, is above the rating of"
            f" {grid.edge_names[ratings.argmin()]}, {ratings.min():g} kVA"
        )


def require_ratings(grid: Grid) -> None:
    if not np.isfinite(ratings_kw(grid)).any():
        raise InputError("no branch has a rating, so there is no margin: add some by overlay")


def sample_size(grid: Grid, options: ChanceOptions) -> int:
    """Returns how many samples assure epsilon with confidence 1 - beta, by Proposition 2.

    The count grows with the decision variables: a generation and a load at each bus, and a flow on
    each branch.
    """
    if options.samples is not None:
        return options.samples
    epsilon, variables = options.epsilon, 2 * grid.bus_count + grid.branch_count
    count = 2 / epsilon * (variables * math.log(2 / epsilon) - math.log(options.beta))
    count += 2 * variables
    if count > MAX_SAMPLES:
        raise InputError(
            f"epsilon {epsilon:g} and beta {options.beta:g} need {count:.3g} samples on this"
            f" network, past the limit of {MAX_SAMPLES:,}: raise epsilon, or set the samples"
        )
    return math.ceil(count)


def ratings_kw(grid: Grid) -> Floats:
    """Returns each edge's rating at nominal voltage and unit power factor, or infinity if none."""
    return np.asarray(
        np.minimum(grid.edges["s_max"], grid.edges["i_max"]) * grid.loading_max * BASE_KVA
    )
