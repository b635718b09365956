"""Load curtailment: limiting the power of loads to set-points."""

from collections.abc import Mapping

from gridmend.network.model import Grid
from gridmend.network.situation import Situation, with_demands


def curtail(grid: Grid, situation: Situation, set_points_kw: Mapping[str, float]) -> Situation:
    """Returns the situation with each given load reduced to at most its set-point.

    A reduced load keeps its power factor.
    """
    if not set_points_kw:
        return situation
    kva = situation.demands(grid).copy()
    for load, kw in set_points_kw.items():
        demand = grid.demand_of[f"load:{load}"]
        if kva[demand].real > kw:
            kva[demand] *= kw / kva[demand].real
    return with_demands(grid, situation, kva)
