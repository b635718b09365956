"""Tests fault currents, relay settings and brief parallels."""

import math

import pytest

from gridmend_contracts import Network
from gridmend_sim.plant import Plant
from support.simulator import event, fault, fitted, hand, notes, order, shared_plant, started, until

GROUPS = [{"group": 1, "feed": "forward", "pickup_a": 20}, {"group": 2, "feed": "reverse"}]
RECLOSER = {"kind": "breaker", "pickup_a": 100, "setting_groups": GROUPS}


def test_the_fault_current_is_the_voltage_over_the_impedance():
    network = shared_plant().network.model_dump(exclude_unset=True) | {"loads": []}
    network["sources"][0]["fault_mva"] = 100
    field = started(fault(1, "bus:2"), plant=Plant(Network.model_validate(network)))
    ohm = 12.66**2 / 100 * (1 + 10j) / math.hypot(1, 10) + (0.0922 + 0.047j)
    state = until(field, 2, name="1-2")[-1]
    assert (state.trip, state.fault_a) == ("fault", pytest.approx(12660 / 3**0.5 / abs(ohm), 1e-4))


def test_fault_currents_on_ieee_13_are_those_of_opendss_on_the_original_files():
    plant = shared_plant("ieee13")
    plant.reset()
    at = plant.fault_currents(["671", "611"])
    found_a = at["671"].all_phases_a, at["671"].to_ground_a[1], at["611"].to_ground_a[3]
    assert found_a == pytest.approx((5691, 3091, 2361), rel=0.01)
    assert at["611"].between_phases_a is None


@pytest.mark.parametrize(("name", "bus"), [("baran-wu-33", "18"), ("ieee123", "114")])
def test_a_breaker_reports_its_load_too_and_a_fault_leaves_no_trace(name, bus):
    plant, found = fitted({}, name, fault_mva=100), []
    for _ in range(2):
        states = until(started(fault(1, f"bus:{bus}"), plant=plant), 2)
        found += [state.fault_a for state in states if state.lockout]
    plant.reset()
    assert found[0] == found[1] > 1.02 * plant.fault_currents([bus])[bus].all_phases_a


def test_no_fault_current_is_reported_without_the_sources_impedance():
    assert until(started(fault(1)), 2, name="1-2")[-1].fault_a is None


@pytest.mark.parametrize(
    ("switches", "harm"),
    [
        ({"14-15": {"kind": "breaker", "interrupt_a": 500}}, "past the interrupting rating"),
        ({"2-19": {"kind": "breaker", "pickup_a": 30}}, "past the pickup"),
        ({"2-19": {"kind": "breaker", "pickup_a": 700}}, "out of reach"),
        ({"2-19": {"kind": "breaker", "pickup_a": 100, "interrupt_a": 5000}}, None),
    ],
)
def test_a_transfer_is_checked_against_the_relays(switches, harm):
    field = started(hand(0, "11-12", "open"), plant=fitted(switches, fault_mva=100))
    order(field, "12-22", "close")
    assert [harm in text for text in notes(field, "unsafe")] == [True] * bool(harm)


@pytest.mark.parametrize("ignores", [False, True])
def test_the_group_that_is_really_in_force_counts(ignores):
    relay = event(0, "relay", switch="14-15", ignores=ignores)
    field = started(relay, hand(0, "8-9", "open"), plant=fitted({"14-15": RECLOSER}))
    states = order(field, "14-15", "set_group", setting_group=2)
    assert [state.setting_group for state in states] == [2] * (not ignores)
    order(field, "18-33", "close")
    assert any("pickup" in text for text in notes(field, "unsafe")) == ignores


@pytest.mark.parametrize(
    ("tie", "wait_s", "harm"),
    [
        ({"parallel_s": 5}, 0, None),
        ({"parallel_s": 5}, 6, "outlasts its 5 s"),
        ({"parallel_s": 5, "parallel_angle_deg": 0.01}, 0, "too wide an angle"),
        ({}, 0, "makes a loop"),
    ],
)
def test_a_brief_parallel(tie, wait_s, harm):
    field = started(plant=fitted({"12-22": tie}))
    order(field, "12-22", "close")
    field.advance(1 + wait_s)
    order(field, "11-12", "open")
    field.advance(20)
    assert [harm in text for text in notes(field, "unsafe")] == [True] * bool(harm)
    assert not notes(field, "lost")


def test_the_opening_that_ends_a_parallel_is_judged_by_the_limits():
    field = started(plant=fitted({"18-33": {"parallel_s": 5}}))
    order(field, "18-33", "close")
    order(field, "6-26", "open")
    assert ["open 6-26 causes" in text for text in notes(field, "unsafe")] == [True]
