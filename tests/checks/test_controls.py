"""Tests how regulators, capacitors and generators control voltage, and how that is checked."""

from dataclasses import replace

import pytest

from gridmend.checks.brief import BriefLimitError
from gridmend.checks.checker import Operation, UnsafeError, check_plan, judge
from gridmend.checks.limits import as_filed, with_limits
from gridmend.checks.report import check_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend_contracts import InputError, Network, Source
from gridmend_contracts.controls import Reverse
from gridmend_contracts.files import validate
from support.dss_oracle import published
from support.regulated import cascade, changed, with_capacitor, with_regulators
from support.small import network
from support.switchings import Peer, grid_of, radial_states

LINE = network("s-a a=b b-c c/t", {"a": 1000, "c": 1000}, "st")


def check(feeder, order, faults=(), tripped=(), **limits):
    grid = build_grid(feeder, **limits)
    steps = [Operation(grid.switch_edge(word[1:]), word[0] == "+") for word in order.split()]
    limited = with_limits(grid, as_filed(grid), restoring=True)
    return check_plan(limited, from_file(grid, faults, tripped=tripped), steps)


@pytest.mark.parametrize(
    ("script", "more_switches", "count"),
    [("ieee34/ieee34Mod2.dss", 12, 12), ("ieee123/IEEE123Switches.dss", 12, 20)],
)
def test_after_random_switchings_the_controls_settle_as_opendss_does(script, more_switches, count):
    grid = grid_of(published(script), more_switches)
    found = [*map(Peer(published(script), grid).compare, radial_states(grid, count))]
    assert max(each.settled_pu for each in found) < 2 / 120
    assert max(each.equal_taps_pu for each in found) < 1e-6
    assert sum(each.verdict.settle_s > 0 for each in found) > count / 2


@pytest.mark.parametrize("tap_side", ["to", "from"])
def test_a_regulator_stops_as_soon_as_it_is_in_its_band(tap_side):
    report = check_network(with_regulators(LINE, "ab", tap_side=tap_side))
    assert 0 < report.voltages["b"] - (1.03 - 1 / 120) < 0.007
    assert abs(report.taps["ab"]) in range(8, 11)
    assert (report.taps["ab"] > 0) == (tap_side == "to")


def test_line_drop_compensation_holds_the_far_bus_and_a_tap_stops_at_its_limit():
    compensated = with_regulators(LINE, "ab", r_ohm=1, x_ohm=0.5)
    assert check_network(compensated).voltages["c"] == pytest.approx(1.03, abs=1 / 120)
    report = check_network(with_regulators(LINE, "ab", tap_max=3))
    assert (report.taps, report.violations) == ({"ab": 3}, ())


def test_a_regulator_that_is_fed_from_behind_runs_away_unless_it_reverses():
    with pytest.raises(UnsafeError, match="closing ct would cause runaway at regulator:ab"):
        check(with_regulators(LINE, "ab"), "-sa +ct")
    end = check(with_regulators(LINE, "ab", reverse=Reverse(v_pu=1.0, delay_s=5)), "-sa +ct")
    assert end.flow.v_pu[0] == pytest.approx(1.0, abs=0.02)
    assert end.positions.reversed.all()
    neutral = Reverse(mode="neutral", delay_s=5)
    assert check(with_regulators(LINE, "ab", reverse=neutral), "-sa +ct").positions.tap == [0]


def test_a_capacitor_that_hunts_is_refused_unless_it_was_found_so():
    line = network("s-a a-b", {"a": 100, "b": 2500})
    settings = {"on_above_kvar": -100, "off_below_kvar": -9000, "branch": "sa"}
    settings["sensing"] = {"bus": "a"}
    feeder = with_capacitor(line, "a", 3000, on_below_pu=0.9, off_above_pu=1.005, **settings)
    assert check_network(feeder).capacitors == {"a": True}
    with pytest.raises(UnsafeError, match="opening ab would cause hunting at capacitor:a"):
        check(feeder, "-ab")
    found_so = changed(feeder, "switches", ab={"closed": False})
    assert [violation.kind for violation in check_network(found_so).violations] == ["hunting"]
    assert check(found_so, "+sa", tripped=["sa"]).tree.live.sum() == 2


@pytest.mark.parametrize(
    ("settings", "is_on"),
    [
        ({"on_below_pu": 0.99, "off_above_pu": 1.04}, True),
        ({"on_below_pu": 0.9, "off_above_pu": 1.04}, False),
        ({"on_above_a": 110, "off_below_a": 20, "branch": "sa"}, True),
        ({"on_above_a": 125, "off_below_a": 20, "branch": "sa"}, False),
    ],
)
def test_a_capacitor_goes_by_its_settings(settings, is_on):
    report = check_network(with_capacitor(LINE, "c", 300, **settings))
    assert report.capacitors == {"c": is_on}
    assert (report.voltages["c"] > check_network(LINE).voltages["c"] + 1e-3) == is_on


def test_a_step_is_judged_with_the_old_taps_too():
    at_once = {"order": "-ef +sa", "faults": ["bus:f"], "tripped": ["sa"]}
    with pytest.raises(BriefLimitError, match=r"overvoltage at bus:.: 1\.1\d+ against 1.1 pu.*--b"):
        check(cascade(), **at_once)
    end = check(cascade(), **at_once, brief_v_max_pu=1.2)
    assert end.flow.v_high_pu.max() < 1.03 and 1.1 < end.swing[1].max() < 1.2
    with pytest.raises(BriefLimitError, match=r"against 1\.08 pu"):
        check(cascade(), **at_once | {"order": "-ef -bc +sa"}, v_max_pu=1.08)


def test_a_dead_regulator_stays_on_its_tap_and_a_held_one_too():
    grid = build_grid(cascade())
    situation = from_file(grid)
    normal = judge(grid, situation, situation.closed).positions
    first, second = judge(grid, situation, grid.closed_but(["bc"])).positions.tap
    assert first < normal.tap[0] - 5 and second == normal.tap[1]
    held = replace(situation, positions=normal.held())
    assert (judge(grid, held, grid.closed_but(["ef"])).positions.tap == normal.tap).all()


@pytest.mark.parametrize(("most_kvar", "holds"), [(5000, True), (200, False)])
def test_a_generator_holds_its_voltage_as_far_as_its_reactive_power_goes(most_kvar, holds):
    unit = Source(id="g", bus="c", kind="generator", p_kw=(500,), v_pu=0.99, q_max_kvar=most_kvar)

    def v_pu(**fields):
        sources = (*LINE.sources, unit.model_copy(update=fields))
        return check_network(LINE.model_copy(update={"sources": sources})).voltages["c"]

    expected = 0.99 if holds else v_pu(q_kvar=(most_kvar,))
    assert v_pu(holds_voltage=True) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("regulators", "message"),
    [
        ([{"branch": "nowhere"}], "regulator 'r': there is no branch 'nowhere'"),
        ([{"phases": [2]}], "branch 'ab' lacks its phases"),
        ([{"tap": 17}], "tap is above tap_max"),
        ([{"step_pu": 0.625}], "step_pu is too large"),
        ([{"sensing": {"bus": "z"}}], "there is no bus 'z'"),
        ([{}, {"id": "other"}], "another regulator moves the same phase"),
    ],
)
def test_a_bad_regulator_is_named(regulators, message):
    given = [{"id": "r", "branch": "ab"} | fields for fields in regulators]
    with pytest.raises(InputError, match=message):
        validate(Network, LINE.model_dump() | {"regulators": given}, "net.json")
