"""Finds the running islands, and solves their AC power flow for trial outputs of their sources."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import judge, violations
from gridmend.dispatch.live.answer import Dispatch, SetPoint, Weights
from gridmend.dispatch.opf.costs import DispatchError, Rates, hourly, listed, require_curves
from gridmend.network.jit import Complexes, Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.pool import Pool
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, trace
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.islands import dispatched_flow
from gridmend_contracts import Source


class Reading(NamedTuple):
    """The result of one island's power flow."""

    output: Complexes  # The complex power of each member, in pu.
    loss_pu: float
    excess: Floats  # How far each of the island's limits is exceeded. Negative within the limit.


@dataclass(frozen=True, eq=False)
class LiveIsland:
    """One running island: its dispatchable sources, its part of the network, and its limits."""

    tree: Tree
    members: Indices  # The dispatchable generators' places in the pool, with the reference first.
    sources: tuple[Source, ...]  # For each member.
    nodes: Indices
    edges: Indices  # The edges that feed its nodes, without the one that starts the reference.
    limits: tuple[str, ...]  # The name of each limit, in the order of `Reading.excess`.
    is_rating: Floats  # For each limit: 1 for a rating, and 0 for one on voltage.

    @property
    def reference(self) -> str:
        return self.sources[0].id

    def read(self, grid: Grid, situation: Situation, output: Complexes) -> Reading:
        """Solves the power flow with the followers at `output`. The reference gives the rest."""
        droop = np.full(len(output), 1e-12)  # Not zero, which would mark them as PV.
        droop[0] = 1
        return self.shared(grid, situation, output, droop)

    def shared(self, grid: Grid, situation: Situation, set_pu: Complexes, droop: Floats) -> Reading:
        """Solves the power flow with the members sharing by `droop` what `set_pu` leaves over."""
        pool = pool_of(grid)
        pool = pool._replace(set_pu=pool.set_pu.copy(), droop_pu=pool.droop_pu.copy())
        pool.set_pu[self.members], pool.droop_pu[self.members] = set_pu, droop
        flow = dispatched_flow(replace(grid, pool=pool), self.tree, situation)
        if flow is None or flow.output_kva is None:
            raise DispatchError("its power flow has no solution")
        excess = [
            (flow.loading - grid.loading_max)[self.edges],
            (grid.v_min_pu - flow.v_low_pu)[self.nodes],
            (flow.v_high_pu - grid.v_max_pu)[self.nodes],
        ]
        if flow.unbalance is not None:
            excess.append((flow.unbalance - grid.unbalance_max)[self.nodes])
        output = flow.output_kva[self.members] / BASE_KVA
        return Reading(output, flow.loss_kw / BASE_KVA, np.concatenate(excess).clip(-1))

    def rates(self, reading: Reading) -> Rates:
        """Returns the hourly cost and emission of the outputs in a reading."""
        p_kw = (reading.output.real * BASE_KVA).tolist()
        return hourly(self.sources, {s.id: kw for s, kw in zip(self.sources, p_kw, strict=True)})


def pool_of(grid: Grid) -> Pool:
    if grid.pool is None:
        raise DispatchError("no source is grid-forming, so there is no island")
    return grid.pool


def live_islands(
    grid: Grid,
    situation: Situation,
    sources: Iterable[Source],
    references: Collection[str] | None = None,
) -> list[LiveIsland]:
    """Returns the running islands, or only those of the given `references`.

    Raises `DispatchError` if there is none, or if one cannot be dispatched.
    """
    pool, by_name = pool_of(grid), {f"source:{source.id}": source for source in sources}
    if defects := judge(grid, situation, situation.closed).defects:
        raise DispatchError(f"the state is not sound: {defects[0]}")
    islands = []
    for lead in np.flatnonzero((pool.edge >= 0) & situation.closed[pool.edge]).tolist():
        start = pool.edge[lead]
        root, name = grid.ends[0, start], grid.source_at(start)
        if situation.forbidden[root] or (references is not None and name not in references):
            continue
        tree = trace(grid.graph, situation.closed, np.arange(len(grid.node_names)) == root)
        able = tree.live[grid.demand_node[pool.demand]] & (pool.firm_pu > 0) & (pool.droop_pu > 0)
        if not able[lead]:
            raise DispatchError(f"island of {name}: its reference has no firm power")
        members = np.array([lead, *(g for g in np.flatnonzero(able) if g != lead)])
        units = tuple(by_name[grid.demand_names[d]] for d in pool.demand[members])
        require_curves(units, "cost")
        nodes, edges = np.flatnonzero(tree.live), tree.via[(tree.via >= 0) & (tree.via != start)]
        kinds = "lowest voltage", "highest voltage", *["unbalance"] * (not grid.balanced)
        limits = (
            *(f"{grid.edge_names[k]} rating" for k in edges),
            *(f"{grid.node_names[i]} {kind}" for kind in kinds for i in nodes),
        )
        is_rating = (np.arange(len(limits)) < len(edges)).astype(float)
        islands.append(LiveIsland(tree, members, units, nodes, edges, limits, is_rating))
    if not islands:
        raise DispatchError("no island is live")
    return islands


def checked(
    grid: Grid,
    situation: Situation,
    found: Sequence[tuple[LiveIsland, Reading]],
    unit_weights: Mapping[str, Weights],
) -> Dispatch:
    """Returns the islands' outputs as a `Dispatch`, or raises `DispatchError` if a limit breaks.

    A violation outside these islands is ignored, because their dispatch did not cause it.
    """
    pool = pool_of(grid)
    set_pu = pool.set_pu.copy()
    nodes, edges = np.zeros(len(grid.node_names), bool), np.zeros(len(grid.edge_names), bool)
    for island, reading in found:
        set_pu[island.members] = reading.output
        starts = pool.edge[island.members]  # A source's loading is reported on its start edge.
        nodes[island.nodes] = edges[island.edges] = edges[starts[starts >= 0]] = True
    grid = replace(grid, pool=pool._replace(set_pu=set_pu))
    verdict = judge(grid, situation, situation.closed)
    ours = np.concatenate((nodes, edges, nodes))[: len(verdict.excess)]
    if refused := violations(grid, replace(verdict, excess=verdict.excess * ours)):
        raise DispatchError(f"the checker refuses the dispatch: {listed(map(str, refused))}")
    rates = [island.rates(reading) for island, reading in found]
    emissions = [rate.emission for rate in rates if rate.emission is not None]
    return Dispatch(
        set_points={
            source.id: SetPoint(kva.real, kva.imag)
            for island, reading in found
            for source, kva in zip(
                island.sources, (reading.output * BASE_KVA).tolist(), strict=True
            )
        },
        set_pu=set_pu,
        cost_per_h=sum(rate.cost or 0.0 for rate in rates),
        loss_kw=sum(reading.loss_pu for _, reading in found) * BASE_KVA,
        emission_per_h=sum(emissions) if len(emissions) == len(rates) else None,
        unit_weights=dict(unit_weights),
    )
