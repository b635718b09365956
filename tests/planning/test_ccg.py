"""Tests the method `ccg` against enumeration of every scenario and switching."""

import itertools
import math
from dataclasses import replace

import pytest

from gridmend.checks.checker import judge
from gridmend.network.topology import reach
from gridmend.planning.methods.robust_ccg.generation import generate
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from support import oracle
from support.ranged import every_vertex, ranged, scaled
from support.two_stage import (
    NO_LIMIT,
    shed_weighted_load,
    small_case,
    subproblem_and_enumeration,
    zero_budget_is_deterministic,
)


@pytest.mark.parametrize("budget", [1, 2, math.inf])
def test_the_subproblem_equals_enumeration_of_the_vertices(budget):
    costly = 0
    for seed in range(10):
        *found, most = subproblem_and_enumeration(seed, budget)
        assert found == pytest.approx([most, most], rel=1e-5, abs=1e-3)
        costly += 0 < most < math.inf
    assert costly >= 3


def test_the_bounds_close_on_the_best_switching():
    longest = 0
    for seed in range(10):
        network, faults, feeder = small_case(seed, 1)
        grid, run = feeder.grid, generate(feeder, None, NO_LIMIT)
        assert run.converged
        uppers = [iteration.upper for iteration in run.iterations]
        assert uppers == sorted(uppers, reverse=True)
        longest = max(longest, len(uppers))
        ids = [switch.id for switch in network.switches]
        whole = replace(feeder, price=0 * feeder.price)

        def holds(on, whole=whole):
            return all(shed_weighted_load(whole, on, f) == 0 for f in every_vertex(whole.ranges))

        assert holds(run.on)
        for opened in (c for n in range(len(ids) + 1) for c in itertools.combinations(ids, n)):
            state = oracle.evaluate(network, faults, opened)
            if state and state.weighted_load > run.held * (1 + 1e-3):
                closed = grid.closed_but(opened)
                live = reach(grid.graph, closed, feeder.zones.roots)
                assert not holds(closed & live[grid.ends[0]])
    assert longest >= 3


def test_a_zero_budget_equals_the_deterministic_plan():
    assert all(map(zero_budget_is_deterministic, range(8)))


def test_its_plans_hold_in_ac():
    outcomes = set()
    for seed in range(10):
        network, faults, feeder = small_case(seed, 2)
        plan = solve(feeder.grid, Problem(feeder.situation, 20, method="ccg"), max_work=100_000)
        outcomes.add(plan.method.relaxed.topology)
        for factors in every_vertex(feeder.ranges) if plan.worst_case.holds else ():
            assert not oracle.evaluate(scaled(network, factors), faults, plan.open).excess
    assert "taken" in outcomes


def test_with_no_time_there_is_still_a_plan(feeder):
    grid = feeder("pge69-dg")
    situation = ranged(grid, ["branch:7-8"])
    plan = solve(grid, Problem(situation, 0.01, method="ccg"))
    assert not plan.method.relaxed.finished and "had not met" in plan.method.warnings[0]
    assert plan.worst_case.holds and plan.served_kw > 0
    assert not judge(grid, situation, grid.end_of(plan)).excess.any()
