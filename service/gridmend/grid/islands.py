"""A grid in which generators can form islands.

Each grid-forming generator gets a source node of its own, behind an edge that stands for its
starting. So the rule that no two sources are joined gives each island exactly one reference, and
keeps islands apart from the grid.
"""

import math
from dataclasses import replace

import numpy as np

from gridmend.grid.model import Grid, build_grid
from gridmend.grid.pool import Pool
from gridmend.grid.units import BASE_KVA
from gridmend_contracts import InputError, Network, Source


def build_island_grid(
    network: Network, v_min_pu: float | None = None, v_max_pu: float | None = None
) -> Grid:
    """As `build_grid`, and the same where no generator is grid-forming."""
    generators = [source for source in network.sources if source.kind == "generator"]
    forming = [unit for unit in generators if unit.grid_forming]
    if not forming:
        return build_grid(network, v_min_pu, v_max_pu)
    sources = (*network.sources, *map(_reference, forming))
    grid = build_grid(network.model_copy(update={"sources": sources}), v_min_pu, v_max_pu)
    first = len(grid.edge_names) - len(forming)
    edge_of = {unit.id: k for k, unit in enumerate(forming, first)}
    starts = np.arange(len(grid.edge_names)) >= first
    names = tuple(f"source:{unit.id}" for unit in forming)
    firm_kw = np.array([_firm_kw(network, unit) for unit in generators])
    order = np.lexsort((-firm_kw, -np.array([len(unit.phases) for unit in generators])))
    return replace(
        grid,
        network=network,
        node_names=grid.node_names[: -len(forming)] + names,
        edge_names=grid.edge_names[:first] + names,
        switch_at=grid.switch_at | {k: name for name, k in edge_of.items()},
        switched=grid.switched | starts,
        controlled=grid.controlled | starts,
        normally_closed=grid.normally_closed & ~starts,
        starts=starts,
        pool=Pool(
            demand=np.array([grid.demand_of[f"source:{unit.id}"] for unit in generators]),
            edge=np.array([edge_of.get(unit.id, -1) for unit in generators]),
            firm_pu=firm_kw / BASE_KVA,
            rank=np.argsort(order),
            s_max_pu=np.array([unit.rating_kva or math.inf for unit in generators]) / BASE_KVA,
        ),
    )


def _reference(unit: Source) -> Source:
    if unit.rating_kw is None and unit.rating_kva is None:
        raise InputError(f"source {unit.id!r}: it is grid-forming, so it needs a rating")
    no_ohm = ((0.0,) * len(unit.phases),) * len(unit.phases)
    reference = Source(id=unit.id, bus=unit.bus, phases=unit.phases, v_pu=unit.v_pu, r_ohm=no_ohm)
    return reference.model_copy(update={"id": f"\0{unit.id}"})  # No file can have such an id.


def _firm_kw(network: Network, unit: Source) -> float:
    limits = [rating for rating in (unit.rating_kw, unit.rating_kva) if rating is not None]
    if not limits or (unit.technology == "pv" and not unit.grid_forming):
        return 0.0
    if unit.technology == "pv":
        limits.append(max(unit.total_kva.real, 0.0))
    if unit.energy_kwh is not None and network.endurance_h:
        limits.append(unit.energy_kwh / network.endurance_h)
    # Never quite zero, which would mark it as one that cannot be dispatched.
    return max(min(limits) * (1 - network.reserve), 1e-6)
