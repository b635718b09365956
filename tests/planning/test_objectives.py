import json
from dataclasses import replace
from pathlib import Path

import pytest

from gridmend.checks.checker import Operation, check_step, judge
from gridmend.cli import main
from gridmend.formats import read_network
from gridmend.network.islands import build_island_grid
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend_contracts import Source
from support.oracle import play, random_case
from support.rankings import figure, optimum
from support.small import network

WORK = 1_000_000
MATPOWER = Path(__file__).parents[3] / "shared/data/matpower"
AIMS = [(o, m) for o in ("restore", "loss", "balance") for m in (False, True)][1:]


def plan_for(grid, objective, meshed=False, faults=(), work=WORK, **more):
    problem = Problem(from_file(grid, faults, meshed), 1, objective=objective, **more)
    return solve(grid, problem, work)


# The best meshed state of seed 10 has no safe order of steps as short as its count of changes.
@pytest.mark.parametrize("seed", [*range(10), *range(11, 16)])
def test_each_objective_matches_exhaustive_search(seed):
    feeder, faults = random_case(seed)
    grid = build_grid(feeder, limits="strict")
    for objective, meshed in AIMS:
        plan = plan_for(grid, objective, meshed, faults)
        end = play(feeder, faults, plan.steps, meshed)
        reached = end.weighted_load, figure(feeder, objective, plan.operations, end)
        assert not end.excess
        assert reached == pytest.approx(optimum(seed, False, meshed, objective), rel=2e-5)
        assert plan.goal == objective
        assert plan.objective == pytest.approx(reached[objective != "restore"], rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("meshed", [False, True])
def test_the_cap_on_operations_holds(feeder, meshed):
    plans = [plan_for(feeder(), "loss", meshed, max_operations=cap) for cap in (0, 2, 4)]
    assert [plan.operations for plan in plans] == [0, 2, 4]
    assert plans[0].objective > plans[1].objective > plans[2].objective
    assert {plan.served_kw for plan in plans} == {3715}


@pytest.mark.parametrize(
    ("name", "radial_kw", "meshed_kw"),
    [
        ("case33bw", 139.55, 123.2),
        ("case70da", 301.65, 297.7),
        ("case118zh", 869.73, None),
        ("case136ma", 280.19, 270.79),
        ("reds880", 457.03, None),
    ],
)
def test_published_least_loss(name, radial_kw, meshed_kw):
    if not MATPOWER.exists():
        pytest.skip("../shared is absent")
    grid = build_grid(read_network(MATPOWER / f"{name}.m"), 0.9, 1.05)
    work = 80_000 * grid.bus_count
    assert plan_for(grid, "loss", work=work).objective == pytest.approx(radial_kw, abs=0.005)
    if meshed_kw:
        assert plan_for(grid, "loss", meshed=True).objective < meshed_kw * 1.001


def test_a_meshed_transfer_interrupts_nobody(feeder):
    grid = feeder()
    situation = from_file(grid, meshed=True)
    state = judge(grid, situation, situation.closed)
    plan = plan_for(grid, "loss", meshed=True)
    assert {step.action for step in plan.steps} == {"open", "close"}
    for step in plan.steps:
        operation = Operation(grid.switch_edge(step.switch), step.action == "close")
        state = check_step(grid, situation, state, operation)
        assert state.tree.live.all()


def test_a_loop_carries_what_neither_side_can():
    ring = network("s-a a-b s/b", {"b": 1500}, ratings_kva={"sa": 1100, "sb": 1100})
    assert plan_for(build_grid(ring, limits="strict"), "restore").served_kw == 0
    plan = plan_for(build_grid(ring, limits="strict"), "restore", meshed=True)
    assert (plan.served_kw, plan.operations, plan.proven, plan.gap) == (1500, 1, True, 0)


def test_a_dark_area_that_needs_two_feeds_is_picked_up_in_parts():
    ratings = {"sa": 1100, "sb": 1100}
    ring = network("s/a a-b s/b b-c", {"a": 100, "b": 100, "c": 1300}, ratings_kva=ratings)
    plan = plan_for(build_grid(ring), "restore", meshed=True)
    end = play(ring, [], plan.steps, meshed=True)
    assert (end.weighted_load, end.excess, plan.steps[-1].switch) == (1500, {}, "bc")


def test_a_loop_with_no_switch_is_planned_round():
    grid = build_grid(network("s=a a=b s=b b-c c-d a/d", {"b": 100, "c": 50, "d": 100}))
    for objective in ("restore", "loss", "balance"):
        assert plan_for(grid, objective, True, ["bus:c"]).served_kw == 200


@pytest.mark.parametrize("meshed", [False, True])
def test_no_generator_is_switched_off_for_its_loss(meshed):
    grid = build_grid(network("s-a a-b", {"a": 10, "b": -2000}))
    assert plan_for(grid, "loss", meshed).steps == ()


def test_an_island_forms_beside_a_meshed_grid():
    feeder = network("s-a a-b s-b b-c c-d", {"a": 100, "b": 100, "d": 50})
    unit = Source(id="g", bus="d", kind="generator", grid_forming=True, rating_kw=200)
    grid = build_island_grid(feeder.model_copy(update={"sources": (*feeder.sources, unit)}))
    plan = plan_for(grid, "loss", True, ["bus:c"])
    assert (plan.served_kw, len(plan.islands), set(plan.open)) == (250, 1, {"bc", "cd"})
    # Loops are allowed, but not through a reference.
    joined = judge(grid, from_file(grid, meshed=True), grid.switched)
    assert "loop" in {defect.kind for defect in joined.defects}


def test_an_unbalanced_network_is_reconfigured_but_never_meshed(capsys):
    ring = network("s-a a-b b-c s/c", {"a": 100, "b": 50, "c": 120})
    grid = build_grid(ring.model_copy(update={"single_phase": True}))
    assert plan_for(grid, "loss").open == plan_for(grid, "balance").open == ("bc",)
    assert judge(grid, replace(from_file(grid), meshed=True), grid.switched).defects
    assert main(["solve", "ieee13", "--topology=meshed"]) == 2
    assert "needs a balanced network" in capsys.readouterr().err


def test_the_command_line(capsys):
    assert main(["solve", "baran-wu-33", "--objective=loss", "--budget=0.5", "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["goal"] == "loss"
    assert plan["bound"] <= plan["objective"] == plan["loss_kw"] < 202
    assert plan["gap"] == pytest.approx(1 - plan["bound"] / plan["objective"])
