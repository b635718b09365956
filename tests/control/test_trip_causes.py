"""Trips that are no fault, and trips of one pole."""

import pytest

POLE = {"lockout": True, "fault_seen": True, "phases": ["open", "closed", "closed"]}


@pytest.mark.parametrize("cause", ["load_shed", "underfrequency", "undervoltage"])
@pytest.mark.parametrize("lockout", [True, False])
def test_shed_load_stays_off_and_needs_no_reset(ring, cause, lockout):
    bench = ring()
    bench.report("sa", False, lockout=lockout, trip=cause)
    bench.start()
    assert bench.run(200) == ""
    assert (bench.status["shed"], bench.status["latched"]) == ({"sa": cause}, {})
    bench.report("sa", True, lockout=False, trip=None)
    assert bench.run() == ""
    assert (bench.status["shed"], bench.status["latched"]) == ({}, {})
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +ct"


def test_a_breaker_that_is_released_while_open_is_closed_after_the_delay(ring):
    bench = ring()
    bench.report("sa", False, lockout=True, trip="underfrequency")
    bench.ask("reset", element="all")
    bench.report("sa", trip=None)
    assert bench.run(200) == ""
    bench.report("sa", lockout=False)
    assert bench.run(59) == ""
    assert bench.run() == "+sa"
    assert bench.notes("end") == ["the network is in its normal state"]


@pytest.mark.parametrize("first", [{}, {"lockout": True}])
def test_the_cause_may_come_just_after_the_trip(ring, first):
    bench = ring()
    bench.report("sa", False, **first)
    bench.run(0.5)
    bench.report("sa", trip="underfrequency")
    assert bench.run(100) == "" and not bench.status["latched"]
    bench.report("sa", trip=None, lockout=False)
    assert bench.run(70) == "+sa"


def test_shed_load_is_not_picked_up_in_another_incident(ring):
    bench = ring()
    bench.report("cd", False, trip="load_shed")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +ct"
    assert {d["cause"]: d["loads"] for d in bench.plan["dark"]}["shed"] == ["d"]
    bench.report("cd", trip=None)
    assert bench.run(70) == "+cd"


def test_an_old_cause_on_the_relay_does_not_turn_our_open_into_a_shed(ring):
    bench = ring()
    bench.report("ab", trip="undervoltage")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +ct" and not bench.status["shed"]


def test_a_cause_that_cannot_be_read_does_not_lose_the_lockout(ring):
    bench = ring()
    bench.report("sa", False, lockout=True, trip=True, phases=3)
    bench.fault("bus:b")
    assert bench.run() == "-ab -bc +sa +ct"
    assert any("trip" in problem for problem in bench.status["problems"])


def test_the_open_pole_is_closed_and_the_others_never_open(ring):
    bench = ring()
    bench.report("sa", **POLE)
    bench.fault("bus:b")
    assert bench.run() == "-ab -bc +sa +ct"


def test_healthy_phases_stay_on_where_isolation_would_cost_more_than_it_brings(ring):
    bench = ring(loads={"b": 900})
    bench.report("sa", **POLE)
    bench.fault("bus:b")
    assert bench.run() == ""
    assert [dark["cause"] for dark in bench.plan["dark"]] == ["open_pole"]
    bench.fault("bus:b", active=False)
    assert bench.run(70) == "+sa"


def test_no_tie_closes_onto_the_phases_that_are_still_live(ring):
    bench = ring()
    bench.report("sa", tagged=True, **POLE)
    bench.fault("bus:e")
    assert "+" not in bench.run()


def test_a_pole_that_sticks_does_not_confirm_an_open(ring):
    bench = ring()
    bench.stuck.add("bc")
    bench.trip("sa", fault="bus:b")
    assert bench.run(1) == "-ab -bc"
    bench.report("bc", False, phases=["open", "open", "closed"])
    assert bench.run(30) == "-cd +sa +du"
