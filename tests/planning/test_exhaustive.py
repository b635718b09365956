import pytest

from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.bounds import unavoidable_operations
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.zones import reduce
from support.oracle import exhaustive, play, random_case

WORK = 2_000_000


@pytest.mark.parametrize("seed", range(120))
def test_load_operations_and_loss_match_exhaustive_search(seed):
    network, faults = random_case(seed)
    grid = build_grid(network, limits="strict")
    situation = from_file(grid, faults)
    plan = solve(grid, Problem(situation, 1), WORK)

    weighted_load, operations, loss_kw = exhaustive(network, faults)
    end = play(network, faults, plan.steps)
    assert not end.excess
    assert plan.objective == pytest.approx(weighted_load) == end.weighted_load
    assert plan.operations == operations
    assert plan.loss_kw == pytest.approx(loss_kw, abs=0.01)
    assert plan.bound >= weighted_load - 1e-5
    if plan.proven:
        assert unavoidable_operations(grid, situation, reduce(grid, situation)) <= operations


# The seeds listed singly have no safe order that moves one area at a time.
@pytest.mark.parametrize("seed", [*range(60), 196, 237, 350, 362])
def test_load_matches_exhaustive_search_with_generation(seed):
    network, faults = random_case(seed, generation=True)
    grid = build_grid(network, limits="strict")
    plan = solve(grid, Problem(from_file(grid, faults), 1), WORK)

    end = play(network, faults, plan.steps)
    assert not end.excess
    assert plan.objective == pytest.approx(exhaustive(network, faults)[0]) == end.weighted_load
