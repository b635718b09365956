"""Tests that regulators and switched capacitors act as OpenDSS's own controls do."""

import numpy as np
import pytest

from support.small_circuits import (
    BANK,
    OPEN_DELTA,
    THREE_ON_B,
    THREE_WINDINGS,
    UNIT,
    with_controls,
    worst_pu,
)

WYE_UNIT = f"new transformer.t {UNIT} buses=[a.2 b.2] kvs=[7.2 7.2]\n"
ON_PHASE_2 = """new line.far bus1=b.2 bus2=c.2 phases=1 length=20
    new load.c bus1=c.2 phases=1 kv=7.2 kw=400
"""
UNEVEN_ON_B = "\nnew load.b bus1=b.2.3 phases=1 conn=delta kv=4.16 kw=500 kvar=300\n"
CONTROL = "\nnew regcontrol.r transformer=t winding=2 band=1 vreg=124 "
BOOSTER = f"""new reactor.in bus1=a.2 bus2=j.2 phases=1 r=1e-4 x=1e-4
    new reactor.out bus1=j.1 bus2=b.2 phases=1 r=1e-4 x=1e-4
    {ON_PHASE_2}new transformer.t phases=1 kvs=[7.2 .72] kvas=[50 50] xhl=.5 %noloadloss=.2
    ~ wdg=2 maxtap=1 mintap=-1 tap=0"""
REGULATED = {
    "series winding before the shunt": f"{BOOSTER} buses=[j.1.0 j.1.2]{CONTROL} bus=j.1",
    "series winding after the shunt": f"{BOOSTER} buses=[j.2.0 j.1.2]{CONTROL} bus=j.1",
    "one phase": WYE_UNIT + ON_PHASE_2 + CONTROL,
    "compensation": WYE_UNIT + ON_PHASE_2 + CONTROL + "vreg=118 ctprim=50 r=5 x=3",
    "compensation by size": WYE_UNIT + ON_PHASE_2 + CONTROL + "vreg=118 ctprim=50 ldc_z=6",
    "remote bus": WYE_UNIT + ON_PHASE_2 + CONTROL + "bus=c.2 remoteptratio=61",
    "first-house limit": WYE_UNIT + ON_PHASE_2 + CONTROL + "vreg=129 vlimit=124.4",
    "last tap": WYE_UNIT + "~ wdg=2 maxtap=1.04 mintap=.98 numtaps=12" + CONTROL + "vreg=130",
    "taps on the primary": BANK + UNEVEN_ON_B + CONTROL + "ptratio=20 tapwinding=1",
    "lowest phase": BANK + UNEVEN_ON_B + CONTROL + "ptratio=20 vreg=118 ptphase=min",
    "delta": f"{BANK} conns=[delta delta]{UNEVEN_ON_B}{CONTROL} ptratio=35 vreg=115 ptphase=2",
    "wye-delta": f"{BANK} conns=[wye delta]{UNEVEN_ON_B}{CONTROL} ptratio=35 vreg=121 ptphase=3",
    "leading delta": f"{BANK} conns=[wye delta] leadlag=lead{UNEVEN_ON_B}{CONTROL} ptratio=35",
    "open delta": f"""{OPEN_DELTA}
        new regcontrol.r1 transformer=r1 winding=2 band=1 ptratio=106 vreg=116 ctprim=30 r=2 x=1
        new regcontrol.r3 like=r1 transformer=r3 r=1 x=2""",
    "to a neutral": f"""new line.n bus1=a.2.0 bus2=m.2.4 phases=2 length=9
        {WYE_UNIT}~ buses=[m.2.4 b.2.4]
        new line.through bus1=m.4 bus2=b.4 phases=1 length=.01
        new load.b bus1=b.2.4 phases=1 kv=7.2 kw=400{CONTROL}""",
    "third winding": THREE_WINDINGS + CONTROL + "ptratio=20",
    "third winding, taps on the primary": THREE_WINDINGS + CONTROL + "ptratio=20 tapwinding=1",
    "reversed": f"{WYE_UNIT}~ buses=[b.2 a.2]\n{ON_PHASE_2}{CONTROL} reversible=yes revvreg=124"
    " revband=1",
    "cogeneration": f"""{WYE_UNIT}new generator.g bus1=b.2 phases=1 kv=7.2 kw=300 pf=1
        {CONTROL} cogen=yes revvreg=117 revband=1""",
    "back to neutral": f"{WYE_UNIT}~ buses=[b.2 a.2] taps=[1 1.05]\n{ON_PHASE_2}{CONTROL}"
    " reversible=yes revneutral=yes",
}
OFF = (
    "new load.q bus1=a kv=12.47 kw=300 kvar=500\nnew capacitor.c bus1=a kv=12.47 kvar=450 states=0"
)
CAP = "\nnew capcontrol.k capacitor=c element=line.head "
SWITCHED = {
    "voltage": OFF + CAP + "terminal=2 type=voltage ptphase=2 on=119.5 off=126",
    "voltage, line to line": OFF + " conn=delta" + CAP + "type=voltage ptratio=104 on=125 off=129",
    "voltage, too high": OFF + " states=1" + CAP + "type=voltage ptphase=max on=110 off=119",
    "kvar": OFF + CAP + "type=kvar on=400 off=-200",
    "current": OFF + CAP + "type=current ctratio=10 ctphase=max on=6 off=2",
    "override": f"""{OFF} states=1{CAP} type=kvar on=900 off=-900 voltoverride=y vmin=124 vmax=129
        open capacitor.c 1""",
    "steps": OFF
    + " numsteps=3 kvar=[200 200 200] states=[0 0 0]"
    + CAP
    + "type=kvar on=300 off=-99",
}


@pytest.mark.parametrize("name", [*REGULATED, *SWITCHED])
def test_controls_settle_where_opendss_does(both, small, name):
    text = (REGULATED | SWITCHED)[name]
    held = small(text + "\nset controlmode=off")
    solved, oracle = both(text)
    assert (solved.notes, len(held.notes)) == ((), 1)
    assert worst_pu(oracle, solved) < 1e-5
    # Two adjacent taps may both lie within a regulator's band, so results may differ by a step.
    within_pu = 0.009 if name in REGULATED else 1e-5
    assert worst_pu(oracle, with_controls(held, auto=True)) < within_pu
    assert worst_pu(oracle, held) > within_pu


def siemens(part):
    return np.array(part.g_s) + 1j * np.array(part.b_s)


@pytest.mark.parametrize("name", ["one phase", "taps on the primary", "open delta", "to a neutral"])
def test_a_tap_scales_what_the_network_file_says(both, small, name):
    before = small(REGULATED[name] + "\nset controlmode=off")
    after, oracle = both(REGULATED[name])
    old, new = (
        next(b for b in n.branches if b.id == n.regulators[0].branch) for n in (before, after)
    )
    y_s = siemens(old.admittance)
    for start, end in zip(before.regulators, after.regulators, strict=True):
        oracle.circuit.RegControls.Name = end.id
        assert end.tap == oracle.circuit.RegControls.TapNumber != start.tap
        ratio = (start.ratio + start.tap * start.step_pu) / (end.ratio + end.tap * end.step_pu)
        ends = zip(("from", "to"), old.conductors, strict=True)
        tapped = [side == (start.tap_side or start.side) for side, nodes in ends for _ in nodes]
        scale = np.where(tapped, ratio, 1)
        unit = siemens(start.unit or old.admittance)
        y_s += unit * np.outer(scale, scale) - unit
    assert y_s == pytest.approx(siemens(new.admittance), rel=1e-6, abs=1e-6)


def test_a_control_that_is_blocked_or_disabled(small):
    (blocked,) = small(REGULATED["one phase"] + "maxtapchange=0").regulators
    assert (blocked.auto, blocked.tap) == (False, 0)
    assert small(REGULATED["one phase"] + "enabled=no").regulators == ()


def test_every_capacitor_can_be_switched(small):
    network = small(f"""{SWITCHED["steps"]} delay=10 delayoff=20 deadtime=60
        new capacitor.open bus1=a kv=12.47 kvar=300
        open capacitor.open 1
        new capacitor.spare bus1=a kv=12.47 kvar=600 enabled=no""")
    found = {
        s.id: (s.closed, round(s.total_kva.imag), s.control.has_settings) for s in network.shunts
    }
    assert found == {
        "c": (True, -200, True),
        "c.2": (True, -200, True),
        "c.3": (False, -200, True),
        "open": (False, -300, False),
        "spare": (False, -600, False),
    }
    delays = [(s.control.on_delay_s, s.control.off_delay_s) for s in network.shunts[:3]]
    assert delays == [(10, 60), (20, 40), (30, 20)]


def test_a_control_reads_its_own_line_of_several_in_a_branch(small):
    lines = "".join(f"new line.p{n} bus1=a.{n} bus2=b.{n} phases=1\n" for n in (1, 2, 3))
    bank = "new capacitor.c bus1=b.3 phases=1 kv=7.2 kvar=100"
    network = small(lines + bank + CAP + "element=line.p3 type=kvar on=90 off=-90" + THREE_ON_B)
    control = network.shunts[0].control
    assert (control.branch, control.side, control.phases) == ("p1", "from", (3,))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (OFF + CAP + "type=time on=8 off=20", "capcontrol.k: its capacitor is held as solved"),
        (OFF + CAP + "type=pf on=.9 off=-.9", "only control by voltage, kvar or current"),
        (OFF + CAP + "type=voltage on=110 off=100", "on_below_pu is above off_above_pu"),
        (OFF + CAP + "type=kvar element=load.q", "of load.q is not the end of a branch"),
        (REGULATED["one phase"] + "ctprim=50 r=9 vlimit=125", "controls do not settle"),
        (f"{OFF} states=1 bus2=b{CAP} on=9 off=0", "capcontrol.k: its capacitor is held as solved"),
        (f"{BOOSTER} buses=[j.1.0 j.1.2]{CONTROL} tapwinding=1", "must tap the series winding"),
        (REGULATED["one phase"] + "bus=s.2 band=0", "band_pu"),
        (REGULATED["one phase"] + "\nnew regcontrol.q like=r", "regcontrol.q: its tap is held"),
    ],
)
def test_a_control_that_is_not_followed_is_named(small, text, note):
    network = small(text)
    assert any(note in line for line in network.notes), network.notes
    assert not any(shunt.control.has_settings for shunt in network.shunts)
