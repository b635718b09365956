"""Finds an island's losses in each period, and whether it is within the network's limits.

A year has too many periods to solve. They are sorted into cells of like load and like sun, and
the heaviest period of a cell stands for the rest.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from gridmend.checks.checker import judge
from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, with_demands
from gridmend.network.units import BASE_KVA
from gridmend.planning.schedule.horizon import Horizon
from gridmend.study.survival.dispatch import Supply, kinds

_LOAD_CELLS, _SUN_CELLS = 24, 6


@dataclass(frozen=True, eq=False)
class Island:
    grid: Grid
    situation: Situation
    horizon: Horizon
    closed: Mask  # With no start closed.
    nodes: Mask
    may_form: Mask  # By unit.

    @property
    def loads(self) -> Mask:
        return self.nodes[self.grid.demand_node[: len(self.grid.network.loads)]]

    def lossless(self) -> Supply:
        units, always = self.horizon.units, np.ones(self.horizon.periods, bool)
        load_kw = self.horizon.kva[:, self.loads.nonzero()[0]].real.sum(axis=1)
        members, grid = self.nodes[units.node], self.grid
        own = grid.load_switches & self.situation.operable & ~self.closed & self.nodes[grid.ends[0]]
        others = np.isin(grid.demand_node, grid.ends[1, own])
        others_kw = self.horizon.kva[:, others].real
        return Supply(
            units, members, self.may_form, self.horizon.period_h, load_kw, always, always, others_kw
        )

    def loss_kw(self, running: Mask, period: int, charging_kw: Floats | float = 0.0) -> float:
        """Returns what the units give beyond the loads, or NaN if the checker refuses the state."""
        grid, units, pool = self.grid, self.horizon.units, self.grid.pool
        assert pool is not None
        shares = running & units.dispatchable & (units.max_kw[period] > 0)
        if not len(references := np.flatnonzero(shares & self.may_form)):
            return np.nan
        closed, kva = self.closed.copy(), self.horizon.kva[period].copy()
        closed[pool.edge[references[pool.rank[references].argmin()]]] = True
        kva[pool.demand] *= running & ~units.dispatchable
        situation = with_demands(grid, self.situation, kva)
        taken_kw = np.broadcast_to(charging_kw, len(shares))
        taken_pu = np.bincount(units.node, taken_kw, len(self.nodes)) / BASE_KVA
        situation = replace(situation, power_pu=situation.power_pu + taken_pu)
        firm_pu = units.max_kw[period] * shares / BASE_KVA
        pool = pool._replace(firm_pu=firm_pu, droop_pu=firm_pu)
        verdict = judge(replace(grid, pool=pool), situation, closed)
        if verdict.flow is None or verdict.excess.any() or verdict.unsettled.any():
            return np.nan
        assert verdict.flow.output_kva is not None
        load_kw = kva[self.loads.nonzero()[0]].real.sum() + taken_kw.sum()
        return max(float(np.nansum(verdict.flow.output_kva.real) - load_kw), 0.0)


def with_flows(island: Island) -> Supply:
    """Returns the island's supply with its losses and limits, by AC power flow."""
    supply, units = island.lossless(), island.horizon.units
    sun, gens, stores = kinds(units, supply.members)
    load_kw, sun_kw = supply.need_kw, units.max_kw[:, sun].sum(axis=1)
    cells = _cell_of(load_kw, _LOAD_CELLS) * _SUN_CELLS + _cell_of(sun_kw, _SUN_CELLS)

    def losses(running: Mask) -> Floats:
        loss_kw = np.full(len(cells), np.nan)
        enough = load_kw <= units.max_kw[:, running].sum(axis=1)
        solve = cache(partial(island.loss_kw, running))
        for cell in np.unique(cells[enough]).tolist():
            periods = np.flatnonzero((cells == cell) & enough)
            periods = periods[np.argsort(load_kw[periods] - sun_kw[periods])].tolist()
            if np.isnan(solve(periods[-1])):
                periods = periods[: bisect_left(periods, True, key=lambda t: np.isnan(solve(t)))]
            if periods:
                loss_kw[periods] = solve(periods[-1])
        return loss_kw

    together = by_stores = by_gens = losses(supply.members)
    if gens.any() and stores.any():
        by_stores, by_gens = losses(sun | stores), losses(sun | gens)
    # The worst of the ways to supply the island is taken, whichever of them a rule chooses.
    loss_kw = np.fmax.reduce([together, by_stores, by_gens])
    return replace(
        supply,
        need_kw=load_kw + np.nan_to_num(loss_kw),
        holds=~np.isnan(loss_kw),
        stores_suffice=~np.isnan(by_stores),
        delivered=_delivered(island, supply),
    )


def _cell_of(kw: Floats, count: int) -> Indices:
    return np.digitize(kw, np.linspace(kw.min(), kw.max(), count + 1)[1:-1], right=True)


def _delivered(island: Island, supply: Supply) -> float:
    """Returns the share of charging power that reaches the stores, when they charge fastest."""
    units = island.horizon.units
    sun, gens, stores = kinds(units, supply.members)
    rates_kw, shares = units.charge_kw * stores, [1.0]
    for givers, running in ((sun, supply.members), (gens, gens)):
        spare_kw = units.max_kw[:, givers].sum(axis=1) - supply.need_kw
        period = int(spare_kw.argmax())
        # A little is kept back for the loss itself.
        if (sent_kw := min(0.9 * spare_kw[period], rates_kw.sum())) > 0:
            charging = island.loss_kw(running, period, rates_kw * sent_kw / rates_kw.sum())
            more_kw = charging - island.loss_kw(running, period)
            shares.append(sent_kw / (sent_kw + more_kw) if more_kw > 0 else 1.0)
    return min(shares)
