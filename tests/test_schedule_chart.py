"""The chart of a schedule."""

import re
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import numpy as np
import pytest

from gridmend.diagram.schedule_chart import schedule_chart
from gridmend_contracts import Network
from gridmend_contracts.schedule import Period, Schedule

START = datetime(2026, 7, 1, 22, tzinfo=UTC)
NASTY = '<script>&"\ufffe'


def site(loads):
    unit = {"bus": "b", "kind": "generator", "energy_kwh": 500}
    return Network(
        buses=[{"id": bus, "base_kv": 11} for bus in "ab"],
        branches=[{"id": "in", "from_bus": "a", "to_bus": "b", "r_ohm": [[1]], "x_ohm": [[1]]}],
        switches=[{"id": "pcc", "branch": "in"}],
        loads=[
            {"id": name, "bus": "b", "p_kw": [60], "priority": 1 + (n < 2)}
            for n, name in enumerate(loads)
        ],
        sources=[
            {"id": "utility", "bus": "a"},
            {"id": NASTY, "technology": "fuel", "idle_kw": 10, **unit},
            {"id": "battery", "technology": "storage", "capacity_kwh": 1000, **unit},
        ],
    )


def draw(network, periods, **options):
    periods = [Period(start=START + timedelta(hours=t), **each) for t, each in enumerate(periods)]
    schedule = Schedule(
        solve_ms=0, objective=0, bound=0, gap=0, period_min=60, periods=periods, critical=["0"]
    )
    return ElementTree.fromstring(schedule_chart(schedule, network, **options))


def texts(chart):
    return [each.text for each in chart.findall("{*}text")]


def spans(chart, tip):
    """The top and the bottom of each area that has this tip."""
    paths = (p.get("d") for p in chart.findall("{*}path") if p.findtext("{*}title") == tip)
    heights = ([float(y) for y in re.findall(r"[V ]([\d.]+)", path)] for path in paths)
    return [(min(ys), max(ys)) for ys in heights]


def test_areas_are_to_scale_with_charging_below_zero():
    island = {"served": ["0"], "served_kw": 60, "open": ["pcc"], "references": [NASTY]}
    left = {"energy_kwh": {NASTY: 390, "battery": 540}}
    periods = [
        island | left | {"p_kw": {NASTY: 100, "battery": -40}},
        left | {"served": ["1"], "served_kw": 49, "loss_kw": 1, "p_kw": {}},
    ]
    chart = draw(site("01"), periods, now=START + timedelta(minutes=30))
    [(top, zero)], [charging], [grid] = (spans(chart, t) for t in (NASTY[:-1], "battery", "grid"))
    assert charging == pytest.approx((zero, zero + 0.4 * (zero - top)), abs=0.2)
    assert grid == pytest.approx(((zero + top) / 2, zero), abs=0.2)
    assert {"Thu 2", "23:00", "now", "battery: 1,000 kWh", NASTY[:-1]} <= {*texts(chart)}
    assert any("in red" in text for text in texts(chart))
    fuel, charge = (
        [float(xy.split(",")[1]) for xy in p.get("points").split()]
        for p in chart.findall("{*}polyline")
    )
    assert (fuel[1] - fuel[0]) / (charge[0] - fuel[0]) == pytest.approx(22 / 50, abs=0.01)


def test_an_islands_own_imbalance_is_not_drawn_as_the_grid():
    period = {"served": ["0"], "served_kw": 60, "open": ["pcc"], "p_kw": {"battery": 50}}
    assert "grid" not in texts(draw(site("01"), [period]))


def test_many_loads_are_drawn_as_shares_and_the_first_priority_by_name():
    names, on = [str(n) for n in range(200)], np.random.default_rng(0).random((168, 200)) < 0.5
    periods = [{"served": np.array(names)[row].tolist(), "p_kw": {}} for row in on]
    chart = draw(site(names), periods, dark=True)
    assert {"1", "share of 198 loads", "priority 1: on 50%"} <= {*texts(chart)}
    assert int(chart.get("height")) < 700
