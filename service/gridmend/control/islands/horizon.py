"""Keeps a schedule for the running islands up to date: the rolling horizon.

Halfway through each period, the periods after it are scheduled again, so that the next one is ready
on time. A new forecast, a change of topology or a drift in stored energy has the present period
scheduled again too. All times here are those of `model.schedule_clock`.
"""

import math
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from gridmend.control.events import AskSchedule, Scheduled
from gridmend.control.model.schedule_clock import schedule_s
from gridmend.control.site import Site
from gridmend.control.state.schedule import AwaitedSchedule, Duty
from gridmend.dispatch.live.schedule_job import ScheduleJob
from gridmend.network.situation import with_demands
from gridmend.planning.schedule.problem import (
    LoadNow,
    LoadRules,
    Margin,
    ScheduleProblem,
    SourceNow,
)
from gridmend_contracts.schedule import Period

_ANSWER_S = 90.0  # After this long by the steady clock, a request is taken to be lost.
_DRIFT = 0.05  # Of a source's capacity.
_LEAST_APART = 1 / 6  # Of a period: the least time between solves for a drift or after a failure.
_SHORTEST_MIN, _WEEK_S, _DAY_S = 5.0, 7 * 86400.0, 86400.0


def now_s(site: Site) -> float:
    return schedule_s(site.policy, site.state, site.unix_s)


def is_wanted(site: Site) -> bool:
    state = site.state
    if not (site.policy.schedule and state.incident and state.authority.mode != "off"):
        return False
    return bool(site.fleet.islands(site.model.tree))


def present(site: Site) -> Period | None:
    """Returns the period of the schedule that it is now, if there is one."""
    at, schedule = _present_index(site), site.state.horizon.schedule
    return None if at is None or schedule is None else schedule.periods[at]


def _present_index(site: Site) -> int | None:
    if (schedule := site.state.horizon.schedule) is None:
        return None
    elapsed_s = now_s(site) - schedule.periods[0].start.timestamp()
    at = math.floor((elapsed_s + 1e-3) / 60 / schedule.period_min)
    return at if 0 <= at < len(schedule.periods) else None


def roll(site: Site) -> None:
    """Asks for a new schedule if one is due. Drops the schedule once no island runs."""
    horizon = site.state.horizon
    if not is_wanted(site):
        horizon.schedule, horizon.awaited, horizon.failure = None, None, None
        horizon.layout, horizon.duties = (), horizon.duties if site.state.incident else {}
        return
    _note_duties(site)
    period, period_s = present(site), site.policy.schedule_period
    if period and horizon.schedule:
        period_s = 60 * horizon.schedule.period_min
        _has_come(site, period.start.timestamp() + period_s)
    if horizon.awaited and not site.run_timer(horizon.awaited.asked_at + _ANSWER_S):
        return
    if horizon.awaited:
        take_scheduled(site, Scheduled(horizon.token, None, "there was no answer"))
    # An island that has just been synchronised makes a loop, until its reference follows.
    if _is_switching_lines(site) or any(d.kind == "loop" for d in site.model.verdict.defects):
        return
    if _layout(site) != horizon.layout:
        _ask(site)
    elif period is None or _has_drifted(site):
        is_spent = period is None and horizon.failure is None
        if is_spent or _has_come(site, horizon.asked_s + _LEAST_APART * period_s):
            _ask(site)
    elif horizon.rolled_to_s < (next_s := period.start.timestamp() + period_s):
        lead_s = max(period_s / 2, 2 * site.policy.schedule_budget * site.policy.time_scale)
        is_last = _end_s(site) < next_s + period_s / 2
        if not is_last and _has_come(site, next_s - lead_s):
            _ask(site, next_s)


def _has_come(site: Site, at_s: float) -> bool:
    """As `Site.run_timer`, for a time on the schedule's clock."""
    left_s = at_s - now_s(site)
    return left_s < 1e-4 or site.run_timer(site.now + left_s / site.policy.time_scale)


def _is_switching_lines(site: Site) -> bool:
    """Whether the islands are about to change, other than by the switching of single loads."""
    plan, grid = site.state.planning.plan, site.grid
    if plan is None or plan.state == "planning":
        return True
    steps = (s for s in plan.steps if plan.state == "running" and s.state in ("waiting", "sent"))
    return any(not (s.load or grid.load_switches[grid.switch_edge(s.device)]) for s in steps)


def _layout(site: Site) -> tuple[str, ...]:
    """Returns what a schedule is valid for: the lines, the usable devices and the forecast."""
    grid, states, fleet = site.grid, site.switches.states, site.fleet
    return (
        *grid.switch_names(grid.switched & ~grid.load_switches & ~states.closed),
        *grid.switch_names(grid.load_switches & ~states.operable),
        *(f"+{source}" for source in fleet.units if fleet.interlock(source) is None),
        *_troubles(site),
        str(site.state.forecast.received),
    )


def _troubles(site: Site) -> tuple[str, ...]:
    """Returns the faults and lost supplies. With none, only the return delay is left to wait."""
    state = site.state
    return (*state.faulted_elements, *(f"source:{name}" for name in state.supply.lost))


def _end_s(site: Site) -> float:
    """Returns when the outage is expected to end. With no word of that, it is `outage_hours` on."""
    state, start_s = site.state, now_s(site)
    repairs_s = [state.forecast.repairs_s.get(element, 0.0) for element in _troubles(site)]
    if not repairs_s:  # Twice the delay, so that there is energy left for the steps that rejoin.
        return start_s + 2 * site.policy.return_delay * site.policy.time_scale
    if min(repairs_s) > start_s:
        return min(max(repairs_s), start_s + _WEEK_S)
    return start_s + 3600 * site.policy.outage_hours


def _expected_kwh(site: Site) -> dict[str, float]:
    """Returns the usable energy that the schedule has in each source just now."""
    horizon, at = site.state.horizon, _present_index(site)
    if horizon.schedule is None or at is None:
        return {}
    period, start_kwh = horizon.schedule.periods[at], horizon.start_kwh[at]
    share = (now_s(site) - period.start.timestamp()) / 60 / horizon.schedule.period_min
    return {
        source: kwh + share * (period.energy_kwh.get(source, kwh) - kwh)
        for source, kwh in start_kwh.items()
    }


def _has_drifted(site: Site) -> bool:
    return any(
        abs(measured_kwh - kwh) > _DRIFT * site.fleet.full_kwh(source)
        for source, kwh in _expected_kwh(site).items()
        if (measured_kwh := site.fleet.usable_kwh(source)) is not None
    )


def _note_duties(site: Site) -> None:
    """Keeps count of when each load and source has been on, for the limits on switching them."""
    grid, duties, at_s = site.grid, site.state.horizon.duties, now_s(site)
    reports = site.state.sources.current
    for name, is_on in zip(
        grid.demand_names, site.model.tree.live[grid.demand_node].tolist(), strict=True
    ):
        report = reports.get(name.removeprefix("source:")) if name.startswith("source:") else None
        is_on = is_on and not (report and report.role == "off")
        duty = duties.get(name, Duty(is_on))
        if duty.is_on != is_on:
            starts_s = (*(each for each in duty.starts_s if each > at_s - _DAY_S), *[at_s] * is_on)
            duty = Duty(is_on, at_s, duty.hours_on(at_s), starts_s)
        duties[name] = duty


def _ask(site: Site, next_s: float | None = None) -> None:
    """Asks for a schedule that begins now, or with the next period at `next_s`."""
    horizon, policy, state, model = site.state.horizon, site.policy, site.state, site.model
    start_s = now_s(site) if next_s is None else next_s
    left_s = _end_s(site) - start_s
    if next_s is None or horizon.schedule is None:
        periods = max(math.ceil(left_s / policy.schedule_period - 1e-6), 1)
        period_min = max(left_s / periods / 60, _SHORTEST_MIN)
    else:
        period_min = horizon.schedule.period_min
        periods = max(round(left_s / 60 / period_min), 1)
    sources = _sources(site, start_s, is_ahead=next_s is not None)
    cold_min = policy.cold_load_time * policy.time_scale / 60
    overrun_h = policy.overrun_hours if _troubles(site) else 0.0
    problem_for = partial(
        ScheduleProblem,
        replace(
            # The job outlives this step, and the next estimate overwrites the demands in place.
            with_demands(site.grid, model.situation.nominal, site.loads.present_kva.copy()),
            operable=model.situation.operable | model.resting_switches,
        ),
        budget_s=policy.schedule_budget,
        sources=sources,
        loads={load.id: _load_now(site, load.id, start_s) for load in site.grid.network.loads},
        rules=LoadRules(policy.max_pickups, 0.0, policy.cold_load_factor, cold_min),
        margin=Margin(policy.less_sun, policy.load_range or 0.0, overrun_h),
        held_periods=periods,
        previous=horizon.schedule,
        as_found=state.as_found.excess or {},
        model_errors={**state.model_errors.by_limit},
    )
    start_kwh = {name: s.energy_kwh for name, s in sources.items() if s.energy_kwh is not None}
    horizon.token += 1
    horizon.awaited = AwaitedSchedule(site.now, start_kwh, is_ahead=next_s is not None)
    horizon.layout, horizon.asked_s, horizon.rolled_to_s = _layout(site), now_s(site), start_s
    job = ScheduleJob(datetime.fromtimestamp(start_s, UTC), period_min, periods, problem_for)
    site.effects.append(AskSchedule(horizon.token, job))
    site.wake(site.now + _ANSWER_S)


def _sources(site: Site, start_s: float, is_ahead: bool) -> dict[str, SourceNow]:
    """Returns each generator's state at the start of the horizon."""
    fleet, period, expected_kwh, found = site.fleet, present(site), _expected_kwh(site), {}
    for source, unit in fleet.units.items():
        kwh = fleet.usable_kwh(source)
        if kwh is None:  # With no state of charge, the last schedule keeps the books.
            kwh = expected_kwh.get(source, unit.energy_kwh)
        if is_ahead and period and kwh is not None and source in period.energy_kwh:
            kwh += period.energy_kwh[source] - expected_kwh.get(source, kwh)
            kwh = min(max(kwh, 0.0), fleet.full_kwh(source))
        duty, report = (
            site.state.horizon.duties[f"source:{source}"],
            site.state.sources.current.get(source),
        )
        # What droop needs is kept out of the schedule. The forecast gives the power of PV.
        most_kw = (1 - 2 * site.policy.dispatch_headroom) * fleet.rated_kw(source)
        found[source] = SourceNow(
            running=duty.is_on,
            for_min=duty.minutes_since(start_s),
            p_kw=(report.p_kw if report else None) or 0.0,
            energy_kwh=kwh,
            commandable=fleet.interlock(source) is None or unit.technology == "pv",
            available_kw=math.inf if unit.technology == "pv" else most_kw or math.inf,
        )
    return found


def _load_now(site: Site, load: str, start_s: float) -> LoadNow:
    duty = site.state.horizon.duties[f"load:{load}"]
    pickups = sum(at_s > start_s - _DAY_S for at_s in duty.starts_s)
    return LoadNow(duty.minutes_since(start_s), pickups, duty.hours_on(start_s))


def take_scheduled(site: Site, event: Scheduled) -> None:
    horizon, new = site.state.horizon, event.schedule
    if (awaited := horizon.awaited) is None or event.token != horizon.token:
        return
    horizon.awaited = None
    if _layout(site) != horizon.layout:
        return  # The answer is outdated, and `roll` asks again.
    if new is None:
        if horizon.failure != event.error:
            site.note("schedule_failed", f"there is no new schedule: {event.error}")
        horizon.failure = event.error
        return
    periods = new.periods
    start_kwh = (awaited.start_kwh, *(period.energy_kwh for period in periods[:-1]))
    horizon.critical_until_s = None
    if new.critical_h is not None:
        horizon.critical_until_s = periods[0].start.timestamp() + 3600 * new.critical_h
    at, old = _present_index(site), horizon.schedule
    if awaited.is_ahead and old and at is not None and now_s(site) < periods[0].start.timestamp():
        periods, start_kwh = (old.periods[at], *periods), (horizon.start_kwh[at], *start_kwh)
    horizon.schedule = new.model_copy(update={"periods": periods})
    horizon.start_kwh, horizon.failure = start_kwh, None
    text = f"{len(new.periods)} periods are scheduled, within {new.gap:.1%} of the bound"
    site.note("scheduled", "; ".join((text, *new.notes)), seconds=new.solve_ms / 1e3)


def critical_hours(site: Site) -> float | None:
    """Returns the hours of supply that the critical loads have left, if a schedule sees an end."""
    horizon = site.state.horizon
    if horizon.schedule is None or horizon.critical_until_s is None:
        return None
    return max(horizon.critical_until_s - now_s(site), 0.0) / 3600
