"""`ieee123-microgrids` with the utility lost, and costs that are plausible for small diesels."""

from dataclasses import replace

import numpy as np

from gridmend.cli.networks import load_network
from gridmend.grid.islands import build_island_grid
from gridmend.grid.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem


def microgrids():
    """The grid, and the situation at the end of the plan."""
    network = load_network("ieee123-microgrids")
    sources = tuple(
        source.model_validate(source.model_dump() | COSTS.get(source.id, {}))
        for source in network.sources
    )
    grid = build_island_grid(network.model_copy(update={"sources": sources}))
    situation = from_file(grid, ["source:source"])
    plan = solve(grid, Problem(situation, 60), 100_000)
    return grid, replace(situation, closed=grid.end_of(plan))


def loaded(grid, situation, load, sun=None):
    """With loads, and PV, at these shares of nominal."""
    share = np.where(grid.nominal_kva.real > 0, load, load if sun is None else sun)
    kva = grid.nominal_kva * share
    return replace(situation, demand_kva=kva, power_pu=grid.node_power_pu(kva))


def with_pool(grid, **fields):
    return replace(grid, pool=grid.pool._replace(**fields))


def _diesel(cost, emission, ramp):
    terms = "per_h", "per_kwh", "per_kw2h"
    curves = {"cost": cost, "emission": emission}
    fields = {name: dict(zip(terms, curve, strict=True)) for name, curve in curves.items()}
    return fields | {"ramp_kw_per_min": ramp}


COSTS = {
    "dg1": _diesel((6.0, 0.22, 0.0002), (14, 0.60, 0.00045), 60),
    "dg3": {"ramp_kw_per_min": 210},
    "dg4": _diesel((4.0, 0.27, 0.00045), (7, 0.48, 0.0006), 40),
    "dg5": _diesel((2.5, 0.33, 0.0011), (6, 0.74, 0.002), 30),
    "dg8": _diesel((4.5, 0.25, 0.00035), (10, 0.66, 0.0008), 45),
}
