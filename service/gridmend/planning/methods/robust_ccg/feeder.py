"""The data of the linear model: lossless DistFlow, with shunts and currents taken at 1 pu."""

from dataclasses import dataclass, replace

import numpy as np

from gridmend.checks.limits import moved_out
from gridmend.checks.robust import baselines, tolerated
from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend.planning.zones import Zones

# The paper's (13): two squares, one turned by 45 degrees, stand for the circle of a rating.
SIDES = np.exp(0.25j * np.pi * np.arange(8))
_HIGHEST_PU = 1.5


@dataclass(frozen=True, eq=False)
class Feeder:
    grid: Grid
    situation: Situation
    zones: Zones
    ranges: Ranges  # Its budget is whole, so that the worst case is at a vertex.
    power: Complexes  # For each demand, in pu.
    price: Floats  # For each demand: the worth lost by shedding all of it. Zero if it must stay.
    steady: Complexes  # What else each node draws.
    kept: Mask  # The nodes of the paper's connected area, which must keep their supply.
    u_min: Floats  # Squared voltage.
    u_max: Floats
    rating: Floats  # For each edge.


def build_feeder(grid: Grid, situation: Situation, zones: Zones, kept: Mask) -> Feeder:
    """A limit is as wide as the checker tolerates."""
    kva, node = situation.demands(grid), grid.demand_node
    ranges = situation.ranges or Ranges.certain(len(kva))
    ranged = replace(situation, ranges=ranges)
    bounds = moved_out(grid, tolerated(grid, ranged, baselines(grid, ranged)))
    u_min, u_max = bounds.v_min_pu**2, np.minimum(bounds.v_max_pu, _HIGHEST_PU) ** 2
    u_min[zones.roots] = u_max[zones.roots] = grid.source_v_pu[zones.roots] ** 2
    kept = kept & zones.reachable & (grid.load_kw > 0)
    share = grid.nominal_kva.real.clip(0) / np.maximum(grid.load_kw[node], 1e-12)
    return Feeder(
        grid=grid,
        situation=situation,
        zones=zones,
        ranges=ranges._replace(budget=float(np.ceil(ranges.budget))),
        power=kva / BASE_KVA,
        price=share * (grid.weighted_load * ~kept)[node],
        steady=situation.power_pu - grid.node_power_pu(kva) + grid.shunt_pu,
        kept=kept,
        u_min=u_min,
        u_max=u_max,
        rating=np.minimum(grid.edges["s_max"], grid.edges["i_max"]) * bounds.loading_max,
    )
