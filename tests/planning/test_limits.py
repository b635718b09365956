"""Plans under the normal, emergency, brief and as-found limits."""

import itertools

import pytest

from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from support import oracle
from support.regulated import cascade, changed, with_regulators
from support.small import network

WORK = 2_000_000


def plan_for(feeder, *faults, tripped=(), objective="restore", **limits):
    grid = build_grid(feeder, **limits)
    return solve(
        grid, Problem(from_file(grid, faults, tripped=tripped), 1, objective=objective), WORK
    )


def steps(plan):
    return " ".join("-+"[step.action == "close"] + step.switch for step in plan.steps)


def leans(plan):
    return {(each.allowance, each.worst.kind, each.worst.elements[0]) for each in plan.leans_on}


@pytest.mark.parametrize("seed", range(40))
def test_as_found_plans_match_exhaustive_search(seed):
    feeder, faults = oracle.random_case(seed)
    normal = {switch.id for switch in feeder.switches if not switch.closed}
    before = oracle.evaluate(feeder, [], normal)
    allowed = {
        at: (1 + excess) * 1.03 - 1 if "-" in at else excess + 0.01
        for at, excess in (before.excess if before else {}).items()
    }

    def is_sound(state):
        return state and all(by <= allowed.get(at, 0) + 1e-6 for at, by in state.excess.items())

    ids = [switch.id for switch in feeder.switches]
    subsets = (c for n in range(len(ids) + 1) for c in itertools.combinations(ids, n))
    states = filter(is_sound, (oracle.evaluate(feeder, faults, opened) for opened in subsets))
    plan = plan_for(feeder, *faults)
    assert is_sound(oracle.evaluate(feeder, faults, plan.open))
    assert plan.objective == pytest.approx(max(state.weighted_load for state in states))


def test_nobody_is_moved_for_a_violation_that_the_fault_did_not_cause(feeder):
    das = feeder("das-70").network
    assert not plan_for(das).steps
    plan, strict = plan_for(das, "bus:15"), plan_for(das, "bus:15", limits="strict")
    assert plan.operations < strict.operations and plan.served_kw == strict.served_kw
    assert [(each.allowance, each.worst.kind) for each in plan.leans_on] == [
        ("as_found", "undervoltage")
    ]
    assert plan.violations and not strict.violations


def test_a_voltage_that_the_user_gives_is_strict_unless_they_say_otherwise(feeder):
    das = feeder("das-70").network
    assert plan_for(das, v_min_pu=0.9).steps
    assert not plan_for(das, v_min_pu=0.9, limits="as-found").steps
    assert not plan_for(das, v_max_pu=1.05).steps


def test_restoration_leans_on_emergency_ratings_and_least_loss_does_not():
    ring = network("s-a a-b b/t", {"a": 10, "b": 120}, "st", ratings_kva={"bt": 100})
    ring = changed(ring, "branches", bt={"emergency_kva": 130})
    plan = plan_for(ring, "bus:a")
    [leaning] = plan.leans_on
    assert (plan.served_kw, leaning.allowance, leaning.allowed) == (120, "emergency", 1.3)
    assert leaning.worst.value == pytest.approx(1.2, abs=0.01) and not plan.violations
    assert plan_for(ring, "bus:a", limits="strict").served_kw == 0
    assert plan_for(ring, "bus:a", objective="loss").served_kw == 0


@pytest.mark.parametrize(("more_kw", "served_kw"), [(2, 122), (5, 120)])
def test_an_old_overload_may_grow_by_three_percent(more_kw, served_kw):
    ring = network("t-b b/a s-c c-a", {"b": 120, "a": more_kw}, "st", ratings_kva={"tb": 100})
    assert plan_for(ring, "bus:c").served_kw == served_kw


def test_a_service_transformer_never_keeps_load_dark_unless_a_switch_can_relieve_it():
    """A load fed through the longer tie has a lower voltage, and so draws more current."""
    plain = network("s-a a-b b=c b/t", {"c": 1000}, "st", ohm=0.001)
    plain = changed(plain, "branches", bc={"rating_a": 1450}, bt={"r_ohm": ((6,),)})
    low = changed(plain, "buses", c={"base_kv": 0.4})
    assert leans(plan_for(low, "bus:a")) == {("service", "overload", "branch:bc")}
    switch = low.switches[0].model_copy(update={"id": "c", "branch": None, "load": "c"})
    assert (
        plan_for(low.model_copy(update={"switches": (*low.switches, switch)}), "bus:a").served_kw
        == 0
    )


def test_a_plan_picks_up_in_stages_and_waits_for_the_taps():
    plan = plan_for(cascade(), "bus:f", tripped=["sa"])
    assert plan.served_kw == 200 and steps(plan).endswith("+sa +bc")
    [wait] = plan.waits
    assert wait.after_steps == plan.operations - 1 and wait.seconds > 15
    assert ("brief", "overvoltage") in {leaning[:2] for leaning in leans(plan)}
    at_once = plan_for(cascade(), "bus:f", tripped=["sa"], brief_v_max_pu=1.2)
    assert (at_once.served_kw, at_once.operations, at_once.waits) == (200, 2, ())


def test_what_the_brief_limit_holds_back_stays_dark_and_the_rest_comes_back():
    feeder = changed(cascade(), "regulators", ab={"auto": False, "tap": 0}, cd={"v_pu": 1.04})
    feeder = changed(feeder, "buses", all={"v_min_pu": 0.8})
    plan = plan_for(feeder, "bus:f", tripped=["sa"], brief_v_max_pu=1.085)
    assert (plan.served_kw, plan.proven) == (100, False)


def test_a_tripped_breaker_is_closed_again_where_a_tie_would_do_as_well():
    ring = changed(network("s-a a-b a/t", {"a": 100}, "st"), "branches", sa={"r_ohm": ((3,),)})
    for feeder in ring, with_regulators(ring, "ab"):
        assert steps(plan_for(feeder, "bus:b", tripped=["sa"])) == "-ab +sa"


def test_a_load_with_supply_gives_way_only_to_a_higher_priority():
    def served_kw(**priorities):
        loads = {"b": 300, "c": 100, "d": 100}
        lines = "s-a a-b b/c t=e e-c c-d"
        ring = network(lines, loads, "st", ratings_kva={"te": 450}, priorities=priorities)
        return plan_for(with_regulators(ring, "te", v_pu=1.0), "bus:a", tripped=["sa"]).served_kw

    assert (served_kw(), served_kw(b=2)) == (200, 400)
