"""Cutting a forecast to a horizon, and forecasting from a site's own history."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gridmend.network.history import History
from gridmend.network.profile import cut
from gridmend_contracts import Network
from gridmend_contracts.forecast import Forecast

START = datetime(2026, 7, 1, tzinfo=UTC)
SITE = Network(
    buses=[{"id": "a", "base_kv": 11}],
    loads=[{"id": "ward", "bus": "a", "p_kw": [80]}, {"id": "shop", "bus": "a", "p_kw": [30]}],
    sources=[{"id": "pv", "bus": "a", "kind": "generator", "technology": "pv", "p_kw": [50]}],
)


@pytest.mark.parametrize("seed", range(20))
def test_a_cut_agrees_with_a_walk_minute_by_minute(seed):
    draw = np.random.default_rng(seed)
    own_min, period_min = (int(each) for each in draw.choice([5, 7, 15, 45, 60], 2))
    kw = draw.uniform(0, 100, 1440 // own_min + int(draw.integers(1, 40)))
    first, minutes = int(draw.integers(-3000, 6000)), np.repeat(kw, own_min)
    walked = []
    for minute in range(first, first + 60 * period_min):
        while minute >= len(minutes):
            minute -= 1440
        walked.append(minutes[minute % 1440 if minute < 0 else minute])
    whole = Forecast(start=START, period_min=own_min, p_kw={"load:a": kw.tolist()})
    part = cut(whole, START + timedelta(minutes=first), period_min, 60)
    assert part.p_kw["load:a"] == pytest.approx(np.reshape(walked, (60, -1)).mean(axis=1), abs=1e-5)


def test_hours_that_a_short_forecast_lacks_have_the_highest_load_and_no_sun():
    repairs = {"bus:a": START + timedelta(days=1)}
    p_kw = {"load:a": [5, 9, 7], "source:pv": [1, 2, 3]}
    part = cut(Forecast(start=START, period_min=60, p_kw=p_kw, repairs=repairs), START, 60, 26)
    assert part.p_kw["load:a"] == (5, 9, 7, *[9] * 21, 5, 9)
    assert part.p_kw["source:pv"] == (1, 2, 3, *[0] * 21, 1, 2)
    assert part.repairs == repairs


def test_a_cut_counts_elapsed_time_across_a_change_of_the_clocks():
    berlin = ZoneInfo("Europe/Berlin")
    night = datetime(2026, 10, 25, tzinfo=berlin)
    whole = Forecast(start=night, period_min=60, p_kw={"load:a": list(range(30))})
    assert cut(whole, night.replace(hour=6), 60, 2).p_kw["load:a"] == (7, 8)


def test_history_gives_each_hours_mean_and_falls_back_where_it_has_none():
    noon_s = START.timestamp() + 12 * 3600
    history = History().update({"load:ward": 40, "source:pv": 20}, noon_s + 1800, 3600)
    history = history.update(
        {"load:ward": 60, "load:gone": 1, "load:shop": np.nan}, noon_s + 3600, 1800
    )
    forecast = history.as_forecast(SITE, START + timedelta(days=3, hours=10), 60, 4)
    assert forecast.p_kw == {
        "load:ward": (80, 40, 50, 80),
        "load:shop": (30, 30, 30, 30),
        "source:pv": (0, 20, 20, 0),
    }
    assert "history" in forecast.notes[0]
    assert History().as_forecast(SITE, START, 15, 1).p_kw["load:ward"] == (80,)


def test_history_forgets_an_old_season():
    history = History()
    for day in range(130):
        history = history.update({"load:ward": 10 + 90 * (day >= 100)}, day * 86_400 + 3600, 3600)
    assert history.as_forecast(SITE, START, 60, 1).p_kw["load:ward"][0] > 97


def test_the_history_of_2500_loads_packs_small():
    draw, history = np.random.default_rng(0), History()
    names = [f"load:house-{n}" for n in range(2500)]
    for hour in range(1, 21):
        history = history.update(
            dict(zip(names, draw.uniform(-5, 90, 2500), strict=True)), hour * 3600, 600
        )
    again = History.unpacked(text := history.packed())
    assert len(text) < 200_000
    assert again.names == history.names
    assert again.mean_kw == pytest.approx(history.mean_kw, abs=0.03)
    assert ((again.seen_h > 0) == (history.seen_h > 0)).all()
    assert History.unpacked(History().packed()).names == History.unpacked("").names == ()
