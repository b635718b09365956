"""Schedules an outage offline, from the state that the network's file gives."""

import os
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveFloat

from gridmend.api.networks import NetworkSource, read_network
from gridmend.api.options import Case, VoltageBand
from gridmend.formats.forecast import read_forecast
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file, locate
from gridmend.planning.schedule.problem import LoadRules, Margin, ScheduleProblem, solve_schedule
from gridmend.planning.warmup import warm_up_for
from gridmend_contracts import InputError, Network
from gridmend_contracts.elements import Element, Id
from gridmend_contracts.files import naming, validate
from gridmend_contracts.forecast import Forecast, Refuelling
from gridmend_contracts.plan import LimitMode
from gridmend_contracts.schedule import Schedule

DEFAULT_BUDGET_S = 10.0
_Hours = Annotated[float, Field(ge=0, le=1e5)]
_Share = Annotated[float, Field(ge=0, le=1)]


class ScheduleOptions(VoltageBand):
    """The options of one schedule. The docstring of `schedule` describes them."""

    budget: PositiveFloat | None = None
    limits: LimitMode | None = None
    repairs: dict[Element, _Hours] = Field(default_factory=dict)
    refuellings: tuple[tuple[Id, _Hours, Annotated[float, Field(gt=0, le=1e12)]], ...] = ()
    max_pickups: NonNegativeInt | None = None
    least_off: float = Field(0.0, ge=0, le=1e6)
    cold_load_factor: float = Field(1.0, ge=1, le=10)
    cold_load_time: float = Field(900.0, ge=0, le=1e6)
    less_sun: _Share = 0.0
    more_load: _Share = 0.0
    overrun: float = Field(0.0, ge=0, le=168)


def schedule(
    network: NetworkSource,
    forecast: Forecast | Mapping[str, Any] | str | os.PathLike[str],
    faults: Iterable[str] = (),
    *,
    tripped: Iterable[str] = (),
    budget: float | None = None,
    v_min: float | None = None,
    v_max: float | None = None,
    limits: LimitMode | None = None,
    repairs: Mapping[str, float] | None = None,
    refuellings: Iterable[tuple[str, float, float]] = (),
    max_pickups: int | None = None,
    least_off: float = 0.0,
    cold_load_factor: float = 1.0,
    cold_load_time: float = 900.0,
    less_sun: float = 0.0,
    more_load: float = 0.0,
    overrun: float = 0.0,
) -> Schedule:
    """Chooses the loads and sources of each period of an outage, to serve the most weighted energy.

    Every period has passed the AC checker. The schedule has the fields of
    `gridmend schedule --json`.

    Args:
        network: A network, or anything that `read_network` takes.
        forecast: A CSV or OpenDSS file, or a dictionary with `start`, `period_min` and `p_kw`.
        faults: The faulted elements, such as "bus:utility".
        tripped: The ids of the switches that protection has opened.
        budget: The most seconds to spend, apart from start-up. The default is 10.
        v_min: The lowest voltage in pu for every bus, in place of the network's own.
        v_max: The highest voltage in pu, likewise.
        limits: "as-found" or "strict", as for `solve`.
        repairs: For a faulted element or a lost generator, the hours until it is back.
        refuellings: For each delivery, the source's id, the hours until it comes, and its kWh.
        max_pickups: How often a load may be switched on in a day.
        least_off: The minutes for which a load stays off once it is shed.
        cold_load_factor: What a load draws after it is switched on, over its forecast.
        cold_load_time: The seconds that the cold load lasts.
        less_sun: Keeps energy for the critical loads in case the sun is this share lower.
        more_load: Likewise, in case they draw this share more.
        overrun: Likewise, in case the outage lasts this many hours longer.

    Raises:
        InputError: The network, the forecast or an argument cannot be used.
        NoPlanError: In some period, no permitted switching gives a state that the checker accepts.
    """
    given = {
        "budget": budget,
        "v_min": v_min,
        "v_max": v_max,
        "limits": limits,
        "repairs": repairs or {},
        "refuellings": refuellings,
        "max_pickups": max_pickups,
        "least_off": least_off,
        "cold_load_factor": cold_load_factor,
        "cold_load_time": cold_load_time,
        "less_sun": less_sun,
        "more_load": more_load,
        "overrun": overrun,
    }
    options = validate(ScheduleOptions, given, "schedule")
    case = validate(Case, {"faults": faults, "tripped": tripped}, "schedule")
    model = read_network(network)
    if isinstance(forecast, str | os.PathLike):
        forecast = read_forecast(Path(forecast), model)
    elif not isinstance(forecast, Forecast):
        forecast = validate(Forecast, forecast, "forecast")
    found = schedule_case(model, forecast, case, options)
    return found.model_copy(update={"notes": (*forecast.notes, *found.notes)})


def schedule_case(
    network: Network, forecast: Forecast, case: Case, options: ScheduleOptions
) -> Schedule:
    """Returns the schedule for one outage. Start-up is not counted in its budget."""
    grid = build_island_grid(network, options.v_min, options.v_max, options.limits)
    situation = from_file(grid, case.faults, tripped=case.tripped)
    forecast = _with_events(forecast, options)
    generators = {f"source:{unit.id}": unit for unit in network.generators}
    with naming("repair"):
        locate(grid, forecast.repairs)
        for element in forecast.repairs:
            if element not in case.faults and element not in generators:
                raise InputError(f"{element} is not among the faults")
    for delivery in forecast.refuellings:
        unit = generators.get(f"source:{delivery.source}")
        if unit is None or unit.energy_kwh is None:
            raise InputError(f"refuelling: {delivery.source!r} is no generator with an energy_kwh")
    margin = Margin(options.less_sun, options.more_load, options.overrun)
    cold = options.cold_load_factor, options.cold_load_time / 60
    problem = ScheduleProblem(
        situation,
        forecast,
        options.budget or DEFAULT_BUDGET_S,
        faults=case.faults,
        rules=LoadRules(options.max_pickups, options.least_off, *cold),
        margin=None if margin == Margin() else margin,
    )
    warm_up_for(grid)
    return solve_schedule(grid, problem)


def _with_events(forecast: Forecast, options: ScheduleOptions) -> Forecast:
    """Adds the options' repairs and deliveries of fuel to the forecast's own."""
    repairs = {name: forecast.start + timedelta(hours=h) for name, h in options.repairs.items()}
    deliveries = (
        Refuelling(source=source, at=forecast.start + timedelta(hours=h), energy_kwh=kwh)
        for source, h, kwh in options.refuellings
    )
    return forecast.model_copy(
        update={
            "repairs": forecast.repairs | repairs,
            "refuellings": (*forecast.refuellings, *deliveries),
        }
    )
