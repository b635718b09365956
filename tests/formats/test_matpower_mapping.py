"""Tests how a MATPOWER case's tables become buses, branches, switches, loads and sources."""

import pytest

from gridmend.formats import read_network
from gridmend_contracts import Branch, Bus, Curve, Load, Shunt, Source, Switch


@pytest.fixture
def edited(case, read):
    return lambda statements: read(f"{case}define_constants; {statements}")


def test_names_and_units(case, read):
    network = read(case, "Three.M")
    assert network.name == "Three"
    assert network.buses[2] == Bus(id="3", base_kv=20, v_min_pu=0.94, v_max_pu=1.06)
    assert network.branches == (
        Branch(id="1-2", from_bus="1", to_bus="2", r_ohm=[[0.4]], x_ohm=[[0.8]], rating_kva=5000),
        Branch(id="2-3", from_bus="2", to_bus="3", r_ohm=[[1.2]], x_ohm=[[1.6]]),
    )
    assert network.switches == (
        Switch(id="1-2", branch="1-2", kind="breaker"),
        Switch(id="2-3", branch="2-3"),
    )
    assert network.loads == (
        Load(id="2", bus="2", p_kw=[1500], q_kvar=[500]),
        Load(id="3", bus="3", p_kw=[250], q_kvar=[100]),
    )
    ranges = {"p_min_kw": 0, "p_max_kw": 1e4, "q_min_kvar": -1e4, "q_max_kvar": 1e4}
    assert network.sources == (Source(id="1", bus="1", v_pu=1.02, controls_voltage=True, **ranges),)
    assert network.shunts == ()


def test_a_transformer_is_referred_to_its_to_bus(edited):
    branch = edited(
        "mpc.bus(3, BASE_KV) = 10; mpc.branch(2, [BR_B RATE_A TAP SHIFT]) = [0.002 Inf 0.98 30];"
    ).branches[1]
    assert (branch.r_ohm, branch.x_ohm, branch.b_us) == (((0.3,),), ((0.4,),), ((200,),))
    assert (branch.tap, branch.shift_deg, branch.rating_kva) == (0.98, 30, None)


def test_parallel_branches(edited):
    network = edited(
        "mpc.branch = mpc.branch([1 2 2 2 1], :); mpc.branch(3, BR_STATUS) = 0;"
        "mpc.branch(5, [F_BUS T_BUS]) = [2 1];"
    )
    assert [(switch.id, switch.closed, switch.kind) for switch in network.switches] == [
        ("1-2", True, "breaker"),
        ("2-3", True, "load_break"),
        ("2-3.2", False, "load_break"),
        ("2-3.3", True, "load_break"),
        ("2-1", True, "breaker"),
    ]


def test_net_generation_and_a_capacitor(edited):
    network = edited("mpc.bus(2:3, [PD QD GS BS]) = [-0.2 0 0.01 0.6; 0 0.1 0 0];")
    assert [load.total_kva for load in network.loads] == [-200, 100j]
    assert network.shunts == (Shunt(id="2", bus="2", p_kw=[10], q_kvar=[-600]),)


def test_generators(edited):
    network = edited(
        """mpc.gen = [
            1 9 9 0 0 1.04 100 0
            1 9 9 0 0 1.03 100 1
            1 0.1 0 0 0 1 100 1
            2 0.2 -0.05 0 0 1 100 1
            2 0.3 0 0 0 1 100 1
        ];
        mpc.bus(3, [BUS_TYPE VM]) = [REF 0.99];"""
    )
    assert [(s.id, s.bus, s.kind, s.v_pu, s.total_kva) for s in network.sources] == [
        ("1", "1", "grid", 1.03, 0),
        ("3", "3", "grid", 0.99, 0),
        ("1.2", "1", "generator", 1, 100),
        ("2", "2", "generator", 1, 200 - 50j),
        ("2.2", "2", "generator", 1, 300),
    ]


def test_what_an_optimal_power_flow_needs(edited):
    network = edited(
        """mpc.bus(2, BUS_TYPE) = PV;
        mpc.gen = [
            1 0 0 Inf -Inf 1 100 1 9 1 0 0 0 0 0 0 0 0 0
            2 0 0 1 -1 1.01 100 0 2 0 0 0 0 0 0 0 0 0 0
            2 0 0 1 -1 1.03 100 1 2 0 0 0 0 0 0 0 0 0 6
        ];
        mpc.gencost = [2 0 0 3 0.5 20 7 0 0 0; 2 0 0 1 99 0 0 0 0 0; 1 0 0 3 0 0 1 10 2 40];
        mpc.branch(1, [ANGMIN ANGMAX]) = [-30 360];"""
    )
    grid, unit = network.sources
    assert grid.cost == Curve(per_h=7, per_kwh=0.02, per_kw2h=5e-7)
    assert (grid.p_min_kw, grid.p_max_kw, grid.q_max_kvar) == (1000, 9000, None)
    assert [unit.cost.at(kw) for kw in (500, 1500)] == pytest.approx([5, 25])
    assert (unit.controls_voltage, unit.v_pu, unit.ramp_kw_per_min) == (True, 1.03, 200)
    assert [(b.angle_min_deg, b.angle_max_deg) for b in network.branches] == [
        (-30, None),
        (None, None),
    ]
    assert network.notes == ()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2 0 0 4 1 1 1 1", "not a convex polynomial"),
        ("2 0 0 3 -1 1 1", "not a convex polynomial"),
        ("1 0 0 3 0 0 1 30 2 40", "slope may not fall"),
        ("2 0 0 3 1", "NCOST is 3, but 1 figures follow"),
        ("2 0 0 2 NaN 0", "finite"),
        ("3 0 0 1 1", "MODEL is 3"),
        ("2 0", "too short"),
    ],
)
def test_a_cost_that_cannot_be_represented_is_named(edited, row, cause):
    network = edited(f"mpc.gencost = [{row}];")
    (note,) = network.notes
    assert network.sources[0].cost is None
    assert note.startswith("generator 1: gencost row 1 is left out") and cause in note


def test_empty_tables(edited):
    network = edited("mpc.gen = []; mpc.branch = [];")
    assert (network.sources, network.branches) == ((Source(id="1", bus="1"),), ())


def test_an_isolated_bus(edited):
    network = edited("mpc.bus(3, BUS_TYPE) = NONE; mpc.gen = [mpc.gen; 3 mpc.gen(1, 2:end)];")
    assert [switch.closed for switch in network.switches] == [True, False]
    assert [source.id for source in network.sources] == ["1"]


def test_figures_left_at_zero(edited):
    network = edited("mpc.bus(:, [BASE_KV VMAX VMIN]) = 0;")
    assert network.buses[1] == Bus(id="2", base_kv=100)
    assert network.branches[0].r_ohm == ((10,),)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 3 0.03", "2 9 0.03", "line 13: branch row 2: T_BUS is 9, but there is no such bus"),
        ("2 3 0.03", "2 2 0.03", "line 13: branch row 2: T_BUS is 2, and so is F_BUS"),
        (" 1 0 0 10", " 7 0 0 10", "line 9: gen row 1: GEN_BUS is 7, but there is no such bus"),
        ("3 1 0.25", "2 1 0.25", "line 6: bus row 3: BUS_I is 2, which an earlier bus has too"),
        ("3 1 0.25", "3.5 1 0.25", "line 6: bus row 3: BUS_I is 3.5, but must be a whole"),
        ("3 1 0.25", "3 5 0.25", "line 6: bus row 3: BUS_TYPE is 5"),
        ("0.25", "sqrt(-1)", "line 6: bus row 3: PD is nan, but must be a finite"),
        ("0.25", "1e308", "line 6: loads[1] (id '3').p_kw[0]: Input should be a finite"),
        ("1.06 0.94", "0.94 1.06", "line 6: bus row 3: VMIN is 1.06, which is above VMAX"),
        ("0.02 0 5", "0.02 0 -5", "line 12: branch row 1: RATE_A is -5"),
        ("1 -360", "2 -360", "line 12: branch row 1: BR_STATUS is 2"),
        ("1.02", "0", "line 9: sources[0] (id '1').v_pu: Input should be greater than 0"),
        (" 1 3 0", " 1 2 0", "line 4: no bus is a reference bus"),
        (" 1 -360 360", "", "line 12: branch has 10 columns, and needs 11"),
        ("baseMVA = 10", "baseMVA = 0", "line 2: baseMVA must be one number above 0"),
        ("mpc.branch", "mpc.lines", "not a MATPOWER case: it gives no numbers for branch"),
    ],
)
def test_a_bad_figure_is_named_by_its_line(case, refusal, old, new, message):
    assert refusal(case.replace(old, new)).startswith(message)


def test_a_bad_cell_is_traced_to_where_it_was_written(case, refusal):
    assert refusal(case + "mpc.branch(1, 2) = 9;").startswith("line 15: ")
    scaled = case.replace("0.25", "NaN") + "mpc.bus(:, 3) = 1e-3 * mpc.bus(:, 3);"
    assert refusal(scaled).startswith("line 6: ")


@pytest.mark.parametrize(
    ("name", "buses", "branches", "generators"),
    [("case57", 57, 80, 7), ("case118", 118, 186, 54), ("pglib_opf_case30_as", 30, 41, 6)],
)
def test_transmission_cases(published, name, buses, branches, generators):
    network = read_network(published(name))
    counts = (len(network.buses), len(network.branches), len(network.sources))
    assert counts == (buses, branches, generators)
