"""Helpers for loads and generators whose power is uncertain within a range."""

import itertools
from dataclasses import replace

import numpy as np

from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file


def ranged(grid, faults=(), budget=None, load_range=0.35, generation_range=0.3):
    """Returns the network file's situation with these faults and uncertainty ranges."""
    ranges = ranges_of(grid, load_range, generation_range)
    ranges = ranges if budget is None else ranges._replace(budget=budget)
    return replace(from_file(grid, faults), ranges=ranges)


def every_vertex(ranges):
    """Yields the factors at each vertex of the uncertainty set.

    At a vertex, up to `budget` loads and generators are at an end of their ranges, and the rest are
    nominal.
    """
    uncertain = (ranges.low < ranges.high).nonzero()[0]
    count = int(min(ranges.budget, len(uncertain)))
    for size in [count] if count == len(uncertain) else range(count + 1):
        for moved in map(list, itertools.combinations(uncertain, size)):
            for ends in itertools.product(*zip(ranges.low[moved], ranges.high[moved], strict=True)):
                factors = np.ones(len(ranges.low))
                factors[moved] = ends
                yield factors


def scaled(network, factors):
    """Returns the network scaled by `factors`: one for each load, then one for each generator."""
    factors = iter(factors)

    def times(part):
        factor = next(factors)
        fields = {name: getattr(part, name) for name in ("p_kw", "q_kvar")}
        update = {name: old and tuple(factor * one for one in old) for name, old in fields.items()}
        return part.model_copy(update=update)

    loads = tuple(map(times, network.loads))
    sources = tuple(times(unit) if unit.kind == "generator" else unit for unit in network.sources)
    return network.model_copy(update={"loads": loads, "sources": sources})
