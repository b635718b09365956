"""Compares fault currents, and the places that they point to, with OpenDSS and pandapower."""

import json
import math
import random

import numpy as np
import pytest

import gridmend
from gridmend.checks.checker import judge
from gridmend.cli import main
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.network.topology import below
from gridmend.powerflow.fault_distance import fault_places
from gridmend.powerflow.short_circuit import (
    THREE_PHASE,
    duties_a,
    fault_currents_a,
    fault_study,
    seen_currents_a,
)
from support.dss_oracle import IEEE123, Oracle, published
from support.protected import VOLTS, protected
from support.small import network, unit, with_units

SOURCE_OHM = (1 + 10j) / abs(1 + 10j)  # Of 100 MVA at 10 kV.
LINE_OHM = 1 + 0.5j


def study_of(net, closing=(), opening=(), loaded=False):
    grid = build_island_grid(net)
    closed = grid.normally_closed.copy()
    closed[[grid.switch_edge(name) for name in closing]] = True
    closed[[grid.switch_edge(name) for name in opening]] = False
    state = judge(grid, from_file(grid), closed, in_parallel=True)
    positions = grid.controls.given
    return fault_study(grid, state.tree, positions, grid.nominal_kva if loaded else None)


def three_phase_a(study, bus):
    return fault_currents_a(study, np.array([study.grid.node_of[f"bus:{bus}"]]))[0, THREE_PHASE]


@pytest.mark.parametrize(
    "name", ["ieee13/IEEE13Nodeckt.dss", "ieee34/ieee34Mod1.dss", "ieee37/ieee37.dss", IEEE123]
)
def test_every_bus_agrees_with_the_fault_study_of_opendss(name):
    found = gridmend.check(published(name), short_circuit=True).short_circuit
    oracle = Oracle(published(name))
    oracle.run("solve mode=faultstudy")
    names = [node.split(".") for node in oracle.circuit.AllNodeNames]
    for bus, ours in found.items():
        oracle.circuit.SetActiveBus(bus)
        nodes = [node for owner, node in names if owner == bus]
        volts = np.array(oracle.circuit.ActiveBus.Voc).view(complex)
        ohm = np.array(oracle.circuit.ActiveBus.ZscMatrix).view(complex).reshape(len(nodes), -1)
        first = np.argmin(nodes)
        # At an ungrounded bus, the current to ground is next to nothing.
        expected = abs(volts[first] / ohm[first, first])
        assert ours.line_to_ground_a == pytest.approx(expected, rel=2e-3, abs=0.5)
        expected = abs(np.linalg.solve(ohm, volts)).max() * (len(nodes) == 3)
        assert (ours.three_phase_a or 0) == pytest.approx(expected, rel=2e-3)
    assert len(found) >= len({bus for bus, _ in names if not bus.endswith("_open")})


@pytest.mark.filterwarnings("ignore")
def test_a_balanced_loop_behind_a_phase_shift_agrees_with_pandapower():
    import pandapower as pp
    from pandapower.shortcircuit import calc_sc

    net = pp.create_empty_network()
    high, *low = (pp.create_bus(net, kv) for kv in (110, 20, 20, 20))
    pp.create_ext_grid(net, high, s_sc_max_mva=900, s_sc_min_mva=900, rx_max=0.1, rx_min=0.1)
    pp.create_transformer(net, high, low[0], "25 MVA 110/20 kV")
    for at, km in enumerate((2, 3, 7)):
        ends = low[at], low[at - 1]
        pp.create_line_from_parameters(net, *ends, km, 0.3, 0.35, 0, 0.4, endtemp_degree=20)
    found = gridmend.check(net, short_circuit=True).short_circuit
    calc_sc(net, case="min")  # Its voltage factor is then 1, and it corrects no impedance.
    for bus, ikss_ka in net.res_bus_sc.ikss_ka.items():
        assert found[str(bus)].three_phase_a == pytest.approx(1000 * ikss_ka, rel=2e-3)


def test_a_parallel_adds_the_currents_of_two_sources():
    net = protected(network("s-a a/b b-t", {}, sources="st"))
    near, far = SOURCE_OHM + LINE_OHM, SOURCE_OHM + 2 * LINE_OHM
    assert three_phase_a(study_of(net), "a") == pytest.approx(VOLTS / abs(near))
    study = study_of(net, closing=["ab"])
    assert three_phase_a(study, "a") == pytest.approx(VOLTS * abs(1 / near + 1 / far))
    # The tie carries the current of one source only.
    tie = np.array([study.grid.switch_edge("ab")])
    assert duties_a(study, tie) == pytest.approx([VOLTS / abs(near)])


@pytest.mark.parametrize(
    ("fields", "times"),
    [({"technology": "storage"}, 1.2), ({"technology": "fuel"}, 5), ({"fault_pu": 2}, 2)],
)
def test_a_generator_gives_its_limit_in_an_island_and_on_the_grid(fields, times):
    net = with_units(protected(network("s-a a-b", {})), unit("a", 1000, **fields))
    own_a = times * 1e6 / 3 / VOLTS
    island = study_of(net, closing=["source:ga"], opening=["sa"])
    assert three_phase_a(island, "a") == pytest.approx(own_a)
    assert three_phase_a(island, "b") == pytest.approx(
        VOLTS / abs(VOLTS / own_a * SOURCE_OHM + LINE_OHM)
    )
    together = abs(VOLTS / (SOURCE_OHM + LINE_OHM) + own_a / SOURCE_OHM)
    assert three_phase_a(study_of(net), "a") == pytest.approx(together)


def test_a_dead_bus_and_a_source_with_no_impedance_have_no_figure():
    report = gridmend.check(network("s-a a/b", {"a": 10}), short_circuit=True)
    assert [*report.short_circuit] == ["a"]
    assert "source s: no impedance" in report.skipped["source_impedance"]


def test_the_command_prints_the_currents_and_what_it_skips(capsys):
    assert main(["check", "ieee13", "--short-circuit", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["short_circuit"]["611"] == {"line_to_ground_a": pytest.approx(2361, abs=1)}
    missing = {"interrupting_ratings", "pickups", "parallel", "failure_rates", "customers"}
    assert set(report["skipped"]) == missing
    assert main(["check", "ieee13", "--short-circuit"]) == 0
    text = capsys.readouterr().out
    assert "2,361" in text and text.count("\nskipped ") == len(missing)


def faulted(oracle, line, bus, phases, ohm):
    """Returns the current on each phase of a line, with some phases of a bus faulted to ground."""
    for phase in (1, 2, 3):
        oracle.run(
            f"edit fault.f{phase} bus1={bus}.{phase} r={ohm} enabled=yes"
            if phase in phases
            else f"disable fault.f{phase}"
        )
    oracle.run("solve")
    oracle.circuit.SetActiveElement(f"line.{line}")
    return abs(np.array(oracle.circuit.ActiveCktElement.Currents).view(complex)[:3])


def with_faults(name):
    oracle = Oracle(published(name))
    oracle.run(*(f"new fault.f{n} phases=1 bus1=13.{n} enabled=no" for n in (1, 2, 3)))
    oracle.run("set tolerance=1e-5")
    return oracle


def test_a_relay_reads_what_opendss_gives_in_a_loop():
    oracle = with_faults(IEEE123)
    oracle.switch([], ["sw7"])
    oracle.run("batchedit load..* model=2")
    study = study_of(gridmend.read_network(published(IEEE123)), closing=["sw7"], loaded=True)
    edge, node = study.grid.switch_edge("sw2"), study.grid.node_of["bus:101"]
    seen_a = seen_currents_a(study, np.array([edge]), np.array([node]))[0, :, 0]
    for kind, phases in {1: [2], 6: [1, 2], THREE_PHASE: [1, 2, 3]}.items():
        expected = faulted(oracle, "sw2", "101", phases, 1e-5).max()
        assert seen_a[kind] == pytest.approx(expected, rel=0.01)


def test_the_reading_points_to_faults_placed_in_opendss():
    grid, oracle = (
        build_island_grid(gridmend.read_network(published(IEEE123))),
        with_faults(IEEE123),
    )
    situation, draw = from_file(grid), random.Random(0)
    tree = judge(grid, situation, situation.closed).tree
    breaker = grid.switch_edge("sw1")
    zone = below(tree, breaker)
    buses = [
        bus
        for bus, inside in zip(grid.network.buses, zone, strict=False)
        if inside and bus.base_kv > 1
    ]
    shares = []
    for bus in draw.sample(buses, 30):
        phases = draw.sample(bus.phases, draw.randint(1, len(bus.phases)))
        for ohm in (1e-4, 0.3):
            reading = faulted(oracle, "sw1", bus.id, phases, ohm) * draw.uniform(0.95, 1.05)
            for fault_a in (reading.max(), reading.tolist()):
                found = fault_places(grid, situation, situation.closed, breaker, fault_a, zone)
                assert found is None or f"bus:{bus.id}" in found.possible
                if ohm < 0.1:
                    assert f"bus:{bus.id}" in found.likely
        shares.append(sum(name.startswith("bus:") for name in found.likely) / len(buses))
    assert np.median(shares) < 0.3


@pytest.mark.parametrize("fault_a", [0, math.nan, math.inf, 1e6, 5, ()])
def test_a_reading_that_tells_nothing_gives_nothing(fault_a):
    grid = build_island_grid(protected(network("s-a a=b b=c", {})))
    situation = from_file(grid)
    assert fault_places(grid, situation, situation.closed, 0, fault_a, ~grid.sources) is None


def test_the_fault_is_no_further_out_than_a_bolted_one():
    grid = build_island_grid(protected(network("s-a a=b b=c c=d", {})))
    tripped = from_file(grid, ["bus:a"], tripped=["sa"])
    fault_a = VOLTS / abs(SOURCE_OHM + 1.5 * LINE_OHM)
    found = fault_places(grid, tripped, tripped.closed, 0, fault_a, tripped.forbidden)
    assert found.possible == ("branch:sa", "bus:a", "branch:ab")
    assert "branch:ab" in found.likely
