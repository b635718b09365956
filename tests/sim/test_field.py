"""Tests the simulated field's protection, commands and reports on the 33-bus feeder."""

import pytest

from gridmend_contracts import Source, topics
from gridmend_sim.plant import Plant
from support.simulator import (
    clock,
    event,
    fault,
    indicated,
    notes,
    order,
    shared_plant,
    started,
    until,
)

TO_BUS_8 = {f"{bus}-{bus + 1}" for bus in range(1, 8)}


def test_a_permanent_fault_is_reclosed_on_and_then_locked_out_and_reported():
    field = started(fault(1), reclose_s=[0.5])
    field.advance(1.59)
    assert not field.telemetry.faults
    states = until(field, 3, name="1-2")
    assert [(s.position, s.lockout) for s in states] == [
        ("closed", False),
        ("open", False),
        ("closed", False),
        ("open", True),
    ]
    assert [state.ts for state in states] == [clock(at_s) for at_s in (1, 1.05, 1.55, 1.6)]
    assert (indicated(field), field.telemetry.faults) == (TO_BUS_8, {"bus:8": True})
    assert (len(notes(field, "lost")), notes(field, "restored")) == (1, [])


def test_a_momentary_fault_leaves_no_trace_and_uses_up_no_reclose():
    field = started(fault(1, permanent=False), fault(3, permanent=False), reclose_s=[0.5])
    assert until(field, 9, topics.FAULT) == []
    assert (field.plant.served_kw(), indicated(field), len(notes(field, "trip"))) == (
        3715,
        set(),
        2,
    )


def test_only_the_nearest_breaker_trips_and_a_generator_feeds_backwards():
    network = shared_plant().network
    switches = [
        s.model_copy(update={"kind": "breaker"}) if s.id == "5-6" else s for s in network.switches
    ]
    sources = (*network.sources, Source(id="pv", bus="10", kind="generator", p_kw=[50]))
    plant = Plant(network.model_copy(update={"switches": switches, "sources": sources}))
    field = started(fault(1), plant=plant)
    field.advance(2)
    assert notes(field, "trip") == ["breaker 5-6 trips and locks out"]
    assert indicated(field) == {"5-6", "6-7", "7-8", "8-9", "9-10"}


def test_blind_and_jumpy_indicators():
    field = started(
        event(0, "sensor", switch="7-8", indicator="blind"),
        event(0, "sensor", switch="19-20", indicator="jumpy"),
        fault(1),
    )
    field.advance(2)
    assert indicated(field) == TO_BUS_8 - {"7-8"} | {"19-20"}


def test_a_close_that_trips_straight_back_still_names_its_command():
    field = started(fault(1, reported=False), reclose_s=[0.2])
    until(field, 2)
    states = order(field, "1-2", "close", "again")
    assert [(s.position, s.lockout, s.command_id) for s in states] == [
        ("closed", False, "again"),
        ("open", True, "again"),
    ]
    assert notes(field, "unsafe") == []


def test_restoring_clears_the_lockout_and_the_indicators_that_are_live_again():
    field = started(fault(1), event(9, "repair", element="bus:8"))
    until(field, 2)
    order(field, "7-8", "open")
    last = order(field, "1-2", "close")[-1]
    assert (last.lockout, last.fault_seen, indicated(field)) == (False, False, {"7-8"})
    assert [report.active for report in until(field, 10, topics.FAULT, "bus:8")] == [False]


@pytest.mark.parametrize(
    ("second", "reason"),
    [
        ({"command_id": "first"}, "seen before"),
        ({"epoch": 4}, "from an older epoch"),
        ({"life_s": -0.1}, "expired"),
        ({"retained": True}, "retained"),
    ],
)
def test_commands_that_the_contract_drops(second, reason):
    field = started()
    assert order(field, "7-8", "open", "first", epoch=5)[-1].position == "open"
    assert order(field, "7-8", "close", **{"epoch": 5} | second) == []
    assert notes(field, "dropped") == [f"close 7-8: {reason}"]


def test_a_malformed_command_or_an_unknown_switch_moves_nothing():
    field = started()
    field.command(topics.SWITCH_COMMAND, "7-8", b'{"action": "open"')
    assert order(field, "nowhere", "open") == []
    assert (field.plant.served_kw(), len(notes(field, "dropped"))) == (3715, 1)


@pytest.mark.parametrize(
    "trouble",
    [
        event(0, "stuck", switch="7-8"),
        event(0, "flags", switch="7-8", tagged=True),
        event(0, "flags", switch="7-8", remote=False),
        event(0, "controller", controller="7-8", online=False),
        event(0, "clock", controller="7-8", offset_s=60),
    ],
)
def test_switches_that_do_not_obey(trouble):
    field = started(trouble)
    assert order(field, "7-8", "open") == []
    assert field.plant.is_closed("7-8")


def test_a_controller_reports_on_its_return_what_it_missed():
    field = started(
        event(1, "controller", controller="7-8", online=False),
        event(2, "operate", switch="7-8", action="open"),
        event(3, "controller", controller="7-8", online=True),
    )
    field.advance(4)
    will, state, status = (p.body for p in field.telemetry.take() if p.sender == "7-8")
    assert (will.online, state.position, state.ts, status.online) == (False, "open", clock(3), True)


def test_measurements_follow_the_profile_and_show_a_lost_supply():
    profile = {"points": [{"at_s": 0, "factor": 1}, {"at_s": 10, "factor": 0.5}]}
    field = started(event(11, "supply", source="1", available=False), profiles=[profile])
    assert [m.p_kw for m in until(field, 10, topics.MEASUREMENT["load"], "2")] == [75, 50]
    assert [m.v_pu for m in until(field, 11, topics.MEASUREMENT["source"])] == [0]
    assert [m.p_kw for m in until(field, 15, topics.MEASUREMENT["branch"], "1-2")] == [0]
    assert notes(field, "trip") == []


@pytest.mark.parametrize(
    ("events", "steps", "said"),
    [
        ([], [("21-8", "close")], "makes a loop"),
        ([fault(0)], [("17-18", "open"), ("1-2", "close")], "energises the fault at bus:8"),
        ([], [("5-6", "open"), ("12-22", "close")], "causes undervoltage"),
    ],
)
def test_unsafe_acts_are_in_the_timeline(events, steps, said):
    field = started(*events)
    for switch, action in steps:
        order(field, switch, action)
    (text,) = notes(field, "unsafe")
    assert said in text
