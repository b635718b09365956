"""Makes the search respect the demands' uncertainty ranges, with only a few scenarios.

A scenario is a factor on each demand. The search starts with one scenario, the heaviest load.
Whenever its best state fails the full worst-case check, the scenario that broke it is added to
those that the search must satisfy.
"""

import time

import numpy as np

from gridmend.checks.checker import judge
from gridmend.checks.extremes import in_scenario, net_load_gain
from gridmend.checks.limits import moved_out
from gridmend.checks.robust import (
    WorstCaseError,
    baselines,
    require_no_worse,
    tolerated,
    worst_of,
)
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import vertices
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend.planning.search.walk import MARGIN, MAX_CASES, Walk, forget_feeders

_TIME_SHARE = 0.3  # The largest share of the search's time that worst-case checks may take.


class RangeScreen:
    """Checks the search's best states against the ranges, and gives it the scenarios they fail."""

    def __init__(self, grid: Grid, situation: Situation, walk: Walk, with_nominal: bool) -> None:
        self._grid, self._situation, self._walk = grid, situation, walk
        self._baselines = list(baselines(grid, situation))
        self._learned, self._admitted, self._due_at = 0, b"", 0.0
        self.screen_s = 0.0  # How long the last check took.
        self._scenarios = np.ones(walk.cases.shape)
        walk.cases["node"] = grid.demand_node
        self._write(0, self._scenarios[0])
        walk.tally["cases"], walk.tally["first_case"] = 1, not with_nominal
        self._learn(_heaviest(grid, situation, ~situation.forbidden))

    def is_due(self) -> bool:
        """Returns whether another check fits within the share of time that checks may take."""
        return time.perf_counter() >= self._due_at

    def admits(self, closed: Mask) -> bool:
        """Returns whether a state is safe in its worst case. If not, adds the failing scenario."""
        if closed.tobytes() == self._admitted:
            return True
        grid, situation, began = self._grid, self._situation, time.perf_counter()
        state = judge(grid, situation, closed)
        if state.excess.any():
            self._walk.tally["first_case"] = 0
        if state.flow is None:
            return False
        try:
            worst = worst_of(grid, situation, state)
            require_no_worse(grid, situation, self._baselines, worst, "the state has")
        except WorstCaseError as error:
            self._learn(error.factors)
            return False
        finally:
            self.screen_s = time.perf_counter() - began
            self._due_at = began + self.screen_s / _TIME_SHARE
        self._admitted = closed.tobytes()
        return True

    def _learn(self, factors: Floats) -> None:
        """Adds a scenario to those that the search must satisfy.

        If the table is full, the oldest scenario is replaced, unless the search has that one
        loaded.
        """
        walk, tally = self._walk, self._walk.tally[0]
        if (self._scenarios[1 : tally["cases"]] == factors).all(axis=1).any():
            return
        row = tally["case"]
        while row == tally["case"]:
            row = 1 + self._learned % (MAX_CASES - 1)
            self._learned += 1
        if row < tally["cases"]:
            forget_feeders(walk)
        tally["cases"] = max(tally["cases"], row + 1)
        self._write(row, factors)
        self._widen(tolerated(self._grid, self._situation, self._baselines, [factors]))

    def _write(self, row: int, factors: Floats) -> None:
        """Writes a scenario's changes of demand and its firm powers into a row of `walk.cases`."""
        cases, self._scenarios[row] = self._walk.cases, factors
        cases["change"][row] = self._situation.demands(self._grid) * (factors - 1) / BASE_KVA
        if (pool := in_scenario(self._grid, self._situation, factors)[0].pool) is not None:
            cases["firm"][row, pool.demand] = pool.firm_pu

    def _widen(self, excess: Floats) -> None:
        """Widens the search's limits by the worst-case violations that the checker tolerates."""
        nodes, edges = self._walk.nodes, self._walk.edges
        bounds = moved_out(self._grid, np.where(excess > 0, excess + MARGIN, 0))
        nodes["w_min"] = np.minimum(nodes["w_min"], bounds.v_min_pu**2)
        nodes["w_max"] = np.maximum(nodes["w_max"], bounds.v_max_pu**2)
        nodes["unbalance_max"] = np.maximum(nodes["unbalance_max"], bounds.unbalance_max)
        edges["loading_max"] = np.maximum(edges["loading_max"], bounds.loading_max)


def range_screen_for(
    grid: Grid, situation: Situation, walk: Walk, with_nominal: bool = False
) -> RangeScreen | None:
    """Returns a `RangeScreen` for a search, or None if no demand is uncertain.

    With `with_nominal`, the search also solves the nominal demands, and takes its loss and loading
    from them. That doubles its work.
    """
    return None if situation.ranges is None else RangeScreen(grid, situation, walk, with_nominal)


def at_heaviest(grid: Grid, situation: Situation, area: Mask) -> tuple[Grid, Situation]:
    """Returns the grid and situation with the most net load in `area` that the ranges allow."""
    if situation.ranges is None:
        return grid, situation
    return in_scenario(grid, situation, _heaviest(grid, situation, area))


def _heaviest(grid: Grid, situation: Situation, area: Mask) -> Floats:
    assert situation.ranges is not None
    drawn = net_load_gain(grid, situation) * area[grid.demand_node]
    return np.asarray(vertices(situation.ranges, drawn[None])[0])
