"""Tests the proof as the planner runs it, on its own thread.

The time budgets are far longer than needed, so that a busy machine does not fail a test.
"""

import itertools
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from gridmend.api.networks import read_network
from gridmend.network.islands import build_island_grid
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import improve, solve
from gridmend.planning.problem import Problem
from gridmend.planning.proof import stage
from gridmend.planning.proof.prover import Prover, can_prove
from gridmend.planning.warmup import warm_up
from gridmend_contracts import Source
from support.small import network

CASE_118 = Path(__file__).parents[3] / "shared/data/matpower/case118zh.m"


@pytest.fixture(autouse=True, scope="module")
def compiled():
    warm_up(objective="loss")


@pytest.fixture
def short_search(monkeypatch):
    """Ends the search at its first plan, which leaves the budget to the proof."""
    whole = stage.run_method
    monkeypatch.setattr(stage, "run_method", lambda *asked: itertools.islice(whole(*asked), 1))


def feeder(name):
    return build_grid(read_network(name), 0.9, 1.05)


def proofs_running():
    for thread in threading.enumerate():
        if thread.name == "proof":
            thread.join(5)
    return any(thread.name == "proof" for thread in threading.enumerate())


def test_a_plan_that_leaves_reachable_load_dark_is_proven():
    grid = feeder("baran-wu-33")
    problem = Problem(from_file(grid, ["bus:3"]), 5)
    plan = solve(grid, problem)
    assert (plan.served_kw, plan.bound, plan.proven) == (2435, 2435, True)
    assert not proofs_running()

    by_work = solve(grid, problem, max_work=500_000)
    assert (by_work.bound, by_work.proven) == (3625, False)


def test_the_least_loss_of_the_33_bus_feeder_is_proven():
    grid = feeder("baran-wu-33")
    plan = solve(grid, Problem(from_file(grid), 5, objective="loss"))
    assert plan.proven
    assert plan.loss_kw == pytest.approx(139.55, abs=0.005) == plan.bound


def test_a_region_proves_a_local_shortfall_in_a_few_slices():
    if not CASE_118.exists():
        pytest.skip("../shared is absent")
    grid = build_grid(read_network(CASE_118), 0.9, 1.05)
    problem = Problem(from_file(grid, ["bus:65"]), 1)
    prover = Prover(grid, problem, solve(grid, problem, max_work=2_000_000))
    assert any(prover.is_met for _ in itertools.islice(prover.run(), 500))
    assert prover.best().bound == pytest.approx(22178.83)


def test_after_the_search_has_settled_plans_only_get_better():
    grid, events = feeder("baran-wu-33"), []
    problem = Problem(from_file(grid, ["bus:3"]), 5)
    for plan in improve(grid, problem, settled=lambda: events.append("settled")):
        events.append(plan)
    assert events.count("settled") == 1
    assert 0 < events.index("settled") < len(events) - 1
    plans = [event for event in events if event != "settled"]
    assert [plan.objective for plan in plans] == sorted(plan.objective for plan in plans)
    assert [plan.bound for plan in plans] == sorted((plan.bound for plan in plans), reverse=True)


@pytest.mark.parametrize("max_work", [None, 10_000])
def test_settled_is_called_where_there_is_nothing_to_prove(max_work):
    grid, calls = build_grid(network("s-a a-b b/s", {"a": 10, "b": 10})), []
    problem = Problem(from_file(grid, ["bus:a"]), 5)
    *_, plan = improve(grid, problem, max_work, settled=lambda: calls.append(1))
    assert plan.proven
    assert calls == [1]


def test_a_hopeless_proof_ends_when_told_to(short_search):
    grid, told = feeder("das-70"), threading.Event()
    problem = Problem(from_file(grid), 600, objective="loss")
    for plan in improve(grid, problem, stop=told.is_set):
        if plan.bound > 0:
            told.set()
    assert told.is_set()
    assert not plan.proven
    assert not proofs_running()


def test_a_proof_ends_when_its_plans_are_no_longer_read(short_search):
    grid = feeder("das-70")
    plans = improve(grid, Problem(from_file(grid), 600, objective="loss"))
    assert any(plan.bound > 0 for plan in plans)
    plans.close()
    assert not proofs_running()


def test_no_proof_is_tried_where_its_model_does_not_hold():
    grid = feeder("baran-wu-33")
    problem = Problem(from_file(grid), 1)
    assert can_prove(grid, problem)
    assert not can_prove(grid, Problem(from_file(grid, meshed=True), 1))
    assert not can_prove(grid, replace(problem, objective="balance"))
    line = network("s-a", {"a": 10})
    unit = Source(id="g", bus="a", kind="generator", rating_kw=50, grid_forming=True)
    microgrid = build_island_grid(line.model_copy(update={"sources": (*line.sources, unit)}))
    for other in (feeder("ieee13"), microgrid):
        assert not can_prove(other, Problem(from_file(other), 1))


def test_a_series_capacitor_leaves_the_bound_at_reachable_load():
    ring = network("s-a a-b b/s", {"a": 4000, "b": 4000}, ohm=2)
    capacitor = ring.branches[1].model_copy(update={"x_ohm": ((-1.0,),)})
    branches = (ring.branches[0], capacitor, ring.branches[2])
    grid = build_grid(ring.model_copy(update={"branches": branches}), 0.9, 1.05)
    plan = solve(grid, Problem(from_file(grid, ["branch:bs"]), 0.5))
    assert (plan.objective, plan.bound) == (4000, 8000)


def test_the_default_planner_imports_no_solver():
    code = (
        "import sys; from gridmend.planning.warmup import warm_up; warm_up();"
        "assert not {'cvxpy', 'highspy', 'pyscipopt'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
