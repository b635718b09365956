"""The rolling schedule in the service: a battery at a, a diesel at b, and four hours to last."""

import json
from datetime import timedelta

import pytest

from gridmend.dispatch.live import schedule_job
from gridmend.runtime.journal.replay import replay
from support.bench import START, Bench
from support.small import network, unit, with_units

LOADS = {"a": 100, "b": 100}


def outage(fuel_kwh=0.0, forecast_h=4, **policy):
    """The battery holds 500 kWh, which carries the critical load a and one hour of b."""
    battery = unit("a", 250, technology="storage", capacity_kwh=1000, energy_kwh=540)
    diesel = unit("b", 300, technology="fuel", idle_kw=20, capacity_kwh=1000, energy_kwh=fuel_kwh)
    plain = network("s-a a-b", LOADS, ohm=0.01, priorities={"a": 10})
    options = {"schedule": True, "overrun_hours": 0, "return_delay": 10} | policy
    bench = Bench(with_units(plain, battery, *[diesel] * bool(fuel_kwh)), **options)
    if forecast_h:
        forecast(bench, forecast_h)
    bench.measure("source:s", v_pu=0.0)
    bench.run(30)
    return bench


def forecast(bench, hours, **changes):
    start = START + timedelta(seconds=bench.now)
    body = {
        "start": start.isoformat(),
        "period_min": 60,
        "p_kw": {f"load:{load}": [kw] * hours for load, kw in LOADS.items()},
        "repairs": {"source:s": (start + timedelta(hours=hours)).isoformat()},
    }
    bench.deliver("forecast", json.dumps(body | changes).encode(), retain=True)


def hours_on(bench, hours):
    """Returns for how many hours each load has supply. The window closes after half an hour."""
    on = dict.fromkeys(LOADS, 0.0)
    for _ in range(4 * hours):
        bench.run(450)
        on = {load: h + bench.closed[load] / 4 for load, h in on.items()}
        bench.run(450)
    return on


def test_the_charge_goes_to_the_critical_load_first_and_the_journal_replays():
    bench = outage()
    assert len(bench.last["schedule"]["periods"]) == 4
    assert hours_on(bench, 4) == {"a": 4, "b": 1}
    bench.measure("source:s", v_pu=1.0)
    bench.run(60)
    assert bench.opened == "" and bench.notes("end") and not bench.last["schedule"]["periods"]
    assert replay(bench.service.journal).differences == []


def test_without_the_setting_a_forecast_changes_nothing():
    bench = outage(schedule=False)
    assert hours_on(bench, 1) == {"a": 1, "b": 1} and "schedule" not in bench.last


def test_energy_is_kept_for_an_outage_that_runs_over():
    assert hours_on(outage(overrun_hours=1), 4) == {"a": 4, "b": 0}


def test_the_margin_serves_all_load_while_the_return_delay_runs():
    bench = outage(overrun_hours=1, return_delay=600)
    hours_on(bench, 4)
    bench.measure("source:s", v_pu=1.0)
    bench.run(450)
    assert bench.closed["a"] and bench.closed["b"] and not bench.notes("end")


def test_the_critical_load_stays_on_whatever_a_schedule_says(monkeypatch):
    real = schedule_job.solve_schedule

    def serving_nothing(grid, problem):
        found = real(grid, problem)
        periods = tuple(period.model_copy(update={"served": ()}) for period in found.periods)
        return found.model_copy(update={"periods": periods})

    monkeypatch.setattr(schedule_job, "solve_schedule", serving_nothing)
    assert hours_on(outage(), 1) == {"a": 1, "b": 0}


def test_with_no_forecast_the_history_is_used_and_that_is_said():
    bench = outage(forecast_h=0)
    assert "the site's own history is used" in bench.last["schedule"]["notes"][0]
    assert {d["cause"]: d["loads"] for d in bench.plan["dark"]} == {"schedule": ["b"]}


@pytest.mark.parametrize("news", ["forecast", "drift"])
def test_news_has_the_present_period_scheduled_again(news):
    bench = outage(forecast_h=2)
    assert bench.closed["b"]
    if news == "forecast":
        forecast(bench, 5)
    else:
        bench.measure("source:ga", soc=0.24)
    assert bench.run(700) == "-b"


def test_a_restart_keeps_the_resting_load_off():
    bench = outage(forecast_h=5)
    assert not bench.closed["b"]
    bench.start()
    assert bench.run(60) == ""


def test_the_diesel_is_stopped_while_it_is_not_needed_and_started_when_it_is():
    bench = outage(fuel_kwh=1000, forecast_h=2)
    assert (bench.sources["ga"]["role"], bench.sources["gb"]["role"]) == ("forming", "off")
    bench.measure("load:b", p_kw=170)
    assert bench.run(3) == "gb:following" and bench.closed["b"]


def test_a_fault_is_isolated_at_once_while_a_schedule_is_followed():
    bench = outage(forecast_h=2)
    bench.report_source("ga", role="off", trip="fault")
    bench.fault("bus:b")
    assert bench.commands == ["-ab"]


@pytest.mark.parametrize("changes", [{"p_kw": {"load:nine": [1]}}, {"period_min": 1}])
def test_a_bad_forecast_is_refused_and_the_last_one_stays(changes):
    bench = outage(forecast_h=2)
    forecast(bench, 5, **changes)
    assert bench.run(60) == "" and len(bench.rejections()) == 1
