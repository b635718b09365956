"""The generators and batteries (DER): which can be commanded, and what they can be asked for.

A `Pool` has their firm power, droop and set-points as arrays, for the power flow of islands.
"""

import math
from collections.abc import Mapping

import numpy as np

from gridmend.control.policy import Policy
from gridmend.control.reasons import Cause, Reason
from gridmend.control.state import State
from gridmend.network.islands import charge_kw, firm_kw, rank
from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.pool import Pool
from gridmend.network.topology import Tree, nearest_above
from gridmend.network.units import BASE_KVA
from gridmend_contracts import SourceCommand, SourceState

_DERATING = 0.9  # Of the firm power, for each overload trip in an incident.
_STIFF_PU = 1e6  # Stands for a reference with no droop, which takes every change of load.
# Under a schedule, a source's power tapers off over this long as it runs empty or full.
_TAPER_H = 5 / 60


class Fleet:
    """Answers questions about the DER from the present state."""

    def __init__(self, grid: Grid, policy: Policy, state: State) -> None:
        self._grid, self._policy, self._state = grid, policy, state
        self.units = {s.id: s for s in grid.network.generators}
        self.controllers = {self.controller(source) for source in self.units}

    def controller(self, source: str) -> str:
        return self.units[source].controller or source

    def interlock(self, source: str) -> Reason | None:
        """Returns why the source may not be commanded, or None if it may."""
        state, device = self._state, f"source:{source}"
        if latch := state.latches.reasons.get(device):
            return latch
        if self.controller(source) in state.out_of_touch.offline:
            return Reason(Cause.OFFLINE)
        if device in state.out_of_touch.distrusted:
            return Reason(Cause.DISTRUSTED)
        if device in state.latches.barred:
            return Reason(Cause.BARRED)
        report = state.sources.current.get(source)
        if report is None:
            return Reason(Cause.NOT_REPORTED)
        if report.trip == "failure":
            return Reason(Cause.SOURCE_FAILED)
        if report.tagged:
            return Reason(Cause.TAGGED)
        return None if report.remote else Reason(Cause.LOCAL_CONTROL)

    def firm_kw(self, source: str) -> float:
        """Returns the power that the source can be counted on for, as measured or else as rated.

        A schedule makes the energy last by itself, so `endurance_h` does not count while one is
        followed.
        """
        if self._state.period.start_s is not None:
            kwh = self.stored_kwh(source)
            sustained_kw = math.inf if kwh is None else kwh / _TAPER_H
            return (
                0.0 if source in self._state.period.stopped else self.rated_kw(source, sustained_kw)
            )
        measured = self._state.sources.firm_kw.get(source)
        return firm_kw(self._grid.network, self.units[source]) if measured is None else measured

    def rated_kw(self, source: str, sustained_kw: float = math.inf) -> float:
        """Returns the firm power that the source has while its energy can sustain this much."""
        available_kw = self._state.sources.available_kw.get(source)
        return firm_kw(self._grid.network, self.units[source], available_kw, sustained_kw)

    def full_kwh(self, source: str) -> float:
        return self.units[source].capacity_kwh or self.units[source].energy_kwh or 0.0

    def stored_kwh(self, source: str) -> float | None:
        """Returns the fuel or charge that the source has, if that is measured."""
        soc, full_kwh = self._state.sources.soc.get(source), self.full_kwh(source)
        return None if soc is None or not full_kwh else min(max(soc, 0.0), 1.0) * full_kwh

    def usable_kwh(self, source: str) -> float | None:
        """Returns the energy that a schedule may use. The rest keeps it from running dry."""
        kwh = self.stored_kwh(source)
        return None if kwh is None else max(kwh - self.rated_kw(source) * _TAPER_H, 0.0)

    def chargeable_kw(self, source: str) -> float:
        """Returns the power that a store should take in at most, given how full it is."""
        kwh, most_kw = self.stored_kwh(source), charge_kw(self.units[source])
        return most_kw if kwh is None else min(most_kw, (self.full_kwh(source) - kwh) / _TAPER_H)

    def planned(self, closed: Mask) -> Pool | None:
        """Returns the pool that plans may count on: the sources that obey, or already form."""
        pool, incident = self._grid.pool, self._state.incident
        if pool is None:
            return None
        forming = (pool.edge >= 0) & closed[pool.edge]
        counted = forming | [self.interlock(source) is None for source in self.units]
        firm_pu = np.array([*map(self.firm_kw, self.units)]) * counted / BASE_KVA
        firm_pu *= _DERATING ** (incident.overloads if incident else 0)
        merit = firm_pu + forming * firm_pu.sum()
        if self._policy.schedule:
            # A reference cannot be stopped, and only one that burns no fuel runs for nothing.
            charge_pu = np.array([*map(charge_kw, self.units.values())]) / BASE_KVA
            merit = (
                merit
                + (firm_pu * charge_pu > 0) * firm_pu.sum() * (1 - forming)
                + forming * firm_pu.sum()
            )
            pool = pool._replace(charge_pu=charge_pu)
        return pool._replace(
            edge=np.where(counted, pool.edge, -1),
            firm_pu=firm_pu,
            droop_pu=firm_pu,
            rank=rank([*self.units.values()], merit),
        )

    def actual(self, planned: Pool, tree: Tree) -> Pool:
        """Returns the pool with the set-points that the sources of running islands report."""
        starts, droop, in_force = self.islands(tree), planned.droop_pu.copy(), {}
        for at, source in enumerate(self.units):
            if (start := starts.get(source)) is None:
                continue
            report, forming = self._state.sources.current.get(source), planned.edge[at] == start
            if report and report.droop_kw and report.role != "off":
                in_force[source] = report
            elif report or not forming:
                droop[at] = _STIFF_PU * forming
        return self._with_set_points(planned._replace(droop_pu=droop), in_force)

    def joining(self, pool: Pool, tree: Tree, edge: int) -> Pool:
        """Returns the pool with a share of the load for each source that this close picks up."""
        grid, root_of = self._grid, nearest_above(tree, self._grid.sources)
        roots = root_of[grid.demand_node[pool.demand]]
        sharing = (roots >= 0) & (roots == root_of[grid.ends[:, edge]].max())
        if not pool.set_pu[sharing].any():
            return pool
        share = pool.set_pu[sharing].sum() / pool.droop_pu[sharing].sum()
        return pool._replace(set_pu=np.where(roots < 0, share * pool.droop_pu, pool.set_pu))

    def unconfirmed(self, tree: Tree) -> list[list[str]]:
        """Returns the groups of sources whose unconfirmed set-points may be in force.

        Each such source is a group by itself, and all of them together are one more.
        """
        found, state = [], self._state
        for source in self.islands(tree):
            taken, report = state.taken_over.sources.get(source), state.sources.current.get(source)
            if taken and report and taken.last.droop_kw and report.role == taken.last.role:
                last = taken.last
                if report.command_id != last.command_id and report.ts <= last.expires_at:
                    found.append(source)
        return [[source] for source in found] + [found] * (len(found) > 1)

    def as_told(self, pool: Pool, sources: list[str]) -> Pool:
        """Returns the pool as it is if these sources have obeyed their last commands."""
        taken = self._state.taken_over.sources
        return self._with_set_points(pool, {source: taken[source].last for source in sources})

    def _with_set_points(
        self, pool: Pool, given: Mapping[str, SourceState | SourceCommand]
    ) -> Pool:
        firm, droop, set_pu = pool.firm_pu.copy(), pool.droop_pu.copy(), pool.set_pu.copy()
        for at, source in enumerate(self.units):
            if own := given.get(source):
                droop[at] = (own.droop_kw or 0) / BASE_KVA
                firm[at] = firm[at] or droop[at]
                set_pu[at] = complex(own.p_kw or 0, own.q_kvar or 0) / BASE_KVA
        return pool._replace(firm_pu=firm, droop_pu=droop, set_pu=set_pu)

    def islands(self, tree: Tree) -> dict[str, int]:
        """Returns, for each source in a running island, the edge that started that island."""
        grid = self._grid
        starts = {
            int(grid.ends[0, k]): k for k in grid.starts.nonzero()[0].tolist() if k in tree.via
        }
        if not starts:
            return {}
        root_of = nearest_above(tree, grid.sources)
        roots = {source: int(root_of[grid.node_of[f"source:{source}"]]) for source in self.units}
        return {source: starts[root] for source, root in roots.items() if root in starts}

    def as_released(self, kva: Complexes) -> Complexes:
        """Returns the demands with each source at the output that it has without our set-points."""
        taken, reports = self._state.taken_over.sources, self._state.sources.current
        off = [source for source, report in reports.items() if report.role == "off"]
        if not taken and not off:
            return kva
        kva = kva.copy()
        for source in (*taken, *off):
            d = self._grid.demand_of[f"source:{source}"]
            idle = source in off or taken[source].own_role == "off"
            kva[d] = 0 if idle else self._grid.nominal_kva[d]
        return kva
