"""The forecast of a scenario's outage, and the books on what was served during it."""

import math
from datetime import datetime, timedelta
from statistics import fmean

from gridmend_contracts import InputError, Network
from gridmend_contracts.forecast import Forecast
from gridmend_contracts.scenario import ForecastErrors, Scenario, Supply
from gridmend_sim.devices.meters import profile_factors
from gridmend_sim.plant import Plant

_SAMPLES = 12  # In each period, for its mean.


def outage_of(scenario: Scenario) -> tuple[str, float, float]:
    """Returns the grid source that is lost first, when it is lost, and when it is back."""
    supplies = sorted((e for e in scenario.events if isinstance(e, Supply)), key=lambda e: e.at_s)
    for lost in (event for event in supplies if not event.available):
        for back in supplies:
            if back.available and back.source == lost.source and back.at_s > lost.at_s:
                return lost.source, lost.at_s, back.at_s
    raise InputError("forecast: the scenario needs a supply that is lost, and that comes back")


def forecast_of(
    scenario: Scenario, network: Network, errors: ForecastErrors, start: datetime
) -> Forecast:
    """Returns the forecast for the outage, which begins at `start`."""
    source, lost_s, back_s = outage_of(scenario)
    period_s = 60 * errors.period_min / scenario.time_scale
    nominal_kw = {f"load:{load.id}": load.total_kva.real for load in network.loads}
    solar = (unit for unit in network.generators if unit.technology == "pv")
    nominal_kw |= {f"source:{unit.id}": unit.total_kva.real for unit in solar}
    p_kw: dict[str, list[float]] = {name: [] for name in nominal_kw}
    for period in range(math.ceil((back_s - lost_s) / period_s - 1e-9)):
        times_s = (lost_s + period_s * (period + (at + 0.5) / _SAMPLES) for at in range(_SAMPLES))
        samples = [profile_factors(scenario, network, at_s) for at_s in times_s]
        for name, kw in nominal_kw.items():
            kind, _, part = name.partition(":")
            true_kw = kw * fmean(each[kind == "source"].get(part, 1.0) for each in samples)
            p_kw[name].append(
                true_kw * (errors.load_factor if kind == "load" else errors.sun_factor)
            )
    back_at = start + timedelta(seconds=(back_s - lost_s) * scenario.time_scale)
    return Forecast(
        start=start, period_min=errors.period_min, p_kw=p_kw, repairs={f"source:{source}": back_at}
    )


class Books:
    """The weighted energy that is served during the outage, and any critical load that is lost."""

    def __init__(self, plant: Plant, scenario: Scenario) -> None:
        self._plant, self._scenario = plant, scenario
        _, self._counted_s, self._end_s = outage_of(scenario)
        self._start_s, self._weighted_kw = self._counted_s, 0.0
        self._had_supply: set[str] = set()
        self.weighted_kwh = 0.0
        self.lost: set[str] = set()  # Critical loads that went dark again after their pick-up.

    def update(self, now_s: float) -> None:
        """Brings the books up to now. Call this after each change of the switches or the loads."""
        plant, until_s = self._plant, min(now_s, self._end_s)
        # Once the supply is back, a critical load is still watched until its island has rejoined.
        if now_s < self._start_s or (self._counted_s >= self._end_s and not plant.tree.references):
            return
        hours = (until_s - self._counted_s) * self._scenario.time_scale / 3600
        self.weighted_kwh += self._weighted_kw * hours
        served = [load for load in plant.network.loads if plant.is_served(load.id)]
        drawn = (load.priority * max(plant.drawn_kva(load.id).real, 0) for load in served)
        self._counted_s, self._weighted_kw = until_s, sum(drawn)
        critical = {load.id for load in served}.intersection(self._scenario.critical_loads)
        self.lost |= self._had_supply - critical
        if plant.tree.references:
            self._had_supply |= critical
