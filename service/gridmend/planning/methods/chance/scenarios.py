"""Replaces the chance constraint by random samples of demand (the scenario approximation).

Each node must balance in every sample. Only the node's worst sample can bind, so only that one is
kept, as in (22).
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betaincinv

from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, sample
from gridmend.planning.methods.chance.clock import left_s
from gridmend.planning.methods.chance.rules import sample_size
from gridmend.planning.problem import Limit
from gridmend_contracts.chance import ChanceOptions

_BATCH = 100_000  # How many random values are drawn between checks of the time limit.


class Worst(NamedTuple):
    """The highest demand in any sample. Generation counts as negative demand."""

    demand_kw: Floats  # For each demand.
    node_kw: Floats  # For each node, the highest sum of the demands that the plan does not control.
    samples: int
    # The probability that a new sample exceeds these values is at most this, with confidence 1 -
    # beta.
    epsilon: float


def draw_worst(
    grid: Grid,
    kva: Complexes,
    ranges: Ranges | None,
    controlled: Mask,
    options: ChanceOptions,
    limit: Limit,
) -> Worst:
    """Draws the samples, or as many as time allows, and returns their highest demands.

    `controlled` marks the demands that the plan can set: curtailable loads and dispatchable
    generators.
    """
    varies = np.zeros(len(kva), bool)
    if ranges is not None:
        varies = ((ranges.low < ranges.high) | (ranges.sigma > 0)) & (kva.real != 0)
    demand_kw = kva.real.copy()
    node_kw = np.zeros(len(grid.node_names))
    np.add.at(node_kw, grid.demand_node, demand_kw * ~(varies | controlled))
    if ranges is None or not varies.any():
        return Worst(demand_kw, node_kw, 0, 0.0)

    summed = (~controlled[varies]).nonzero()[0]
    nodes, column = np.unique(grid.demand_node[varies][summed], return_inverse=True)
    to_nodes = csr_array((np.ones(len(summed)), (summed, column)), (varies.sum(), len(nodes)))
    own = Ranges(ranges.low[varies], ranges.high[varies], ranges.sigma[varies])
    random = np.random.default_rng(options.seed)
    each, together = np.full(varies.sum(), -np.inf), np.full(len(nodes), -np.inf)
    wanted, count = sample_size(grid, options), 0
    while count < wanted and (not count or left_s(limit)):
        rows = min(max(_BATCH // len(each), 1), wanted - count)
        drawn = sample(own, kva[varies], rows, random).real
        each = np.maximum(each, drawn.max(axis=0))
        together = np.maximum(together, (drawn @ to_nodes).max(axis=0))
        count += rows
    demand_kw[varies] = each
    node_kw[nodes] += together
    maxima = len(nodes) + int((varies & controlled).sum())
    return Worst(demand_kw, node_kw, count, _held_epsilon(maxima, count, options.beta))


def _held_epsilon(maxima: int, count: int, beta: float) -> float:
    """Returns the epsilon that `count` samples assure, by the bound of Campi and Garatti.

    The bound is on a new sample exceeding any of the `maxima`, so it holds for every switching.
    """
    return float(betaincinv(maxima, count - maxima + 1, 1 - beta)) if count >= maxima else 1.0
