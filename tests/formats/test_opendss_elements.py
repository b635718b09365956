"""Tests each kind of OpenDSS element in a small circuit, against OpenDSS's own solution."""

import pytest

from gridmend.checks.report import check_network
from gridmend.formats.native import dump_native
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from support.dss_oracle import Oracle, switched
from support.small_circuits import (
    BANK,
    ON_B,
    OPEN_DELTA,
    THREE_ON_B,
    THREE_WINDINGS,
    UNIT,
    worst_pu,
)

CENTRE_TAP = """new transformer.t phases=1 windings=3 buses=[a.3 b.1.0 b.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=.2
new line.drop bus1=b.1.2 bus2=c.1.2 phases=2 length=.05
new load.half bus1=c.1 phases=1 kv=.12 kw=9
new load.across bus1=c.1.2 phases=1 kv=.24 kw=20
new pvsystem.roof bus1=c.1.2 phases=2 kv=.208 pmpp=5 kva=6"""
AUTO = "new autotrans.t kvas=[900 900] xhx=5"
STREET = """new transformer.t buses=[a b.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] xhl=4
new reactor.earth bus1=b.4 phases=1 r=.5 x=0
new linecode.four nphases=4 rmatrix=[.5|.05 .5|.05 .05 .5|.05 .05 .05 .6]
~ xmatrix=[.75|.68 .75|.66 .68 .75|.68 .66 .68 .75] cmatrix=[0|0 0|0 0 0|0 0 0 0]
new line.street bus1=b.1.2.3.4 bus2=c.1.2.3.4 linecode=four length=.3
new load.house bus1=c.1.4 phases=1 kv=.277 kw=14"""

CIRCUITS = {
    "lines": """new line.two bus1=a.3.1 bus2=b.3.1 phases=2 rmatrix=[1|.2 2] xmatrix=[1|.5 1.5]
        new line.one bus1=b.3 bus2=c.3 phases=1
        new load.c bus1=c.3 phases=1 kv=7.2 kw=200""",
    "changed phases": "new line.x bus1=a.1.2.3 bus2=b.2.3.1 length=9" + THREE_ON_B,
    "parallel lines": "new line.x bus1=a bus2=b\nnew line.y bus1=b bus2=a length=3" + THREE_ON_B,
    "tiny line": "new line.x bus1=a bus2=b r1=1e-7 r0=1e-7 x1=0 x0=0 c1=0 c0=0" + THREE_ON_B,
    "reactor": "new reactor.x bus1=a bus2=b r=.1 x=3" + THREE_ON_B,
    "series capacitor": "new capacitor.x bus1=a bus2=b cuf=900" + THREE_ON_B,
    "wye-wye": f"{BANK} conns=[wye wye] taps=[1 1.025]{ON_B}",
    "delta-wye": f"{BANK} conns=[delta wye]{ON_B}",
    "delta-delta": f"{BANK} conns=[delta delta]{ON_B}",
    "grounding bank": f"{BANK} conns=[wye delta] kvas=[9000 9000]{ON_B}",
    "floating wye": f"{BANK} conns=[wye delta] buses=[a.1.2.3.4 b]{ON_B}",
    "earthed neutral": f"""{BANK} conns=[delta wye] buses=[a b.1.2.3.4]
        new reactor.n bus1=b.4 phases=1 r=2 x=0
        new load.b bus1=b.1 phases=1 kv=2.4 kw=100""",
    "written backwards": f"{BANK} buses=[b a] kvs=[4.16 12.47] conns=[wye delta]{ON_B}",
    "idle tertiary": """new transformer.t windings=3 buses=[a b c] conns=[wye wye delta]
        ~ kvs=[12.47 4.16 .48] kvas=[1000 1000 1000]""",
    "three windings": f"{THREE_WINDINGS} taps=[1.025 1 .975]",
    "delta tertiary": f"{THREE_WINDINGS} conns=[wye wye delta] wdg=2 bus=b.1.2.3.4 rneut=2",
    "delta primary": f"{THREE_WINDINGS} conns=[delta wye delta] leadlag=lead",
    "an arm with no impedance": f"{THREE_WINDINGS} xht=10 %rs=[.5 0 .5]",
    "four windings": """new transformer.t windings=4 buses=[a b c d] conns=[delta wye wye delta]
        ~ kvs=[12.47 4.16 .48 4.16] kvas=[900 500 300 300] xscarray=[6 8 9 5 7 4] %imag=1
        new load.c bus1=c.1 phases=1 kv=.277 kw=60
        new load.d bus1=d conn=delta kv=4.16 kw=200"""
    + ON_B,
    "two secondaries of one phase": """new transformer.t phases=1 windings=3 buses=[a.3 b.1.0 c.0.2]
        ~ kvs=[7.2 .12 .12] kvas=[50 25 25] xhl=2 xht=2 xlt=1.4
        new load.b bus1=b.1 phases=1 kv=.12 kw=15
        new load.c bus1=c.2 phases=1 kv=.12 kw=5""",
    "autotransformer": f"{AUTO} buses=[a b] kvs=[12.47 4.16] taps=[1.02 1]{ON_B}",
    "autotransformer with a tertiary": f"""{AUTO} windings=3 buses=[a b c] conns=[s w d]
        ~ kvs=[12.47 4.16 .48] kvas=[900 900 300] xhx=5 xht=20 xxt=12 taps=[1 1.02 1]{ON_B}
        new load.c bus1=c conn=delta kv=.48 kw=100""",
    "four wires": STREET,
    "four wires, earthed again": f"""{STREET}
        new reactor.rod bus1=c.4 phases=1 r=5 x=0
        new capacitor.c bus1=c bus2=c.4.4.4 kv=.48 kvar=30
        new generator.g bus1=c.2.4 phases=1 kv=.277 kw=9 pf=1
        new load.leak bus1=c.3 phases=1 kv=.277 kw=3
        new line.spur bus1=c.3.4 bus2=d.3.4 phases=2 length=.1""",
    "a neutral from ground": """new line.x bus1=a.1.2.3.0 bus2=b.1.2.3.7 phases=4 length=5
        new load.b bus1=b.1.7 phases=1 kv=7.2 kw=300
        new load.all bus1=b.1.2.3.7 kv=12.47 kw=300""",
    "a neutral beside a switch": f"""{STREET}
        new line.sw bus1=c bus2=d switch=y
        new line.n bus1=c.4 bus2=d.4 phases=1 length=.01
        new load.d bus1=d.2.4 phases=1 kv=.277 kw=5""",
    "a common floating neutral": f"""{BANK} conns=[wye delta] buses=[a.1.2.3.4 b]{ON_B}
        new transformer.u like=t buses=[a.1.2.3.4 c]""",
    "a common earthed neutral": f"""{BANK} conns=[wye delta] buses=[a.1.2.3.4 b]{ON_B}
        new transformer.u like=t buses=[a.1.2.3.4 c] xhl=9
        new reactor.n bus1=a.4 phases=1 r=9 x=2""",
    "a bus that is only ground": "new reactor.x bus1=a bus2=earth.0.0.0 kv=12.47 kvar=90",
    "parallel switches": "new line.x bus1=a bus2=b switch=y\nnew line.y like=x bus1=a bus2=b"
    + THREE_ON_B,
    "growth": """set year=4 %growth=8
        new growthshape.g npts=2 year=[1 3] mult=[1.1 1.3]
        new load.g bus1=a kv=12.47 kw=500 growth=g""",
    "all impedances": "new load.z bus1=a kv=11 kw=900\nset loadmodel=admittance",
    "centre tap": CENTRE_TAP,
    "regulators": "\n".join(
        f"new transformer.r{n} {UNIT} bank=reg buses=[a.{n} b.{n}] kvs=[7.2 7.2]\n"
        f"new regcontrol.r{n} transformer=r{n} winding=2 vreg={120 + 2 * n} ptratio=60"
        for n in (1, 2, 3)
    )
    + THREE_ON_B,
    "open delta": OPEN_DELTA,
    "open wye": f"""new transformer.u {UNIT} buses=[a.1 b.1.2] kvs=[7.2 4.16]
        new transformer.v {UNIT} buses=[a.2 b.2.3] kvs=[7.2 4.16]{ON_B}""",
    "capacitors": """new capacitor.wye bus1=a kv=12.47 kvar=[300 600] numsteps=2 states=[1 0]
        new capacitor.delta bus1=a kv=13.2 kvar=300 conn=delta
        new capacitor.float bus1=a bus2=a.4.4.4 kv=12.47 kvar=300
        new capacitor.auto bus1=a.1 phases=1 kv=7.2 kvar=900
        new capcontrol.c capacitor=auto element=line.head type=voltage ptratio=60 on=100 off=110
        new reactor.shunt bus1=a kv=12.47 kvar=100""",
    "two-phase loads": """new load.v bus1=a.1.2.3 phases=2 conn=delta kv=12.47 kw=500
        new load.w bus1=a.3.1 phases=2 kv=12.47 kw=300
        new load.corner bus1=a.1.2.0 conn=delta kv=12.47 kw=300 model=2""",
    "multiplier": "new load.f bus1=a kv=12.47 kw=900 status=fixed\nset loadmult=1.5",
    "generation": """new generator.g bus1=a kv=12.47 kw=500 pf=.9 conn=delta
        new pvsystem.p bus1=a.1 phases=1 kv=7.2 pmpp=300 kva=400 irradiance=.5
        new storage.b bus1=a kv=12.47 kwrated=200 kwhrated=800 %stored=50 state=charging""",
    "three sources": "edit vsource.source phases=1 bus1=s.1 basekv=7.2 z1=[.1 1] z0=[.1 1]\n"
    + "\n".join(
        f"new vsource.v{n} phases=1 bus1=s.{n} basekv=7.2 pu=1.0{n} angle={125 - 120 * n}"
        for n in (2, 3)
    ),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_voltages(both, read, name):
    network, oracle = both(CIRCUITS[name])
    phases = {f"{bus.id}.{n}" for bus in network.buses if "." not in bus.id for n in bus.phases}
    assert phases == {node for node in oracle.circuit.AllNodeNames if node[-1] < "4"}
    assert worst_pu(oracle, network) < 5e-6
    assert read(dump_native(network), "a.json") == network


# The rated voltages put the load above its voltage band, inside it, below it, and below vlowpu.
@pytest.mark.parametrize("kv", [11, 12.47, 14, 30])
def test_voltage_dependence(both, kv):
    more = "cvrwatts=.7 cvrvars=2.5 zipv=[.2 .3 .5 .6 .1 .3 .4]"
    network, oracle = both(
        "\n".join(
            f"new line.l{model} bus1=a bus2=m{model} length=9\n"
            f"new load.m{model} bus1=m{model} kv={kv} kw=300 kvar=200 model={model} {more}"
            for model in (1, 2, 3, 4, 5, 8)
        )
    )
    assert worst_pu(oracle, network) < 1e-6


@pytest.mark.parametrize("conns", ["wye wye", "delta wye", "wye delta"])
def test_a_transformer_fed_backwards(both, conns):
    network, oracle = both(f"""
        new line.in bus1=a bus2=h switch=y
        {BANK} buses=[h b] conns=[{conns}] taps=[1 1.05]
        new load.h bus1=h.1.2 phases=1 conn=delta kv=12.47 kw=200
        new transformer.other like=t buses=[a c] conns=[delta wye] taps=[1 1]
        new line.tie bus1=c bus2=b switch=y enabled=no""")
    oracle.switch(["in"], ["tie"])
    # Behind the delta nothing holds bus h to ground, so only its line voltages have a meaning.
    buses = tuple(bus.model_copy(update={"grounded": False}) for bus in network.buses)
    network = switched(network.model_copy(update={"buses": buses}), ["in"], ["tie"])
    assert worst_pu(oracle, network) < 1e-5


def test_a_circuit_of_one_phase_is_not_taken_as_balanced(read, tmp_path):
    text = """new circuit.one phases=1 bus1=s.1 basekv=7.2
        new line.l phases=1 bus1=s.1 bus2=a.1 length=20
        new load.a phases=1 bus1=a.1 kv=7.2 kw=500"""
    network = read(text, "a.dss")
    assert not network.balanced
    assert max(Oracle(tmp_path / "a.dss").errors_pu(network).values()) < 1e-6


@pytest.mark.parametrize(
    "tie",
    [
        "bus2=c\nopen line.tie 1",
        "bus2=c\nopen line.tie term=2",
        "bus2=c enabled=no",
        "bus2=c\ndisable line.tie",
        "bus2=c\nnew swtcontrol.k switchedobj=line.tie state=open",
        "bus2=c\nnew swtcontrol.k switchedobj=line.tie action=open",
        "bus2=c\nnew swtcontrol.k switchedobj=line.tie action=open\nset controlmode=off",
        "bus2=c\nnew swtcontrol.k switchedobj=line.tie normal=open",
        "bus2=C_OPEN",
    ],
)
def test_every_way_of_marking_an_open_tie(small, tie):
    text = "new line.b bus1=a bus2=b\nnew line.c bus1=a bus2=c\nnew line.Tie bus1=b "
    report = check_network(small(text + tie))
    assert (report.open, report.buses, report.violations) == (("tie",), 4, ())


def test_kinds_of_switch(small):
    lines = zip("abcdef", "bcdefg", strict=True)
    network = small(
        "\n".join(f"new line.{b} bus1={a} bus2={b} switch={a in 'bc'}" for a, b in lines)
        + """
        new fuse.b monitoredobj=line.b ratedcurrent=100
        new recloser.e monitoredobj=line.e phasetrip=400 groundtrip=400
        new relay.f monitoredobj=line.head switchedobj=line.f
        new swtcontrol.g switchedobj=line.g normal=open state=closed
        new load.own bus1=g kv=12.47
        new swtcontrol.own switchedobj=load.own state=open"""
    )
    assert {switch.id: (switch.kind, switch.closed) for switch in network.switches} == {
        "b": ("fuse", True),
        "c": ("breaker", True),  # The first that the service can operate.
        "d": ("load_break", True),
        "e": ("breaker", True),
        "f": ("breaker", True),
        "g": ("load_break", True),
        "own": ("load_break", False),
    }
    grid = build_grid(network)
    situation = from_file(grid, ["bus:b"])
    assert not situation.operable[grid.switch_edge("b")]
    assert situation.forbidden[grid.node_of["bus:a"]]


def test_a_dead_area_has_its_bases_and_its_generators_setting(small):
    network = small(f"""new line.off bus1=a bus2=d enabled=no
        {BANK} buses=[d b] kvs=[12.47 .6] conns=[delta delta]
        new generator.g bus1=b kv=.6 kw=50 kvar=10
        new transformer.far buses=[x y] kvs=[4.16 .48]""")
    levels = {bus.id: (bus.base_kv, bus.grounded) for bus in network.buses}
    assert [levels[bus] for bus in "dbxy"] == [(12.47, 1), (0.6, 0), (4.16, 1), (0.48, 1)]
    assert network.sources[1].total_kva == pytest.approx(50 + 10j)


@pytest.mark.parametrize(
    "commands",
    [
        "state=open\nclose line.x 1",
        "state=closed\nopen line.x 2",
        "action=open\nclose line.x 1",
        "action=open\nsolve\nclose line.x 1",
        "state=open\nswtcontrol.k.action=close",
        "state=open lock=yes\nswtcontrol.k.action=close",
        "action=open lock=yes",
        "normal=closed state=open\nreset",
    ],
)
def test_switch_commands_act_in_opendsss_order(both, commands):
    network, oracle = both(
        f"new line.x bus1=a bus2=b\nnew swtcontrol.k switchedobj=line.x {commands}"
    )
    oracle.circuit.SetActiveElement("line.x")
    opened = any(oracle.circuit.ActiveCktElement.IsOpen(terminal, 0) for terminal in (1, 2))
    assert [(s.closed, s.controlled) for s in network.switches] == [
        (not opened, "lock" not in commands)
    ]


def test_elements_side_by_side(small):
    poles = "".join(f"new line.p{n} bus1=b.{n} bus2=c.{n} phases=1 switch=y\n" for n in (1, 2, 3))
    network = small(f"""new line.x bus1=a bus2=b switch=y
        new line.y bus1=b bus2=a switch=y
        new line.bypass bus1=s bus2=a enabled=no
        {poles}""")
    assert {s.id: (s.branch, s.closed) for s in network.switches} == {
        "bypass": ("bypass", False),
        "x": ("x", True),
        "y": ("y", True),
        "p1": ("p1", True),
    }


def test_a_neutral_that_passes_an_open_switch_feeds_nothing(small):
    network = small(CIRCUITS["a neutral beside a switch"] + "\nopen line.sw 1")
    assert check_network(network).dark == ("d",)


def test_a_transformer_between_three_buses(small):
    network = small(f"""{THREE_WINDINGS}
        new swtcontrol.k switchedobj=transformer.t switchedterm=3 state=open""")
    assert [(b.id, b.from_bus, b.to_bus) for b in network.branches[1:]] == [
        ("t", "t.star", "b"),
        ("t.2", "t.star", "c"),
        ("t.primary", "a", "t.star"),
    ]
    assert [(switch.id, switch.branch) for switch in network.switches] == [("t", "t.2")]
    assert check_network(network).dark == ("c",)


@pytest.mark.parametrize("saved", [False, True])
def test_a_positive_sequence_model_has_the_whole_load(read, tmp_path, saved):
    phases, kv, share = (1, 3**-0.5, 1 / 3) if saved else (3, 1, 1)
    network = read(
        f"""new circuit.one phases={phases} basekv={12.47 * kv} z1=[.1 1] z0=[.1 1]
        new line.l phases={phases} bus1=sourcebus bus2=a length=20
        new transformer.t phases={phases} buses=[a b] kvs=[{12.47 * kv} {4.16 * kv}]
        new capacitor.c phases={phases} bus1=b kv={4.16 * kv} kvar={150 * share}
        new generator.g phases={phases} bus1=b kv={4.16 * kv} kw={90 * share}
        new load.b phases={phases} bus1=b kv={4.16 * kv} kw={600 * share}
        {"set cktmodel=positive" if saved else "solve"}
        {"" if saved else "makeposseq"}""",
        "a.dss",
    )
    report, oracle = check_network(network), Oracle(tmp_path / "a.dss")
    assert report.load_kw == pytest.approx(600)
    assert report.loss_kw == pytest.approx(oracle.loss_kw, rel=1e-3)
    assert report.voltages["b.3"] == pytest.approx(oracle.circuit.AllBusVmag[2] / 2401.78, abs=1e-4)


def test_a_bank_is_one_branch_that_answers_to_every_name(small):
    network = small(CIRCUITS["regulators"])
    names = [f"branch:{name}" for name in ("r1", "r2", "r3", "reg")]
    assert all(map(network.has, names))
    assert {build_grid(network).edge_of[name] for name in names} == {1}


def test_sources_keep_their_ratings(small):
    _, fuel, pv, storage = small(CIRCUITS["generation"]).sources
    assert [s.technology for s in (fuel, pv, storage)] == ["fuel", "pv", "storage"]
    assert (pv.rating_kw, pv.rating_kva, round(pv.total_kva.real)) == (300, 400, 150)
    assert (storage.capacity_kwh, storage.energy_kwh) == (800, 240)
    assert storage.total_kva.real == pytest.approx(-200, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("new isource.i bus1=a amps=1", "isource.i: left out"),
        ("new load.x bus1=a kv=12.47 enabled=no", "load.x: left out"),
        ("new load.x bus1=a kv=12.47 model=6", "load.x: model 6"),
        ("new line.x bus1=a.1 bus2=b.1 phases=1\nnew load.x bus1=b.2 phases=1", "load.x: left out"),
        ("new line.x bus1=a bus2=b\nopen line.x 1 2", "line.x: only some of its conductors"),
        ("new load.x bus1=a.1.4 phases=1\nnew load.y like=x bus1=a.2.4", "solidly grounded: a.4"),
        (
            "new line.x bus1=a.1 bus2=b.1 phases=1\nnew line.y a.2 b.2 phases=1 enabled=no",
            "line.y: left out: it ends on phase 2 of bus 'b'",
        ),
        (
            "new swtcontrol.k switchedobj=line.head action=open lock=yes",
            "swtcontrol.k: it says open, but OpenDSS leaves line.head closed",
        ),
        ("new reactor.head bus1=a bus2=b x=1", "reactor.head: it is 'head.2'"),
        ("new fuse.f monitoredobj=line.head", "fuse.f: it trips"),
        ("new generator.g bus1=a usermodel=own.dll", "generator.g: its user-written model"),
        ("solve mode=yearly", "mode=yearly is not followed"),
    ],
)
def test_what_cannot_be_represented_is_named(small, text, note):
    network = small(text)
    assert any(note in line for line in network.notes), network.notes
    assert check_network(network).voltages


@pytest.mark.parametrize(
    ("device", "pickups_a"),
    [
        ("recloser.r phasetrip=400 groundtrip=150", (400, None)),
        ("recloser.r phasetrip=400 groundtrip=150 grounddelayed=d", (400, 150)),
        ("relay.r phasetrip=500 phasecurve=very_inv", (550, None)),
        ("relay.r", (None, None)),
        ("fuse.f ratedcurrent=200", (400, None)),
    ],
)
def test_a_pickup_is_where_the_curve_of_a_set_device_starts(small, device, pickups_a):
    kind, _, settings = device.partition(" ")
    network = small(f"new {kind} monitoredobj=line.head {settings}\n")
    (switch,) = (switch for switch in network.switches if switch.branch == "head")
    assert (switch.pickup_a, switch.ground_pickup_a) == pickups_a
