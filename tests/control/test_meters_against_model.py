"""What the service does when the meters contradict its model."""

from support.bench import Bench
from support.small import network


def backfed(ring, **options):
    bench = ring(**options)
    bench.stuck.add("bc")
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab -bc"
    bench.measure("bus:d", v_pu=0.99)
    bench.stuck.clear()
    bench.report("bc", False)
    return bench


def test_nothing_closes_onto_a_section_that_reads_live(ring):
    bench = backfed(ring)
    assert bench.run() == "+sa"
    assert bench.status["backfed"] == ["bus:d"] and "back-feed" in bench.status["problems"][0]
    assert {d["cause"]: d["loads"] for d in bench.plan["dark"]}["backfeed"] == ["c", "d"]
    bench.ask("reset", element="all")
    bench.start()
    assert bench.run(200) == ""
    bench.measure("bus:d", v_pu=0.0)
    assert bench.run() == "+ct" and not bench.status["problems"]


def test_a_synchronism_check_may_close_onto_it(ring):
    bench = backfed(ring, switches={"du": {"sync_check": True}})
    assert bench.run() == "+sa +du" and not bench.status["backfed"]


def test_an_operator_can_overrule_the_meter(ring):
    bench = backfed(ring)
    bench.run()
    assert bench.ask("reset", element="bus:d")["accepted"]
    bench.measure("bus:d", v_pu=0.99)
    assert bench.run() == "+ct"


def test_readings_from_before_the_trip_or_after_our_close_are_no_backfeed(ring):
    bench = ring()
    bench.run(5)
    bench.stuck.add("ct")
    bench.trip("sa", fault="bus:b")
    bench.measure("bus:d", v_pu=1.0, age_s=1)
    assert bench.run(1) == "-ab -bc +sa +ct"
    bench.measure("bus:c", v_pu=1.0)
    bench.measure("switch:du", v_pu=1.0)
    bench.report("ct", True)
    assert bench.run() == "" and not bench.notes("backfeed")


def test_a_close_that_brings_no_voltage_is_routed_round(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab -bc +sa +ct"
    bench.measure("bus:d", v_pu=0.0)
    assert bench.run(9) == ""
    assert bench.run() == "-cd +du"
    assert "meters beyond it read dead" in bench.status["latched"]["switch:ct"]


def test_one_dead_meter_among_live_ones_does_not_undo_a_close(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    bench.run(1)
    bench.measure("bus:d", v_pu=0.0)
    bench.measure("bus:c", v_pu=0.99)
    bench.measure("bus:d", v_pu=0.0, age_s=-0.001)
    assert bench.run(30) == "" and not bench.status["latched"]


def test_a_meter_that_reads_dead_before_its_own_switch_reports_blames_no_close(ring):
    bench = ring()
    bench.trip("sa", fault="bus:b")
    bench.run(1)
    bench.measure("bus:d", v_pu=0.0)
    bench.report("cd", False)
    assert bench.run(30) == "" and "switch:ct" not in bench.status["latched"]


def test_a_meter_that_was_dead_all_along_proves_nothing(ring):
    bench = ring()
    bench.run(20, lambda: bench.measure("bus:d", v_pu=0.0))
    bench.trip("sa", fault="bus:b")
    assert bench.run(30, lambda: bench.measure("bus:d", v_pu=0.0)) == "-ab -bc +sa +ct"


def long_feeder():
    """After a fault on b, the tie feeds c and d, and the model has d at 0.92 pu."""
    return Bench(
        network("s-a a-b b-c c-d c/e e=f f=g g=t", dict.fromkeys("abcd", 100), "st", ohm=8)
    )


def test_a_measured_undervoltage_is_relieved_and_does_not_come_back():
    bench = long_feeder()
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab -bc +ce +sa"

    def read():
        bench.measure("bus:d", v_pu=0.88 if bench.closed["cd"] else 0.0)

    assert bench.run(3, read) == ""
    assert [v["value"] for v in bench.status["violations"] if v["measured"]] == [0.88]
    assert bench.run(200, read) == "-cd"


def test_a_reading_that_no_shedding_could_mend_is_only_reported():
    bench = long_feeder()
    bench.trip("sa", fault="bus:b")
    bench.run(1)
    assert bench.run(30, lambda: bench.measure("bus:c", v_pu=0.6)) == ""


def test_a_measured_overload_is_relieved(ring):
    bench = ring({"ct": 250})
    bench.report("du", tagged=True)
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab -bc +sa +ct"

    def read():
        bench.measure("switch:ct", i_a=17.3 if bench.closed["cd"] else 8.7)

    assert bench.run(100, read) == "-cd"
