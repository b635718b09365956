"""The checker's rules for breakers and fuses. At 10 kV, 1,000 kW is about 58 A."""

from dataclasses import replace

import pytest

import gridmend
from gridmend.checks.checker import Operation, UnsafeError, check_dispatch, check_plan, judge
from gridmend.network.islands import build_island_grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file
from support.protected import groups, protected
from support.small import network, unit, with_units

# A fault between two phases draws 1,730 A two lines from a source, and 1,260 A three lines out.
TWO_FEEDERS = network("s-a a-b b-c c/d d-t", dict.fromkeys("abcd", 400), sources="st")
TRANSFER = "-ab +cd"


def play(net, steps=TRANSFER, load_range=None, budget=None, **situation):
    grid = build_island_grid(net)
    start = replace(from_file(grid), ranges=ranges_of(grid, load_range, None, budget), **situation)
    operations = [Operation(grid.switch_edge(step[1:]), step[0] == "+") for step in steps.split()]
    return check_plan(grid, start, operations)


@pytest.mark.parametrize(
    ("switch", "field", "passes", "fails", "message"),
    [
        ("dt", "pickup_a", 75, 65, r"past the pickup at switch:dt: 7\d against 65 A"),
        ("dt", "pickup_a", 820, 900, r"out of reach at switch:dt, bus:b: 1,2\d\d against 1,350 A"),
        ("cd", "interrupt_a", 3200, 3000, r"interrupting rating at switch:cd: 3,1\d\d against"),
    ],
)
def test_a_close_is_refused_just_past_each_limit(switch, field, passes, fails, message):
    play(protected(TWO_FEEDERS, **{switch: {field: passes}}))
    with pytest.raises(UnsafeError, match=f"closing cd would cause .*{message}"):
        play(protected(TWO_FEEDERS, **{switch: {field: fails}}))


def test_a_section_ends_at_the_next_breaker():
    play(protected(TWO_FEEDERS, dt={"pickup_a": 1500}, cd={"pickup_a": 200}))


def test_a_rating_is_not_judged_behind_a_source_with_no_impedance():
    play(protected(TWO_FEEDERS, None, cd={"interrupt_a": 100}))


def test_the_group_for_the_direction_of_feed_counts_unless_another_is_fixed():
    net = protected(TWO_FEEDERS, bc={"setting_groups": groups(1000, 200)})
    play(net)
    with pytest.raises(UnsafeError, match="out of reach at switch:bc"):
        play(net, fixed_groups={build_island_grid(net).switch_edge("bc"): 1})
    with pytest.raises(UnsafeError, match="out of reach at switch:bc"):
        play(protected(net, bc={"controlled": False}))


def test_what_the_normal_state_breaks_is_reported_and_may_be_fed_again():
    net = protected(TWO_FEEDERS, sa={"pickup_a": 1500, "interrupt_a": 4000}, dt={"pickup_a": 10})
    found = {each.kind: each.elements for each in gridmend.check(net).violations}
    assert found == {
        "pickup": ("switch:dt",),
        "interrupting": ("switch:sa",),
        "reach": ("switch:sa", "bus:c"),
    }
    grid = build_island_grid(net)
    play(net, "+sa +dt", closed=grid.closed_but(["sa", "dt", "cd"]))
    with pytest.raises(UnsafeError, match="past the pickup"):
        play(net)


def test_a_state_that_operators_left_may_be_kept():
    net = protected(TWO_FEEDERS, dt={"pickup_a": 900})
    play(net, "-sa +sa", closed=build_island_grid(net).closed_but(["ab"]))


def test_the_pickup_holds_for_the_heaviest_load_that_the_budget_allows():
    net = protected(TWO_FEEDERS, dt={"pickup_a": 80})
    play(net, load_range=0.2, budget=1)
    with pytest.raises(UnsafeError, match="past the pickup"):
        play(net, load_range=0.2)


def test_more_load_on_the_same_switches_may_not_pass_a_pickup():
    grid = build_island_grid(protected(TWO_FEEDERS, dt={"pickup_a": 25}))
    situation = from_file(grid)
    with pytest.raises(UnsafeError, match="past the pickup"):
        check_dispatch(grid, situation.scaled(1.2), judge(grid, situation, situation.closed))


def test_a_parallel_may_not_raise_a_fault_current_past_a_rating():
    lateral = network("s-a a-b b/c c-t b-x", dict.fromkeys("abcx", 100), sources="st")
    net = protected(lateral, bx={"interrupt_a": 2500}, bc={"parallel_s": 60})
    play(net, "-ab +bc")
    with pytest.raises(UnsafeError, match=r"a parallel at bc .* rating at switch:bx"):
        play(net, "+bc -ab")


def test_the_open_that_ends_a_parallel_is_checked_for_reach():
    net = protected(TWO_FEEDERS, dt={"pickup_a": 900}, cd={"kind": "load_break", "parallel_s": 60})
    play(net, "+cd -bc")
    with pytest.raises(UnsafeError, match=r"opening ab .* out of reach"):
        play(net, "+cd -ab")


def test_an_inverter_cannot_trip_a_breaker_that_a_machine_can():
    def island(technology):
        plain = protected(network("s-a a-b", {"b": 100}), ab={"pickup_a": 100})
        return with_units(plain, unit("a", 1000, technology=technology), switched=False)

    play(island("fuel"), "-sa +source:ga")
    with pytest.raises(UnsafeError, match="out of reach at switch:ab"):
        play(island("storage"), "-sa +source:ga")


def test_ground_faults_and_ground_current_count_on_an_unbalanced_feeder():
    def kinds(**settings):
        net = protected(gridmend.read_network("ieee123"), sw1=settings)
        return {each.kind for each in gridmend.check(net).violations} & {"pickup", "reach"}

    assert kinds(pickup_a=1400) == {"reach"}
    assert not kinds(pickup_a=1400, ground_pickup_a=400)
    assert kinds(pickup_a=1400, ground_pickup_a=100) == {"pickup"}


def test_settings_on_a_switch_that_cannot_trip_are_pointed_out():
    net = protected(TWO_FEEDERS, ab={"kind": "load_break", "pickup_a": 1})
    report = gridmend.check(net)
    assert not report.violations and "switch 'ab' is no breaker" in report.doubts[0]
