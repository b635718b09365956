import pytest

from support.bench import Bench
from support.small import network

BLOCKS = {
    "tagged": lambda bench, name: bench.report(name, tagged=True),
    "local": lambda bench, name: bench.report(name, remote=False),
    "unknown": lambda bench, name: bench.report(name, position="unknown"),
    "offline": lambda bench, name: bench.send(f"controller/{name}/status", online=False),
}


@pytest.mark.parametrize("block", BLOCKS)
def test_a_blocked_switch_widens_the_isolation(ring, block):
    bench = ring()
    BLOCKS[block](bench, "bc")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -cd +sa +du"


@pytest.mark.parametrize("block", ["tagged", "local"])
def test_a_blocked_tie_that_is_known_open_costs_no_load(ring, block):
    bench = ring()
    BLOCKS[block](bench, "ct")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +du"


@pytest.mark.parametrize("block", ["unknown", "offline"])
def test_a_tie_in_doubt_is_not_relied_on_to_be_open(ring, block):
    bench = ring()
    BLOCKS[block](bench, "ct")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc -cd +sa +du"
    assert {d["cause"]: d["loads"] for d in bench.plan["dark"]}["unknown_position"] == ["c"]


def test_a_controller_that_is_back_must_report_before_it_is_trusted(ring):
    bench = ring()
    for online in (False, True):
        bench.send("controller/ab/status", online=online)
    bench.trip("sa", fault="bus:b")
    assert "ab" not in bench.run()
    bench.report("ab")
    assert bench.run() == "-ab +sa +ae"


def test_zones_beside_a_hot_line_tag_stay_dead(ring):
    bench = ring()
    bench.report("du", hot_line=True)
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc -cd +sa +ct"
    bench.report("du", hot_line=False)
    assert bench.run() in ("+cd", "+du")


def test_an_area_switched_off_by_hand_stays_off(ring):
    bench = ring()
    bench.report("cd", False)
    bench.trip("sa", fault="bus:b")
    assert bench.run(100) == "-ab -bc +sa +ct"
    assert bench.status["latched"]["switch:cd"] == "it was opened by hand"


def test_a_restored_area_that_is_switched_off_by_hand_waits_for_a_reset(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    bench.run()
    bench.report("cd", False)
    assert bench.run(300) == ""
    bench.ask("reset", element="switch:cd")
    assert bench.run(70) in ("+cd", "+du")


def test_an_area_switched_off_while_our_close_is_unconfirmed_stays_off(ring):
    bench = ring()
    bench.stuck = {"ct"}
    bench.trip("sa", fault="bus:b")
    assert bench.run(1).endswith("+ct")
    bench.report("cd", False)
    assert bench.run(300) == ""


def test_a_move_by_hand_while_the_service_is_down_is_latched_too(ring):
    bench = ring()
    bench.now += 1
    bench.retained["switch/cd/state"] = bench.payload(position="open")
    bench.start()
    bench.run()
    assert "switch:cd" in bench.status["latched"]


def test_a_loop_made_by_hand_is_left_alone(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    bench.run()
    bench.report("du", True)
    assert bench.run(300) == ""


def test_a_switch_that_does_not_open_is_latched_until_reset(ring):
    bench = ring()
    bench.stuck = {"bc"}
    bench.trip("sa", fault="bus:b")
    assert bench.run(300) == "-ab -bc -cd +sa +du"
    assert bench.status["latched"] == {"switch:bc": "it did not open"}
    bench.stuck = set()
    assert bench.ask("reset", element="switch:bc")["accepted"]
    assert bench.run() in ("-bc +cd", "-bc +ct")


@pytest.mark.parametrize(("unconfirmed", "then"), [("unmoved", "+du"), ("unknown", "-cd +du")])
def test_a_switch_that_does_not_close_leads_to_another_route(ring, unconfirmed, then):
    bench = ring(unconfirmed=unconfirmed)
    bench.stuck = {"ct"}
    bench.trip("sa", fault="bus:b")
    assert bench.run(300) == f"-ab -bc +sa +ct {then}"


def test_a_confirmation_that_comes_late_is_not_taken_for_a_move_by_hand(ring):
    bench = ring()
    bench.stuck = {"bc"}
    bench.trip("sa", fault="bus:b")
    bench.run(30)
    bench.report("bc", False)
    assert not bench.notes("manual")


def test_a_trip_on_closing_marks_the_zone_and_is_never_retried(ring):
    bench = ring()
    bench.on_close["ct"] = lambda: bench.trip("ct")
    bench.trip("sa", fault="bus:b")
    assert bench.run(3000) == "-ab -bc +sa +ct"
    assert bench.plan["faults"] == ["bus:b", "bus:c", "bus:d"]


def test_a_trip_further_up_is_put_down_to_the_close_and_its_feeder_comes_back():
    bench = Bench(network("s-a a-b t-c b/c", dict.fromkeys("abc", 100), "st"), close_hold=3)
    bench.on_close["bc"] = lambda: bench.trip("tc")
    bench.trip("sa", fault="bus:a")
    assert bench.run(300) == "-ab +bc -bc +tc"


def test_a_breaker_that_only_ever_reports_the_trip_back_is_not_closed_again(ring):
    bench = ring()
    bench.stuck = {"sa"}
    bench.trip("sa", fault="bus:b")
    bench.run(1)
    bench.report("sa")
    assert "+sa" not in bench.run(300)
    assert {"bus:a", "bus:e"} < set(bench.plan["faults"])


@pytest.mark.parametrize(("cap", "commands"), [(1, "-ab"), (3, "-ab -bc +sa")])
def test_the_cap_on_operations(ring, cap, commands):
    bench = ring(max_operations=cap, loads={"a": 200})
    bench.trip("sa", fault="bus:b")
    assert bench.run(300) == commands


def test_after_the_window_a_plan_needs_approval(ring):
    bench = ring(window=100)
    for tie in ("ct", "du"):
        bench.report(tie, tagged=True)
    bench.trip("sa", fault="bus:b")
    bench.run(200)
    bench.report("ct", tagged=False)
    assert bench.run(100) == ""
    assert "waiting for approval: the restoration window has closed" in bench.plan["reasons"]
    bench.ask("approve", plan_id=bench.plan["plan_id"])
    assert bench.run() == "+ct"


@pytest.mark.parametrize(("allowed", "commands"), [(True, "-ab -cd +du +bc"), (False, "-ab")])
def test_the_setting_that_forbids_interrupting_healthy_customers(allowed, commands):
    lines, loads = "s-a a-b b/c t-c c-d d/u", dict.fromkeys("bcd", 100)
    bench = Bench(network(lines, loads, "stu", ratings_kva={"tc": 250}), interrupt_healthy=allowed)
    bench.trip("sa", fault="bus:a")
    assert bench.run(100) == commands


def test_a_solver_that_answers_with_an_unsafe_plan_moves_nothing(ring):
    bench = ring({"ct": 150, "du": 50})
    honest = bench.service._answer

    def careless(request):
        request.problem.situation.power_pu[:] = 0
        return honest(request)

    bench.service._answer = careless
    bench.trip("sa", fault="bus:b")
    assert bench.run(20) == "-ab -bc"
    assert bench.plan["state"] == "blocked"
    assert "overload at branch:" in bench.plan["reasons"][-1]
