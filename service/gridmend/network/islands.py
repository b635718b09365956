"""Extends a grid so that its grid-forming generators can form islands.

Each such generator gets a source node of its own, joined to its bus by a virtual edge, its start.
The start has a switch named `source:ID`, which is closed while the generator is its island's
reference (the source that sets voltage and frequency).

A black start is thus one more switching step. The rule that no two sources may be joined then gives
each island exactly one reference, and keeps islands apart from the substations.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridmend.network.jit import Floats, Indices
from gridmend.network.model import Grid, build_grid, normal_loops
from gridmend.network.pool import Pool
from gridmend.network.units import BASE_KVA
from gridmend_contracts import InputError, Network, Source
from gridmend_contracts.plan import LimitMode


def build_island_grid(
    network: Network,
    v_min_pu: float | None = None,
    v_max_pu: float | None = None,
    limits: LimitMode | None = None,
    brief_v_max_pu: float | None = None,
) -> Grid:
    """Builds a grid as `build_grid` does, and adds a start for each grid-forming generator."""
    generators = network.generators
    forming = [unit for unit in generators if unit.grid_forming]
    settings = v_min_pu, v_max_pu, limits, brief_v_max_pu
    if not forming:
        return build_grid(network, *settings)
    sources = (*network.sources, *map(_reference, forming))
    grid = build_grid(network.model_copy(update={"sources": sources}), *settings)
    first = len(grid.edge_names) - len(forming)
    edge_of = {unit.id: k for k, unit in enumerate(forming, first)}
    starts = np.arange(len(grid.edge_names)) >= first
    names = tuple(f"source:{unit.id}" for unit in forming)
    if taken := [name for name in names if f"switch:{name}" in grid.edge_of]:
        raise InputError(f"switch {taken[0]!r}: its id stands for a grid-forming source; rename it")
    firm_pu = np.array([firm_kw(network, unit) for unit in generators]) / BASE_KVA
    closed = grid.normally_closed & ~starts
    grid.protection.ideal[-len(forming) :] = False  # A reference has its generator's `fault_pu`.
    return replace(
        grid,
        network=network,
        node_names=grid.node_names[: -len(forming)] + names,
        edge_names=grid.edge_names[:first] + names,
        switch_at=grid.switch_at | dict(enumerate(names, first)),
        edge_of=grid.edge_of | {f"switch:{name}": k for k, name in enumerate(names, first)},
        switched=grid.switched | starts,
        controlled=grid.controlled | starts,
        normally_closed=closed,
        looped=normal_loops(grid.graph, grid.ends, grid.edges, closed, grid.sources),
        starts=starts,
        pool=Pool(
            demand=np.array([grid.demand_of[f"source:{unit.id}"] for unit in generators]),
            edge=np.array([edge_of.get(unit.id, -1) for unit in generators]),
            firm_pu=firm_pu,
            step_pu=np.array([unit.step_kw or math.inf for unit in generators]) / BASE_KVA,
            set_pu=np.zeros(len(generators), np.complex128),
            droop_pu=firm_pu,
            rank=rank(generators, firm_pu),
            s_max_pu=np.array([unit.rating_kva or math.inf for unit in generators]) / BASE_KVA,
        ),
    )


def rank(generators: Sequence[Source], merit: Floats) -> Indices:
    """Ranks generators as candidates for an island's reference, where 0 is the best.

    The generator with more phases ranks better, and then the one with the higher `merit`.
    """
    return np.argsort(np.lexsort((-merit, -np.array([len(unit.phases) for unit in generators]))))


def _reference(unit: Source) -> Source:
    """Returns the ideal voltage source that stands for a generator while it forms an island."""
    if unit.rating_kw is None and unit.rating_kva is None:
        raise InputError(f"source {unit.id!r}: it is grid-forming, so it needs a rating")
    no_ohm = ((0.0,) * len(unit.phases),) * len(unit.phases)
    reference = Source(id=unit.id, bus=unit.bus, phases=unit.phases, v_pu=unit.v_pu, r_ohm=no_ohm)
    return reference.model_copy(update={"id": f"\0{unit.id}"})  # No file can have such an id.


def charge_kw(unit: Source) -> float:
    """Returns the most power that a source can take in. Only storage can take any."""
    given = (unit.rating_kw if unit.charge_kw is None else unit.charge_kw, unit.rating_kva)
    return min((kw for kw in given if kw is not None), default=0.0) * (unit.technology == "storage")


def firm_kw(
    network: Network,
    unit: Source,
    available_kw: float | None = None,
    sustained_kw: float | None = None,
) -> float:
    """Returns a generator's firm power: the most kW that a plan may count on, after the reserve.

    The firm power is limited by the ratings, the power available and the stored energy. The
    measured `available_kw` and `sustained_kw` replace the file's figures for the last two. A
    generator that cannot be dispatched (one with no rating, or PV that is not grid-forming) gets
    zero.
    """
    limits = [rating for rating in (unit.rating_kw, unit.rating_kva) if rating is not None]
    if not limits or (unit.technology == "pv" and not unit.grid_forming):
        return 0.0
    if available_kw is not None:
        limits.append(available_kw)
    elif unit.technology == "pv":
        limits.append(unit.total_kva.real)
    if sustained_kw is not None:
        limits.append(sustained_kw)
    elif unit.energy_kwh is not None and network.endurance_h:
        limits.append(unit.energy_kwh / network.endurance_h)
    # The result stays above zero, because zero marks a generator that cannot be dispatched.
    return max(min(limits) * (1 - network.reserve), 1e-6)
