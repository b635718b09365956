"""How long critical loads last: against hand sums, an exact MILP and the scheduler."""

import csv
import json
from datetime import UTC, datetime

import numpy as np
import pytest

from gridmend.cli import main
from gridmend.network.islands import build_island_grid
from gridmend.network.profile import Profile
from gridmend.study.survival import study_survival
from gridmend.study.survival.dispatch import ENERGY, NETWORK, POWER
from gridmend_contracts import InputError, Network
from support.survival import campus, can_last, is_scheduled

DIESEL = {"id": "diesel", "technology": "fuel", "rating_kw": 200, "energy_kwh": 1210}
BATTERY = {"id": "battery", "technology": "storage", "rating_kw": 200, "energy_kwh": 1010}


def street(*units, loads=(), ohm=1e-4, rating_kva=None):
    """Buses a, b and c in a row, with a switch before each. The ward and most units are at a."""
    line = {"r_ohm": [[ohm]], "x_ohm": [[0]], "rating_kva": rating_kva}
    spans = [("utility", "a"), ("a", "b"), ("b", "c")]
    return Network(
        buses=[{"id": bus, "base_kv": 4} for bus in ("utility", *"abc")],
        branches=[{"id": b, "from_bus": a, "to_bus": b, **line} for a, b in spans],
        switches=[{"id": b, "branch": b} for _, b in spans],
        loads=[{"id": "ward", "bus": "a", "p_kw": [100], "priority": 5}, *loads],
        sources=[{"id": "utility", "bus": "utility"}]
        + [{"bus": "a", "kind": "generator", "grid_forming": True} | unit for unit in units],
    )


def study(network, ward_kw=(100.0,) * 4, period_min=60, **more_kw):
    p_kw = {"load:ward": ward_kw} | {f"source:{name}": kw for name, kw in more_kw.items()}
    series = {name: np.array(kw, float) for name, kw in p_kw.items()}
    profile = Profile(datetime(2026, 1, 1, tzinfo=UTC), period_min, series)
    return study_survival(build_island_grid(network), profile, most_h=48)


@pytest.mark.parametrize(
    ("unit", "hours"),
    [
        (DIESEL, 12),
        (DIESEL | {"idle_kw": 20}, 10),
        (DIESEL | {"p_min_kw": 150}, 0),
        (BATTERY | {"efficiency": 0.8}, 8),
        (BATTERY | {"energy_kwh": None}, 48),
    ],
)
def test_one_source(unit, hours):
    assert study(street(unit)).hours.tolist() == [hours] * 4


def test_another_load_is_switched_on_to_reach_a_minimum_load():
    shops = [
        {"id": name, "bus": "a", "p_kw": [kw]} for name, kw in (("s", 30), ("m", 70), ("l", 95))
    ]
    site = street(DIESEL | {"p_min_kw": 150}, loads=shops).model_dump()
    site["switches"] += tuple({"id": name, "load": name} for name in "sml")
    assert study(Network.model_validate(site)).hours.max() == 1210 // 170


def test_short_periods_start_each_hour():
    assert study(street(DIESEL | {"energy_kwh": 260}), [100] * 8, 15).hours.tolist() == [2.5] * 2


def test_the_sun_is_no_use_without_a_reference():
    pv = {"id": "pv", "technology": "pv", "grid_forming": False}
    assert study(street(DIESEL | {"idle_kw": 100}, pv), pv=[500] * 4).hours.max() == 12
    with pytest.raises(InputError, match="grid_forming"):
        study(street(pv))


def test_a_peak_past_a_rating_ends_the_supply_with_its_cause():
    peak = [100, 100, 250, 100]
    result = study(street(DIESEL), peak)
    assert (result.hours.tolist(), {*result.causes}) == ([2, 1, 0, 3], {POWER})
    far = DIESEL | {"bus": "c", "rating_kw": 400}
    result = study(street(far, rating_kva=200), peak)
    assert (result.hours.tolist(), {*result.causes}) == ([2, 1, 0, 3], {NETWORK})


def test_an_empty_battery_is_charged_for_a_peak():
    empty = BATTERY | {"energy_kwh": 0, "capacity_kwh": 100}
    result = study(street(DIESEL, empty), [100, 100, 250, 100])
    assert (result.hours.tolist(), {*result.causes}) == ([9, 9, 0, 9], {ENERGY})


def test_losses_burn_fuel():
    # 100 kW at about 3.9 kV over 4 ohm loses 2.6 kW, so the twelfth hour is short.
    assert study(street(DIESEL | {"bus": "c"}, ohm=2)).hours.max() == 11


@pytest.mark.parametrize(("shop_kw", "hours", "carried"), [(10, 20, ["shop"]), (150, 12, [])])
def test_a_source_behind_an_unswitched_load_is_used_only_if_it_pays(shop_kw, hours, carried):
    shop = {"id": "shop", "bus": "b", "p_kw": [shop_kw]}
    result = study(street(DIESEL, BATTERY | {"bus": "c"}, loads=[shop]))
    assert (result.hours.max(), result.carried) == (hours, carried)


def test_a_critical_load_on_the_grids_side_is_named():
    gate = {"id": "gate", "bus": "utility", "p_kw": [5], "priority": 5}
    result = study(street(DIESEL, loads=[gate]))
    assert (result.critical, result.unreached, result.hours.min()) == (["ward"], ["gate"], 12)


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_an_exact_milp_reaches_each_result_and_little_more(seed):
    network, profile = campus(seed, hours=72)
    hours = study_survival(build_island_grid(network), profile).hours.astype(int)
    start = int(hours.argmin())
    assert can_last(network, profile, start, hours[start])
    assert can_last(network, profile, start, hours[start] + 2) is False


def test_the_scheduler_agrees_where_losses_matter():
    network, profile = campus(10, hours=48, ohm=5)
    hours = int(study_survival(build_island_grid(network), profile).hours[20])
    assert hours < study_survival(build_island_grid(campus(10, hours=48)[0]), profile).hours[20]
    assert can_last(network, profile, 20, hours)
    assert is_scheduled(network, profile, 20, hours - 1)
    assert not is_scheduled(network, profile, 20, hours + 2)


def test_the_command(tmp_path, capsys):
    (network := tmp_path / "site.json").write_text(street(DIESEL).model_dump_json())
    rows = [
        f"2026-{'01-31' if h < 24 else '02-01'} {h % 24}:00,{100 + 100 * (h >= 24) - 1}"
        for h in range(48)
    ]
    (profile := tmp_path / "year.csv").write_text("\n".join(["time,load:ward", *rows]))
    command = ["study", str(network), "--survival", str(profile), "--csv", str(tmp_path / "o.csv")]
    assert main([*command, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    table = list(csv.DictReader((tmp_path / "o.csv").read_text("utf-8-sig").splitlines()))
    assert table[0] == {"start": "2026-01-31T00:00:00+00:00", "hours": "12", "cause": "energy"}
    assert report["starts"] == len(table) == 48
    assert (report["by_month"]["1"]["most_h"], report["by_month"]["2"]["median_h"]) == (12, 6)
    assert (report["by_hour"]["5"]["least_h"], report["by_hour"]["5"]["most_h"]) == (6, 12)
    assert {"hours": 8, "share": np.mean([int(r["hours"]) >= 8 for r in table])} in report[
        "lasting"
    ]
    assert report["worst"][0]["hours"] == 6
    assert main(command) == 0
    assert "last 6 hours at the least" in capsys.readouterr().out
    assert main([*command, "--critical-priority", "9"]) == main([*command[:-1], str(profile)]) == 2
