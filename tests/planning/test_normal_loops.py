"""Loops that the normal state has may stay, and no plan adds one."""

from dataclasses import replace

import pytest

from gridmend.checks.checker import Operation, UnsafeError, check_plan
from gridmend.checks.report import check_network
from gridmend.network.model import build_grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from support import oracle
from support.bench import Bench
from support.regulated import changed
from support.small import network

# Two transformers, sp and sq, with their bus coupler pq. Each half has one feeder.
LINES = "s-p s-q p-q p-a a-b q-c c-d b/d"
STATION = changed(
    network(LINES, dict.fromkeys("abcd", 300), ratings_kva={"sp": 700, "sq": 700}, ohm=0.5),
    "switches",
    pa={"kind": "breaker"},
    qc={"kind": "breaker"},
)


def plan_for(feeder, *faults, tripped=(), share=None):
    grid = build_grid(feeder)
    situation = from_file(grid, faults, tripped=tripped)
    situation = replace(situation, ranges=ranges_of(grid, share))
    plan = solve(grid, Problem(situation, 1), 2_000_000)
    end = oracle.evaluate(feeder, faults, plan.open, meshed=True)
    assert not end.excess and plan.loss_kw == pytest.approx(end.loss_kw, abs=1e-4)
    return plan.served_kw, " ".join("-+"[s.action == "close"] + s.switch for s in plan.steps)


def test_check_solves_the_loop_and_names_it():
    report = check_network(STATION)
    [loop] = report.violations
    assert set(loop.elements) == {"branch:sp", "branch:sq", "branch:pq"}
    assert report.loss_kw == pytest.approx(oracle.evaluate(STATION, [], {"bd"}, True).loss_kw)


@pytest.mark.parametrize("share", [None, 0.05])
def test_a_fault_on_a_feeder_leaves_the_substation_in_parallel(share):
    assert plan_for(STATION, "bus:a", tripped=["pa"], share=share) == (900, "-ab +bd")


def test_a_transformer_that_tripped_is_paralleled_again_where_its_load_needs_that():
    heavy = changed(STATION, "loads", c={"p_kw": (600,)}, a={"p_kw": (0,)}, b={"p_kw": (0,)})
    served_kw, steps = plan_for(heavy, "bus:b", tripped=["sp", "sq"])
    assert served_kw == 900 and {"+sp", "+sq"} <= set(steps.split())


def test_the_loss_of_one_transformer_sheds_what_the_other_cannot_carry():
    assert plan_for(STATION, "branch:sp")[0] == 600


def test_a_dark_ring_is_split_where_the_tie_cannot_take_it_whole():
    ring = network(
        "s-a a-b b-c c-d b-d c/t", dict.fromkeys("bcd", 100), "st", ratings_kva={"ct": 250}
    )
    assert plan_for(ring, "bus:a")[0] == 200
    assert plan_for(changed(ring, "branches", ct={"rating_kva": 400}), "bus:a", tripped=["sa"]) == (
        300,
        "-ab +ct",
    )


def test_two_sources_may_stay_in_parallel():
    both = network(
        "s=a t=a a-b b-c a/c", {"a": 500, "c": 100}, "st", ratings_kva={"sa": 400, "ta": 400}
    )
    assert plan_for(both, "bus:b") == (600, "-ab -bc +ac")


def test_no_step_adds_a_loop():
    grid = build_grid(STATION)
    with pytest.raises(UnsafeError, match="closing bd would cause loop"):
        check_plan(grid, from_file(grid), [Operation(grid.switch_edge("bd"), True)])


def test_the_service_locates_a_fault_below_a_parallel_substation_and_returns_to_normal():
    bench = Bench(STATION, return_delay=1)
    assert not bench.status["violations"]
    bench.trip("qc", seen="cd")
    assert bench.run() == "-cd +qc"
    bench.fault("bus:d", active=False)
    assert bench.run(10) == "+cd" and bench.opened == "bd"


def test_indicators_count_beyond_a_normal_loop_below_the_breaker():
    bench = Bench(network("s-a a-b b-c a-c c-d d-e", dict.fromkeys("abcde", 10)))
    bench.trip("sa", seen="ab bc ac cd de")
    assert bench.run() == "-de +sa"


def test_a_breaker_that_locks_out_and_darkens_nothing_stays_open_until_a_reset():
    bench = Bench(STATION, return_delay=1)
    bench.trip("sq")
    assert "+sq" not in bench.run(100) and "branch:sq" in bench.status["latched"]
    assert bench.ask("reset", element="branch:sq")["accepted"]
    assert "+sq" in bench.run(100) and bench.opened == "bd"
