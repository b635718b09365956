"""Each kind of element in a small circuit, against OpenDSS itself."""

import pytest

from dss_oracle import Oracle, switched
from gridmend.checks.report import check_network
from gridmend.formats.native import dump_native
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file

HEAD = """
new circuit.small bus1=s basekv=12.47 pu=1.02 angle=10 mvasc3=200 mvasc1=180
new line.head bus1=s bus2=a length=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5
new load.uneven bus1=a.2 phases=1 kv=7.2 kw=400 kvar=100
"""
TAIL = "\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcv\n"
BANK = "new transformer.t buses=[a b] kvs=[12.47 4.16] kvas=[1000 1000] xhl=5 %imag=1"
ON_B = "\nnew load.b bus1=b.1.2 phases=1 conn=delta kv=4.16 kw=300"
THREE_ON_B = "\nnew load.b bus1=b kv=12.47 kw=900"
UNIT = "phases=1 kvas=[500 500] xhl=1"
CENTRE_TAP = """new transformer.t phases=1 windings=3 buses=[a.3 b.1.0 b.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=.2
new line.drop bus1=b.1.2 bus2=c.1.2 phases=2 length=.05
new load.half bus1=c.1 phases=1 kv=.12 kw=9
new load.across bus1=c.1.2 phases=1 kv=.24 kw=20
new pvsystem.roof bus1=c.1.2 phases=2 kv=.208 pmpp=5 kva=6"""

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
    "centre tap": CENTRE_TAP,
    "regulators": "\n".join(
        f"new transformer.r{n} {UNIT} bank=reg buses=[a.{n} b.{n}] kvs=[7.2 7.2]\n"
        f"new regcontrol.r{n} transformer=r{n} winding=2 vreg={120 + 2 * n} ptratio=60"
        for n in (1, 2, 3)
    )
    + THREE_ON_B,
    "open delta": f"""new transformer.r1 {UNIT} buses=[a.1.2 b.1.2] kvs=[12.47 12.47] taps=[1 1.04]
        new transformer.r3 like=r1 buses=[a.3.2 b.3.2] taps=[1 1.02]
        new line.jumper bus1=a.2 bus2=b.2 phases=1 r1=1e-3 r0=1e-3 x1=0 x0=0
        new load.b bus1=b conn=delta kv=12.47 kw=500""",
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


@pytest.fixture
def both(read, tmp_path):
    """Our network and OpenDSS's solution, for a circuit."""
    return lambda text: (read(HEAD + text + TAIL, "a.dss"), Oracle(tmp_path / "a.dss"))


@pytest.fixture
def small(read):
    return lambda text: read(HEAD + text + TAIL, "a.dss")


@pytest.mark.parametrize("name", CIRCUITS)
def test_voltages(both, read, name):
    network, oracle = both(CIRCUITS[name])
    errors = oracle.errors_pu(network)
    assert errors.keys() == {n for n in oracle.circuit.AllNodeNames if not n.endswith(".4")}
    assert max(errors.values()) < 5e-6
    assert read(dump_native(network), "a.json") == network


@pytest.mark.parametrize("kv", [11, 12.47, 14, 30])  # Above, in and below the band, and vlowpu.
def test_voltage_dependence(both, kv):
    more = "cvrwatts=.7 cvrvars=2.5 zipv=[.2 .3 .5 .6 .1 .3 .4]"
    network, oracle = both(
        "\n".join(
            f"new line.l{model} bus1=a bus2=m{model} length=9\n"
            f"new load.m{model} bus1=m{model} kv={kv} kw=300 kvar=200 model={model} {more}"
            for model in (1, 2, 3, 4, 5, 8)
        )
    )
    assert max(oracle.errors_pu(network).values()) < 1e-6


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
    assert max(oracle.errors_pu(network).values()) < 1e-5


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
        "bus2=c\nnew swtcontrol.k switchedobj=line.tie action=open lock=yes",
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
        new swtcontrol.g switchedobj=line.g state=closed normal=open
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


def test_an_unset_rating_is_no_rating(small):
    network = small("""new linecode.plain r1=1
        new linecode.rated normamps=400
        new line.b bus1=a bus2=b linecode=plain
        new line.c bus1=a bus2=c linecode=rated
        new line.d bus1=a bus2=d linecode=plain normamps=400
        new reactor.e bus1=a bus2=e x=1""")
    ratings = {branch.id: branch.rating_a for branch in network.branches}
    assert ratings == {"head": None, "b": None, "c": 400, "d": 400, "e": None}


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
        ("new line.x bus1=a.1.4 bus2=b.1.4 phases=2", "solidly grounded: a.4, b.4"),
        ("new line.bypass bus1=s bus2=a enabled=no", "line.bypass: left out"),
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
