"""The planner restores the most that the protection allows."""

import pytest

import gridmend
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.proof.prover import Prover
from support.protected import (
    allowances,
    groups,
    is_protected,
    most_load,
    protected,
    random_protected,
)
from support.small import network, unit, with_units

# The first seeds at which protection keeps load dark.
BINDING = [10, 17, 18, 20, 36, 40, 50, 52, 59, 60]
TWO_TIES = network("s-a a-b b-c c/d d-t c/e e-u", dict.fromkeys("abcde", 200), sources="stu")


@pytest.mark.parametrize("seed", [*range(10), *BINDING])
def test_the_search_and_the_proof_each_match_exhaustive_search(seed):
    net, faults = random_protected(seed)
    grid = build_grid(net, limits="strict")
    problem = Problem(from_file(grid, faults), 1)
    best, unprotected = most_load(net, faults)
    assert (best < unprotected) == (seed in BINDING)

    prover = Prover(grid, problem, solve(grid, problem, max_work=0))
    list(prover.run())
    for plan in solve(grid, problem, 2_000_000), prover.best():
        assert plan.objective == pytest.approx(best) and plan.bound >= best - 1e-5
        assert is_protected(net, plan.open, allowances(net))


@pytest.mark.parametrize("settings", [{"pickup_a": 30}, {"pickup_a": 1000}])
@pytest.mark.parametrize(("weak", "tie"), [("dt", "ce"), ("eu", "cd")])
def test_the_other_tie_is_used(weak, tie, settings):
    plan = gridmend.solve(protected(TWO_TIES, **{weak: settings}), faults=["bus:a"])
    assert plan.served_kw == 800
    assert [step.switch for step in plan.steps if step.action == "close"] == [tie]


@pytest.mark.parametrize("method", ["auto", "misocp", "ccg", "sdp", "chance"])
def test_part_of_a_section_is_restored_and_the_limit_is_named(method):
    net = protected(TWO_TIES, dt={"pickup_a": 1000}, eu={"pickup_a": 30})
    plan = gridmend.solve(net, faults=["bus:a"], method=method, budget=2)
    assert plan.served_kw == 600 <= plan.bound
    (limited,) = (dark for dark in plan.dark if dark.cause == "limit")
    assert limited.loads == ("b",)
    assert (
        "out of reach at switch:dt" in limited.notes[0] or "pickup at switch:eu" in limited.notes[0]
    )


def test_a_group_is_set_before_the_close_that_reverses_its_feed():
    net = protected(TWO_TIES, bc={"setting_groups": groups(1000, 200)})
    plan = gridmend.solve(net, faults=["bus:a"])
    (step,) = plan.setting_steps
    assert plan.served_kw == 800 and (step.switch, step.setting_group) == ("bc", 2)
    assert plan.steps[step.after_steps].action == "close"


@pytest.mark.parametrize("method", ["auto", "milp"])
def test_an_island_stops_at_a_breaker_that_its_inverter_cannot_trip(method):
    plain = protected(network("s-a a-b b-c c-d", dict.fromkeys("bcd", 100)), cd={"pickup_a": 100})
    net = with_units(plain, unit("b", 1000, technology="storage"))
    assert gridmend.solve(net, faults=["bus:a"], method=method).served_kw == 200
