"""The proof as the planner runs it, on its thread. Budgets are far more than is needed."""

import subprocess
import sys
import threading
from dataclasses import replace

import pytest

from gridmend.cli.networks import load_network
from gridmend.grid.islands import build_island_grid
from gridmend.grid.model import build_grid
from gridmend.grid.situation import from_file
from gridmend.planning.planner import improve, solve
from gridmend.planning.problem import Problem
from gridmend.planning.proof.prover import Prover, can_prove
from small import network


def feeder(name):
    return build_grid(load_network(name), 0.9, 1.05)


def proofs_running():
    for thread in threading.enumerate():
        if thread.name == "proof":
            thread.join(5)
    return any(thread.name == "proof" for thread in threading.enumerate())


def test_a_plan_that_leaves_reachable_load_dark_is_proven():
    grid = feeder("baran-wu-33")
    problem = Problem(from_file(grid, ["bus:3"]), 30)
    plan = solve(grid, problem)
    assert (plan.served_kw, plan.bound, plan.proven) == (2435, 2435, True)
    assert not proofs_running()

    by_work = solve(grid, problem, max_work=500_000)
    assert (by_work.bound, by_work.proven) == (3625, False)


def test_the_least_loss_of_the_33_bus_feeder_is_proven():
    grid = feeder("baran-wu-33")
    plan = solve(grid, Problem(from_file(grid), 30, objective="loss"))
    assert plan.proven
    assert plan.loss_kw == pytest.approx(139.55, abs=0.005) == plan.bound


def test_a_region_proves_what_the_whole_network_could_not():
    grid = feeder("das-70")
    problem = Problem(from_file(grid, ["bus:58", "bus:59", "bus:62"]), 1)
    prover = Prover(grid, problem, solve(grid, problem, max_work=2_000_000))
    assert any(prover.is_met for _ in prover.run())
    assert prover.best().bound == pytest.approx(4707.4)


def test_after_the_search_has_settled_plans_only_get_better():
    grid, events = feeder("baran-wu-33"), []
    problem = Problem(from_file(grid, ["bus:3"]), 30)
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
    problem = Problem(from_file(grid, ["bus:a"]), 30)
    *_, plan = improve(grid, problem, max_work, settled=lambda: calls.append(1))
    assert plan.proven
    assert calls == [1]


def test_a_hopeless_proof_ends_when_told_to():
    grid, told = feeder("mantovani-136"), threading.Event()
    problem = Problem(from_file(grid), 600, objective="loss")
    plans = improve(grid, problem, stop=told.is_set)
    next(plans)
    threading.Timer(1.3, told.set).start()  # The proof begins after a second at the latest.
    *_, plan = plans
    assert not plan.proven
    assert not proofs_running()


def test_a_proof_ends_when_its_plans_are_no_longer_read():
    grid = feeder("mantovani-136")
    plans = improve(grid, Problem(from_file(grid), 600, objective="loss"))
    next(plans)
    plans.close()
    assert not proofs_running()


def test_no_proof_is_tried_where_its_model_does_not_hold():
    grid = feeder("baran-wu-33")
    problem = Problem(from_file(grid), 1)
    assert can_prove(grid, problem)
    assert not can_prove(grid, Problem(from_file(grid, meshed=True), 1))
    assert not can_prove(grid, replace(problem, objective="balance"))
    for other in (feeder("ieee13"), build_island_grid(load_network("pge69-dg"))):
        assert not can_prove(other, Problem(from_file(other), 1))


def test_a_series_capacitor_leaves_the_bound_at_reachable_load():
    ring = network("s-a a-b b/s", {"a": 4000, "b": 4000}, ohm=2)
    capacitor = ring.branches[1].model_copy(update={"x_ohm": ((-1.0,),)})
    branches = (ring.branches[0], capacitor, ring.branches[2])
    grid = build_grid(ring.model_copy(update={"branches": branches}), 0.9, 1.05)
    plan = solve(grid, Problem(from_file(grid, ["branch:bs"]), 30))
    assert (plan.objective, plan.bound) == (4000, 8000)


def test_the_default_planner_imports_no_solver():
    code = (
        "import sys; from gridmend.planning.warmup import warm_up; warm_up();"
        "assert not {'cvxpy', 'highspy', 'pyscipopt'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
