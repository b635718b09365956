"""Uncertainty ranges: how far each load or generator may be from its expected power."""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats
from gridmend.network.model import Grid
from gridmend_contracts import InputError, Load, Source, Uncertainty


class Ranges(NamedTuple):
    """The uncertainty range of each demand, as multiples of its expected power.

    For example, `low` 0.8 and `high` 1.2 mean 20% either way. For a generator, `high` means more
    generation.
    """

    low: Floats
    high: Floats
    sigma: Floats  # The standard deviation, or zero if the demand is uniform over its range.
    # The uncertainty budget: the most that the demands' deviations may add up to. A demand at
    # either end of its range counts as 1, and one halfway there as 0.5.
    budget: float = math.inf
    # Factors for a second, light-load case. The same ranges apply around it.
    lighter: Floats | None = None

    @classmethod
    def certain(cls, count: int) -> "Ranges":
        """Returns ranges that let none of `count` demands vary."""
        return cls(np.ones(count), np.ones(count), np.zeros(count))


def ranges_of(
    grid: Grid,
    load_range: float | None = None,
    generation_range: float | None = None,
    budget: float | None = None,
) -> Ranges | None:
    """Returns the ranges of a grid's demands, or None if nothing is uncertain.

    A demand with a range in the network file keeps it. The others get `load_range` or
    `generation_range`, where 0.2 means 20% either way. Fuelled generators and storage get no
    default range.
    """
    network = grid.network
    generators = network.generators
    parts: list[Load | Source] = [*network.loads, *generators]
    rows = []
    for part, kva in zip(parts, grid.nominal_kva.tolist(), strict=True):
        share = generation_range if kva.real < 0 or isinstance(part, Source) else load_range
        if not kva or getattr(part, "technology", None) in ("fuel", "storage"):
            share = None
        given = part.uncertainty or Uncertainty(low=max(1 - (share or 0), 0), high=1 + (share or 0))
        rows.append((*given.span, given.sigma or 0.0))
    low, high, sigma = np.array(rows, np.float64).reshape(-1, 3).T.copy()
    uncertain = int((low < high).sum())
    if budget and not uncertain:
        raise InputError(
            "an uncertainty budget is given, but nothing has a range: give one for loads or"
            " for generation"
        )
    if budget is not None and not 0 <= budget <= uncertain:
        raise InputError(
            f"the uncertainty budget, {budget:g}, must be from 0 to {uncertain},"
            " the number of loads and sources that have a range"
        )
    budget = network.uncertainty_budget if budget is None else budget
    return Ranges(low, high, sigma, math.inf if budget is None else budget) if uncertain else None


def corner(ranges: Ranges, gain: Floats) -> Floats:
    """Returns the factors on the demands that maximise `gain @ factors`, ignoring the budget.

    Each demand goes to the top of its range if its gain is positive, and to the bottom if negative.
    """
    return np.where(gain > 0, ranges.high, np.where(gain < 0, ranges.low, 1.0))


def vertices(ranges: Ranges, gain: Floats) -> Floats:
    """Returns the worst scenario for each of several limits, as a multiple of each demand.

    Each row of `gain` says how much each demand pushes one limit. The uncertainty budget caps how
    many demands may deviate, so the worst scenario is a vertex of the set that it allows. The
    budget is spent on the demands with the largest effect first.
    """
    factors = corner(ranges, gain)
    if ranges.budget >= gain.shape[1]:
        return factors
    places = np.argsort(gain * (1 - factors), axis=1, kind="stable")[:, : math.ceil(ranges.budget)]
    shares = np.zeros(gain.shape)
    np.put_along_axis(shares, places, (ranges.budget - np.arange(places.shape[1])).clip(0, 1), 1)
    return np.where(shares == 1, factors, 1 + shares * (factors - 1))


def sample(ranges: Ranges, kva: Complexes, count: int, random: np.random.Generator) -> Complexes:
    """Draws `count` random cases of the demands, one case in each row.

    The demands are drawn independently, and the uncertainty budget is ignored.
    """
    shape = count, len(kva)
    normal = (1 + ranges.sigma * random.standard_normal(shape)).clip(0)
    return np.where(ranges.sigma > 0, normal, random.uniform(ranges.low, ranges.high, shape)) * kva
