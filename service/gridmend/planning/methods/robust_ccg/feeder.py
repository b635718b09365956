"""The input data of the linear model that `ccg` solves.

The model is DistFlow without losses. Shunts and current ratings are taken at a voltage of 1 pu.
"""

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

# A rating's circle in the P-Q plane is replaced by an octagon: two squares, one turned by 45
# degrees, as in (13). These are the normals of its sides.
SIDES = np.exp(0.25j * np.pi * np.arange(8))
_HIGHEST_PU = 1.5


@dataclass(frozen=True, eq=False)
class Feeder:
    """The demands and limits of one restoration problem, in the linear model's terms."""

    grid: Grid
    situation: Situation
    zones: Zones
    # The uncertainty budget is rounded up, so the worst case has each demand nominal or at an end
    # of its range.
    ranges: Ranges
    power: Complexes  # For each demand, in pu.
    # For each demand, the weighted load lost by shedding all of it. Zero if it may not be shed.
    price: Floats
    steady: Complexes  # What each node draws besides its demands, such as shunts.
    kept: Mask  # The nodes of the paper's connected area, which must keep their supply.
    u_min: Floats  # Squared voltage.
    u_max: Floats
    rating: Floats  # For each edge.


def build_feeder(grid: Grid, situation: Situation, zones: Zones, kept: Mask) -> Feeder:
    """Returns the model's data, with each limit widened as far as the checker tolerates.

    The loads at the `kept` nodes may not be shed.
    """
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
