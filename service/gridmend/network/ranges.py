"""How far each demand may be from the value that a situation gives it."""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats
from gridmend.network.model import Grid
from gridmend_contracts import InputError, Load, Source, Uncertainty


class Ranges(NamedTuple):
    """For each demand, as multiples of its value. So `high` is more load, or more generation."""

    low: Floats
    high: Floats
    sigma: Floats  # Zero where it is uniform between the two.
    # The most that the deviations add up to, each as a share of the way to its end of the range.
    budget: float = math.inf
    lighter: Floats | None = None  # A second set of values, about which the same ranges hold.

    @classmethod
    def certain(cls, count: int) -> "Ranges":
        return cls(np.ones(count), np.ones(count), np.zeros(count))


def ranges_of(
    grid: Grid,
    load_range: float | None = None,
    generation_range: float | None = None,
    budget: float | None = None,
) -> Ranges | None:
    """The network's own ranges, and these for the rest. None if nothing is uncertain."""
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
    """The factors that raise `gain @ factors` the most, with no heed of the budget."""
    return np.where(gain > 0, ranges.high, np.where(gain < 0, ranges.low, 1.0))


def vertices(ranges: Ranges, gain: Floats) -> Floats:
    """As `corner`, within the budget, for each row of gains."""
    factors = corner(ranges, gain)
    if ranges.budget >= gain.shape[1]:
        return factors
    places = np.argsort(gain * (1 - factors), axis=1, kind="stable")[:, : math.ceil(ranges.budget)]
    shares = np.zeros(gain.shape)
    np.put_along_axis(shares, places, (ranges.budget - np.arange(places.shape[1])).clip(0, 1), 1)
    return np.where(shares == 1, factors, 1 + shares * (factors - 1))


def sample(ranges: Ranges, kva: Complexes, count: int, random: np.random.Generator) -> Complexes:
    """One row of demands for each sample. They are independent, and take no heed of the budget."""
    shape = count, len(kva)
    normal = (1 + ranges.sigma * random.standard_normal(shape)).clip(0)
    return np.where(ranges.sigma > 0, normal, random.uniform(ranges.low, ranges.high, shape)) * kva
