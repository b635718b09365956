"""Compares the checker's worst case with a brute-force search of the uncertainty ranges."""

from dataclasses import replace

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend.checks.checker import Operation, UnsafeError, check_plan, check_step, judge
from gridmend.checks.extremes import in_scenario, worst_case
from gridmend.checks.probes import signed_excess, split
from gridmend.network.islands import build_island_grid
from gridmend.network.model import build_grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file
from support import oracle, small
from support.ranged import every_vertex, ranged, scaled


def close(grid, switch):
    return Operation(grid.switch_edge(switch), True)


def found_worst(grid, situation, closed):
    state = judge(grid, situation, closed)
    return worst_case(grid, situation, state.tree, state.flow)


def true_worst(grid, situation, closed):
    states = (
        judge(*in_scenario(grid, situation, factors), closed)
        for factors in every_vertex(situation.ranges)
    )
    return np.max([signed_excess(grid, state.tree.live, state.flow) for state in states], axis=0)


@pytest.mark.parametrize("budget", [1, 2, None])
def test_every_limit_that_some_vertex_breaks_is_found(budget):
    broken = 0
    for seed in range(30):
        network, _ = oracle.random_case(seed, generation=True)
        grid = build_grid(network)
        situation = from_file(grid)
        ranges = ranges_of(grid, 0.4, 0.4)._replace(budget=budget or np.inf)
        opened = {switch.id for switch in network.switches if not switch.closed}
        states = [oracle.evaluate(scaled(network, f), [], opened) for f in every_vertex(ranges)]
        if None in states:
            continue
        worst = found_worst(grid, replace(situation, ranges=ranges), situation.closed)
        low, high, loading, _ = split(grid, worst.excess)
        for name in {name for state in states for name in state.excess}:
            broken += 1
            by = max(state.excess.get(name, 0) for state in states)
            if "-" in name:
                assert loading[grid.edge_of[f"branch:{name}"]] == pytest.approx(by, abs=2e-3)
            else:
                node = grid.node_of[f"bus:{name}"]
                assert max(low[node], high[node]) == pytest.approx(by, abs=2e-4)
    assert broken > 20


@pytest.mark.parametrize("budget", [2, None])
def test_on_coupled_phases_the_worst_case_is_not_all_loads_up(budget):
    network = read_network("ieee13")
    buses = [bus.model_copy(update={"unbalance_max": 0.02}) for bus in network.buses]
    grid = build_grid(network.model_copy(update={"buses": buses}), 0.97, 1.04)
    situation = ranged(grid, budget=budget)
    largest = abs(grid.nominal_kva) >= np.sort(abs(grid.nominal_kva))[-7]
    low, high = (np.where(largest, end, 1.0) for end in situation.ranges[:2])
    situation = replace(situation, ranges=situation.ranges._replace(low=low, high=high))
    truth = true_worst(grid, situation, situation.closed)
    worst = found_worst(grid, situation, situation.closed)
    assert worst.excess[truth > 0] == pytest.approx(truth[truth > 0], abs=5e-4)
    assert all((part > 0).any() for part in (split(grid, truth)[at] for at in (0, 1, 3)))
    if budget is None:
        heavy = judge(*in_scenario(grid, situation, high), situation.closed)
        count = len(grid.node_names)
        missed = truth - signed_excess(grid, heavy.tree.live, heavy.flow)
        assert missed[:count].max() > 0.005


@pytest.mark.parametrize("budget", [1, 2, None])
def test_an_island_whose_sources_share(budget):
    plain = small.network("s/a a-b b-c c-d", {"a": 300, "b": 200, "c": 250, "d": 100}, ohm=8)
    sun = small.unit("c", 400, forming=False, technology="pv", p_kw=(400,))
    units = small.unit("a", 200), small.unit("d", 330), sun
    grid = build_island_grid(small.with_units(plain, *units, switched=False), 0.995, 1.005)
    situation = ranged(grid, budget=budget)
    closed = situation.closed.copy()
    closed[grid.switch_edge("source:gd")] = True
    truth = true_worst(grid, situation, closed)
    assert split(grid, truth)[0].max() > 0 and split(grid, truth)[2].max() > 0
    found = found_worst(grid, situation, closed).excess
    assert found[truth > 0] == pytest.approx(truth[truth > 0], abs=5e-4)


def test_a_close_that_only_the_worst_case_forbids():
    grid = build_grid(small.network("s-a a/b", {"a": 400, "b": 400}, ratings_kva={"sa": 1000}))
    for budget, safe in (0, True), (1, True), (1.3, True), (1.5, False), (None, False):
        situation = ranged(grid, budget=budget)
        before = judge(grid, situation, situation.closed)
        assert not check_step(grid, situation.nominal, before, close(grid, "ab")).excess.any()
        if safe:
            check_plan(grid, situation, [close(grid, "ab")])
        else:
            with pytest.raises(UnsafeError, match=r"overload at branch:sa.*in the worst case"):
                check_step(grid, situation, before, close(grid, "ab"))


def test_a_healthy_feeder_keeps_its_risk_but_takes_no_more():
    loads = {"a": 900, "b": 100, "c": 10}
    grid = build_grid(small.network("s-a s-b a/c b/c", loads, ratings_kva={"sa": 1000}))
    situation = ranged(grid)
    check_plan(grid, situation, [close(grid, "bc")])
    check_plan(grid, situation.nominal, [close(grid, "ac")])
    with pytest.raises(UnsafeError, match="worst case"):
        check_plan(grid, situation, [close(grid, "ac")])


def test_an_island_takes_the_largest_step_that_the_range_allows():
    plain = small.network("s/a", {"a": 100})
    grid = build_island_grid(small.with_units(plain, small.unit("a", 500, step_kw=120)))
    steps = [Operation(grid.switch_edge("a"), False), close(grid, "source:ga"), close(grid, "a")]
    check_plan(grid, ranged(grid, load_range=0.15), steps)
    with pytest.raises(UnsafeError, match=r"load step.*135.*worst case"):
        check_plan(grid, ranged(grid), steps)
