"""Puts the schedule's present period into effect: which loads rest, and which sources run.

The schedule commands nothing itself. It rules loads out, and the planner then makes an ordinary
plan. It gives the sources targets, and `balancing` moves towards them as far as is safe.
"""

import numpy as np

from gridmend.control.execution import commands
from gridmend.control.islands import horizon
from gridmend.control.islands.safe_moves import SharingSources, stop
from gridmend.control.site import Site
from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.topology import nearest_above
from gridmend.network.units import BASE_KVA
from gridmend_contracts.schedule import Period

# How much of `dispatch_headroom` the other sources must have spare: for a source to be stopped, and
# for it to stay so.
_SPARE_TO_STOP, _SPARE_TO_REST = 1.5, 0.5


def apply(site: Site) -> None:
    """Brings what is in force into line with the present period."""
    in_force, period = site.state.period, horizon.present(site)
    if period is None:
        # Until the first answer, as after a restart, the loads that were resting stay so.
        if not horizon.is_wanted(site) or site.state.horizon.failure:
            in_force.start_s, in_force.resting, in_force.stopped = None, (), {}
        return
    if in_force.start_s != period.start.timestamp():
        in_force.start_s = period.start.timestamp()
        commands.restart_count(site)  # Each period has a cap of its own.
    in_force.resting = _resting(site, period)
    islanded = site.fleet.islands(site.model.tree)
    for source in list(in_force.stopped):
        if (
            source in period.p_kw
            or source not in islanded
            or not _is_spare(site, period, source, _SPARE_TO_REST)
        ):
            del in_force.stopped[source]


def _islanded(site: Site) -> Mask:
    grid = site.grid
    return np.isin(nearest_above(site.model.tree, grid.sources), grid.ends[0, grid.starts])


def _due(site: Site, period: Period) -> set[str]:
    """Returns the loads that are to be on. Critical loads never wait for a later period.

    Where every load has the same priority, none is favoured so.
    """
    schedule, loads = site.state.horizon.schedule, site.grid.network.loads
    has_ranks = len({load.priority for load in loads}) > 1
    return {*period.served, *(schedule.critical if schedule and has_ranks else ())}


def _resting(site: Site, period: Period) -> tuple[str, ...]:
    """Returns the switches of the loads that are at an island, and not in the period."""
    grid, served, islanded = site.grid, _due(site, period), _islanded(site)
    switches = (s for s in grid.network.switches if s.load is not None and s.load not in served)
    return tuple(s.id for s in switches if islanded[grid.ends[0, grid.switch_edge(s.id)]])


def _is_spare(site: Site, period: Period, source: str, headrooms: float) -> bool:
    """Whether the island's other sources can carry what is on and what is due to come on."""
    grid, fleet, model = site.grid, site.fleet, site.model
    starts, root_of = fleet.islands(model.tree), nearest_above(model.tree, grid.sources)
    inside = root_of == grid.ends[0, starts[source]]
    inside[grid.ends[1, grid.load_switches]] = inside[grid.ends[0, grid.load_switches]]
    served = {f"load:{load}" for load in _due(site, period)}
    is_due = np.array([name in served for name in grid.demand_names])
    counted = inside[grid.demand_node] & (model.tree.live[grid.demand_node] | is_due)
    kw, loads = model.situation.demands(grid).real, len(grid.network.loads)
    need_kw, firm_kw = kw[:loads][counted[:loads]].sum(), 0.0
    for other in (name for name, start in starts.items() if start == starts[source]):
        if fleet.units[other].technology == "pv" and not fleet.rated_kw(other):
            given_kw = -kw[grid.demand_of[f"source:{other}"]]
            at_hand_kw = site.state.sources.available_kw.get(other, given_kw)
            need_kw -= at_hand_kw * (1 - (site.policy.generation_range or 0))
        elif other != source and fleet.interlock(other) is None:
            firm_kw += fleet.firm_kw(other)
    return bool(need_kw <= firm_kw * (1 - headrooms * site.policy.dispatch_headroom))


def stop_spare_source(site: Site, island: SharingSources, start: int) -> bool:
    """Stops one source that the period does not run, once that is safe. Returns whether it did."""
    period = horizon.present(site)
    for source in island.names if period else ():
        assert period is not None
        unit, duty = site.fleet.units[source], site.state.horizon.duties[f"source:{source}"]
        if (
            source in period.p_kw
            or source == site.grid.source_at(start)
            or unit.technology == "storage"
        ):
            continue
        has_run = duty.minutes_since(horizon.now_s(site)) >= unit.least_run_min
        if has_run and _is_spare(site, period, source, _SPARE_TO_STOP) and stop(site, source):
            site.state.period.stopped[source] = None
            return True
    return False


def targets_pu(site: Site, island: SharingSources, start: int) -> Complexes | None:
    """Returns the set-points that carry the island's present load, or None with no schedule.

    Fuel is burnt as scheduled, and storage takes up the forecast's error. What storage cannot take
    up falls back on the fuel.
    """
    if (period := horizon.present(site)) is None:
        return None
    fleet, headroom, firm = site.fleet, site.policy.dispatch_headroom, island.firm_pu
    units = [fleet.units[name] for name in island.names]
    stores = np.array([unit.technology == "storage" for unit in units])
    forms = np.array([name == site.grid.source_at(start) for name in island.names])
    # A reference that cannot take power in needs some to give up when the load falls.
    least = np.maximum([(unit.p_min_kw or 0) / BASE_KVA for unit in units], headroom * firm * forms)
    least = np.where(
        stores, [-fleet.chargeable_kw(name) / BASE_KVA for name in island.names], least
    )
    least, most = least * (1 - headroom * stores), firm * (1 - headroom)
    is_empty = stores & np.array([fleet.usable_kwh(name) == 0 for name in island.names])
    p_pu = np.array([period.p_kw.get(name, 0.0) for name in island.names]) / BASE_KVA
    p_pu = p_pu.clip(least, np.maximum(most * ~is_empty, least))
    need_pu = island.output_pu.real.sum() - island.unused_pu
    for movable, limit in ((stores, most * ~is_empty), (~stores, most), (firm > 0, firm)):
        p_pu = _share_out(
            p_pu, need_pu, np.where(movable, least, p_pu), np.where(movable, limit, p_pu)
        )
    return np.asarray(p_pu + 1j * island.output_pu.imag.sum() * firm / firm.sum())


def _share_out(p_pu: Floats, need_pu: float, least: Floats, most: Floats) -> Floats:
    """Moves the powers towards a total, each in proportion to the room that it has."""
    short = need_pu - p_pu.sum()
    room = (most - p_pu).clip(0) if short > 0 else (least - p_pu).clip(max=0)
    return np.asarray(p_pu + room * min(short / room.sum(), 1.0) if room.any() else p_pu)
