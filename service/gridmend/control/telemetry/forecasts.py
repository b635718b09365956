"""Keeps the forecast, learns how far it is out, and keeps the site's own history in its stead.

Like `Meters`, `Forecaster` stands in front of the state machine, since a forecast can be large. The
machine learns only that there is a new one, and when it expects the repairs.
"""

import math

import numpy as np

from gridmend.control.events import ForecastReceived
from gridmend.control.model.schedule_clock import schedule_s
from gridmend.control.site import Site
from gridmend.dispatch.live.schedule_job import Outlook
from gridmend.network.history import History
from gridmend_contracts.forecast import Forecast

_SAMPLE_S, _LONGEST_SAMPLE_S, _SAVE_S = 300.0, 900.0, 3600.0
_MEMORY_S = 12 * 3600.0  # The time constant with which an old error of the forecast is forgotten.
_PRIOR_S = 900.0  # A correction starts as if the forecast had been right for this long.
_MOST_CORRECTION = 2.0


def record(site: Site, event: ForecastReceived) -> None:
    forecast = site.state.forecast
    forecast.start_s, forecast.repairs_s = event.start_s, event.repairs_s
    forecast.received += 1
    site.note("forecast", "there is a new forecast" if event.start_s else "the forecast is deleted")


class Forecaster:
    """The latest forecast, its errors so far, and each element's usual power by the hour."""

    def __init__(self, site: Site, packed_history: str) -> None:
        self._site, self._history = site, History.unpacked(packed_history)
        self._forecast: Forecast | None = None
        self._sampled_s = self._saved_s = -math.inf
        self._energies = np.zeros((2, 0))  # By the forecast's elements: measured, then forecast.
        self._peak_kw = np.zeros(0)

    def take(self, forecast: Forecast | None) -> ForecastReceived | None:
        """Takes in a forecast, or None if it is deleted. Returns no event for a repeat."""
        if forecast == self._forecast:
            return None
        self._forecast = forecast
        if forecast is None:
            return ForecastReceived(None, {})
        self._energies = np.zeros((2, len(forecast.p_kw)))
        self._peak_kw = np.array([max(map(abs, kw)) for kw in forecast.p_kw.values()])
        repairs_s = {element: at.timestamp() for element, at in forecast.repairs.items()}
        return ForecastReceived(forecast.start.timestamp(), repairs_s)

    def sample(self, unix_s: float, fresh: set[str]) -> str | None:
        """Learns from the elements read `fresh`. Returns the history if it needs saving."""
        now_s = schedule_s(self._site.policy, self._site.state, unix_s)
        if abs(now_s - self._sampled_s) < _SAMPLE_S:
            return None
        seconds, self._sampled_s = min(abs(now_s - self._sampled_s), _LONGEST_SAMPLE_S), now_s
        measured_kw = self._measured_kw(fresh)
        self._history = self._history.update(measured_kw, now_s, seconds)
        if self._forecast:
            self._compare(self._forecast, measured_kw, now_s, seconds)
        if abs(now_s - self._saved_s) < _SAVE_S:
            return None
        self._saved_s = now_s
        return self._history.packed()

    def outlook(self) -> Outlook:
        if self._forecast is None:
            return Outlook(None, self._history)
        names = [*self._forecast.p_kw]
        is_load = np.array([name.startswith("load:") for name in names])
        prior, (measured, expected) = _PRIOR_S * self._peak_kw + 1e-9, self._energies
        ratios = np.ones(len(names))
        # An element with few readings, such as a load that is off, is taken to err like its kind.
        for kind in (is_load, ~is_load):
            start = prior[kind].mean() if kind.any() else 1.0
            common = (measured[kind].sum() + start) / (expected[kind].sum() + start)
            ratios[kind] = ((measured + common * prior) / (expected + prior))[kind]
        ratios = ratios.clip(1 / _MOST_CORRECTION, _MOST_CORRECTION)
        corrections = dict(zip(names, ratios.tolist(), strict=True))
        return Outlook(self._forecast, self._history, corrections)

    def _measured_kw(self, fresh: set[str]) -> dict[str, float]:
        """Returns what the live loads draw, and what the PV could give."""
        site, state = self._site, self._site.state
        present_kw, limited = site.loads.present_kva.real, site.loads.limits_kw()
        found = {
            name: float(present_kw[site.grid.demand_of[name]])
            for name in fresh
            if name.startswith("load:") and name.removeprefix("load:") not in limited
        }
        islanded = site.fleet.islands(site.model.tree)
        for source in (name for name, unit in site.fleet.units.items() if unit.technology == "pv"):
            name = f"source:{source}"
            if source in state.sources.available_kw:
                found[name] = state.sources.available_kw[source]
            elif name in fresh and source not in islanded:  # In an island it may be curtailed.
                found[name] = -float(present_kw[site.grid.demand_of[name]])
        return found

    def _compare(
        self, forecast: Forecast, measured_kw: dict[str, float], now_s: float, seconds: float
    ) -> None:
        period = math.floor((now_s - forecast.start.timestamp()) / 60 / forecast.period_min)
        if not 0 <= period < forecast.periods:
            return
        pairs_kw = [
            (measured_kw[name], kw[period]) if name in measured_kw else (0, 0)
            for name, kw in forecast.p_kw.items()
        ]
        kept = math.exp(-seconds / _MEMORY_S)
        self._energies = kept * self._energies + seconds * np.array(pairs_kw).T
