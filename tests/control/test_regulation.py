"""The live service on a regulated feeder."""

import pytest

from support.bench import Bench
from support.regulated import cascade, with_capacitor
from support.small import network


def report_taps(bench, **taps):
    for name, tap in taps.items():
        bench.now += 1e-4
        bench.send(f"regulator/{name}/state", tap=tap)


def taps(bench):
    return bench.service.core.site.model.positions.tap.tolist()


@pytest.fixture
def bench():
    return Bench(cascade())


def test_with_no_reports_it_waits_as_long_as_the_model_takes(bench):
    first, second = taps(bench)
    bench.trip("sa", fault="bus:f")
    assert bench.run(10) == "-ef -bc +sa"
    assert bench.plan["state"] == "running" and "waiting for the taps" in bench.plan["reasons"][0]
    assert taps(bench) == [first, second]
    assert bench.run(40) == "+bc" and bench.plan["state"] == "done"
    bench.run(60)
    assert max(taps(bench)) < 5 < min(first, second)


def test_a_reported_tap_ends_the_wait_as_soon_as_the_step_is_safe(bench):
    first, second = taps(bench)
    report_taps(bench, ab=first, cd=second)
    bench.trip("sa", fault="bus:f")
    assert bench.run(5) == "-ef -bc +sa"
    report_taps(bench, ab=first - 1)
    assert bench.run(1) == ""
    report_taps(bench, ab=3)
    assert bench.run(1) == "+bc"


def test_reports_outrank_the_model(bench):
    report_taps(bench, ab=3, cd=3)
    bench.trip("sa", fault="bus:f")
    assert bench.run(1) == "-ef +sa"


def test_a_regulator_that_does_not_move_is_named_and_no_longer_counted_on(bench):
    report_taps(bench, **dict(zip(("ab", "cd"), taps(bench), strict=True)))
    bench.trip("sa", fault="bus:f")
    assert "+bc" not in bench.run(300)
    assert bench.status["problems"] == ["regulator:ab did not move when it should have"]
    report_taps(bench, ab=3)
    assert bench.run(60).endswith("+bc") and not bench.status["problems"]


def test_one_in_manual_is_held_to_the_emergency_band(bench):
    report_taps(bench, ab=3)
    bench.send("regulator/cd/state", tap=16, auto=False)
    bench.trip("sa", fault="bus:f")
    assert bench.run(100) == "-ef -bc +sa"


def test_the_taps_outlive_a_restart(bench):
    bench.send("regulator/cd/state", tap=1)
    bench.run(1)
    del bench.retained["regulator/cd/state"]
    bench.start()
    assert taps(bench)[1] == 1


def test_a_capacitor_follows_its_reports_and_bad_ones_are_rejected():
    bench = Bench(with_capacitor(network("s-a", {"a": 100}), "a", 14_000))
    assert not bench.status["violations"]
    bench.send("capacitor/a/state", closed=True)
    bench.run(1)
    assert [violation["kind"] for violation in bench.status["violations"]] == ["overvoltage"]
    bench.send("capacitor/a/state", closed=False, age_s=30)
    bench.send("capacitor/b/state", closed=False)
    bench.send("regulator/a/state", tap=1)
    bench.send("capacitor/a/state", closed="maybe")
    bench.run(1)
    assert bench.status["violations"]
    assert bench.rejections() == ["out_of_order", "unknown_device", "unknown_device", "malformed"]


def test_an_old_overload_comes_back_after_an_outage_and_the_feeder_returns_to_normal():
    plain = network("s-a a-b b-c a-d", dict.fromkeys("abcd", 100), ratings_kva={"ab": 150})
    bench = Bench(plain, return_delay=1)
    bench.trip("sa", fault="bus:d")
    assert bench.run(60) == "-ad +sa"
    assert [leaning["allowance"] for leaning in bench.plan["leans_on"]] == ["as_found"]
    bench.fault("bus:d", active=False)
    assert bench.run(10) == "+ad"
