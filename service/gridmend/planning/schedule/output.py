"""Turns checked periods into a `Schedule`."""

from datetime import UTC, timedelta

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.planning.schedule.ac import Checked, Played
from gridmend.planning.schedule.horizon import Horizon
from gridmend.planning.schedule.layouts import Layout
from gridmend.planning.schedule.problem import ScheduleProblem
from gridmend_contracts.schedule import Period, Schedule


def objective(horizon: Horizon, played: Played) -> float:
    return float((horizon.groups.value * [period.served for period in played.periods]).sum())


def as_schedule(
    grid: Grid,
    problem: ScheduleProblem,
    horizon: Horizon,
    widest: list[Layout],
    played: Played,
    bound: float,
) -> Schedule:
    """Returns the schedule, with no solve time yet. `widest` has the relaxed layouts."""
    groups, units, forecast = horizon.groups, horizon.units, problem.forecast
    loads, ids = np.array([load.id for load in grid.network.loads]), np.array(units.ids)
    load_kw = horizon.kva[:, : len(loads)].real.clip(0)

    def by_unit(values: Floats, chosen: Mask) -> dict[str, float]:
        return dict(
            zip(ids[chosen].tolist(), (values[chosen].round(4) + 0.0).tolist(), strict=True)
        )

    def period(t: int, checked: Checked) -> Period:
        served, p_kw = checked.served[groups.of_load], checked.output_kva.real
        spare_kw = units.max_kw[t] - p_kw
        start = forecast.start.astimezone(UTC) + timedelta(minutes=forecast.period_min * t)
        return Period(
            start=start.astimezone(forecast.start.tzinfo),
            served=loads[served].tolist(),
            p_kw=by_unit(p_kw, checked.running),
            q_kvar=by_unit(checked.output_kva.imag, checked.running),
            curtailed_kw=by_unit(
                spare_kw, checked.running & ~units.dispatchable & (spare_kw > 0.05)
            ),
            references=ids[checked.references].tolist(),
            open=grid.open_switches(checked.closed | grid.starts),
            energy_kwh=by_unit(checked.energy_kwh, units.limited),
            served_kw=load_kw[t, served].sum(),
            demand_kw=load_kw[t].sum(),
            loss_kw=checked.loss_kw,
        )

    value = objective(horizon, played)
    if value > bound > value * (1 - 1e-6):  # The LP's rounding error.
        bound = value
    return Schedule(
        solve_ms=0,
        objective=value,
        bound=bound,
        gap=1 - value / bound if bound > 0 else 0.0,
        period_min=forecast.period_min,
        periods=tuple(period(t, checked) for t, checked in enumerate(played.periods)),
        critical=loads[groups.critical_loads].tolist(),
        critical_h=_critical_h(horizon, widest, played),
        notes=tuple(
            f"source {ids[unit]} stops in period {t + 1}, before its least run time is over"
            for t, unit in played.broken
        ),
    )


def _critical_h(horizon: Horizon, layouts: list[Layout], played: Played) -> float | None:
    """Returns the hours until a critical load that a source can reach is first left dark.

    If there is no such period, the energy left at the end is spent on the critical loads alone, at
    their mean power and with no sun.
    """
    groups, units = horizon.groups, horizon.units
    for t, (layout, period) in enumerate(zip(layouts, played.periods, strict=True)):
        wanted = groups.critical & (layout.group_block >= 0)
        if (wanted & ~period.served & (groups.kw[t] > 0)).any():
            return t * horizon.period_h
    hours, island = [], layout.island[layout.group_block]
    for label in np.unique(island[wanted & ~np.append(layout.on_grid, True)[layout.group_block]]):
        inside = (layout.island[layout.unit_block] == label) & units.dispatchable
        need_kw = groups.kw[:, wanted & (island == label)].sum(axis=1).mean()
        firm = inside & ~units.limited
        need_kw -= units.max_kw[:, firm].min(axis=0).sum()
        stored = inside & units.limited
        if need_kw > 0:
            left_kwh = period.energy_kwh[stored] @ units.efficiency[stored]
            hours.append(left_kwh / (need_kw + units.idle_kw[stored].sum()))
    return horizon.periods * horizon.period_h + min(hours) if hours else None
