"""Transfers that close before they open, and the setting groups that a transfer needs."""

import pytest

TIE = {"ct": {"parallel_s": 30}}
GROUPS = [{"group": 1, "feed": "forward"}, {"group": 2, "feed": "reverse"}]


def repaired(ring, **options):
    bench = ring(**{"switches": TIE, "return_delay": 1} | options)
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +ct"
    bench.fault("bus:b", active=False)
    return bench


@pytest.mark.parametrize("interrupt_healthy", [True, False])
def test_the_return_interrupts_nobody(ring, interrupt_healthy):
    bench = repaired(ring, close_hold=2, interrupt_healthy=interrupt_healthy)
    assert bench.run(20) == "+ab +bc -ct"
    assert bench.times[-1] - bench.times[-2] < 0.1
    assert [step["parallel"] for step in bench.plan["steps"]] == [False, True, False]
    assert bench.notes("end") and not bench.status["problems"]


def test_a_tie_that_allows_too_little_time_opens_first(ring):
    bench = repaired(ring, switches={"ct": {"parallel_s": 20}})
    assert bench.run() == "+ab -ct +bc"
    assert "parallel_s of 26 s" in bench.status["problems"][0]


def test_a_failed_open_is_backed_out_within_the_time(ring):
    bench = repaired(ring)
    bench.stuck.add("ct")
    assert bench.run(100) == "+ab +bc -ct -bc"
    assert bench.times[-1] - bench.times[-3] < 20


def test_a_restart_ends_the_parallel_first_and_needs_no_approval(ring):
    bench = repaired(ring)
    bench.stuck.add("bc")
    assert bench.run(3) == "+ab +bc"
    bench.ask("mode", mode="advise")
    bench.service.kill()
    bench.closed["bc"] = True
    bench.now += 1
    bench.retained["switch/bc/state"] = bench.payload(position="closed")
    bench.stuck.clear()
    bench.start()
    assert bench.run(1) == "-bc"


def test_another_switch_on_the_loop_serves_if_both_fail(ring):
    bench = repaired(ring)
    bench.on_close["bc"] = lambda: bench.stuck.update({"bc", "ct"})
    assert bench.run(100) in ("+ab +bc -ct -bc -ab", "+ab +bc -ct -bc -sa")


def test_a_parallel_that_cannot_be_ended_is_reported(ring):
    bench = repaired(ring)
    bench.stuck.add("ct")
    bench.run(3)
    bench.ask("mode", mode="off")
    assert bench.run(60) == ""
    assert bench.status["problems"] == [
        "two feeds are in parallel through bc: open it or ct by hand"
    ]


def with_recloser(ring):
    bench = ring(switches={"cd": {"kind": "breaker", "setting_groups": GROUPS}}, return_delay=1)
    bench.report("cd", setting_group=1)
    bench.report("ct", tagged=True)
    return bench


def test_the_group_is_changed_before_the_feed_is_reversed_and_again_on_the_way_back(ring):
    bench = with_recloser(ring)
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa cd:2 +du"
    bench.fault("bus:b", active=False)
    assert bench.run() == "+ab -du cd:1 +bc" and bench.notes("end")


def test_a_relay_that_keeps_its_group_is_latched(ring):
    bench = with_recloser(ring)
    bench.stuck.add("cd")
    bench.trip("sa", fault="bus:b")
    assert bench.run(10) == "-ab -bc +sa cd:2"
    assert bench.run(10) == "+du"
    assert "setting group" in bench.status["latched"]["switch:cd"]


def test_a_group_that_the_network_does_not_list_is_left_alone(ring):
    bench = with_recloser(ring)
    bench.report("cd", setting_group=7)
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +du"
