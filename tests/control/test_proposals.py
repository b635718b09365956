"""Better configurations in normal operation, and meshed operation."""

import pytest

from gridmend.control.configuration_checks import check_policy
from gridmend.control.events import Proved
from gridmend.control.policy import Policy
from gridmend.runtime.journal.replay import replay
from gridmend_contracts import InputError
from support.bench import Bench
from support.small import network


def lopsided(**options):
    """All the load is on s, though d is next to t."""
    plain = network("s-a a-b b-c c-d d/t", {"a": 100, "b": 100, "c": 100, "d": 600}, "st")
    bench = Bench(plain, **{"propose": "loss", "propose_interval": 10} | options)
    return bench, bench.run(12)


@pytest.mark.parametrize("goal", ["loss", "balance"])
def test_a_proposal_waits_for_approval_even_in_auto_and_becomes_normal(goal):
    bench, commands = lopsided(propose=goal)
    plan = bench.plan
    assert (commands, plan["state"], plan["goal"], plan["event_id"]) == ("", "proposed", goal, None)
    assert "would fall" in " ".join(plan["reasons"])
    bench.run(25)
    assert bench.ask("approve", plan_id=plan["plan_id"])["accepted"]
    assert bench.run(200) == "-cd +dt"
    assert bench.plan["state"] == "done" and bench.notes("end")
    assert not replay(bench.service.journal).differences


def test_a_gain_that_is_not_worth_the_operations_is_not_proposed():
    bench, _ = lopsided(propose_gain=0.45)
    assert "plan" not in bench.last


def test_a_declined_proposal_is_not_made_again():
    bench, _ = lopsided()
    assert bench.ask("abort", plan_id=bench.plan["plan_id"])["accepted"]
    assert bench.run(60) == "" and bench.plan["state"] == "overtaken"


def test_a_tag_withdraws_a_proposal():
    bench, _ = lopsided()
    plan_id = bench.plan["plan_id"]
    bench.report("dt", tagged=True)
    assert not bench.ask("approve", plan_id=plan_id)["accepted"]
    assert bench.run(60) == "" and bench.plan["state"] == "overtaken"


def test_a_fault_takes_the_place_of_a_proposal():
    bench, _ = lopsided()
    bench.trip("sa", fault="bus:b")
    assert bench.run() and bench.opened == "ab bc"


def test_load_dropped_for_a_transfer_that_fails_is_picked_up_again():
    bench, _ = lopsided()
    bench.stuck.add("dt")
    bench.ask("approve", plan_id=bench.plan["plan_id"])
    assert bench.run(60) == "-cd +dt +cd"


def test_what_is_dark_in_normal_operation_stays_dark():
    plain = network("s-a a-b b/c c/t b/t", {"a": 100, "b": 600, "c": 50}, "st")
    bench = Bench(plain, propose="loss", propose_interval=10)
    bench.run(12)
    assert {"bc", "ct"} <= set(bench.plan["open"]) and "bt" not in bench.plan["open"]


def test_a_meshed_proposal_drops_nobody():
    bench, _ = lopsided(topology="meshed", interrupt_healthy=False)
    bench.ask("approve", plan_id=bench.plan["plan_id"])
    assert bench.run(5).startswith("+dt") and not bench.status["violations"]


def test_a_radial_proposal_needs_leave_to_interrupt():
    bench, _ = lopsided()
    with pytest.raises(InputError, match="interrupt_healthy"):
        check_policy(bench.grid, Policy(propose="loss", interrupt_healthy=False))


@pytest.mark.parametrize(("topology", "served_kw"), [("radial", 0), ("meshed", 900)])
def test_only_meshed_operation_feeds_a_load_from_two_sides(topology, served_kw):
    ratings_kva = {"bt": 600, "bu": 600}
    plain = network("s-a a-b b/t b/u b-c", {"c": 900}, "stu", ratings_kva=ratings_kva)
    bench = Bench(plain, topology=topology)
    bench.trip("sa", fault="bus:a")
    bench.run()
    assert (bench.plan["state"], bench.plan["served_kw"]) == ("done", served_kw)


@pytest.mark.parametrize("topology", ["meshed", "radial"])
def test_on_a_loop_indicators_do_not_narrow_a_fault_down(topology):
    plain = network("s-a a-b b-c c-t", dict.fromkeys("abc", 100), "st")
    bench = Bench(plain, topology=topology)
    bench.trip("sa", seen="ab")
    bench.trip("ct")
    assert "+" not in bench.run(30)


def test_indicators_count_where_a_mesh_is_allowed_and_the_network_was_radial(ring):
    bench = ring(topology="meshed")
    bench.trip("sa", seen="ab")
    bench.run(10)
    assert (bench.plan["faults"], bench.plan["served_kw"]) == (["bus:b"], 400)


def test_a_later_bound_is_published_with_the_plan():
    plain = network("s-a a-b b-c b/t", {"b": 300, "c": 400}, "st", ratings_kva={"bt": 500})
    bench = Bench(plain)
    bench.trip("sa", fault="bus:a")
    bench.run()
    assert (bench.plan["objective"], bench.plan["bound"]) == (300, 700)
    core = bench.service.core
    core.feed(core.site.now, Proved(core.site.state.planning.plan.token, 300))
    bench.run(1)
    assert (bench.plan["bound"], bench.plan["gap"], bench.plan["proven"]) == (300, 0, True)
    bench.measure("load:b", p_kw=50)
    assert bench.run(40) == "+bc"
