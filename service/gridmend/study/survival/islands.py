"""Chooses the islands that carry the critical loads once the grid is lost."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from gridmend.network.jit import Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.profile import Profile
from gridmend.network.situation import from_file
from gridmend.network.topology import components
from gridmend.planning import planner
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.schedule.horizon import Horizon, read_horizon
from gridmend.planning.schedule.layouts import Layout, read_layouts
from gridmend.planning.schedule.problem import ScheduleProblem
from gridmend.study.survival.dispatch import last
from gridmend.study.survival.flows import Island
from gridmend_contracts.forecast import Forecast

_TRIAL_STARTS = 48


def choose_islands(
    grid: Grid, profile: Profile, critical: Mask, starts: Indices, most: int
) -> list[Island]:
    """Returns the islands, from the widest that a schedule could form.

    Whatever has neither a critical load nor a source is switched off. A source is given up too,
    if the other loads on the way to it cost more hours than it adds.
    """
    grids = [f"source:{source.id}" for source in grid.network.sources if source.kind == "grid"]
    # The scheduler's readers take any length, though a forecast that is sent may not have it.
    year = Forecast.model_construct(
        start=profile.start, period_min=profile.period_min, p_kw=cast(Any, profile.p_kw)
    )
    problem = ScheduleProblem(from_file(grid, grids), year, faults=tuple(grids))
    horizon = read_horizon(grid, problem)
    grid = planner.limited(grid, Problem(problem.situation, 0))
    (layout, *_), _ = read_layouts(grid, problem, horizon, Limit(math.inf, 1, bool))
    site = _Site(grid, horizon, layout, grid.demand_node[: len(critical)][critical])
    trial = starts[np.linspace(0, len(starts) - 1, _TRIAL_STARTS).astype(np.int64)]
    known: dict[bytes, Indices] = {}

    def merit(islands: list[Island]) -> tuple[int, float]:
        for each in islands:
            if each.nodes.tobytes() not in known:
                known[each.nodes.tobytes()] = last(each.lossless(), trial, most)[0]
        periods = [known[each.nodes.tobytes()] for each in islands]
        reached = sum(int(each.loads[critical].sum()) for each in islands)
        return reached, float(np.min(periods, axis=0).mean()) if periods else 0.0

    def extra(islands: list[Island]) -> int:
        return sum(int(each.loads[~critical].sum()) for each in islands)

    closed = site.pruned(layout.closed)
    while extra(islands := site.islands(closed)):
        live = np.any([each.nodes for each in islands], axis=0)
        edges = np.flatnonzero(closed & site.switches & ~grid.load_switches & live[grid.ends[0]])
        states = (site.pruned(closed & (np.arange(len(closed)) != edge)) for edge in edges)
        lighter = [state for state in states if extra(site.islands(state)) < extra(islands)]
        best = max(lighter, key=lambda state: merit(site.islands(state)), default=closed)
        if merit(site.islands(best)) <= merit(islands):
            break
        closed = best
    return islands


@dataclass(frozen=True, eq=False)
class _Site:
    grid: Grid
    horizon: Horizon
    layout: Layout
    critical_nodes: Indices

    @property
    def switches(self) -> Mask:
        return self.layout.situation.operable & ~self.grid.starts

    def pruned(self, closed: Mask) -> Mask:
        """Opens the switches that lead to neither a critical load nor a generator."""
        zone = components(self.grid.graph, closed & ~self.switches)
        wanted = np.isin(
            np.arange(len(zone)), zone[[*self.critical_nodes, *self.horizon.units.node]]
        )
        ends, closed = zone[self.grid.ends], closed.copy()
        while True:
            links = closed & self.switches
            leaves = (np.bincount(ends[:, links].ravel(), minlength=len(zone)) == 1) & ~wanted
            if not (idle := links & leaves[ends].any(axis=0)).any():
                return closed
            closed &= ~idle

    def islands(self, closed: Mask) -> list[Island]:
        """Returns the connected parts that have a critical load and a possible reference."""
        grid, units, situation = self.grid, self.horizon.units, self.layout.situation
        label, found = components(grid.graph, closed), []
        phases = np.array([len(bus.phases) for bus in grid.network.buses])
        for nodes in (label == each for each in np.unique(label[self.critical_nodes])):
            most = phases[nodes[: grid.bus_count]].max(initial=0)
            may_form = units.forming & nodes[units.node] & (units.phases >= most)
            if may_form.any() and not (nodes & situation.forbidden).any():
                found.append(Island(grid, situation, self.horizon, closed, nodes, may_form))
        return found
