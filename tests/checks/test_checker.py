from dataclasses import replace

import pytest

from gridmend.checks.checker import Operation, UnsafeError, check_plan
from gridmend.checks.report import check_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from support.small import network

LINES, LOADS = "s-a a-b b-c c/t", {"a": 100, "b": 100, "c": 100}


def check(order, faults=(), loads=LOADS, locked=None, **options):
    grid = build_grid(network(LINES, loads, "st", **options))
    situation = from_file(grid, faults)
    if locked:
        situation = replace(situation, operable=situation.operable.copy())
        situation.operable[grid.switch_edge(locked)] = False
    steps = [Operation(grid.switch_edge(word[1:]), word[0] == "+") for word in order.split()]
    return check_plan(grid, situation, steps)


def test_a_sound_plan_passes():
    assert check("-ab -bc +ct", ["bus:b"]).tree.live.tolist() == [True, False, True, True, True]


@pytest.mark.parametrize(
    ("order", "options", "reason"),
    [
        ("+ct -ab", {}, "closing ct would cause loop"),
        ("-ab +ct -bc", {"faults": ["bus:b"]}, "closing ct would cause fault fed at bus:b"),
        ("-sa +ct", {"faults": ["branch:ab"]}, "fault fed at branch:ab"),
        ("-bc", {"faults": ["bus:b"]}, "would leave fault fed"),
        ("-sa +ct -ab", {"ratings_kva": {"ct": 250}}, "closing ct would cause overload"),
        ("-sa +ct", {"loads": {"a": 4000}}, "undervoltage at bus:a"),
        ("-sa +ct", {"loads": {"a": 9000}}, "no solution"),
        ("-bc", {"loads": {"b": -4000, "c": 2000}}, "opening bc would cause overvoltage"),
        ("", {"ratings_kva": {"sa": 250}}, "would leave overload"),
        ("-ab", {"locked": "ab"}, "may not be operated"),
        ("+ab", {}, "would change nothing"),
    ],
)
def test_each_unsafe_plan_is_refused_with_its_reason(order, options, reason):
    with pytest.raises(UnsafeError, match=reason):
        check(order, **options)


@pytest.mark.parametrize("feed", ["s-a", "s/a"])
def test_a_loop_with_no_switch_is_reported_by_its_lines_live_or_dead(feed):
    [loop] = check_network(network(f"{feed} a=b b=c a=c", LOADS)).violations
    assert (loop.kind, set(loop.elements)) == ("loop", {"branch:ab", "branch:bc", "branch:ac"})


def test_with_the_only_feed_open_the_buses_are_dark_and_figures_finite():
    report = check_network(network("s/a a-b b-c", LOADS))
    assert report.dark == ("a", "b", "c")
    assert (report.served_kw, report.loss_kw, report.violations) == (0, 0, ())
