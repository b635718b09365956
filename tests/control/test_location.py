import pytest

from support.bench import Bench
from support.small import network, unit, with_units


def located(bench):
    bench.run(10)
    return " ".join(fault.removeprefix("bus:") for fault in bench.plan["faults"])


def test_nothing_moves_before_the_settle_time(ring):
    bench = ring()
    bench.trip("sa")
    assert bench.run(1) == ""
    bench.report("ab", fault_seen=True)
    assert bench.run() == "-ab -bc +sa +ct"


@pytest.mark.parametrize(
    ("seen", "zones"),
    [
        ("", "a"),
        ("ab bc", "c"),
        ("bc cd", "d"),  # One is missed on the way.
        ("ab cd", "b d"),  # One is missed, or one is wrong.
        ("ab ae", "b e"),
    ],
)
def test_every_candidate_zone_is_isolated(ring, seen, zones):
    bench = ring()
    bench.trip("sa", seen)
    assert located(bench) == zones
    assert bench.plan["served_kw"] <= 500 - 100 * len(zones.split())


def test_an_indicator_that_cannot_be_read_leaves_both_sides_in_question(ring):
    bench = ring()
    bench.send("controller/bc/status", online=False)
    bench.trip("sa", "ab")
    assert located(bench) == "b c"


def test_generation_that_feeds_backwards_does_not_draw_the_fault_to_itself(ring):
    bench = ring(loads={"e": -300})
    bench.trip("sa", "ab bc ae")
    assert located(bench) == "c"


def test_a_trail_that_generation_could_have_lit_leaves_its_whole_path_in_question(ring):
    bench = ring(loads={"c": -300})
    bench.trip("sa", "ab bc")
    assert located(bench) == "a b c"


def test_an_indicator_left_lit_from_long_ago_is_not_followed(ring):
    bench = ring()
    bench.report("ae", fault_seen=True)
    bench.run(600)
    bench.trip("sa", "ab")
    assert located(bench) == "b"


def test_a_lockout_with_no_evidence_keeps_the_whole_area_dark(ring):
    bench = ring()
    bench.report("sa", False, lockout=True)
    assert bench.run(100) == ""
    assert bench.plan["served_kw"] == 0


@pytest.mark.parametrize("flags", [{}, {"fault_seen": True}])
def test_a_momentary_trip_that_recloses_starts_nothing(ring, flags):
    bench = ring()
    bench.report("sa", False, **flags)
    bench.run(5)
    bench.report("sa", True)
    assert bench.run(100) == ""
    assert "plan" not in bench.last
    assert not bench.status["latched"]


def test_a_breaker_that_stays_open_with_no_lockout_counts_as_opened_by_hand(ring):
    bench = ring()
    bench.report("sa", False, fault_seen=True)
    bench.fault("bus:b")
    assert bench.run(100) == "-ab -bc"
    bench.ask("reset", element="switch:sa")
    assert bench.run(100) == "+sa +ct"


def test_nothing_is_opened_where_a_breaker_may_yet_reclose(ring):
    bench = ring()
    bench.report("sa", False, fault_seen=True)
    bench.fault("bus:b")
    assert bench.run(5) == ""
    bench.report("sa", lockout=True)
    assert bench.run() == "-ab -bc +sa +ct"


@pytest.mark.parametrize(("strict", "zones"), [(False, "c"), (True, "c b")])
def test_a_report_outranks_a_short_trail_unless_indicators_are_strict(ring, strict, zones):
    bench = ring(strict_indicators=strict)
    bench.trip("sa", "ab", fault="bus:c")
    assert located(bench) == zones


def test_a_trail_away_from_the_reported_fault_is_a_second_fault(ring):
    bench = ring()
    bench.trip("sa", "ab ae", fault="bus:b")
    assert located(bench) == "b e"


def test_a_located_fault_ends_with_a_reset_or_a_reported_repair(ring):
    for release in (lambda b: b.ask("reset", element="bus:b"), lambda b: b.fault("bus:b", False)):
        bench = ring()
        bench.trip("sa", "ab")
        bench.run(500)
        assert "bus:b" in bench.status["latched"]
        release(bench)
        assert bench.run(70) == "+ab -ct +bc"


def test_a_fault_on_one_feeder_that_stays_fed_does_not_hold_up_another():
    bench = Bench(network("s-a s-b b-c", dict.fromkeys("abc", 100)))
    bench.fault("bus:a")
    bench.trip("sb", fault="bus:c")
    assert bench.run() == "-bc +sb"


def test_an_idle_generator_may_light_the_indicators_above_it():
    plain = network("s-a a-b b-c c-d d/t", dict.fromkeys("abcd", 100), "st")
    bench = Bench(with_units(plain, unit("d", 50, forming=False), switched=False))
    bench.trip("sa", "ab bc cd", fault="bus:b")
    assert located(bench) == "b"


def test_a_fault_in_what_a_crew_had_cut_off_is_not_the_cause_of_the_trip(ring):
    bench = ring()
    bench.run(2)
    bench.trip("sa")
    bench.run(0.5)
    bench.closed["cd"] = False
    bench.send("switch/cd/state", position="open", age_s=1)
    bench.fault("bus:d")
    assert located(bench) == "d a"


@pytest.mark.parametrize(("age_s", "zones"), [(0, "b a c"), (0.2, "b")])
def test_with_strict_indicators_only_an_earlier_fault_explains_a_vague_trail(age_s, zones):
    """The generator lights them all, so any zone on its path may hold the cause of the trip."""
    plain = network("s-a a-b b-c a-e", dict.fromkeys("abce", 100))
    fed = with_units(plain, unit("c", 50, forming=False), switched=False)
    bench = Bench(fed, strict_indicators=True)
    bench.trip("sa", "ab bc")
    bench.run(0.1)
    bench.send("fault/f", element="bus:b", active=True, age_s=age_s)
    assert located(bench) == zones


def test_the_fault_current_tells_the_crew_where_in_the_zone_to_look():
    plain = network("s-a a-b b=c c=d d=e", dict.fromkeys("abcde", 1))
    source = plain.sources[0].model_copy(update={"fault_mva": 1e5})
    bench = Bench(plain.model_copy(update={"sources": (source,)}))
    bench.report("ab", fault_seen=True)
    halfway_cd_a = 10e3 / 3**0.5 / abs(3.5 * (1 + 0.5j))
    bench.report("sa", False, lockout=True, fault_seen=True, fault_a=halfway_cd_a)
    assert bench.run() == "-ab +sa"
    assert "branch:cd" in bench.plan["fault_places"]
    assert "bus:e" in bench.plan["faults"] and "bus:e" not in bench.plan["fault_places"]
