from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmend.checks.checker import judge
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning import searching
from gridmend.planning.planner import improve, solve
from gridmend.planning.problem import Problem
from gridmend.planning.zones import NoPlanError
from support.small import network

WORK = 500_000


def plan_for(grid, *faults, **options):
    return solve(grid, Problem(from_file(grid, faults), 1, **options), WORK)


def steps(plan):
    return [f"{step.action} {step.switch}" for step in plan.steps]


def test_a_branch_fault_is_bypassed_through_the_tie():
    grid = build_grid(network("s-a a-b b/t", {"a": 100, "b": 200}, "st"))
    plan = plan_for(grid, "branch:ab")
    assert steps(plan) == ["open ab", "close bt"]
    assert (plan.served_kw, plan.proven) == (300, True)


def test_a_fault_on_a_branch_with_no_switch_takes_its_whole_zone():
    grid = build_grid(network("s-a a=b b-c c/t", {"a": 1, "b": 2, "c": 4}, "st"))
    assert plan_for(grid, "branch:ab").served_kw == 4


def test_a_faulted_source_is_replaced_by_the_other():
    grid = build_grid(network("s-a a/t", {"a": 100}, "st"))
    assert steps(plan_for(grid, "source:s")) == ["open sa", "close at"]


def test_with_the_only_feed_faulted_every_figure_is_zero():
    plan = plan_for(build_grid(network("s-a a-b", {"a": 1, "b": 1})), "branch:sa")
    assert (plan.served_kw, plan.loss_kw, plan.bound, plan.proven) == (0, 0, 0, True)


def test_priority_outranks_size():
    loads = {"b": 100, "c": 400}
    lines = "s-a a-b a-c t-d d/b d/c"
    grid = build_grid(network(lines, loads, "st", ratings_kva={"td": 450}, priorities={"b": 10}))
    plan = plan_for(grid, "bus:a")
    assert (plan.served_kw, plan.objective, plan.proven) == (100, 1000, False)


def test_dropping_net_generation_earns_nothing():
    plan = plan_for(build_grid(network("s-a a-b", {"a": 100, "b": -500})))
    assert (plan.operations, plan.served_kw) == (0, 100)


def test_a_start_that_violates_strict_limits_is_mended(feeder):
    plan = plan_for(build_grid(feeder("das-70").network, limits="strict"))
    assert plan.operations > 0
    assert plan.proven
    assert not plan.violations


def test_a_violation_that_no_switch_can_mend_is_listed_and_not_added_to():
    feeder = network("s=a a-b", {"a": 500, "b": 10}, ratings_kva={"sa": 400})
    plan = plan_for(build_grid(feeder, limits="strict"))
    assert steps(plan) == ["open ab"]
    assert [violation.elements for violation in plan.violations] == [("branch:sa",)]


def test_a_loop_that_is_not_normal_and_that_no_switch_can_open_is_named_by_its_lines():
    grid = build_grid(network("s=a a/b s=b", {"a": 1}))
    stuck = replace(from_file(grid), closed=grid.closed_but([]), operable=~grid.switched & False)
    with pytest.raises(NoPlanError, match=r"branch:sa, branch:ab, branch:sb"):
        solve(grid, Problem(stuck, 1), WORK)


def test_a_zone_with_a_loop_in_it_keeps_its_supply():
    plan = plan_for(build_grid(network("s-a a=b b=c a=c s-d", {"b": 1, "d": 2})))
    assert (steps(plan), plan.served_kw) == ([], 3)


def test_a_switch_that_may_not_be_operated_is_left_alone():
    grid = build_grid(network("s-a a-b b-c c/t", {"a": 1, "b": 2, "c": 4}, "st"))
    situation = from_file(grid, ["branch:sa"])
    operable = situation.operable.copy()
    operable[grid.switch_edge("ct")] = False
    plan = solve(grid, Problem(replace(situation, operable=operable), 1), WORK)
    assert (steps(plan), plan.served_kw) == (["open sa"], 0)


def test_the_cap_on_operations_holds(feeder):
    free, capped = plan_for(feeder(), "bus:3"), plan_for(feeder(), "bus:3", max_operations=4)
    assert capped.operations <= 4 < free.operations
    assert 0 < capped.served_kw < free.served_kw


def test_a_hint_gives_the_earlier_answer_at_once(feeder):
    grid = feeder()
    best = plan_for(grid, "bus:3")
    hint = grid.normally_closed | True
    hint[[grid.switch_edge(switch) for switch in best.open]] = False
    situation = from_file(grid, ["bus:3"])
    cold, warm = (solve(grid, Problem(situation, 1, hint=h), 1000) for h in (None, hint))
    assert warm.served_kw == best.served_kw > cold.served_kw


def test_a_healthy_transfer_is_dark_for_one_step_only():
    lines = "s-a a-b b/c t-c c-d d/u"
    grid = build_grid(network(lines, dict.fromkeys("bcd", 100), "stu", ratings_kva={"tc": 250}))
    assert steps(plan_for(grid, "bus:a")) == [
        *("open sa", "open ab"),
        *("open cd", "close du"),
        "close bc",
    ]


def test_a_search_that_claims_too_much_is_overruled(monkeypatch):
    grid = build_grid(network("s-a a-b b/t", {"b": 900}, "st", ratings_kva={"bt": 500}))
    build = searching.build_walk

    def blind_to_ratings(*args):
        walk = build(*args)
        walk.edges["s_max"] = float("inf")
        return walk

    monkeypatch.setattr(searching, "build_walk", blind_to_ratings)
    assert plan_for(grid, "bus:a").served_kw == 0


def test_with_no_time_at_all_the_fault_is_still_isolated(feeder):
    plan = solve(feeder(), Problem(from_file(feeder(), ["bus:8"]), 1e-9))
    assert steps(plan) == ["open 7-8"]


def test_each_plan_on_the_way_is_better_than_the_last(feeder):
    grid = feeder("das-70")
    plans = improve(grid, Problem(from_file(grid, ["bus:3", "bus:53"]), 0.2))
    scores = [(round(plan.objective, 6), -plan.operations) for plan in plans]
    assert scores
    assert scores == sorted(scores)


@settings(max_examples=30)
@given(st.sets(st.integers(2, 33), min_size=1, max_size=3))
def test_no_customer_loses_supply_twice(feeder, buses):
    grid = feeder()
    situation = from_file(grid, [f"bus:{bus}" for bus in buses])
    closed = situation.closed.copy()
    live = judge(grid, situation, closed).tree.live
    interruptions = 0
    for step in solve(grid, Problem(situation, 1), WORK).steps:
        closed[grid.switch_edge(step.switch)] = step.action == "close"
        before, live = live, judge(grid, situation, closed).tree.live
        interruptions += before & ~live
    assert interruptions.max() == 1
