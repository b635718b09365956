import pytest


@pytest.fixture
def proposed(ring):
    bench = ring(mode="advise")
    bench.trip("sa", fault="bus:b")
    assert bench.run(100) == ""
    assert (bench.plan["state"], bench.plan["operations"]) == ("proposed", 4)
    return bench


def test_an_approved_plan_runs(proposed):
    plan_id = proposed.plan["plan_id"]
    assert proposed.ask("approve", plan_id=plan_id)["accepted"]
    assert proposed.run() == "-ab -bc +sa +ct"
    assert {body["plan_id"] for _, body in proposed.bodies} == {plan_id}


def test_an_approval_that_the_state_has_overtaken_is_refused(proposed):
    plan_id = proposed.plan["plan_id"]
    proposed.report("ct", tagged=True)
    assert "overtaken" in proposed.ask("approve", plan_id=plan_id)["reason"]
    assert proposed.run() == ""
    assert proposed.plan["steps"][-1]["switch"] == "du"


def test_an_approval_that_the_load_has_overtaken_is_refused(proposed):
    site = proposed.service.core.site
    site.grid.edges["s_max"][site.grid.switch_edge("ct")] = 0.1
    assert "overload" in proposed.ask("approve", plan_id=proposed.plan["plan_id"])["reason"]
    assert proposed.run() == ""


def test_an_approval_does_not_carry_over_to_the_next_plan(proposed):
    proposed.stuck = {"bc"}
    proposed.ask("approve", plan_id=proposed.plan["plan_id"])
    assert proposed.run(100) == "-ab -bc"
    assert proposed.plan["state"] == "proposed"


def test_a_retained_or_old_approval_moves_nothing(proposed):
    request = {"action": "approve", "plan_id": proposed.plan["plan_id"], "request_id": "r"}
    topic = "gridmend/v1/x/request"
    proposed.service.deliver(proposed.now, topic, proposed.payload(**request), True)
    proposed.deliver("request", proposed.payload(age_s=90, **request))
    assert proposed.run() == ""
    assert [("retained" in note, "time stamp" in note) for note in proposed.notes("request")] == [
        (True, False),
        (False, True),
    ]


def test_a_repeated_request_is_refused_even_after_a_restart(ring):
    bench = ring(mode="advise")
    assert bench.ask("mode", mode="auto", request_id="r")["accepted"]
    bench.ask("mode", mode="off")
    bench.start()
    assert not bench.ask("mode", mode="auto", request_id="r")["accepted"]


def test_an_abort_stops_the_steps_and_later_plans_wait(ring):
    bench = ring(close_hold=3)
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab -bc +sa"
    assert bench.ask("abort", plan_id=bench.plan["plan_id"])["accepted"]
    assert (bench.run(100), bench.plan["state"]) == ("", "aborted")
    bench.report("ct", tagged=True)
    assert (bench.run(100), bench.plan["state"]) == ("", "proposed")
    bench.ask("mode", mode="auto")
    assert bench.run() == "+du"


def test_off_plans_nothing_and_auto_takes_over_where_things_stand(ring):
    bench = ring(mode="off")
    bench.trip("sa", "ab")
    assert bench.run(100) == ""
    assert "plan" not in bench.last
    bench.ask("mode", mode="auto")
    assert bench.run() == "-ab -bc +sa +ct"
    assert bench.status["mode"] == "auto"


@pytest.mark.parametrize("mode", ["off", "advise"])
def test_leaving_auto_stops_a_running_plan(ring, mode):
    bench = ring(close_hold=3)
    bench.trip("sa", fault="bus:b")
    bench.run(1)
    bench.ask("mode", mode=mode)
    assert bench.run(100) == ""
    assert bench.plan["state"] != "running"


def test_a_flood_of_requests_is_refused_but_cannot_block_switching_off(ring):
    bench = ring()
    replies = [bench.ask("reset", element="all")["accepted"] for _ in range(250)]
    assert sum(replies) == 200
    assert bench.ask("mode", mode="off")["accepted"]


@pytest.mark.parametrize(
    ("element", "reason"),
    [
        ("switch:zz", "there is no switch:zz"),
        ("switch:ab", "nothing is latched at switch:ab"),
        ("EVENT", "there is no event"),
    ],
)
def test_a_refused_reset_says_why_and_is_noted_with_its_target(ring, element, reason):
    bench = ring()
    assert bench.ask("reset", element=element)["reason"] == reason
    assert f"asked to reset {element.lower()}: refused" in bench.notes("request")[0]
