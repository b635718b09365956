"""Schedules against exhaustive search, OpenDSS, and an audit of every rule."""

import itertools
import json
import pickle
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridmend.api.scheduling import schedule
from gridmend.checks.checker import judge
from gridmend.cli import main
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.planning.schedule.problem import (
    LoadNow,
    LoadRules,
    Margin,
    ScheduleProblem,
    SourceNow,
    solve_schedule,
)
from gridmend_contracts import InputError, Network
from gridmend_contracts.forecast import Forecast, Refuelling
from support.islanded import with_pool
from support.schedules import replay

START = datetime(2026, 7, 1, tzinfo=UTC)
FAULTS = ("source:utility",)


def unit(name, technology, kw, bus="main", **fields):
    forming = {"grid_forming": technology != "pv", "rating_kw": kw, "rating_kva": 1.3 * kw}
    return (
        {"id": name, "bus": bus, "kind": "generator", "technology": technology} | forming | fields
    )


def site(loads, *units, ohm=0.02, own_switches=True, rating_kva=None):
    """Returns a chain of buses. `loads` has a kW and a priority for each."""
    buses = ["utility", "main", *(f"b{n}" for n in range(len(loads)))]
    line = {"r_ohm": [[ohm]], "x_ohm": [[ohm]], "rating_kva": rating_kva}
    target = "load" if own_switches else "branch"
    return Network.model_validate(
        {
            "buses": [{"id": bus, "base_kv": 4.16} for bus in buses],
            "branches": [
                {"id": far, "from_bus": near, "to_bus": far, **line}
                for near, far in itertools.pairwise(buses)
            ],
            "switches": [{"id": "pcc", "branch": "main"}]
            + [{"id": bus, target: bus} for bus in buses[2:]],
            "loads": [
                {"id": bus, "bus": bus, "p_kw": [kw], "q_kvar": [kw / 4], "priority": priority}
                for bus, (kw, priority) in zip(buses[2:], loads, strict=True)
            ],
            "sources": [{"id": "utility", "bus": "utility"}, *units],
        }
    )


def flat(network, periods, **fields):
    p_kw = {f"load:{load.id}": [load.p_kw[0]] * periods for load in network.loads}
    return Forecast(start=START, period_min=60, p_kw=p_kw | fields.pop("p_kw", {}), **fields)


def solved(network, forecast, closed=None, **fields):
    grid = build_island_grid(network)
    situation = from_file(grid, FAULTS)
    if closed is not None:
        situation = replace(situation, closed=np.isin(grid.edge_names, closed) | ~grid.switched)
    problem = ScheduleProblem(situation, forecast, max_work=1, faults=FAULTS, **fields)
    return solve_schedule(grid, pickle.loads(pickle.dumps(problem)))


def hours_on(found, load):
    return [load in period.served for period in found.periods]


def runs(states):
    """Returns each state and its length, but for the last run, which the horizon cuts short."""
    return [(state, len(list(run))) for state, run in itertools.groupby(states)][:-1]


@pytest.mark.parametrize("seed", range(4))
def test_a_schedule_matches_exhaustive_search_and_its_bound_is_no_lower(seed):
    draw = np.random.default_rng(seed)
    kw, priority = draw.uniform(20, 80, (4, 3)).round(), np.array([5, 2, 1])
    fuel_kwh = round(kw.sum() * 0.55) + 0.5
    diesel = unit("diesel", "fuel", 120.5, energy_kwh=fuel_kwh, idle_kw=10)
    network = site([(50, int(weight)) for weight in priority], diesel, ohm=1e-4)
    forecast = flat(network, 4, p_kw={f"load:b{n}": kw[:, n].tolist() for n in range(3)})
    drawn = np.array(list(itertools.product((0, 1), repeat=12))).reshape(-1, 4, 3) * kw
    power = drawn.sum(axis=2)
    fits = (power <= 120.5).all(axis=1) & ((power + 10 * (power > 0)).sum(axis=1) <= fuel_kwh)
    best = (drawn @ priority).sum(axis=1)[fits].max()
    found = solved(network, forecast)
    assert found.objective == pytest.approx(best, rel=0.005)
    assert found.objective <= best + 1e-6 <= found.bound + 1e-3


def drawn_site(seed):
    """Returns a site with every rule in force. Its lines are weak enough to matter."""
    draw, periods = np.random.default_rng(seed), 10
    loads = [(float(draw.integers(20, 90)), int(draw.choice([1, 1, 3, 10]))) for _ in range(5)]
    timed = {"least_run_min": 180, "least_rest_min": 120, "ramp_kw_per_min": 1.0}
    stored = {"energy_kwh": 60, "capacity_kwh": 150, "efficiency": 0.9, "charge_kw": 40}
    network = site(
        loads,
        unit("diesel", "fuel", 160, energy_kwh=700, idle_kw=15, p_min_kw=45, **timed),
        unit("battery", "storage", 70, f"b{draw.integers(5)}", **stored),
        unit("pv", "pv", 200, f"b{draw.integers(5)}", p_kw=[200]),
        ohm=float(draw.choice([0.05, 2.5])),
        own_switches=bool(seed % 3),
        rating_kva=float(draw.choice([110, 1000])),
    ).model_copy(update={"reserve": 0.1})
    p_kw = {
        f"load:b{n}": (kw * draw.uniform(0.6, 1, periods)).tolist()
        for n, (kw, _) in enumerate(loads)
    }
    p_kw["source:pv"] = (200 * np.sin(np.arange(periods) - 2).clip(0)).tolist()
    return network, flat(network, periods, p_kw=p_kw)


@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_every_period_holds_in_opendss_and_every_rule_is_kept(seed):
    network, forecast = drawn_site(seed)
    found = solved(
        network,
        forecast,
        rules=LoadRules(max_pickups=2, least_off_min=120),
    )
    assert not list(replay(network, forecast, FAULTS, found))
    assert 0.4 * found.bound < found.objective <= found.bound
    diesel_kw = [period.p_kw.get("diesel") for period in found.periods]
    assert all(45 - 0.01 <= kw <= 144.01 for kw in diesel_kw if kw is not None)
    for before, kw in itertools.pairwise([None, *diesel_kw]):
        assert kw is None or abs(kw - (before or 0)) <= 60.01
    lengths = runs(kw is not None for kw in diesel_kw)
    assert all(n >= (3 if on else 2) for on, n in lengths[diesel_kw[0] is None :]) or found.notes
    for load in network.loads:
        states = hours_on(found, load.id)
        assert sum(on for on, _ in itertools.groupby(states)) <= 2
        assert all(n >= 2 for on, n in runs(states)[1:] if not on)
    assert all(period.references for period in found.periods if period.served)


def test_the_sun_charges_the_battery_for_the_night():
    battery = unit("battery", "storage", 100, energy_kwh=0, capacity_kwh=100, efficiency=0.9)
    network = site([(40, 1)], battery, unit("pv", "pv", 200))
    found = solved(network, flat(network, 5, p_kw={"source:pv": [200, 200, 0, 0, 0]}))
    assert sum(hours_on(found, "b0")) == 4
    assert found.periods[0].p_kw["battery"] + found.periods[1].p_kw["battery"] < -98
    assert found.periods[0].curtailed_kw["pv"] > 59
    assert found.critical_h < 5


def test_absorbing_power_is_an_overload_beyond_the_charge_limit():
    network = site([(40, 1)], unit("diesel", "fuel", 200), unit("battery", "storage", 100))
    grid = build_island_grid(network)
    situation, closed = from_file(grid, FAULTS), grid.closed_but(["pcc", "source:battery"])
    set_pu = np.array([0.1, -0.06], complex)
    for charge_pu, holds in ((0.0, False), (0.05, False), (0.07, True)):
        charging = with_pool(grid, set_pu=set_pu, charge_pu=np.array([0, charge_pu]))
        assert judge(charging, situation, closed).excess.any() != holds
    resting = judge(with_pool(grid, running=np.array([True, False])), situation, closed)
    assert resting.flow.output_kva.real == pytest.approx([40, 0], abs=0.1)


def test_equal_loads_take_turns_and_those_served_before_wait():
    network = site([(50, 1)] * 3, unit("diesel", "fuel", 60))
    found = solved(network, flat(network, 12))
    assert all(3 <= sum(hours_on(found, load.id)) <= 5 for load in network.loads)
    found = solved(network, flat(network, 12), loads={"b1": LoadNow(served_h=12)})
    assert sum(hours_on(found, "b1")) == 0
    assert found.objective == 600


def test_fuel_arrives_and_the_grid_returns_when_expected():
    network = site([(50, 1)], unit("diesel", "fuel", 60, energy_kwh=0))
    fuel = Refuelling(source="diesel", at=START + timedelta(minutes=90), energy_kwh=101)
    repairs = {"source:utility": START + timedelta(hours=4)}
    found = solved(network, flat(network, 6, refuellings=(fuel,), repairs=repairs))
    assert hours_on(found, "b0") == [False, False, True, True, True, True]
    assert [period.references for period in found.periods[3:5]] == [("diesel",), ()]
    assert "pcc" in found.periods[3].open
    assert "pcc" not in found.periods[4].open


def test_cold_load_is_carried_in_the_period_of_a_pickup():
    network = site([(40, 5), (40, 1)], unit("diesel", "fuel", 125))
    found = solved(network, flat(network, 3), rules=LoadRules(None, 0, 2, 15))
    assert [round(period.p_kw["diesel"]) for period in found.periods] == [80, 120, 80]


def test_a_margin_keeps_energy_for_the_critical_load():
    network = site([(20, 10), (30, 1)], unit("diesel", "fuel", 100, energy_kwh=305))
    assert solved(network, flat(network, 6)).periods[-1].energy_kwh["diesel"] < 6
    found = solved(network, flat(network, 6), margin=Margin(more_load=0.25, overrun_h=4))
    assert all(hours_on(found, "b0"))
    assert sum(hours_on(found, "b1")) == 2
    assert found.periods[-1].energy_kwh["diesel"] >= 100
    assert found.critical_h > 11


def test_a_held_period_keeps_its_reference_and_a_resting_source_rests():
    diesel = unit("diesel", "fuel", 200, idle_kw=5, least_rest_min=150)
    network = site([(40, 5), (40, 1)], diesel, unit("battery", "storage", 50))
    sources = {"diesel": SourceNow(for_min=60), "battery": SourceNow(running=True)}
    live = {"closed": ["source:battery", "switch:b1"], "sources": sources, "held_periods": 1}
    found = solved(network, flat(network, 4), **live)
    assert found.periods[0].references == ("battery",)
    assert ["diesel" in period.p_kw for period in found.periods] == [False, False, True, True]
    assert [period.served for period in found.periods[1:3]] == [("b0",), ("b0", "b1")]
    again = solved(network, flat(network, 4), previous=found, **live)
    assert [period.served for period in again.periods] == [p.served for p in found.periods]


def test_a_source_that_cannot_be_commanded_is_not_started():
    network = site([(40, 1)], unit("diesel", "fuel", 200))
    found = solved(network, flat(network, 2), sources={"diesel": SourceNow(commandable=False)})
    assert (found.objective, found.bound, found.gap) == (0, 0, 0)


def test_a_network_with_no_generator_is_switched_to_its_tie():
    found = schedule(
        "baran-wu-33",
        {"start": START, "period_min": 30, "p_kw": {"load:9": [60, 10]}},
        ["branch:8-9"],
    )
    assert [len(period.served) for period in found.periods] == [32, 32]
    assert found.critical_h is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repairs": {"bus:main": 2}}, "bus:main is not among the faults"),
        ({"refuellings": [("pv", 1, 10)]}, "'pv' is no generator with an energy_kwh"),
        ({"less_sun": 2}, "less_sun"),
    ],
)
def test_bad_options_are_named(options, message):
    network = site([(40, 1)], unit("diesel", "fuel", 200))
    with pytest.raises(InputError, match=message):
        schedule(network, flat(network, 2), FAULTS, **options)


def test_the_command_prints_json_and_draws_a_chart(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = site([(40, 1)], unit("diesel", "fuel", 200, energy_kwh=50))
    (tmp_path / "site.json").write_text(network.model_dump_json())
    (tmp_path / "f.csv").write_text("time,load:b0\n2026-07-01T00:00Z,30\n2026-07-01T01:00Z,45\n")
    command = ["schedule", "site.json", "--forecast", "f.csv", "--fault", "source:utility"]
    assert main([*command, "--json", "--plot", "chart.svg"]) == 0
    assert [p["served"] for p in json.loads(capsys.readouterr().out)["periods"]] == [[], ["b0"]]
    assert "<svg" in (tmp_path / "chart.svg").read_text()
    assert main([*command, "--refuel", "diesel@1=30"]) == 0
    assert "serves 75 of 75 kWh" in capsys.readouterr().out
