"""The live network model: the topology, the loads and the switching constraints, in one value."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridmend.checks.checker import Verdict, judge
from gridmend.checks.limits import normally
from gridmend.checks.verdict import against
from gridmend.control.model.buffers import choose_buffers
from gridmend.control.model.constraints import lost_sources, switching_constraints
from gridmend.control.model.feeders import Scope
from gridmend.control.model.fleet import Fleet
from gridmend.control.model.loads import Loads
from gridmend.control.model.relays import setting_groups
from gridmend.control.model.switches import SwitchStates
from gridmend.control.model.taps import present_positions
from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.network.controls import Positions
from gridmend.network.curtailment import curtail
from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, locate, with_demands
from gridmend.network.topology import Tree, reach, trace
from gridmend_contracts.plan import DarkCause


@dataclass(frozen=True, eq=False)
class LiveModel:
    """The network as the service knows it at one moment."""

    grid: Grid  # With the limits that apply now, and the sources as plans count on them.
    live_grid: Grid  # The same grid, with the sources' set-points that are in force.
    situation: Situation  # What a plan starts from, and what it must respect.
    unlimited: Situation  # The same situation, with no load curtailed.
    # The light-load case: no cold load, and all of the islands' PV. None if that is no different.
    light_kva: Complexes | None
    tree: Tree  # What feeds what.
    positions: Positions  # The taps and capacitors as they are now. `verdict` has them settled.
    maybe_closed: Mask  # The switches that were last seen open, and whose position is in doubt.
    buffers: Mask  # The zones that are kept dead beside those switches.
    fed: tuple[str, ...]  # The faults that still have supply.
    isolating: list[int]  # The edges that must open to isolate the faults.
    causes: dict[DarkCause, Mask]  # The nodes that plans leave dead, by cause.
    backfed: Mask  # The nodes that `tree` has dead, and meters have live.
    partly_live: Mask  # The nodes that `tree` has dead, and that have supply on some phases.
    withheld: Mask  # The nodes that their feeder's mode keeps out of this stage.
    resting_switches: Mask  # The usable switches of loads that the schedule has off.
    groups: dict[int, int]  # The setting groups in force that can be commanded, by edge.

    @cached_property
    def verdict(self) -> Verdict:
        """The checker's AC power flow of the present state, with its violations."""
        return judge(self.live_grid, self.situation, self.situation.closed)

    @cached_property
    def by_normal_limits(self) -> Verdict:
        return against(normally(self.live_grid), self.verdict)

    def at_light_load(self, situation: Situation) -> Situation:
        """Returns the situation with each demand lowered to the light-load case."""
        assert self.light_kva is not None
        kva = situation.demands(self.grid)
        lighter = np.where(self.light_kva.real < kva.real, self.light_kva, kva)
        return with_demands(self.grid, situation, lighter)


def build_live_model(
    grid: Grid,
    policy: Policy,
    state: State,
    switches: SwitchStates,
    fleet: Fleet,
    loads: Loads,
    scope: Scope,
    refusals: int,
) -> LiveModel:
    """Works out the live model. `grid` has the limits that apply now."""
    closed, lost = switches.closed.copy(), lost_sources(grid, state)
    tree = trace(grid.graph, closed, grid.sources & ~lost)
    live, live_grid = tree.live, grid
    if pool := fleet.planned(closed):
        live_grid = replace(grid, pool=fleet.actual(pool, tree))
        grid = replace(grid, pool=pool)
    constraints = switching_constraints(grid, state, switches, tree, lost, scope)

    warm_kva = loads.without_limits(fleet.as_released(loads.present_kva))
    # Generation drops out with the supply, and comes back only minutes after it.
    warm_kva = np.where((warm_kva.real < 0) & ~live[grid.demand_node], 0, warm_kva)
    demand_kva = _with_cold_load(grid, policy, state, loads, warm_kva)
    light_kva = _with_islands_pv(grid, state, closed, live, lost, warm_kva)
    power_pu = grid.node_power_pu(demand_kva)

    maybe_closed, operable = switches.doubtful & ~closed, constraints.operable
    kept_dead = np.logical_or.reduce(list(constraints.causes.values()))
    buffers = choose_buffers(
        grid, closed & ~operable, maybe_closed, live, kept_dead, power_pu, 1 + refusals
    )
    resting = operable & locate(grid, (f"switch:{name}" for name in state.period.resting))[1]
    resting_loads = np.zeros_like(live)
    resting_loads[grid.ends[1, resting]] = True
    positions = present_positions(grid, state)
    groups, fixed_groups = setting_groups(grid, state, switches.operable & ~scope.withheld_edges)
    unlimited = Situation(
        closed,
        operable & (closed | ~resting),
        kept_dead | buffers,
        constraints.faulted,
        power_pu,
        demand_kva,
        policy.meshed,
        loads.ranges(),
        positions,
        fixed_groups=fixed_groups,
        least_parallel_s=policy.least_parallel_s,
    )
    return LiveModel(
        grid=grid,
        live_grid=live_grid,
        situation=curtail(grid, unlimited, loads.limits_kw()),
        unlimited=unlimited,
        light_kva=None if demand_kva is light_kva else light_kva,
        tree=tree,
        positions=positions,
        maybe_closed=maybe_closed,
        buffers=buffers,
        fed=constraints.fed,
        isolating=constraints.isolating,
        causes=constraints.causes
        | {"backfeed": constraints.backfed, "unknown_position": buffers, "schedule": resting_loads},
        backfed=constraints.backfed,
        partly_live=constraints.partly_live,
        withheld=scope.withheld_nodes,
        resting_switches=resting,
        groups=groups,
    )


def _with_cold_load(
    grid: Grid, policy: Policy, state: State, loads: Loads, kva: Complexes
) -> Complexes:
    """Raises the loads that are dead, or were lately, to their cold-load pickup."""
    if not (state.incident and state.incident.cold_until):
        return kva
    cold = locate(grid, state.incident.cold_until)[0][grid.demand_node]
    cold_kva = loads.average_kva * policy.cold_load_factor
    return np.where(cold & (cold_kva.real > kva.real), cold_kva, kva)


def _with_islands_pv(
    grid: Grid, state: State, closed: Mask, live: Mask, lost: Mask, kva: Complexes
) -> Complexes:
    """Raises the PV that is off the grid to all that it could give.

    PV that is dead or curtailed gives more as soon as its island has load for it.
    """
    if grid.pool is None or state.incident is None:
        return kva
    on_grid = reach(grid.graph, closed & ~grid.starts, grid.sources & ~lost)
    sunny_kva, sources = kva.copy(), state.sources
    for unit, d in zip(grid.network.generators, grid.pool.demand.tolist(), strict=True):
        node, report = grid.demand_node[d], sources.current.get(unit.id)
        is_off = report is not None and report.role == "off"
        if unit.technology == "pv" and not (unit.grid_forming or on_grid[node] or is_off):
            most_kw = sources.available_kw.get(unit.id, 0 if live[node] else unit.total_kva.real)
            sunny_kva.real[d] = min(kva.real[d], -most_kw)
    return kva if (sunny_kva == kva).all() else sunny_kva
