"""Compares plans for uncertain demand with a brute-force search of states and extreme demands."""

import itertools
import json

import pytest

from gridmend.api.networks import read_network
from gridmend.checks.checker import judge
from gridmend.checks.extremes import in_scenario
from gridmend.cli import main
from gridmend.network.islands import build_island_grid
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from support import oracle, small
from support.ranged import every_vertex, ranged, scaled


def plan_for(grid, situation, work=400_000, **fields):
    return solve(grid, Problem(situation, 1.0, **fields), max_work=work)


def holds(networks, faults, opened):
    states = (oracle.evaluate(network, faults, opened) for network in networks)
    return all(state and not state.excess for state in states)


@pytest.mark.parametrize("budget", [1, None])
def test_it_serves_the_most_that_any_state_does_in_every_vertex(budget):
    compared = costly = 0
    for seed in range(24):
        network, faults = oracle.random_case(seed, generation=seed % 3 == 0)
        grid = build_grid(network, limits="strict")
        situation = ranged(grid, faults, budget)
        plan = plan_for(grid, situation)
        if not plan.worst_case.holds:
            continue
        networks = [network, *(scaled(network, f) for f in every_vertex(situation.ranges))]
        assert holds(networks, faults, set(plan.open))
        ids = [switch.id for switch in network.switches]
        for opened in (c for n in range(len(ids) + 1) for c in itertools.combinations(ids, n)):
            state = oracle.evaluate(network, faults, opened)
            if state and state.weighted_load > plan.objective + 1e-6:
                assert not holds(networks[::-1], faults, opened), (seed, opened)
        compared += 1
        costly += plan.objective < plan_for(grid, situation.nominal).objective - 1e-6
    assert compared >= 15 and costly >= 2


def test_a_zero_budget_gives_the_plan_for_the_forecast(feeder):
    grid = feeder("pge69-dg")
    for fault in "branch:13-14", "branch:49-50":
        plain = plan_for(grid, from_file(grid, [fault]))
        plan = plan_for(grid, ranged(grid, [fault], 0))
        assert (plan.steps, plan.worst_case.deviating) == (plain.steps, 0)
        assert plain.worst_case is None


def test_the_worst_case_that_is_named_is_real(feeder):
    grid = feeder("pge69-dg")
    situation = ranged(grid, ["branch:4-36"], 3)
    plan = plan_for(grid, situation, 2_000_000)
    worst = plan.worst_case
    assert worst.holds and worst.deviating == 3 and worst.limit.kind == "undervoltage"
    factors = [worst.factors.get(name, 1.0) for name in grid.demand_names]
    there = build_grid(scaled(grid.network, factors))
    v_pu = judge(there, from_file(there), grid.end_of(plan)).flow.v_pu
    assert v_pu[v_pu > 0].min() == pytest.approx(worst.limit.value) == 0.9 + worst.margin


def test_a_healthy_feeder_loses_nobody_for_its_risk_but_a_faulted_one_may():
    loads = {"a": 450, "b": 450, "c": 100, "d": 10, "e": 10}
    lines, ratings = "s-a a-b a-e s-c c-d b/d", {"sa": 1000}
    grid = build_grid(small.network(lines, loads, ratings_kva=ratings))
    plan = plan_for(grid, ranged(grid, ["bus:c"]))
    assert plan.served_kw == 910 and not plan.worst_case.holds and plan.worst_case.margin < 0
    plan = plan_for(grid, ranged(grid, ["bus:e", "bus:d"]))
    assert plan.served_kw == 550 and plan.worst_case.holds


def test_least_loss_is_nominal_and_holds(feeder):
    grid = feeder()
    plan = plan_for(grid, ranged(grid, load_range=0.2), 2_000_000, objective="loss")
    assert plan.worst_case.holds and plan.loss_kw == pytest.approx(139.55, abs=0.01)


@pytest.mark.parametrize("budget", [1, None])
def test_unbalanced_islands_carry_every_vertex(budget):
    grid = build_island_grid(read_network("ieee13-microgrids"))
    situation = ranged(grid, ["branch:632-671", "branch:684-652"], budget, load_range=0.2)
    plan, plain = plan_for(grid, situation), plan_for(grid, situation.nominal)

    def fails(plan):
        states = (
            judge(*in_scenario(grid, situation, factors), grid.end_of(plan))
            for factors in every_vertex(situation.ranges)
        )
        return any(state.defects or state.excess.any() for state in states)

    assert plan.islands and plan.worst_case.holds and plan.bound >= plain.objective
    assert fails(plain) and not fails(plan)


def test_the_command_line(capsys):
    flags = ["--load-range", "0.35", "--generation-range", "0.3", "--fault", "branch:12-57"]
    assert main(["solve", "pge69-dg", *flags, "--budget", "0.3", "--json"]) == 0
    worst = json.loads(capsys.readouterr().out)["worst_case"]
    assert worst["holds"] and len(worst["factors"]) == 20 < worst["deviating"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("pge69-dg --load-range 35", "not a fraction from 0 to 1"),
        ("pge69-dg --generation-range -0.1", "not a fraction from 0 to 1"),
        ("pge69-dg --load-range 0.1 --uncertainty-budget nan", "not a number of 0 or more"),
        ("pge69-dg --load-range 0.1 --uncertainty-budget 49", "must be from 0 to 48"),
        ("pge69-dg --uncertainty-budget 2", "nothing has a range"),
        ("pge69-dg --load-range 0.1 --topology meshed", "need radial operation"),
        ("pge69-dg --load-range 0.1 --method misocp", "takes no ranges"),
        ("pge69-dg --method ccg --objective loss", "only radial restoration"),
        ("ieee13 --method ccg", "needs a balanced network"),
    ],
)
def test_what_is_refused(arguments, cause, capsys):
    try:
        status = main(["solve", *arguments.split()])
    except SystemExit as stop:
        status = stop.code
    assert status == 2 and cause in capsys.readouterr().err
