"""Tests the bounds and plans of the methods `misocp` and `qc` against exhaustive search."""

import itertools
import time

import numpy as np
import pytest

from gridmend.checks.checker import judge
from gridmend.cli import main
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.objectives import cost, rated_for_balance, served_weighted_load
from gridmend.planning.planner import solve
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import reduce
from support.oracle import play, random_case
from support.rankings import figure, optimum, with_everything
from support.small import network

pytest.importorskip("cvxpy")
pytest.importorskip("pyscipopt")

from gridmend.planning.methods.misocp_qc.programs import Relaxation
from gridmend.planning.methods.misocp_qc.reachable import build_reachable_network

METHODS = pytest.mark.parametrize("method", ["misocp", "qc"])


def assert_bounds_hold(grid, situation, method, weighted_load, operations, loss_kw, peak):
    """Asserts that no bound of the relaxation cuts off the given optimal values.

    The programs are called directly, because the method would discard a wrong bound. They are told
    only of plans that are worse than the optimum.
    """
    zones, limit = reduce(grid, situation), Limit(time.perf_counter() + 60, None, bool)
    if not zones.usable.any():
        return

    def relaxed(loss_max_kw=np.inf):
        return Relaxation(
            build_reachable_network(grid, situation, zones, loss_max_kw), method, None
        )

    assert weighted_load * (1 - 1e-7) <= relaxed().most_load(0, limit).bound < np.inf
    fewest = relaxed().fewest_operations(weighted_load, 99, limit).bound
    assert 0 <= fewest + 1e-6 <= operations + 2e-6
    if loss_kw:
        found = relaxed(loss_kw * 1.1).least_loss(weighted_load, loss_kw * 1.1, limit)
        assert found.finished and found.bound <= loss_kw * (1 + 1e-5)
    if peak:
        found = relaxed().least_peak(weighted_load, peak * 1.1, grid.loading_scale, limit)
        assert found.finished and found.bound <= peak * (1 + 1e-5)


@METHODS
@pytest.mark.parametrize("generation", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_bound_cuts_off_the_exhaustive_optimum(seed, generation, method):
    feeder, faults = random_case(seed, generation)
    grid, meshed = rated_for_balance(build_grid(feeder, limits="strict")), method == "qc"
    best = [optimum(seed, generation, meshed, aim) for aim in ("restore", "loss", "balance")]
    figures = (best[0][0], *(least for _, least in best))
    assert_bounds_hold(grid, from_file(grid, faults, meshed), method, *figures)


@METHODS
@pytest.mark.parametrize("seed", range(2))
def test_bounds_hold_with_taps_charging_and_shunts(seed, method):
    feeder, faults = random_case(seed, generation=seed % 2)
    grid = rated_for_balance(build_grid(with_everything(feeder, seed), limits="strict"))
    situation = from_file(grid, faults, method == "qc")
    ends = []
    for positions in itertools.product((False, True), repeat=situation.operable.sum()):
        closed = situation.closed.copy()
        closed[situation.operable] = positions
        ends.append(judge(grid, situation, closed))
    ends = [end for end in ends if end.flow and not end.excess.any()]
    weighted_load = max(served_weighted_load(grid, end) for end in ends)
    ends = [end for end in ends if served_weighted_load(grid, end) > weighted_load - 1e-6]
    operations = min((end.closed != situation.closed).sum() for end in ends)
    costs = (min(cost(grid, end, aim) for end in ends) for aim in ("loss", "balance"))
    assert_bounds_hold(grid, situation, method, weighted_load, operations, *costs)


@METHODS
@pytest.mark.parametrize("objective", ["restore", "loss", "balance"])
@pytest.mark.parametrize("seed", [3, 4])
def test_a_method_gives_the_optimum_and_proves_it_where_radial(seed, objective, method):
    feeder, faults = random_case(seed)
    grid, meshed = build_grid(feeder, limits="strict"), method == "qc"
    problem = Problem(from_file(grid, faults, meshed), 30, method=method, objective=objective)
    plan = solve(grid, problem, 300_000)
    end = play(feeder, faults, plan.steps, meshed)
    reached = end.weighted_load, figure(feeder, objective, plan.operations, end)
    assert reached == pytest.approx(optimum(seed, False, meshed, objective), rel=1e-4)
    assert plan.method.name == method and plan.method.relaxed.finished
    assert plan.proven or meshed


def test_a_topology_that_fails_in_ac_is_repaired():
    """The relaxation can burn power in a line to hide the overvoltage that generation causes."""
    feeder = network("s-a a/b b=c", {"a": 100, "b": 100, "c": -1900})
    grid = build_grid(feeder, limits="strict")
    plan = solve(grid, Problem(from_file(grid), 30, method="misocp"), 100_000)
    assert plan.method.relaxed.topology == "repaired"
    assert (plan.served_kw, plan.proven) == (100, False)
    assert plan.bound == pytest.approx(200)


def test_switches_that_may_not_move_and_the_cap_bind_the_relaxation(feeder):
    grid = feeder()
    situation = from_file(grid)
    situation.operable[grid.switch_edge("12-22")] = False
    problem = Problem(situation, 60, max_operations=0, method="misocp", objective="loss")
    plan = solve(grid, problem, 100_000)
    assert (plan.steps, plan.proven) == ((), True)
    assert plan.bound == pytest.approx(202.68, abs=0.02)


def test_two_substations_and_nothing_else():
    grid = build_grid(network("s/t t-a", {"a": 10}, sources="st"))
    plan = solve(grid, Problem(from_file(grid, ["bus:a"], True), 30, method="qc"), 100_000)
    assert (plan.operations, plan.proven, plan.method.relaxed.finished) == (1, True, True)


def test_with_no_time_for_the_solver_the_plan_is_the_searchs(feeder):
    plan = solve(feeder(), Problem(from_file(feeder()), 1e-3, method="misocp", objective="loss"))
    assert (plan.served_kw, plan.bound, plan.proven) == (3715, 0, False)
    assert not plan.method.relaxed.finished


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("ieee13 --method=misocp", "needs a balanced network"),
        ("baran-wu-33 --method=misocp --topology=meshed", "is for radial operation"),
        ("baran-wu-33 --method=qc --topology=radial", "is for meshed operation"),
        ("baran-wu-33 --method=sdp --objective=loss", "only radial restoration"),
    ],
)
def test_what_a_method_does_not_cover_is_refused(arguments, cause, capsys):
    assert main(["solve", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
