"""Tests the proof's bounds against exhaustive search.

Each proof starts from a poor plan, so it must find the optimum by itself.
"""

import contextlib
import itertools
import random
from dataclasses import replace

import numpy as np
import pytest

from gridmend.checks.checker import UnsafeError, check_plan
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.proof import regions
from gridmend.planning.proof.prover import Prover
from gridmend.planning.proof.scores import common_step
from gridmend.planning.zones import NoPlanError
from gridmend_contracts import Shunt
from support.oracle import exhaustive, play, random_case


@pytest.fixture(autouse=True)
def small_regions(monkeypatch):
    monkeypatch.setattr(regions, "_FIRST_NODES", 1)
    monkeypatch.setattr(regions, "_GROWTH", 1.5)


def prove(grid, problem, conceded=0.0):
    prover = Prover(grid, problem, solve(grid, problem, max_work=0))
    list(prover.run(lambda: conceded))
    return prover.best()


def odd_case(seed):
    """Returns a random case that may have taps, shunts and other features that test a bound."""
    draw = random.Random(f"odd {seed}")
    network, faults = random_case(seed, generation=seed % 3 == 0)
    taps, charging, shunts, amperes, stuck, rounded, tight = (draw.random() < 0.3 for _ in range(7))

    def some(parts, wanted, **makers):
        return tuple(
            part.model_copy(update={name: make() for name, make in makers.items()})
            if wanted and draw.random() < 0.4
            else part
            for part in parts
        )

    branches = some(network.branches, taps, tap=lambda: draw.uniform(0.95, 1.05))
    branches = some(branches, charging, b_us=lambda: ((draw.uniform(-2e3, 8e3),),))
    branches = some(branches, amperes, rating_a=lambda: draw.uniform(30, 120))
    loads = some(network.loads, True, q_kvar=lambda: (draw.uniform(-400 * shunts, 600),))
    if rounded:
        loads = tuple(ld.model_copy(update={"p_kw": (round(ld.p_kw[0], -2),)}) for ld in loads)
    changes = {
        "branches": branches,
        "loads": loads,
        "buses": some(network.buses, tight, v_min_pu=lambda: draw.uniform(0.9, 1.0)),
        "switches": some(network.switches, stuck, controlled=bool),
        "sources": some(network.sources, True, v_pu=lambda: draw.uniform(0.97, 1.06)),
        "shunts": tuple(
            Shunt(id=b.id, bus=b.id, p_kw=(draw.uniform(0, 99),), q_kvar=(draw.uniform(-900, 300),))
            for b in network.buses
            if shunts and draw.random() < 0.3
        ),
    }
    grid = build_grid(network.model_copy(update=changes), limits="strict")
    return grid, from_file(grid, faults), draw.choice([None, None, None, 2, 3, 4])


def accepted_states(grid, situation, cap):
    """Yields the weighted load and loss in kW of every state that a plan may end in."""
    operable = situation.operable.nonzero()[0].tolist()
    for size in range((len(operable) if cap is None else cap) + 1):
        for changed in itertools.combinations(operable, size):
            closed = situation.closed.copy()
            closed[list(changed)] ^= True
            with contextlib.suppress(UnsafeError):
                end = check_plan(grid, replace(situation, closed=closed), ())
                yield grid.weighted_load[end.tree.live].sum(), end.flow.loss_kw


@pytest.mark.parametrize("generation", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_the_proof_alone_reaches_the_exhaustive_optimum(seed, generation):
    network, faults = random_case(seed, generation)
    grid = build_grid(network, limits="strict")
    plan = prove(grid, Problem(from_file(grid, faults), 1))

    weighted_load, operations, loss_kw = exhaustive(network, faults)
    end = play(network, faults, plan.steps)
    assert not end.excess
    assert plan.proven
    assert plan.bound == pytest.approx(weighted_load) == end.weighted_load
    if not generation:
        assert (plan.operations, plan.loss_kw) == (operations, pytest.approx(loss_kw, abs=0.01))


@pytest.mark.parametrize("seed", range(100))
def test_no_bound_cuts_off_a_state_that_the_checker_accepts(seed):
    for attempt in itertools.count(seed, 10_000):  # Some cases have no plan to start from.
        grid, situation, cap = odd_case(attempt)
        problem = Problem(situation, 1, max_operations=cap)
        with contextlib.suppress(NoPlanError):
            plan = prove(grid, problem)
            break
    states = list(accepted_states(grid, situation, cap))
    most = max(weighted_load for weighted_load, _ in states)
    assert plan.bound == pytest.approx(most, rel=1e-9)
    assert cap is None or plan.operations <= cap
    assert prove(grid, problem, conceded=0.3).bound >= most * (1 - 1e-9)

    for conceded in (0.0, 0.3, 1.0):
        plan = prove(grid, replace(problem, objective="loss"), conceded)
        served = check_plan(grid, replace(situation, closed=grid.end_of(plan)), ()).tree.live
        as_much = grid.weighted_load[served].sum() * (1 - 1e-9)
        least_kw = min(loss_kw for weighted_load, loss_kw in states if weighted_load >= as_much)
        assert plan.bound <= least_kw + 1e-9


@pytest.mark.parametrize(
    ("weighted_loads", "step"),
    [([0, 60, 45, 200], 5), ([21.6, 15.6, 19], 0.2), ([1, 1 / 3], 0), ([1e300], 0)],
)
def test_the_common_step_of_loads(weighted_loads, step):
    assert common_step(np.array(weighted_loads, float)) == step
