"""Tests that gridmend and pandapower find the same voltages for files that pandapower writes."""

import copy
from functools import cache
from pathlib import Path

import pandapower as pp
import pytest
from pandapower import networks

from gridmend.checks.report import check_network

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

EXAMPLES = {
    "case33bw": networks.case33bw,
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "cigre_lv": networks.create_cigre_network_lv,
    # Calling `mv_oberrhein()` would compile pandapower's power flow, which takes ten seconds.
    "oberrhein": lambda: pp.from_json(Path(networks.__file__).with_name("mv_oberrhein.json")),
    "ring": networks.simple_mv_open_ring_net,
    "simple": networks.example_simple,
    "european": networks.ieee_european_lv_asymmetric,
}
_built = cache(lambda name: EXAMPLES[name]())


def example(name):
    return copy.deepcopy(_built(name))


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "european"])
def test_examples(agree, name):
    net = example(name)
    network, report = agree(net)
    iron_kw = sum(s.p_kw[0] * report.voltages[s.bus] ** 2 for s in network.shunts if "@" in s.id)
    loss_kw = (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()) * 1e3
    assert report.loss_kw + iron_kw == pytest.approx(loss_kw, rel=1e-6)


@pytest.mark.parametrize("name", ["oberrhein", "ring"])
def test_after_a_transfer_and_an_outage(agree, read, name):
    net = example(name)
    net.switch["name"] = None
    _, before = agree(net)
    tie = net.switch.index[~net.switch.closed][0]
    net.switch.loc[tie, "closed"] = True
    network = read(pp.to_json(net), "net.json")
    loop = next(v.elements for v in check_network(network).violations if v.kind == "loop")
    order = [int(name.rpartition("-")[2]) for name in loop if name.startswith("branch:switch-")]
    on_loop = [index for index in order if index != tie]
    net.switch.loc[order[order.index(tie) - 3], "closed"] = False
    _, moved = agree(net)
    assert moved.served_kw == pytest.approx(before.served_kw)
    assert moved.loss_kw != pytest.approx(before.loss_kw, rel=1e-3)
    net.switch.loc[on_loop, "closed"] = False
    net.switch.loc[tie, "closed"] = False
    assert agree(net)[1].served_kw < before.served_kw


def test_the_cigre_networks_after_switching(agree):
    net = example("cigre_mv")
    net.line.loc[net.line.name == "Line 3-8", "in_service"] = False
    assert "8" in agree(net)[1].dark
    net.switch.loc[net.switch.name == "S1", "closed"] = True
    assert "8" not in agree(net)[1].dark
    net = example("cigre_lv")
    net.switch.loc[0, "closed"] = False
    assert "2" in agree(net)[1].dark


def test_a_tie_that_is_out_of_service_is_switched_in(agree):
    net = example("case33bw")
    net.line.loc[[6, 32], "in_service"] = [False, True]
    assert agree(net)[1].open == ("6", "33", "34", "35", "36")


@pytest.mark.parametrize(
    "cells",
    [
        {"tap_side": "hv", "tap_pos": -3, "parallel": 2},
        {"tap_side": "lv", "tap_pos": 4, "vn_lv_kv": 21.0},
        {"tap_side": "lv", "tap_pos": 2, "tap_step_degree": 40.0},
        {"tap_pos": 3, "tap_changer_type": "Ideal"},
        {"tap_pos": 3, "tap_changer_type": None},
        {"leakage_reactance_ratio_hv": 0.9, "leakage_resistance_ratio_hv": 0.2, "i0_percent": 3.0},
    ],
)
def test_transformers(agree, cells):
    net = example("ring")
    for column, value in cells.items():
        net.trafo[column] = value
    assert agree(net)[0].balanced


def test_the_other_elements(agree):
    net = example("ring")
    net.line["parallel"], net.line["g_us_per_km"], net.load["scaling"] = 2, 30.0, 0.7
    one, two, spare = (pp.create_bus(net, 20, in_service=live) for live in (True, True, False))
    pp.create_impedance(net, 3, one, 0.02, 0.05, 10, gf_pu=0.001, bf_pu=0.02, gt_pu=0, bt_pu=0.01)
    pp.create_switch(net, one, two, "b", z_ohm=1.5)
    pp.create_shunt(net, two, -0.3, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_storage(net, two, 0.4, 2, q_mvar=0.1, scaling=0.5)
    pp.create_sgen(net, one, 0.9, -0.2, scaling=0.8)
    pp.create_ward(net, one, 0.1, 0.05, 0.2, 0.1)
    pp.create_motor(net, two, 0.3, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_asymmetric_load(net, two, 0.1, 0.2, 0.3)
    pp.create_load(net, two, 9, in_service=False)
    pp.create_load(net, spare, 9)
    notes = "\n".join(agree(net)[0].notes)
    assert "left out, as out of service: bus 9, load 5" in notes
    assert "at a bus that is out of service: load 6" in notes
    assert "has no usable zero-sequence data: asymmetric_load 0" in notes


def test_loads_that_follow_their_voltage(agree):
    net = example("cigre_lv")
    net.load["const_z_p_percent"], net.load["const_i_p_percent"] = 30.0, 50.0
    net.load["const_i_q_percent"] = 100.0
    assert not agree(net)[0].balanced


def test_the_european_feeder_phase_by_phase(agree):
    assert not agree(example("european"), three_phase=True, within_pu=1e-4)[0].balanced


@pytest.mark.parametrize(("group", "shift_deg"), [("Dyn", 150), ("YNyn", 0)])
def test_uneven_wye_and_delta_loads(agree, group, shift_deg):
    net = example("ring")
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1e9, 0.1, 1.0, 0.1
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.8, 0.5, 150.0
    net.trafo[["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx"]] = 10.0, 0.4, 900.0, 0.1
    net.trafo[["si0_hv_partial", "pfe_kw", "i0_percent", "tap_pos"]] = 0.9, 0.0, 0.0, 2
    net.trafo[["vector_group", "shift_degree"]] = group, shift_deg
    pp.create_asymmetric_load(net, 3, 1.0, 0.2, 0.0, 0.3)
    pp.create_asymmetric_load(net, 4, 0.1, 0.9, 0.3, type="delta")
    pp.create_asymmetric_sgen(net, 5, 0.0, 0.0, 0.5)
    assert not agree(net, three_phase=True, within_pu=1e-5)[0].balanced
