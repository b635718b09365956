import itertools
from functools import cache

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.network.topology import components
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from support.bench import Bench
from support.dss_oracle import Oracle, published

SCRIPT = "ieee123/IEEE123Switches.dss"


@cache
def states_in_opendss():
    """For each radial state: live buses, kW served, and the lowest and highest voltage."""
    oracle, states = Oracle(published(SCRIPT)), {}
    circuit = oracle.circuit
    switches = [switch.id for switch in read_network(published(SCRIPT)).switches]
    loads = [(circuit.ActiveCktElement.BusNames[0].split(".")[0], ld.kW) for ld in circuit.Loads]
    for closed in itertools.product([True, False], repeat=len(switches)):
        opened = frozenset(name for name, on in zip(switches, closed, strict=True) if not on)
        oracle.switch(opened, set(switches) - opened)
        by_bus = {}
        for node, v_pu in zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True):
            by_bus.setdefault(node.split(".")[0], []).append(v_pu)
        live = {bus for bus, v_pu in by_bus.items() if max(v_pu) > 0.01}
        joins = {
            frozenset(bus.split(".")[0] for bus in circuit.ActiveCktElement.BusNames)
            for _ in itertools.chain(circuit.Lines, circuit.Transformers)
        }
        if sum(join <= live for join in joins) == len(live) - 1:
            volts = [v_pu for bus in live for v_pu in by_bus[bus]]
            served_kw = sum(kw for bus, kw in loads if bus in live)
            states[opened] = live, served_kw, min(volts), max(volts)
    return states


@pytest.mark.parametrize("limits", [(0.9, 1.05), (0.95, 1.06), (0.85, 1.1)])
def test_a_fault_in_each_zone_of_ieee123_matches_exhaustive_search_in_opendss(limits):
    held = read_network(published(SCRIPT)).model_copy(update={"regulators": ()})
    grid = build_grid(held, *limits, limits="strict")
    sound = {
        opened: (live, served_kw)
        for opened, (live, served_kw, lowest, highest) in states_in_opendss().items()
        if limits[0] - 1e-5 <= lowest and highest <= limits[1] + 1e-5
    }
    zones = components(grid.graph, ~grid.switched)
    buses = [grid.network.buses[z].id for z in np.setdiff1d(zones, zones[grid.sources])]
    assert len(buses) == 6
    for bus in buses:
        plan = solve(grid, Problem(from_file(grid, [f"bus:{bus}"]), 1), 2_000_000)
        live, served_kw = sound[frozenset(plan.open)]
        assert bus not in live
        best_kw = max(kw for live, kw in sound.values() if bus not in live)
        assert plan.served_kw == pytest.approx(served_kw) == best_kw


def test_the_single_phase_tie_never_feeds_a_three_phase_area(feeder):
    grid = build_grid(feeder("ieee123").network, 0.1, 2)
    situation = from_file(grid, ["branch:" + grid.network.switches[3].branch])
    situation.operable[grid.switch_edge("sw7")] = False
    plan = solve(grid, Problem(situation, 1), 2_000_000)
    assert [(step.action, step.switch) for step in plan.steps] == [("open", "sw4")]


def test_the_service_restores_an_unbalanced_feeder_and_leaves_a_manual_switch_alone():
    network = read_network("ieee123")
    switches = [s.model_copy(update={"controlled": s.id != "sw6"}) for s in network.switches]
    bench = Bench(network.model_copy(update={"switches": tuple(switches)}), ["sw6"], v_max=1.1)
    bench.measure("source:" + network.sources[0].id, p_kw=[700, 500, 600])
    bench.run(2)
    bench.trip("sw1", fault="bus:57")
    assert bench.run() == "-sw2 -sw4 +sw1 +sw7"
    assert bench.plan["state"] == "done"
