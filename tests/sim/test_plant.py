"""Tests the plant's balanced power flow, against pandapower, and its paths of fault current."""

import math
import random
from importlib.resources import files
from pathlib import Path

import pandapower
import pytest

from gridmend_contracts import Network
from gridmend_sim.plant import Plant
from support.balanced_networks import line, one_line


def feeder(name):
    return Network.model_validate_json((files("gridmend_sim") / f"feeders/{name}.json").read_text())


def mixed(shift_deg):
    """Returns a network with two grids, two voltage levels, and each kind of balanced element."""
    branches = [
        line("hv", "a", 0.1, 1.2, tap=0.975, shift_deg=shift_deg),
        line("a", "b", b_us=[[400]]),
        line("b", "c", 0.3, 0.6, tap=1.02),
        line("c", "far", b_us=[[900]]),
    ]
    return Network(
        buses=[{"id": "hv", "base_kv": 66}]
        + [{"id": name, "base_kv": 11} for name in ("a", "b", "c", "far", "bare")],
        branches=branches,
        switches=[
            {"id": b["id"], "branch": b["id"], "closed": b["id"] != "c-far"} for b in branches
        ]
        + [{"id": "shed", "load": "c"}],
        loads=[
            {"id": "b", "bus": "b", "p_kw": [1500], "q_kvar": [700]},
            {"id": "c", "bus": "c", "p_kw": [900], "q_kvar": [-100]},
            {"id": "roof", "bus": "a", "p_kw": [-200]},
            {"id": "coil", "bus": "a", "p_kw": [0], "q_kvar": [150]},
        ],
        shunts=[{"id": "cap", "bus": "b", "p_kw": [5], "q_kvar": [-600]}],
        sources=[
            {"id": "hv", "bus": "hv", "v_pu": 1.01},
            {"id": "far", "bus": "far"},
            {"id": "pv", "bus": "c", "kind": "generator", "p_kw": [400], "q_kvar": [50]},
        ],
    )


def assert_matches_pandapower(plant):
    network, net = plant.network, pandapower.create_empty_network()
    kv = {bus.id: bus.base_kv for bus in network.buses}
    at = dict(zip(kv, pandapower.create_buses(net, len(kv), list(kv.values())), strict=True))
    opened = {s.branch or s.load for s in network.switches if not plant.is_closed(s.id)}
    lines = {}
    for b in (b for b in network.branches if b.id not in opened):
        r, x, ends = b.r_ohm[0][0], b.x_ohm[0][0], (at[b.from_bus], at[b.to_bus])
        if b.tap == 1:
            nanofarad = b.b_us[0][0] * 1e3 / (math.tau * 50) if b.b_us else 0
            lines[b.id] = pandapower.create_line_from_parameters(net, *ends, 1, r, x, nanofarad, 1)
        else:
            percent = 100 / kv[b.to_bus] ** 2
            rated = (
                1,
                kv[b.from_bus] * b.tap,
                kv[b.to_bus],
                r * percent,
                math.hypot(r, x) * percent,
            )
            pandapower.create_transformer_from_parameters(net, *ends, *rated, 0, 0, b.shift_deg)
    generators = [s for s in network.sources if s.kind == "generator"]
    for part in (*(load for load in network.loads if load.id not in opened), *generators):
        mva = part.total_kva / (-1e3 if part in generators else 1e3)
        pandapower.create_load(net, at[part.bus], mva.real, mva.imag)
    for shunt in network.shunts:
        pandapower.create_shunt(net, at[shunt.bus], shunt.q_kvar[0] / 1e3, shunt.p_kw[0] / 1e3)
    grids = [s for s in network.sources if s.id in plant.supplies()]
    for source in grids:
        pandapower.create_ext_grid(net, at[source.bus], source.v_pu)
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")

    # OpenDSS's phase shift is good to about six digits, which shows as 0.01% of the flow.
    slack = 10 if any(branch.shift_deg for branch in network.branches) else 1
    voltages = [plant.voltage_pu(bus) for bus in kv]
    assert voltages == pytest.approx(list(net.res_bus.vm_pu.fillna(0)), abs=1e-6 * slack)
    delivered = [plant.solution.grid_kva[source.id].real for source in grids]
    assert delivered == pytest.approx(list(net.res_ext_grid.p_mw * 1e3), abs=0.02 * slack)
    for name, row in zip(lines, net.res_line.fillna(0).itertuples(), strict=True):
        flow = plant.flow(name)
        assert flow.from_kva == pytest.approx(
            1e3 * (row.p_from_mw + 1j * row.q_from_mvar), abs=0.02 * slack
        )
        assert flow.to_kva.real == pytest.approx(-1e3 * row.p_to_mw, abs=0.02 * slack)
        assert flow.to_a == pytest.approx(1e3 * row.i_to_ka, abs=0.01 * slack)


@pytest.fixture
def plant():
    return Plant(feeder("baran-wu-33"))


def test_the_published_figures_for_33_buses(plant):
    assert plant.solution.loss_kw == pytest.approx(202.68, abs=0.005)
    assert plant.solution.v_pu.min() == pytest.approx(0.9131, abs=0.00005)
    assert (plant.served_kw(), plant.violations(), plant.loops()) == (3715, [], [])


@pytest.mark.parametrize("name", ["baran-wu-33", "das-70", "mantovani-136"])
def test_bundled_feeders_match_pandapower_as_built_and_after_switching(name):
    plant = Plant(feeder(name))
    assert_matches_pandapower(plant)
    for switch in random.Random(1).sample(plant.network.switches[5:], 8):
        plant.set_switch(switch.id, not switch.closed)
    assert_matches_pandapower(plant)


@pytest.mark.parametrize(("shift_deg", "tied"), [(0, True), (3, True), (-4, True), (150, False)])
def test_taps_shifts_charging_shunts_and_generators_match_pandapower(shift_deg, tied):
    plant = Plant(mixed(shift_deg))
    assert_matches_pandapower(plant)
    plant.set_switch("c-far", tied)
    assert_matches_pandapower(plant)
    plant.set_switch("shed", False)
    plant.set_switch("hv-a", False)
    assert_matches_pandapower(plant)
    plant.set_switch("hv-a", True)
    plant.set_supply("far", False)
    assert_matches_pandapower(plant)


def test_a_load_stays_constant_power_in_a_deep_sag():
    plant = Plant(one_line(2100, r=10, x=0))
    assert plant.voltage_pu("b") == pytest.approx(0.7)
    assert plant.flow("a-b").to_kva == pytest.approx(2100, abs=0.01)
    assert [(v.kind, v.elements) for v in plant.violations()] == [("undervoltage", ("bus:b",))]


def test_a_collapse_is_reported_and_leaves_no_trace():
    plant = Plant(one_line(2100, r=10, x=0))
    plant.set_load_factors({"b": 3})
    assert [v.kind for v in plant.violations()] == ["no_solution"]
    assert (plant.voltage_pu("b"), plant.flow("a-b")) == (None, None)
    plant.reset()
    assert plant.voltage_pu("b") == pytest.approx(0.7)


@pytest.mark.parametrize("rating", [{"rating_kva": 800}, {"rating_a": 80 / math.sqrt(3)}])
def test_overload_on_a_branch_with_no_impedance(rating):
    (violation,) = Plant(one_line(1000, r=0, x=0, **rating)).violations()
    assert (violation.kind, violation.value) == ("overload", pytest.approx(1.25))


def test_the_only_feed_opened_leaves_finite_zeros(plant):
    plant.set_switch("1-2", False)
    assert (plant.served_kw(), plant.solution.loss_kw, plant.violations()) == (0, 0, [])
    plant.set_fault("source:" + plant.grids[0], True)
    assert not plant.is_live("1") and plant.feeds() == []
    assert not plant.solution.v_pu.any()


def test_a_network_of_one_bus():
    plant = Plant(Network(buses=[{"id": "a", "base_kv": 1}], sources=[{"id": "a", "bus": "a"}]))
    assert (plant.voltage_pu("a"), plant.violations()) == (pytest.approx(1), [])


def test_reset_gives_the_same_numbers_and_plants_do_not_share_an_engine(plant):
    first = plant.solution.v_pu.tolist()
    plant.set_switch("6-7", False)
    plant.set_load_factors({"3": 4})
    plant.set_fault("bus:3", True)
    assert plant.solution.v_pu.tolist() != first
    assert Plant(mixed(0)).served_kw() == 2400 and Plant(mixed(0)).solution
    plant.reset()
    assert (plant.solution.v_pu.tolist(), plant.faults) == (first, ())


@pytest.mark.parametrize(
    ("fault", "opened", "paths"),
    [
        ("bus:3", [], [("2-3", "1-2")]),
        ("load:3", [], [("2-3", "1-2")]),
        ("bus:3", ["2-3"], []),
        ("branch:3-4", [], [("3-4", "2-3", "1-2")]),
        ("branch:3-4", ["3-4"], []),
        ("branch:3-4", ["2-3"], []),
        ("switch:3-4", [], [("2-3", "1-2")]),
        ("switch:3-4", ["3-4"], [("2-3", "1-2")]),
        ("switch:1-2", ["1-2"], [()]),
    ],
)
def test_which_switches_feed_a_fault(plant, fault, opened, paths):
    plant.set_fault(fault, True)
    for switch in opened:
        plant.set_switch(switch, False)
    assert [feed.switches for feed in plant.feeds()] == paths


def test_an_open_faulted_tie_is_fed_from_both_sides_and_a_closed_tie_is_a_loop():
    plant = Plant(mixed(0))
    plant.set_fault("switch:c-far", True)
    assert [feed.source for feed in plant.feeds()] == ["hv", "far"]
    plant.set_switch("c-far", True)
    assert plant.loops() == [("a-b", "b-c", "c-far", "hv-a")]


def test_ids_stay_text_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = 'Öst 1.2 "kw=5" ! [x'
    assert Plant(one_line(2100, name, r=10, x=0)).voltage_pu(name) == pytest.approx(0.7)
    assert Path.cwd() == tmp_path and not list(tmp_path.iterdir())
