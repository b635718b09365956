"""Tests three-winding transformers, tap tables, loading and controllers against pandapower."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

from gridmend.checks.report import check_network

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

TAPS = {"tap_neutral": 0, "tap_min": -6, "tap_max": 6, "tap_pos": 0, "tap_step_percent": 1.5}
TAPS |= {"tap_step_degree": 0, "tap_changer_type": "Ratio", "tap_side": "hv"}
TABLE = pd.DataFrame(
    {"id_characteristic": 0, "step": step, "voltage_ratio": 1 + step / 70, "angle_deg": step / 3}
    | {f"vk{side}_percent": 11 + step / 4 for side in ("", "_hv", "_mv", "_lv")}
    | {f"vkr{side}_percent": 0.4 + step / 50 for side in ("", "_hv", "_mv", "_lv")}
    for step in range(-6, 7)
)
BY_TABLE = {"tap_dependency_table": True, "id_characteristic_table": 0, "tap_pos": -3}


def substation(table, **cells):
    net = pp.create_empty_network()
    hv, mv, lv = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, hv)
    pp.create_load(net, mv, 14, 8)
    if table == "trafo":
        pp.create_transformer_from_parameters(net, hv, mv, 25, 110, 20, 0.4, 12, 14, 0.1, **TAPS)
    else:
        figures = (115, 21, 10, 40, 25, 15, 10, 6, 17, 0.3, 0.4, 0.5, 30, 0.2)
        pp.create_transformer3w_from_parameters(net, hv, mv, lv, *figures, 0, 150, **TAPS)
        pp.create_load(net, lv, 9, 2)
    net["trafo_characteristic_table"] = TABLE
    for column, value in cells.items():
        net[table][column] = value
    return net


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("trafo", BY_TABLE),
        ("trafo", BY_TABLE | {"tap_side": "lv", "tap_changer_type": "Tabular"}),
        ("trafo", {"tap_pos": 3, "tap_changer_type": "Symmetrical", "tap_step_degree": 60.0}),
        ("trafo", {"tap_pos": 3, "tap_changer_type": "Tabular"}),
        ("trafo3w", {"tap_pos": -2}),
        ("trafo3w", {"tap_pos": 3, "tap_side": "mv", "loss_side": "lv"}),
        ("trafo3w", {"tap_pos": 3, "tap_side": "lv", "tap_at_star_point": True}),
        ("trafo3w", {"tap_pos": -4, "tap_at_star_point": True}),
        ("trafo3w", BY_TABLE),
        ("trafo3w", BY_TABLE | {"tap_side": "mv", "tap_at_star_point": True}),
    ],
)
def test_taps_and_windings(agree, table, cells):
    network, _ = agree(substation(table, **cells))
    assert network.notes == ()


def test_a_tap_that_pandapower_ignores_is_named(agree):
    net = substation("trafo3w", tap_pos=4, tap_at_star_point=True, tap_step_degree=float("nan"))
    assert "needs tap_step_degree to act: trafo3w 0" in agree(net)[0].notes[0]


def test_a_switch_opens_one_of_three_windings(agree):
    net = substation("trafo3w")
    pp.create_switch(net, 2, 0, "t3", closed=False)
    network, report = agree(net)
    assert report.dark == ("2",)
    assert network.ids()["branch"][1:] == ["trafo3w-0", "trafo3w-0.mv", "trafo3w-0.lv"]


@pytest.mark.parametrize("table", ["trafo", "trafo3w"])
@pytest.mark.parametrize("loading", [0.99, 1.01])
def test_loading_is_by_current(agree, table, loading):
    net = substation(table, tap_pos=5, vn_hv_kv=118.0)
    agree(net)
    net[table]["max_loading_percent"] = net[f"res_{table}"].loading_percent / loading
    assert ("overload" in {v.kind for v in agree(net)[1].violations}) == (loading > 1)


@pytest.mark.parametrize(
    ("table", "side", "cells"),
    [
        ("trafo", "lv", {}),
        ("trafo", "lv", {"tap_side": "lv", "tap_pos": -2, "tap_neutral": -1}),
        ("trafo", "lv", {"tap_step_percent": -1.5}),
        ("trafo3w", "mv", {}),
        ("trafo3w", "mv", {"tap_side": "mv"}),
    ],
)
def test_a_tap_controller_settles_where_pandapowers_does(read, table, side, cells):
    net = substation(table, **cells)
    control.DiscreteTapControl(net, 0, 1.0, 1.02, side=side, element=table)
    network = read(pp.to_json(net), "net.json")
    pp.runpp(net, numba=False, run_control=True)
    assert net[table].tap_pos[0] != network.regulators[0].tap
    assert check_network(network).voltages["1"] == pytest.approx(net.res_bus.vm_pu[1], abs=1e-4)


def test_a_continuous_controller_moves_in_whole_steps(read):
    net = substation("trafo", tap_pos=0.4)
    control.ContinuousTapControl(net, [0], 1.02)
    network = read(pp.to_json(net), "net.json")
    assert network.notes == ("its tap moves in whole steps: controller 0",)
    assert check_network(network).voltages["1"] == pytest.approx(1.02, abs=0.01)


def test_a_shunt_controller_switches_steps(read):
    net = substation("trafo")
    pp.create_shunt(net, 1, -1.5, step=1, max_step=5)
    control.DiscreteShuntController(net, 0, 0.985, tol=0.006)
    network = read(pp.to_json(net), "net.json")
    assert [shunt.closed for shunt in network.capacitors] == [True, False, False, False, False]
    pp.runpp(net, numba=False, run_control=True)
    assert 1 < net.shunt.step[0] < 5
    assert check_network(network).voltages["1"] == pytest.approx(net.res_bus.vm_pu[1], abs=1e-6)


def test_a_shunt_with_a_table_of_steps(agree):
    net = substation("trafo")
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1.0, -4.0], "p_mw": [0.0, 0.1]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    pp.create_shunt(
        net, 1, -1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    assert agree(net)[0].notes == ()


def test_feeders_below_parallel_transformers_have_breakers(agree):
    net = substation("trafo")
    other, near, far = (pp.create_bus(net, 20) for _ in range(3))
    pp.create_transformer_from_parameters(net, 0, other, 40, 110, 20, 0.3, 16, 18, 0.1)
    pp.create_switch(net, 1, other, "b", name="coupler")
    for at, bus in enumerate((1, other)):
        pp.create_switch(net, bus, at, "t", name=f"incomer{at}")
    for name, start, end in (("head", other, near), ("middle", near, far)):
        line = pp.create_line(net, start, end, 2, "NA2XS2Y 1x185 RM/25 12/20 kV")
        pp.create_switch(net, start, line, "l", name=name)
    pp.create_load(net, far, 3)
    kinds = {switch.id: switch.kind for switch in agree(net)[0].switches}
    assert [name for name in kinds if kinds[name] != "breaker"] == ["middle"]
