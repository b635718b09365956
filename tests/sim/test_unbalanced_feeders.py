"""Compares the unbalanced plant with OpenDSS running the original scripts."""

import pytest

from gridmend.formats import read_network
from gridmend_sim.plant import Plant
from support.dss_oracle import IEEE123, Oracle, assert_agrees, published

IEEE13 = "ieee13/IEEE13Nodeckt.dss"
IEEE37 = "ieee37/ieee37.dss"

SMALL = """
new circuit.c basekv=12.47 bus1=s pu=1.02 angle=15 mvasc3=80 mvasc1=60
new line.head bus1=s bus2=a switch=yes
new line.main bus1=a bus2=b r1=1.2 x1=1.9 r0=2.4 x0=5 c1=300 c0=150 length=1
new line.spur phases=2 bus1=b.3.1 bus2=c.3.1 r1=1 x1=1 r0=2 x0=3 length=1
new load.base phases=1 bus1=c.3 kv=7.2 kw=900 kvar=300
{}
set voltagebases=[12.47 0.48 0.208]
calcv
"""
DELTA = "new transformer.t buses=[b d] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4\n"
EXTRAS = {
    "power": "new load.x bus1=b kv=12.47 kw=3000 kvar=1500 model=1",
    "impedance": "new load.x bus1=b kv=12.47 kw=900 kvar=400 model=2 conn=delta",
    "exponential": "new load.x bus1=b kv=12 kw=900 kvar=400 model=4 cvrwatts=0.7 cvrvars=3",
    "current": "new load.x phases=1 bus1=c.1.3 kv=12.47 kw=500 kvar=100 model=5 conn=delta",
    "zip": "new load.x bus1=b kv=12.47 kw=900 kvar=400 model=8 zipv=[.2 .3 .5 .6 .1 .3 .4]",
    "capacitor": "new capacitor.x bus1=b kv=12.47 kvar=600 conn=delta",
    "generator": "new generator.x phases=1 bus1=c.1 kv=7.2 kw=200 kvar=30 vmaxpu=2",
    "floating": DELTA + "new load.x phases=1 bus1=d.1.2 conn=delta kv=0.48 kw=120 kvar=40",
    "split phase": "new transformer.t phases=1 windings=3 buses=[c.1 d.1.0 d.0.2] "
    "kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4\n"
    "new load.x phases=1 bus1=d.1.2 kv=0.24 kw=20\nnew load.y phases=1 bus1=d.1 kv=0.12 kw=9",
}


@pytest.mark.parametrize(
    ("name", "opened", "closed"),
    [
        (IEEE13, [], []),
        (IEEE13, ["671692"], []),
        ("ieee34/ieee34Mod1.dss", [], []),
        (IEEE37, [], []),
        (IEEE123, [], []),
        (IEEE123, ["sw3"], ["sw7"]),
        (IEEE123, ["sw2"], ["sw7"]),  # Backwards through the regulators at bus 160.
        (IEEE123, [], ["sw7"]),  # A loop.
    ],
)
def test_published_feeders_as_built_and_after_switching(name, opened, closed):
    plant, oracle = Plant(read_network(published(name))), Oracle(published(name))
    assert_agrees(plant, oracle)
    oracle.switch(opened, closed)
    for switch in (*opened, *closed):
        plant.set_switch(switch, switch in closed)
    assert_agrees(plant, oracle)


def test_a_delta_feeder_after_switching(tmp_path):
    """IEEE 37 has no switch, so the test makes one of its lines a switch."""
    path = tmp_path / "switched.dss"
    path.write_text(f'redirect "{published(IEEE37)}"\nline.l3.switch=yes\n')
    plant, oracle = Plant(read_network(path)), Oracle(path)
    whole_kw = plant.served_kw()
    plant.set_switch("l3", False)
    oracle.switch(["l3"], [])
    assert 0 < plant.served_kw() < whole_kw
    assert_agrees(plant, oracle)


@pytest.mark.parametrize("extra", EXTRAS)
def test_each_kind_of_element(tmp_path, extra):
    (path := tmp_path / "small.dss").write_text(SMALL.format(EXTRAS[extra]))
    assert_agrees(Plant(read_network(path)), Oracle(path))
