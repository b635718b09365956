"""Turns a schedule's problem into arrays by period: demands, groups of loads, and generators.

A group is the loads of one zone, which are on or off together. A load with an operable switch of
its own is a group by itself. A unit is a generator.
"""

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from gridmend.network.islands import charge_kw, firm_kw
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import barrier, locate
from gridmend.network.topology import components, reach
from gridmend.planning.schedule.problem import LoadNow, Margin, ScheduleProblem, SourceNow
from gridmend_contracts import InputError, Source


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of loads. The first two arrays are by load, and the rest by group."""

    of_load: Indices
    critical_loads: Mask
    node: Indices
    critical: Mask
    kw: Floats  # By period and group.
    kvar: Floats
    value: Floats  # By period and group: what serving it adds to the objective.
    is_on: Mask
    for_min: Floats
    pickups: Indices
    served_h: Floats


@dataclass(frozen=True, eq=False)
class Units:
    """The generators, in the order of the grid's pool."""

    ids: tuple[str, ...]
    node: Indices
    phases: Indices  # How many it has.
    dispatchable: Mask  # Any other unit gives what it has, and can only be curtailed.
    forming: Mask
    stores: Mask
    max_kw: Floats  # By period and unit, after the reserve.
    min_kw: Floats
    charge_kw: Floats
    kva: Floats
    step_kw: Floats
    ramp_kw: Floats  # The most change from one period to the next.
    idle_kw: Floats
    efficiency: Floats
    energy_kwh: Floats  # Infinite if there is no limit.
    capacity_kwh: Floats
    refuel_kwh: Floats  # By period and unit: what arrives by the start of the period.
    least_run: Indices  # In periods.
    least_rest: Indices
    running: Mask
    p_kw: Floats
    back: Indices  # The period from which it is in service.
    stays: Indices  # For how many periods it must go on running, or resting.

    @property
    def limited(self) -> Mask:
        return np.isfinite(self.energy_kwh)

    @property
    def scarcity(self) -> Indices:
        """Ranks energy as dearer from 0 to 3: renewable, unlimited, stored, and then fuel."""
        return np.asarray(self.dispatchable * (1 + self.limited * np.where(self.stores, 1, 2)))

    @property
    def committed(self) -> Mask:
        """Marks the units for which running is a choice. Any other runs whenever it is live."""
        timed = (self.least_run > 1) | (self.least_rest > 1) | (self.stays > 0)
        costly = (self.idle_kw > 0) | (self.min_kw > 0) | np.isfinite(self.ramp_kw)
        return np.asarray(self.dispatchable & (timed | costly))


@dataclass(frozen=True, eq=False)
class Horizon:
    """All that a schedule's periods need, apart from the network."""

    period_h: float
    kva: Complexes  # By period and demand, as on the grid. Generation is negative.
    groups: Groups
    units: Units

    @property
    def periods(self) -> int:
        return len(self.kva)

    def periods_of(self, minutes: Floats | float) -> Indices:
        return _periods(minutes, self.period_h * 60)


def read_horizon(grid: Grid, problem: ScheduleProblem) -> Horizon:
    """Returns a problem's arrays. Raises `InputError` if the forecast does not fit the network."""
    forecast, present = problem.forecast, problem.situation.demands(grid)
    locate(grid, (*forecast.repairs, *(f"source:{each.source}" for each in forecast.refuellings)))
    kva = np.tile(present, (forecast.periods, 1))
    for element, series in forecast.p_kw.items():
        if (at := grid.demand_of.get(element)) is None:
            raise InputError(f"the forecast has {element}, which is no load or generator here")
        known = present[at] if present[at].real else grid.nominal_kva[at]
        shape = known / known.real if known.real else 1.0  # The power factor stays.
        kva[:, at] = np.array(series) * shape * (1 if element.startswith("load:") else -1)
    count = len(grid.network.loads)
    units = _units(grid, problem, kva[:, count:])
    # On the grid, a unit saves its fuel or charge, and a renewable one gives all that it has.
    given = kva[:, count:]
    given[:, units.limited] = 0
    scale = np.divide(units.max_kw, -given.real, out=np.ones(given.shape), where=given.real < 0)
    given *= np.where(units.dispatchable, 1, scale.clip(0, 1))
    return Horizon(forecast.period_min / 60, kva, _groups(grid, problem, kva[:, :count]), units)


def period_at(problem: ScheduleProblem, time: datetime) -> int:
    """Returns the first period that starts at this time or later."""
    minutes = (time.timestamp() - problem.forecast.start.timestamp()) / 60
    return int(_periods(minutes, problem.forecast.period_min))


def pessimistic(horizon: Horizon, margin: Margin) -> Horizon:
    """Returns the margin's longer and worse outage, in which only critical loads draw power."""
    late, day = int(horizon.periods_of(margin.overrun_h * 60)), round(24 / horizon.period_h)
    # A period past the end is like the same time on the last day, or else like the last period.
    like = np.arange(horizon.periods + late)
    past = like[horizon.periods :] - horizon.periods
    like[horizon.periods :] = horizon.periods + (past % day - day if horizon.periods >= day else -1)
    groups, units = horizon.groups, horizon.units
    max_kw = units.max_kw[like] * np.where(units.dispatchable, 1, 1 - margin.less_sun)
    if horizon.periods < day:
        max_kw[horizon.periods :, ~units.dispatchable] = 0  # The forecast does not say.
    refuel_kwh = np.pad(units.refuel_kwh, ((late, 0), (0, 0)))
    return replace(
        horizon,
        kva=horizon.kva[like],
        groups=replace(
            groups, kw=groups.kw[like] * (1 + margin.more_load), value=groups.value[like]
        ),
        units=replace(units, max_kw=max_kw, refuel_kwh=refuel_kwh),
    )


def _periods(minutes: Floats | float, period_min: float) -> Indices:
    """Returns how many whole periods cover these minutes."""
    return np.asarray(np.ceil(np.clip(minutes, 0, 1e9) / period_min - 1e-9), np.int64)


def _groups(grid: Grid, problem: ScheduleProblem, kva: Complexes) -> Groups:
    situation, loads = problem.situation, grid.network.loads
    zone = components(grid.graph, situation.fixed & ~grid.starts)
    node, of_load = np.unique(zone[grid.demand_node[: len(loads)]], return_inverse=True)
    priority = np.array([load.priority for load in loads])
    consumes = (kva.real > 0).any(axis=0)
    critical = consumes & (priority == priority[consumes].max(initial=0))
    worth = priority * (kva.real > 0 if grid.counts_loads else kva.real.clip(0))

    def by_group(values: Floats, join: np.ufunc = np.add, start: float = 0.0) -> Floats:
        joined = np.full((len(node), *values.shape[:-1]), start)
        join.at(joined, of_load, values.T)
        return joined.T

    history = [problem.loads.get(load.id, LoadNow()) for load in loads]
    sound = situation.closed & ~barrier(grid, situation)
    return Groups(
        of_load=of_load,
        critical_loads=critical,
        node=node,
        critical=by_group(critical * 1.0) > 0,
        kw=by_group(kva.real),
        kvar=by_group(kva.imag),
        value=by_group(worth) * problem.forecast.period_min / 60,
        is_on=reach(grid.graph, sound, grid.sources & ~situation.forbidden)[node],
        for_min=by_group(np.array([now.for_min for now in history]), np.minimum, math.inf),
        pickups=by_group(np.array([now.pickups for now in history]), np.maximum).astype(np.int64),
        served_h=by_group(np.array([now.served_h for now in history]), np.maximum),
    )


def _units(grid: Grid, problem: ScheduleProblem, kva: Complexes) -> Units:
    network, forecast, generators = grid.network, problem.forecast, grid.network.generators
    ids, period_min = tuple(unit.id for unit in generators), forecast.period_min
    forms = {grid.source_at(int(k)) for k in (problem.situation.closed & grid.starts).nonzero()[0]}
    states = [problem.sources.get(name, SourceNow(running=name in forms)) for name in ids]

    def field(name: str, absent: float = math.inf) -> Floats:
        values = (getattr(unit, name) for unit in generators)
        return np.array([absent if value is None else value for value in values], np.float64)

    def state(name: str) -> Floats:
        return np.array([getattr(now, name) for now in states], np.float64)

    firm = np.array([firm_kw(network, unit, math.inf, math.inf) for unit in generators])
    returns = [forecast.repairs.get(f"source:{name}") for name in ids]
    back = np.array([period_at(problem, at) if at else 0 for at in returns], np.int64)
    obeys, running = (state("commandable") > 0) | (back > 0), state("running") > 0
    dispatchable = (firm > 0) & (obeys | np.array([name in forms for name in ids], bool))
    rated = np.minimum(field("rating_kw"), field("p_max_kw"))
    max_kw = np.empty(kva.shape)
    for at, (unit, now) in enumerate(zip(generators, states, strict=True)):
        given = (-kva[:, at].real).clip(0)
        if dispatchable[at]:
            varies = unit.technology == "pv" or f"source:{unit.id}" in forecast.p_kw
            most = np.minimum(given if varies else math.inf, now.available_kw)
            max_kw[:, at] = np.minimum(most * (1 - network.reserve), firm[at])
        elif firm[at]:
            max_kw[:, at] = max(now.p_kw, 0) * now.running
        else:
            max_kw[:, at] = np.minimum(given, _most_kw(unit, kva[:, at])).clip(0, now.available_kw)
    max_kw = np.minimum(max_kw, rated.clip(0))
    measured = state("energy_kwh")  # None has become NaN.
    energy_kwh = np.where(np.isnan(measured), field("energy_kwh"), measured.clip(0))
    stores = np.array([unit.technology == "storage" for unit in generators], bool)
    capacity_kwh = field("capacity_kwh", math.nan)
    unknown = np.where(stores, field("energy_kwh", 0), math.inf)
    capacity_kwh = np.maximum(np.where(np.isnan(capacity_kwh), unknown, capacity_kwh), energy_kwh)
    takes_kw = np.where(dispatchable & np.isfinite(energy_kwh), [*map(charge_kw, generators)], 0.0)
    refuel_kwh = np.zeros(kva.shape)
    for delivery in forecast.refuellings:
        if (period := period_at(problem, delivery.at)) < len(kva) and delivery.source in ids:
            refuel_kwh[period, ids.index(delivery.source)] += delivery.energy_kwh
    ramp_kw = field("ramp_kw_per_min") * period_min
    binds = dispatchable & (ramp_kw < max_kw.max(axis=0) + takes_kw)
    least_min = np.where(running, field("least_run_min"), field("least_rest_min"))
    stays = np.where(obeys, _periods(least_min - state("for_min"), period_min), len(kva))
    return Units(
        ids=ids,
        node=grid.demand_node[len(network.loads) :],
        phases=np.array([len(unit.phases) for unit in generators], np.int64),
        dispatchable=dispatchable,
        forming=dispatchable & (field("grid_forming") > 0),
        stores=stores,
        max_kw=max_kw,
        min_kw=np.where(dispatchable & ~stores, field("p_min_kw", 0).clip(0), 0),
        charge_kw=takes_kw,
        kva=field("rating_kva"),
        step_kw=field("step_kw"),
        ramp_kw=np.where(binds, ramp_kw, math.inf),
        idle_kw=np.where(dispatchable, field("idle_kw"), 0),
        efficiency=np.where(stores, field("efficiency"), 1),
        energy_kwh=energy_kwh,
        capacity_kwh=capacity_kwh,
        refuel_kwh=refuel_kwh,
        least_run=_periods(field("least_run_min"), period_min),
        least_rest=_periods(field("least_rest_min"), period_min),
        running=running,
        p_kw=state("p_kw") * running,
        back=back,
        stays=stays * dispatchable,
    )


def _most_kw(unit: Source, kva: Complexes) -> Floats:
    """Returns the kW that a unit's kVA rating allows at these power factors."""
    factor = np.divide(abs(kva.real), abs(kva), out=np.ones(len(kva)), where=kva.real != 0)
    return np.asarray((unit.rating_kva or math.inf) * factor)
