"""The checker on unbalanced networks."""

import math
from dataclasses import replace

import numpy as np
import pytest

from gridmend.checks.checker import Operation, UnsafeError, check_plan, judge
from gridmend.checks.report import check_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.powerflow.sensitivity import phasors
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import validate

ABC = [1, 2, 3]
OHM = np.eye(3).tolist()
LINE = {"id": "l", "from_bus": "a", "to_bus": "b", "phases": ABC, "r_ohm": OHM, "x_ohm": OHM}


def two_buses(bus=(), line=(), load=(), **more):
    """Returns a network with a 1 MW load on phase 2, at the end of a line."""
    data = {
        "buses": [
            {"id": "a", "base_kv": 11, "phases": ABC},
            {"id": "b", "base_kv": 11, "phases": ABC, **dict(bus)},
        ],
        "branches": [LINE | dict(line)],
        "loads": [{"id": "x", "bus": "b", "phases": [2], "p_kw": [1000], **dict(load)}],
        "sources": [{"id": "grid", "bus": "a", "phases": ABC}],
    }
    return validate(Network, data | more, "net.json")


def flow_of(grid, **changes):
    situation = replace(from_file(grid), **changes)
    return judge(grid, situation, situation.closed).flow


def phasors_of(network):
    grid = build_grid(network)
    return phasors(grid, flow_of(grid))


def test_an_even_network_matches_the_balanced_flow(feeder):
    data = feeder().network.model_dump()
    data["branches"][3].update(tap=1.02, b_us=[[300]])
    ahead = data["branches"][7]
    ahead |= {"tap": 1.03, "from_bus": ahead["to_bus"], "to_bus": ahead["from_bus"]}
    balanced = flow_of(build_grid(Network.model_validate(data)))
    for part in (*data["buses"], *data["branches"], *data["loads"], *data["sources"]):
        part["phases"] = ABC
        for field in filter(part.get, ("r_ohm", "x_ohm", "b_us")):
            part[field] = (np.eye(3) * part[field][0][0]).tolist()
        for field in filter(part.get, ("p_kw", "q_kvar")):
            part[field] = [part[field][0] / 3] * 3
    flow = flow_of(build_grid(Network.model_validate(data)))
    assert flow.v_low_pu == pytest.approx(balanced.v_pu, abs=1e-8)
    assert flow.v_high_pu == pytest.approx(balanced.v_pu, abs=1e-8)
    assert flow.inflow_pu == pytest.approx(balanced.inflow_pu, abs=1e-7)
    assert flow.loss_kw == pytest.approx(balanced.loss_kw)


def test_limits_hold_for_the_worst_phase():
    network = two_buses({"v_min_pu": 0.98, "unbalance_max": 0.01}, {"rating_a": 150})
    report = check_network(network)
    found = {violation.kind: violation.value for violation in report.violations}
    v_pu = report.voltages["b.2"]
    i_a = 1000 / (v_pu * 11 / math.sqrt(3))
    assert found == pytest.approx(
        {
            "undervoltage": v_pu,
            "overload": i_a / 150,
            # A third of the one phase's drop is in each sequence.
            "unbalance": i_a * math.sqrt(2) / 3 / (11e3 / math.sqrt(3)),
        },
        rel=0.01,
    )
    assert found["overload"] == pytest.approx(i_a / 150)


def test_a_single_phase_tie_never_feeds_a_three_phase_area(feeder):
    grid = feeder("ieee123")
    shed = Operation(grid.switch_edge("sw4"), False)
    with pytest.raises(UnsafeError, match="missing phase at switch:sw8, bus:93"):
        check_plan(grid, from_file(grid), [shed, Operation(grid.switch_edge("sw8"), True)])
    assert not judge(grid, from_file(grid), grid.closed_but(["sw4", "sw8"])).defects


def test_demand_scales_its_own_legs_and_the_rest_is_balanced():
    grid = build_grid(two_buses())
    kva = grid.nominal_kva / 2
    half = flow_of(grid, demand_kva=kva, power_pu=grid.node_power_pu(kva))
    assert phasors(grid, half) == pytest.approx(phasors_of(two_buses(load={"p_kw": [500]})))
    more = flow_of(grid, power_pu=grid.node_power_pu(grid.nominal_kva + 300))
    spread = two_buses(load={"phases": ABC, "p_kw": [100, 1100, 100]})
    assert phasors(grid, more) == pytest.approx(phasors_of(spread))


def test_extra_power_where_there_is_no_ground(feeder):
    grid = feeder("ieee123")
    node, power_pu = grid.node_of["bus:610"], from_file(grid).power_pu
    power_pu[node] += 0.1
    assert flow_of(grid, power_pu=power_pu).inflow_pu[node].real == pytest.approx(0.101, abs=5e-4)


def test_a_switched_load_behind_a_line_of_no_impedance():
    nothing = np.zeros((3, 3)).tolist()
    source = {"id": "grid", "bus": "a", "phases": ABC, "r_ohm": OHM, "x_ohm": OHM}
    network = two_buses(
        line={"r_ohm": nothing, "x_ohm": nothing},
        switches=[{"id": "s", "load": "x"}],
        sources=[source],
    )
    grid = build_grid(network)
    assert grid.node_names[2:] == ("load:x", "source:grid")
    assert phasors_of(network)[1] == pytest.approx(phasors_of(two_buses())[1])
    assert flow_of(grid, closed=grid.closed_but(["s"])).v_low_pu == pytest.approx([1, 1, 0, 1])


def test_collapse_and_darkness(feeder):
    (defect,) = check_network(two_buses(load={"p_kw": [1e5]})).violations
    assert defect.kind == "no_solution"
    grid = feeder("ieee13")
    verdict = judge(grid, from_file(grid, ["bus:650"]), grid.normally_closed)
    assert (verdict.flow.loss_kw, verdict.flow.v_high_pu.max()) == (0, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"line": {"r_ohm": [[1, 1, 0], [0, 1, 0], [0, 0, 1]]}}, "matrices must be symmetric"),
        ({"line": {"shift_deg": 30}}, "shift_deg is for balanced networks"),
        ({"line": {"aliases": ["l"]}}, "branch 'l': the id is used twice"),
        ({"line": {"admittance": {"to_phases": [1], "g_s": [], "b_s": []}}}, "takes the place"),
        ({"load": {"connection": "delta"}}, "a delta connection needs two or three phases"),
        ({"load": {"response": {"model": "zip"}}}, "give zip_p with the model 'zip'"),
        ({"sources": [{"id": "g", "bus": "a"}]}, "it must list every phase of bus 'a'"),
    ],
)
def test_bad_networks(changes, message):
    with pytest.raises(InputError, match=message):
        build_grid(two_buses(**changes))


def test_a_balanced_network_refuses_what_its_flow_would_ignore(feeder):
    data = feeder().network.model_dump()
    data["loads"][0]["response"] = {"model": "current"}
    with pytest.raises(InputError, match="a balanced network cannot have response"):
        validate(Network, data, "net.json")
