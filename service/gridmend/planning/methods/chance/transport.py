"""The input data of the transport model, which has active power but no voltages or losses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges
from gridmend.network.situation import Situation
from gridmend.network.topology import reach
from gridmend.network.units import BASE_KVA
from gridmend.planning.bounds import reachable_weighted_load
from gridmend.planning.methods.chance.rules import ratings_kw
from gridmend.planning.methods.chance.scenarios import Worst, draw_worst
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import Zones, reduce

_SAME = 1e-6


class Curtailable(NamedTuple):
    """The loads that can be held below their forecast. Each field has one entry for each load."""

    ids: tuple[str, ...]
    demand: Indices
    node: Indices
    least_kw: Floats
    forecast_kw: Floats
    most_kw: Floats  # What it may draw with no set-point.
    weighted_load: Floats  # When it is served in full.

    def set_points(self, kw: Floats, live: Mask) -> dict[str, float]:
        """Returns the set-points by load id, for the live loads that `kw` restricts."""
        held = live[self.node] & (kw < self.most_kw * (1 - _SAME))
        return {self.ids[at]: float(kw[at]) for at in held.nonzero()[0].tolist()}

    def lost_share(self, kw: Floats, live: Mask) -> Floats:
        """Returns the share of each live load's forecast that the set-points `kw` cut off."""
        share = 1 - kw / self.forecast_kw
        return np.where(live[self.node] & (share > _SAME), share, 0.0)


@dataclass(frozen=True, eq=False)
class Transport:
    """One problem's demands and ratings, as the transport model sees them."""

    grid: Grid
    situation: Situation  # At the forecast, with no ranges.
    zones: Zones
    worst: Worst
    loads: Curtailable
    # Each node's demand in its worst sample, less its generation and without its curtailable loads.
    # There are two values, because a generator keeps its present output while the grid feeds its
    # node, and can be asked for its firm power in an island.
    fed_need_kw: Floats
    island_need_kw: Floats
    rating_kw: Floats  # For each edge. Infinite where there is none, or no plan can use the edge.

    @property
    def is_rated(self) -> bool:
        return bool(np.isfinite(self.rating_kw).any())

    @property
    def most_margin_kw(self) -> float:
        return float(self.rating_kw.min()) if self.is_rated else 0.0

    @property
    def reachable_load(self) -> float:
        return reachable_weighted_load(self.grid, self.zones)

    def need_kw(self, closed: Mask) -> Floats:
        """Returns each node's net demand in this state, as fed by the grid or in an island."""
        fed = reach(self.grid.graph, closed & ~self.grid.starts, self.zones.roots)
        return np.where(fed, self.fed_need_kw, self.island_need_kw)


def build_transport(
    grid: Grid, situation: Situation, ranges: Ranges | None, problem: Problem, limit: Limit
) -> Transport:
    """Samples the uncertain demands, and returns the model's data."""
    zones, kva, parts = reduce(grid, situation), situation.demands(grid), grid.network.loads
    least_kw = np.array([np.inf if load.min_kw is None else load.min_kw for load in parts])
    least_kw = np.where([load.id in problem.fixed_loads for load in parts], np.inf, least_kw)
    at = (least_kw < kva[: len(parts)].real).nonzero()[0]
    units, firm_kw = at[:0], least_kw[:0]
    if (pool := grid.pool) is not None:
        units, firm_kw = pool.demand[pool.firm_pu > 0], pool.firm_pu[pool.firm_pu > 0] * BASE_KVA
    controlled = np.isin(np.arange(len(kva)), np.concatenate((at, units)))
    worst = draw_worst(grid, kva, ranges, controlled, problem.chance, limit)

    generators = grid.network.generators
    sunlit = np.array([generators[d - len(parts)].technology == "pv" for d in units], bool)
    given_kw = -worst.demand_kw[units]
    firm_kw = np.where(
        sunlit & (given_kw < -kva[units].real), firm_kw.clip(None, given_kw), firm_kw
    )
    need_kw = worst.node_kw + (situation.power_pu - grid.node_power_pu(kva)).real * BASE_KVA
    fed_kw, island_kw = (
        need_kw - np.bincount(grid.demand_node[units], kw, len(need_kw))
        for kw in (given_kw, firm_kw)
    )
    nominal_kw = grid.nominal_kva[at].real.clip(0)
    priority = np.array([parts[d].priority for d in at])
    loads = Curtailable(
        ids=tuple(parts[d].id for d in at),
        demand=at,
        node=grid.demand_node[at],
        least_kw=least_kw[at],
        forecast_kw=kva[at].real,
        most_kw=np.maximum(worst.demand_kw[at], kva[at].real),
        weighted_load=priority * (nominal_kw > 0 if grid.counts_loads else nominal_kw),
    )
    rating_kw = np.where(zones.conducting, ratings_kw(grid), np.inf)
    return Transport(grid, situation, zones, worst, loads, fed_kw, island_kw, rating_kw)
