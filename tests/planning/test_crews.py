import itertools
import random
from dataclasses import replace

import pytest

from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.crews import with_operable
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from support.oracle import evaluate, play, random_case
from support.small import network

WORK = 300_000


def with_manual(plain, manual, customers=None):
    switches = [s.model_copy(update={"controlled": s.id not in manual}) for s in plain.switches]
    loads = [
        x.model_copy(update={"customers": (customers or {}).get(x.id, 1)}) for x in plain.loads
    ]
    return plain.model_copy(update={"switches": switches, "loads": loads})


def crews_situation(grid, faults, opened):
    situation = replace(from_file(grid, faults), closed=grid.closed_but(opened))
    return with_operable(grid, situation, faults, grid.manual)


def crew_steps(plain, faults, opened, **more):
    grid = build_grid(plain)
    problem = Problem(crews_situation(grid, faults, opened), 1, crews=True, **more)
    return [f"{step.action} {step.switch}" for step in solve(grid, problem, WORK).steps]


RING = network("s-a a-b b-c c-d d-e e/t", dict.fromkeys("abcde", 50), "st")


@pytest.mark.parametrize("method", ["auto", "milp"])
@pytest.mark.parametrize(
    ("customers", "expected"),
    [
        ({"a": 90}, ["open bc", "close sa", "open cd", "close de"]),
        ({"d": 90}, ["open cd", "close de", "open bc", "close sa"]),
    ],
)
def test_the_side_with_more_customers_comes_first(customers, expected, method):
    plain = with_manual(RING, {"ab", "bc", "cd"}, customers)
    assert crew_steps(plain, ["bus:c"], ["sa", "de"], method=method) == expected


def test_a_priority_outweighs_customers():
    plain = network("s-a a-b b-c c-d d/t", dict.fromkeys("ad", 50), "st", priorities={"d": 100})
    plain = with_manual(plain, {"ab", "bc", "cd"}, {"a": 90})
    assert crew_steps(plain, ["branch:bc"], ["sa", "dt"]) == ["open bc", "close dt", "close sa"]


def test_a_remote_switch_stands_in_until_the_crew_comes():
    plain = with_manual(RING, {"bc", "et"}, {"e": 90})
    steps = crew_steps(plain, ["bus:b"], ["ab", "et"])
    assert steps == ["open cd", "close et", "open bc", "close cd"]


def test_two_remote_ties_are_preferred_to_one_manual_tie():
    lines = "s-a a-b b-c b/t c/u c/v"
    plain = network(lines, {"b": 400, "c": 400}, "stuv", ratings_kva={"bt": 500, "cu": 500})
    steps = crew_steps(with_manual(plain, {"ab", "cv"}), ["bus:a"], ["sa", "bt", "cu", "cv"])
    assert sorted(steps) == ["close bt", "close cu", "open ab", "open bc"]


@pytest.mark.parametrize(("healthy", "operations"), [(5, 3), (500, 0)])
def test_healthy_customers_wait_for_a_crew_only_for_a_larger_gain(healthy, operations):
    """The tie to `b` has room only once `d` has been moved, which takes a crew at `du`."""
    plain = network(
        "s-a a-b b/c t-c c-d d/u", {"b": 400, "d": 400}, "stu", ratings_kva={"tc": 500, "du": 500}
    )
    plain = with_manual(plain, {"du"}, {"b": 20, "d": healthy})
    assert len(crew_steps(plain, ["bus:a"], ["sa", "ab", "bc", "du"])) == operations


def test_the_return_to_normal_leaves_the_fewest_waiting_for_a_crew():
    plain = with_manual(RING, {"bc", "cd"}, {"a": 50, "b": 50, "c": 5, "d": 2, "e": 90})
    steps = crew_steps(plain, [], ["bc", "cd"], target=build_grid(plain).normally_closed)
    assert steps == ["close bc", "open de", "close cd", "open et", "close de"]


def served(plain, faults, opened):
    """The weighted customers of each load that has supply, or None if the state is not allowed."""
    state = evaluate(plain, faults, opened)
    if state is None or state.excess:
        return None
    return {
        x.id: x.customers * x.priority
        for x in plain.loads
        if x.bus in state.live and f"L{x.id}" not in opened and x.p_kw[0] > 0
    }


@pytest.mark.parametrize("seed", range(40))
def test_customers_and_trips_match_exhaustive_search(seed):
    plain, faults = random_case(seed)
    draw, ids = random.Random(seed), [switch.id for switch in plain.switches]
    manual = {name for name in ids if draw.random() < 0.6 and not name.startswith(("0-", "1-"))}
    plain = with_manual(plain, manual, {x.id: draw.randint(1, 200) for x in plain.loads})
    grid = build_grid(plain, limits="strict")
    remote = solve(grid, Problem(from_file(grid, faults), 1), WORK)
    if (before := served(plain, faults, set(remote.open))) is None:
        return
    plan = solve(grid, Problem(crews_situation(grid, faults, remote.open), 1, crews=True), WORK)

    assert not play(plain, faults, [*remote.steps, *plan.steps]).excess
    after = served(plain, faults, set(plan.open))
    assert before.keys() <= after.keys()
    ends = []
    for size in range(len(ids) + 1):
        for changed in map(set, itertools.combinations(ids, size)):
            loads = served(plain, faults, set(remote.open) ^ changed)
            if loads is not None and before.keys() <= loads.keys():
                ends.append((-sum(loads.values()), len(changed & manual)))
    trips = sum(step.switch in manual for step in plan.steps)
    assert (-sum(after.values()), trips) == min(ends)
