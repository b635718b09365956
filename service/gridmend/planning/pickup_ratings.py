"""Turns phase pickups into current ratings, which the search and the proof already respect."""

from dataclasses import replace

import numpy as np

from gridmend.checks.checker import LIMIT_TOLERANCE
from gridmend.checks.protection import allowed_stress
from gridmend.network.model import Grid
from gridmend.network.setting_groups import all_fixed_groups, group_pickups_a
from gridmend.network.topology import reach
from gridmend.network.units import base_a
from gridmend.planning.zones import Zones

_HIGHEST_PU = 1.25  # No voltage that matters is higher.


def rated_for_pickups(grid: Grid, zones: Zones) -> Grid:
    """Returns the grid with ratings that no state can pass without passing a pickup.

    The ratings forbid nothing that the checker allows, so bounds that rest on them are true.
    """
    if not grid.protection.has_data:
        return grid
    situation, edges = zones.situation, grid.edges.copy()
    pickup_a = grid.protection.pickups_a[:, 0].copy()
    fixed = all_fixed_groups(grid, situation.fixed_groups)
    for edge in grid.setting_groups:
        groups = [fixed[edge]] if edge in fixed else _possible_groups(grid, zones, edge)
        pickup_a[edge] = max(group_pickups_a(grid, edge, group)[0] for group in groups)
    most_a = pickup_a * allowed_stress(grid, situation, "pickup") * (1 + LIMIT_TOLERANCE)
    most_pu = most_a / base_a(grid.base_kv[grid.ends[0]], grid.balanced)
    for k in (np.isfinite(most_pu) & np.isfinite(grid.loading_max)).nonzero()[0].tolist():
        own, y_pu = grid.circuit.two_ports[k], grid.circuit.matrix_of(k)
        if 2 * (size := own["from_size"]) == own["size"] and not own["tapped"]:
            # A rating holds at both ends, and the relay reads one. Charging makes them differ.
            apart_pu = 2 * _HIGHEST_PU * abs(y_pu[:size, :size] + y_pu[:size, size:]).sum(1).max()
            rating = (most_pu[k] + apart_pu) * own["count"] * max(abs(edges["tap"][k]), 1)
            edges["i_max"][k] = min(edges["i_max"][k], rating / grid.loading_max[k])
    return replace(grid, edges=edges)


def _possible_groups(grid: Grid, zones: Zones, edge: int) -> list[int | None]:
    """Returns a breaker's group for each end that some plan could feed it from."""
    others = zones.conducting.copy()
    others[edge] = False
    fed = reach(grid.graph, others, zones.roots)[grid.ends[:, edge]].tolist()
    group_for = {each.feed: each.group for each in grid.setting_groups[edge]}
    groups = group_for.get("forward"), group_for.get("reverse")
    return [group for group, is_fed in zip(groups, fed, strict=True) if is_fed] or [None]
