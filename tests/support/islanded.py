"""The feeder `ieee123-microgrids` running as islands, after it has lost its grid supply."""

from dataclasses import replace

import numpy as np

from gridmend.api.networks import read_network
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem


def microgrids():
    """Returns the grid model, and the situation once the islanding plan has been carried out."""
    grid = build_island_grid(read_network("ieee123-microgrids"))
    situation = from_file(grid, ["source:source"])
    plan = solve(grid, Problem(situation, 60), 100_000)
    return grid, replace(situation, closed=grid.end_of(plan))


def loaded(grid, situation, load, sun=None):
    """Returns the situation with loads scaled by `load`, and PV by `sun` or else by `load`."""
    share = np.where(grid.nominal_kva.real > 0, load, load if sun is None else sun)
    kva = grid.nominal_kva * share
    return replace(situation, demand_kva=kva, power_pu=grid.node_power_pu(kva))


def with_pool(grid, **fields):
    return replace(grid, pool=grid.pool._replace(**fields))
