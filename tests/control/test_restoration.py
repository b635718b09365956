import pytest

from gridmend.runtime.journal.story import tell
from gridmend_contracts import InputError
from support.bench import Bench
from support.small import network, unit, with_units


def test_the_first_command_leaves_with_the_report_and_before_any_solve(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    assert bench.commands == ["-ab"]
    assert not bench.notes("solved")
    assert bench.run() == "-ab -bc +sa +ct"
    assert (bench.plan["state"], bench.plan["served_kw"]) == ("done", 400)
    assert bench.plan["dark"] == [
        {"cause": "fault", "reason": "in a faulted zone", "loads": ["b"], "notes": []}
    ]


def test_the_next_command_waits_for_the_confirmation(ring):
    bench = ring()
    bench.stuck = {"ab"}
    bench.trip("sa", fault="bus:b")
    assert bench.run(9) == "-ab"


def test_a_fault_that_is_still_fed_moves_nothing_until_the_trip(ring):
    bench = ring()
    bench.fault("bus:b")
    assert bench.run(100) == ""
    assert bench.plan["state"] == "blocked"
    bench.trip("sa")
    assert bench.run() == "-ab -bc +sa +ct"


def test_a_fault_that_is_still_fed_is_no_licence_to_mend_other_feeders():
    bench = Bench(network("s-a s-b b-c", dict.fromkeys("abc", 100), ratings_kva={"sb": 150}))
    bench.fault("bus:a")
    assert bench.run(100) == ""


def test_violations_with_no_fault_are_reported_and_nothing_moves(ring):
    bench = ring({"sa": 300})
    assert bench.run(200) == ""
    assert [violation["kind"] for violation in bench.status["violations"]] == ["overload"]


def test_first_telemetry_outranks_the_file_and_is_no_fault(ring):
    bench = ring(silent=["cd"])
    bench.report("cd", False)
    assert bench.run(100) == ""
    assert "plan" not in bench.last
    assert not bench.status["latched"]
    assert not bench.service.core.site.model.tree.live[bench.grid.node_of["bus:d"]]


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("switch/sa/state", b"", "malformed"),
        ("switch/sa/state", b"\xff\xfe", "malformed"),
        ("switch/sa/state", b"[" * 5000, "malformed"),
        ("switch/sa/state", b'{"ts": "2030-01-02T00:00:00", "position": "open"}', "malformed"),
        ("switch/sa/state", b" " * 20_000, "oversized"),
        ("switch/sa/state", {"age_s": 5, "position": "open", "lockout": True}, "out_of_order"),
        ("switch/zz/state", {"position": "open"}, "unknown_device"),
        ("fault/f", {"element": "bus:zz", "active": True}, "unknown_device"),
        ("controller/zz/status", {"online": False}, "unknown_device"),
        ("load/zz/measurement", {"p_kw": 1}, "unknown_device"),
        ("load/a/measurement", {"p_kw": float("nan")}, "bad_field"),
        ("switch/sa/other", {}, "unknown_topic"),
    ],
)
def test_a_bad_message_is_counted_and_changes_nothing(ring, topic, payload, reason):
    bench = ring()
    revision = bench.service.core.site.premises
    bench.deliver(topic, payload if isinstance(payload, bytes) else bench.payload(**payload))
    assert bench.run(30) == ""
    assert bench.rejections() == [reason]
    assert bench.service.core.site.premises == revision


def test_a_report_from_the_far_future_does_not_shut_out_the_next(ring):
    bench = ring()
    bench.deliver("switch/sa/state", bench.payload(age_s=-1e9, position="closed"))
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +ct"


def test_a_second_fault_in_mid_sequence_plans_again(ring):
    bench = ring()
    bench.on_close["sa"] = lambda: bench.trip("sa", fault="bus:e")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa -ae +ct +sa"


def test_each_close_is_followed_by_the_hold(ring):
    bench = ring(close_hold=3)
    bench.trip("sa", fault="bus:b")
    assert bench.run(2) == "-ab -bc +sa"
    assert bench.run(2) == "+ct"


def test_the_way_back_is_open_before_close_and_after_the_delay(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    bench.run()
    bench.fault("bus:b", active=False)
    assert bench.run(59) == ""
    assert bench.run() == "+ab -ct +bc"
    assert bench.notes("end")
    assert bench.plan["state"] == "done"


def test_a_fault_that_comes_back_restarts_the_delay(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    for active in (False, True, False):
        bench.run(40)
        bench.fault("bus:b", active)
    assert bench.run(59) == ""
    assert bench.run() == "+ab -ct +bc"


@pytest.mark.parametrize("setting", ["auto_return", "interrupt_healthy"])
def test_with_no_way_back_the_repaired_zone_is_still_picked_up(ring, setting):
    bench = ring(**{setting: False})
    bench.trip("sa", fault="bus:b")
    bench.run()
    bench.fault("bus:b", active=False)
    assert bench.run(300) == "+ab"
    assert bench.ask("reset", element="event")["accepted"]
    assert bench.service.core.site.state.incident is None


def test_a_lost_supply_is_no_feeder_fault_and_its_load_is_transferred(ring):
    bench = ring()
    bench.measure("source:s", v_pu=0)
    assert bench.run(1.5) == ""
    assert bench.run() == "-sa +ct"
    assert bench.plan["faults"] == []
    bench.measure("source:s", v_pu=1)
    assert bench.run(59) == ""
    assert bench.run() == "-ct +sa"


@pytest.mark.parametrize(("v_pu", "seconds"), [(0.2, 1.5), ([0.1, 1, 1], 100)])
def test_a_sag_does_not_make_a_fed_fault_pass_for_a_dead_one(ring, v_pu, seconds):
    bench = ring()
    bench.measure("source:s", v_pu=v_pu)
    bench.fault("bus:b")
    assert bench.run(seconds) == ""
    bench.trip("sa")
    bench.measure("source:s", v_pu=1)
    assert bench.run() == "-ab -bc +sa +ct"


def test_a_breaker_that_opens_on_a_lost_supply_marks_no_zone(ring):
    bench = ring()
    bench.report("sa", False, lockout=True)
    bench.measure("source:s", v_pu=[0, 0, 0])
    assert bench.run() == "+ct"


def test_the_limit_that_keeps_a_load_dark_is_named(ring):
    bench = ring({"ct": 150, "du": 1})
    bench.trip("sa", fault="bus:b")
    bench.run()
    _, limited = bench.plan["dark"]
    assert (limited["cause"], limited["loads"]) == ("limit", ["d"])
    assert "closing cd would cause overload at branch:ct: 133." in limited["notes"][0]


def test_a_switch_that_bars_the_way_back_is_named(ring):
    bench = ring({"du": 1}, return_delay=5)
    bench.trip("sa", fault="bus:b")
    bench.run()
    bench.stuck.add("ct")
    bench.fault("bus:b", active=False)
    bench.run(60)
    reason = "the normal state cannot be reached: ct is not used: it did not open"
    assert reason in bench.plan["reasons"]


def test_status_lists_the_switches_that_cannot_be_commanded(ring):
    bench = ring(silent=["du"])
    bench.report("ab", tagged=True)
    bench.run(20)
    assert bench.status["unavailable"] == {
        "switch:ab": "it is tagged",
        "switch:du": "it has not reported",
    }
    assert bench.status["unavailable_count"] == 2


def test_the_story_has_the_lockout_and_a_restart(ring):
    bench = ring()
    bench.trip("sa", seen="ab")
    bench.run(2.1)
    bench.start()
    bench.run(60)
    [story] = tell(bench.service.journal.story())
    texts = [line.text for line in story.timeline]
    assert "sa locked out" in texts[0] and "the service has restarted" in texts
    assert [plan.state for plan in story.plans][-2:] == ["overtaken", "done"]


def test_a_switch_may_be_added_to_the_file_between_events_only():
    loads = dict.fromkeys("abc", 100)
    bench = Bench(network("s-a a-b b-c", loads, "st"))
    bench.restart_with(network("s-a a-b b-c c/t", loads, "st"))
    bench.trip("sa", fault="bus:a")
    bench.run(20)
    with pytest.raises(InputError, match="switches have changed during an open event"):
        bench.restart_with(network("s-a a-b b-c c/t c/n", loads | {"n": 50}, "st"))


def test_a_latch_on_a_reference_needs_it_to_stay_grid_forming():
    plain = network("s-a a-b", {"b": 100})
    bench = Bench(with_units(plain, unit("b", 200)))
    bench.report_source("gb", role="forming")
    bench.run()
    with pytest.raises(InputError, match="source:gb"):
        bench.restart_with(with_units(plain, unit("b", 200, forming=False)))


def test_a_load_with_a_switch_is_dark_for_the_fault_at_its_bus():
    bench = Bench(with_units(network("s-a a-b", {"a": 1, "b": 1})))
    bench.trip("sa", fault="bus:b")
    bench.run()
    assert [(dark["cause"], dark["loads"]) for dark in bench.plan["dark"]] == [("fault", ["b"])]
