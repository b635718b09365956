"""Tests sheds, back-feeds, single-pole trips and meters that disagree with the model."""

import pytest

from gridmend_contracts import topics
from gridmend_contracts.scenario import Operate
from gridmend_sim.dark_areas import partly_served_kw
from support.simulator import event, fault, fitted, notes, order, shared_plant, started, until

BUS = topics.MEASUREMENT["bus"]


def test_a_shed_is_reported_by_its_cause_and_must_not_be_undone():
    field = started(event(1, "shed", switch="6-7", cause="load_shed"))
    [state] = until(field, 2)
    assert (state.position, state.trip, state.lockout) == ("open", "load_shed", True)
    order(field, "14-15", "open")
    order(field, "18-33", "close")
    assert notes(field, "unsafe")[0] == "open 14-15 acts on what 6-7 has shed"
    assert notes(field, "unsafe")[-1] == "close 18-33 acts on what 6-7 has shed"


@pytest.mark.parametrize("close", [True, False])
def test_a_release_clears_the_trip(close):
    field = started(event(1, "shed", switch="6-7"), event(2, "release", switch="6-7", close=close))
    state = until(field, 3)[-1]
    assert (state.position == "closed", state.trip, state.lockout) == (close, None, False)
    order(field, "6-7", "close")
    assert not notes(field, "unsafe") and field.plant.served_kw() == 3715


@pytest.mark.parametrize("sync_check", [False, True])
def test_an_unknown_generator_holds_up_a_section_once_the_fault_is_cut_off(sync_check):
    plant = fitted({"12-22": {"sync_check": sync_check}})
    field = started(event(0, "backfeed", bus="14"), fault(1), plant=plant, metered=False)
    assert [reading.v_pu for reading in until(field, 2, BUS)] == [0]
    field.play(Operate(at_s=2, switch="8-9", action="open"))
    meter, switch = field.telemetry.take()[:2]
    assert (meter.name, meter.body.v_pu, switch.name) == ("14", 0.99, "8-9")
    for name, action in (("7-8", "open"), ("1-2", "close"), ("12-22", "close")):
        order(field, name, action)
    onto = ["close 12-22 closes onto the back-feed from bus 14"]
    assert notes(field, "unsafe") == ([] if sync_check else onto)


def test_the_end_of_a_back_feed_reads_dead():
    begins, ends = event(0, "backfeed", bus="14"), event(3, "backfeed", bus="14", active=False)
    field = started(begins, event(1, "operate", switch="8-9", action="open"), ends)
    assert [reading.v_pu for reading in until(field, 4, BUS)][-1] == 0


def test_a_single_phase_fault_opens_one_pole_until_another_fault():
    field = started(fault(1, phase=2), fault(9, "bus:30"))
    state = until(field, 2, name="1-2")[-1]
    assert (state.phases, state.lockout) == (("closed", "open", "closed"), True)
    assert partly_served_kw(field.plant) == pytest.approx(3715 * 2 / 3)
    order(field, "18-33", "close")
    assert notes(field, "unsafe") == ["close 18-33 closes onto the healthy poles of 1-2"]
    assert until(field, 10, name="1-2")[-1].phases is None
    assert partly_served_kw(field.plant) == 0


def test_on_an_unbalanced_feeder_the_other_phases_keep_their_loads():
    plant = shared_plant("ieee123")
    field = started(fault(1, "bus:67", phase=1), plant=plant, voltage_meters=["67"])
    assert until(field, 2, BUS)[-1].v_pu == (0, 1, 1)
    legs = (each for x in plant.network.loads for each in zip(x.legs, x.p_kw, strict=True))
    assert partly_served_kw(plant) == sum(kw for leg, kw in legs if 1 not in leg) > 1500


def test_a_switch_with_a_broken_linkage_reports_closed_and_its_meter_stays_dead():
    breaks, mended = (event(s, "false_close", switch="17-18", active=s < 9) for s in (0, 9))
    field = started(breaks, mended, voltage_meters=["18"])
    order(field, "17-18", "open")
    assert order(field, "17-18", "close")[-1].position == "closed"
    assert until(field, 6, BUS)[-1].v_pu == 0
    assert until(field, 9.5)[-1].position == "open"


def test_a_meter_with_the_wrong_sign():
    field = started(event(6, "meter", element="branch:1-2", scale=-1))
    right, wrong = until(field, 11, topics.MEASUREMENT["branch"])
    assert (wrong.p_kw, wrong.i_a, round(right.p_kw)) == (-right.p_kw, right.i_a, 3918)


def test_lines_that_are_longer_than_the_file_says_sag_further():
    field = started(event(6, "impedance", factor=1.3), voltage_meters=["18"])
    by_file, true = (reading.v_pu for reading in until(field, 11, BUS))
    assert by_file == pytest.approx(0.9131, abs=1e-4) and 0.88 < true < 0.89
