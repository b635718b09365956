"""Compares simulated regulators and capacitors with OpenDSS's controls on the same scripts."""

import pytest

from gridmend.formats import read_network
from gridmend_contracts import InputError, topics
from gridmend_sim.field import Field
from gridmend_sim.hazards import foresee
from gridmend_sim.plant import Plant
from gridmend_sim.scenarios.names import check_names
from support.balanced_networks import regulated_feeder
from support.dss_oracle import IEEE123, Oracle, assert_agrees, published
from support.simulator import clock, event, hand, notes, scenario, started

# The regulator between b and r is fed from behind once `head` is open and `tie` is closed.
FEEDER = """
new circuit.c basekv=12.47 bus1=s pu=1.02 mvasc3=2000 mvasc1=2000
new linecode.c r1=0.5 x1=0.9 r0=1 x0=2.4 c1=0 c0=0
new line.head bus1=s bus2=a switch=yes
new line.main bus1=a bus2=b linecode=c length=2
new line.on bus1=r bus2=c linecode=c length=1
new line.extra bus1=c bus2=d switch=yes
new line.back bus1=s bus2=e linecode=c length=2
new line.tie bus1=e bus2=c switch=yes
open line.tie 1
new load.b bus1=b kv=12.47 kw=700 kvar=200 conn=delta
new load.c bus1=c kv=12.47 kw=600 kvar=200 conn=delta
new load.d bus1=d kv=12.47 kw=2000 kvar=1400 conn=delta
new load.odd phases=1 bus1=d.2.3 kv=12.47 kw=400 kvar=100 conn=delta
{}
set voltagebases=[12.47]
calcv
"""
GANGED = (
    "new transformer.t buses=[b r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1\n"
    "new regcontrol.t transformer=t winding=2 vreg=123 band=2 ptratio=60 ctprim=300 "
)
CAPACITOR = (
    GANGED + "delay=30\nnew capacitor.k bus1=c kv=12.47 kvar=900\n"
    "new capcontrol.k capacitor=k element=line.on ptratio=60 ctratio=1 delay=9 delayoff=7 "
    "deadtime=150 "
)
OPEN_DELTA = (
    "".join(
        f"new transformer.{name} phases=1 bank=t buses=[b.{pair} r.{pair}] conns=[delta delta] "
        f"kvs=[12.47 12.47] kvas=[4000 4000] xhl=1\nnew regcontrol.{name} transformer={name} "
        f"winding=2 vreg=122 band=2 ptratio=103.9 ctprim=300 r={r} x={x}\n"
        for name, pair, r, x in (("ta", "1.2", -0.2, 3.5), ("tc", "3.2", 3, 2))
    )
    + "new line.jumper phases=1 bus1=b.2 bus2=r.2 r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0"
)
REVERSE = "revvreg=124 revband=2 revr=1 revx=2 revdelay=5 "
LOAD_OFF_AND_ON = [(["extra"], []), ([], ["extra"])]
FROM_BEHIND = [(["extra"], []), (["head"], ["tie"]), (["tie"], ["head"])]
CASES = {
    "line-drop compensation": (GANGED + "r=2 x=4", LOAD_OFF_AND_ON),
    "by size alone": (GANGED + "ldc_z=3 ptphase=2", LOAD_OFF_AND_ON),
    "highest phase": (GANGED + "r=2 x=4 ptphase=max tapdelay=5", LOAD_OFF_AND_ON),
    "remote bus": (GANGED + "bus=c.1", LOAD_OFF_AND_ON),
    "voltage limit": (GANGED + "r=4 x=8 vlimit=126", LOAD_OFF_AND_ON),
    "taps on the other winding": (GANGED + "tapwinding=1", LOAD_OFF_AND_ON),
    "open delta": (OPEN_DELTA, LOAD_OFF_AND_ON),
    "runaway": (GANGED, FROM_BEHIND[:2]),
    "reversible": (GANGED + REVERSE + "reversible=yes", FROM_BEHIND),
    "neutral in reverse": (GANGED + REVERSE + "reversible=yes revneutral=yes", FROM_BEHIND),
    "cogeneration": (GANGED + REVERSE + "cogen=yes", FROM_BEHIND[:2]),
    "capacitor by kvar": (CAPACITOR + "type=kvar on=500 off=-500", LOAD_OFF_AND_ON),
    "capacitor by current": (CAPACITOR + "type=current on=90 off=60", LOAD_OFF_AND_ON),
    "capacitor by voltage": (CAPACITOR + "type=voltage on=121 off=126", LOAD_OFF_AND_ON),
    "voltage override": (
        CAPACITOR + "type=kvar on=9000 off=-9000 voltoverride=yes vmin=121 vmax=126",
        LOAD_OFF_AND_ON,
    ),
}


def assert_moves_as_opendss(path, switchings, lasting_s=120):
    """Asserts that taps and capacitors match OpenDSS's at every second after each switching."""
    field, oracle = started(plant=Plant(read_network(path)), metered=False), Oracle(path)
    assert field.plant.positions == oracle.positions()
    for at, (opened, closed) in enumerate(switchings):
        for switch in (*opened, *closed):
            action = "close" if switch in closed else "open"
            field.play(scenario(event(0, "operate", switch=switch, action=action)).events[0])
        oracle.switch(opened, closed)
        for now_s in range(at * lasting_s, (at + 1) * lasting_s):
            field.advance(now_s + 0.5)
            oracle.run_controls(now_s)
            assert field.plant.positions == oracle.positions(), now_s
        field.advance((at + 1) * lasting_s - 0.001)
        field.agenda.skip_to((at + 1) * lasting_s)
        assert_agrees(field.plant, oracle)
    return field


@pytest.mark.parametrize(("equipment", "switchings"), CASES.values(), ids=CASES)
def test_each_kind_of_control(tmp_path, equipment, switchings):
    (path := tmp_path / "feeder.dss").write_text(FEEDER.format(equipment))
    field = assert_moves_as_opendss(path, switchings)
    assert notes(field, "capacitor" if "capacitor" in equipment else "tap")


def test_the_regulators_of_ieee_123():
    switchings = [(["sw3"], ["sw7"]), (["sw7"], ["sw3"]), (["sw5"], [])]
    assert len(notes(assert_moves_as_opendss(published(IEEE123), switchings), "tap")) > 10


def test_a_balanced_plant_starts_settled_and_compensates_in_primary_ohms():
    plant = Plant(regulated_feeder(band_pu=0.007, r_ohm=0.5, x_ohm=0.4, v_pu=1.01))
    assert plant.voltage_pu("b") == pytest.approx(1.01, abs=0.0035)
    turns = 1 + 0.00625 * plant.positions["regulator:t"]
    assert plant.voltage_pu("r") / plant.voltage_pu("a") == pytest.approx(turns, abs=1e-4)


def test_taps_wait_their_delay_and_each_is_reported():
    field = Field(
        Plant(regulated_feeder(controller="rtu")), scenario(hand(10, "load", "open")), clock
    )
    field.connect("rtu")
    field.advance(60)
    sent = [p for p in field.telemetry.take() if p.channel is topics.REGULATOR_STATE]
    assert {(p.sender, p.name, p.body.auto) for p in sent} == {("rtu", "t", True)}
    assert [p.body.tap for p in sent] == list(range(15, 5, -1))
    times_s = [(p.body.ts - clock(0)).total_seconds() for p in sent]
    assert times_s == pytest.approx([0, *range(25, 43, 2)], abs=0.01)


def test_what_is_dead_stays_as_it_is_and_its_timer_starts_afresh():
    plant = Plant(regulated_feeder({"on_above_kvar": 400, "off_below_kvar": 50, "branch": "r-b"}))
    events = hand(1, "load", "open"), hand(10, "head", "open"), hand(100, "head", "close")
    field, before = started(*events, plant=plant), plant.positions
    field.advance(114)
    assert (plant.positions, before["capacitor:k"]) == (before, 1)
    field.advance(116)
    assert plant.positions == {"regulator:t": before["regulator:t"] - 1, "capacitor:k": 0}


@pytest.mark.parametrize(("trouble", "auto"), [({"auto": False}, [False]), ({"stuck": True}, [])])
def test_a_regulator_in_manual_says_so_and_one_that_sticks_does_not(trouble, auto):
    mended = {flag: not value for flag, value in trouble.items()}
    field = started(
        event(1, "regulator", regulator="t", **trouble),
        hand(2, "load", "open"),
        event(100, "regulator", regulator="t", tap=0, **mended),
        plant=Plant(regulated_feeder()),
    )
    field.telemetry.take()
    field.advance(99)
    assert [p.body.auto for p in field.telemetry.take() if p.name == "t"] == auto
    field.advance(200)
    assert notes(field, "tap")[0::4] == ["t moves to tap +0, by hand", "t moves to tap +4"]


def test_a_scenario_cannot_ask_for_a_tap_that_there_is_not():
    played = scenario(event(1, "regulator", regulator="t", tap=17))
    with pytest.raises(InputError, match=r"events\[0\].tap: not from -16 to 16"):
        check_names(played, regulated_feeder(), "s.toml")


# This capacitor hunts, because its 300 kvar exceed the gap between its two settings.
UNDECIDED = {"on_above_kvar": 400, "off_below_kvar": 300, "branch": "r-b", "off_delay_s": 60}


@pytest.mark.parametrize(
    ("regulator", "switch", "kinds"),
    [
        ({}, "tie", {"runaway"}),
        ({"auto": False}, "tie", set()),
        ({"capacitor": UNDECIDED, "band_pu": 0.007}, "head", set()),  # It hunts as found.
        ({"capacitor": UNDECIDED | {"auto": False}, "band_pu": 0.007}, "head", {"hunting"}),
        ({}, "head", set()),
    ],
)
def test_a_close_must_leave_every_regulator_steady(regulator, switch, kinds):
    plant = Plant(regulated_feeder(**regulator))
    plant.set_switch("head", False)
    plant.set_positions({"regulator:t": 4})
    if "capacitor" in regulator:
        plant.set_manual("capacitor:k", False)
    assert {v.kind for v in foresee(plant, switch, True).violations} == kinds
    assert plant.positions["regulator:t"] == 4
