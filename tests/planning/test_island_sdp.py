"""Tests the methods `sdp` and `milp` against the paper, exhaustive search and the power flow."""

import itertools
import json
import math
import random

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend.checks.checker import judge
from gridmend.cli import main
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.network.topology import trace
from gridmend.planning.methods.island_sdp.loads import choose_relaxed
from gridmend.planning.methods.island_sdp.solution import outputs_kva, phasors_pu
from gridmend.planning.methods.island_sdp.tree import lay_out
from gridmend.planning.planner import improve, solve
from gridmend.planning.problem import Problem
from gridmend.planning.zones import reduce
from gridmend.powerflow.flow import solve_flow
from gridmend.powerflow.sensitivity import phasors
from gridmend_contracts import Source, Switch
from support.small import network

FAULTS_13 = ["branch:632-671", "branch:684-652"]
SOLVE_13 = ["solve", "ieee13-microgrids", *(f"--fault={fault}" for fault in FAULTS_13)]
LINES = "a=b b=c c/d d=e b=f"
LOADS_KW = {"b": 310, "c": 240, "d": 170, "e": 95, "f": 60}
PRIORITIES = {"b": 1000, "c": 1000, "d": 30, "e": 30, "f": 1}


def microgrid(lines, loads_kw, ratings_kw, unswitched="", ohms=None, counted=False, **options):
    plain = network(lines, loads_kw, sources="", **options)
    changes = {
        "objective": "weighted_count" if counted else "weighted_kw",
        "sources": [
            Source(id=bus, bus=bus, kind="generator", grid_forming=True, rating_kw=kw)
            for bus, kw in ratings_kw.items()
        ],
        "switches": [
            *plain.switches,
            *(Switch(id=bus, load=bus) for bus in loads_kw if bus not in unswitched),
        ],
        "branches": [
            branch.model_copy(update={"r_ohm": ((ohms[at],),)}) if ohms else branch
            for at, branch in enumerate(plain.branches)
        ],
    }
    return build_island_grid(plain.model_copy(update=changes))


def layouts(grid, faults=()):
    situation = from_file(grid, faults)
    return list(lay_out(grid, situation, reduce(grid, situation)))


def planned(grid, method, budget_s=60):
    return solve(grid, Problem(from_file(grid), budget_s, method=method))


def test_the_13_node_case_is_the_papers(capsys):
    assert main([*SOLVE_13, "--method=sdp", "--json"]) == 0
    output = capsys.readouterr()
    plan = json.loads(output.out)
    (island,) = plan["method"]["islands"]
    closed = {step["switch"] for step in plan["steps"] if step["action"] == "close"}
    assert plan["objective"] == pytest.approx(210.2)
    assert {name for name in closed if "-" not in name} == {"675", "645", "646", "632"}
    # The paper gives no impedances for its ties, so the losses differ a little.
    assert island["objectives"] == pytest.approx([214.86, 210.31, 210.2], abs=0.2)
    assert island["criterion_holds"] and island["rank_ratio"] < 1e-4
    assert island["reference"] == "dg1" and "warning" not in output.err


def test_people_are_told_of_the_iterations_and_of_close_priorities(tmp_path, capsys):
    feeder = read_network("ieee13-microgrids")
    loads = [
        one.model_copy(update={"priority": 1 + at / 10}) for at, one in enumerate(feeder.loads)
    ]
    path = tmp_path / "close.json"
    path.write_text(feeder.model_copy(update={"loads": tuple(loads)}).model_dump_json())
    assert main(["solve", str(path), *SOLVE_13[2:], "--method=sdp"]) == 0
    output = capsys.readouterr()
    assert "too close" in output.err
    assert all(word in output.out for word in ("iterations", "criterion", "OPF", "rank ratio"))


@pytest.mark.parametrize("seed", range(8))
def test_no_tree_has_a_smaller_diameter(seed):
    draw = random.Random(seed)
    pairs = draw.sample(list(itertools.combinations("abcdef", 2))[1:], 11)
    lines = " ".join(["a=b", *(near + draw.choice("-/") + far for near, far in pairs)])
    grid = microgrid(lines, {}, {"a": 100}, ohms=[draw.uniform(0.1, 5) for _ in range(12)])

    def diameter(edges):
        far = np.where(np.eye(6), 0, math.inf)
        for k in edges:
            i, j = grid.ends[:, k]
            far[i, j] = far[j, i] = abs(grid.edges["z"][k])
        for via in range(6):
            far = np.minimum(far, far[:, [via]] + far[via])
        return far.max()

    (layout,) = layouts(grid)
    least = min(diameter((0, *some)) for some in itertools.combinations(range(1, 12), 4))
    assert layout.closed[0] and layout.closed[:12].sum() == 5
    assert diameter(layout.closed[:12].nonzero()[0]) == pytest.approx(least)


def test_a_tie_that_lacks_phases_feeds_nothing_wider():
    grid = build_island_grid(read_network("ieee13-microgrids"))
    (whole,) = layouts(grid, FAULTS_13)
    assert whole.tree.live[grid.node_of["bus:646"]]
    # With the three-phase sources' buses dead, the two-phase ones have only their own area.
    (part,) = layouts(grid, ["bus:633", "bus:675"])
    assert grid.source_at(part.start) == "es"
    assert not part.tree.live[grid.node_of["bus:632"]]


@pytest.mark.parametrize(
    ("name", "faults", "tolerance_pu"),
    [("ieee13-microgrids", FAULTS_13, 2e-4), ("ieee123-microgrids", ["source:source"], 2e-3)],
)
def test_recovered_phasors_are_those_of_the_power_flow(name, faults, tolerance_pu):
    grid = build_island_grid(read_network(name))
    layout, *_ = layouts(grid, faults)
    choice = choose_relaxed(grid, from_file(grid, faults), layout, math.inf)
    served = choice.rounds[-1].served
    x = choice.optimal_flow(served, math.inf)
    kva, closed = grid.nominal_kva.copy(), layout.closed.copy()
    for unit, output in outputs_kva(choice.model, x).items():
        kva[grid.pool.demand[unit]] = 0 if grid.pool.edge[unit] == layout.start else -output
    closed[layout.loads] = served
    tree = trace(grid.graph, closed, np.arange(len(grid.weighted_load)) == layout.tree.order[0])
    flow = solve_flow(grid, tree, grid.node_power_pu(kva), kva)
    assert abs(phasors_pu(choice.model, x) - phasors(grid, flow))[tree.live].max() < tolerance_pu


@pytest.mark.parametrize("method", ["sdp", "milp"])
@pytest.mark.parametrize("rating_kw", [200, 420, 520, 630])
def test_balanced_forms_match_exhaustive_search(method, rating_kw):
    ratings_kw = {"a": rating_kw, "e": 150}
    grid = microgrid(LINES, LOADS_KW, ratings_kw, counted=True, priorities=PRIORITIES)
    (layout,) = layouts(grid)
    best = 0
    for served in itertools.product([False, True], repeat=len(LOADS_KW)):
        closed = layout.closed.copy()
        closed[layout.loads] = served
        verdict = judge(grid, from_file(grid), closed)
        if not verdict.defects and not verdict.excess.any():
            best = max(best, grid.weighted_load[verdict.tree.live].sum())
    plan = planned(grid, method)
    assert plan.objective == pytest.approx(best) and best > 0
    assert plan.method.islands[0].solver in (
        {"HIGHS"} if method == "milp" else {"ECOS", "CLARABEL"}
    )


def test_weights_by_kw_can_mislead_the_fixing_so_it_warns_and_claims_nothing():
    grid = microgrid(LINES, LOADS_KW, {"a": 630, "e": 150}, priorities=PRIORITIES)
    relaxed, linear = planned(grid, "sdp"), planned(grid, "milp")
    assert relaxed.objective <= linear.objective == (310 + 240) * 1000 + 170 * 30
    assert relaxed.method.islands[0].criterion_holds is False
    assert "too close" in relaxed.method.warnings[0]


def test_what_the_checker_refuses_is_dropped_least_valuable_first():
    # Both loads fit only if there are no losses.
    grid = microgrid("a=b b=c", {"b": 300, "c": 200}, {"a": 500.5}, priorities={"c": 10})
    plan = planned(grid, "milp")
    assert plan.served_kw == 200 and plan.method.islands[0].dropped == ("b",)


def test_a_load_with_no_switch_is_served_or_its_island_stays_dark():
    def plan(rating_kw):
        loads_kw, options = {"b": 300, "c": 200}, {"priorities": {"c": 10}, "unswitched": "b"}
        return planned(microgrid("a=b b=c", loads_kw, {"a": rating_kw}, **options), "sdp")

    assert plan(400).served_kw == 300
    dark = plan(250)
    assert not dark.islands and "no feasible point" in dark.method.warnings[-1]


@pytest.mark.parametrize("method", ["sdp", "milp"])
def test_with_no_time_the_answer_is_the_last_checked_plan(method):
    plan = planned(microgrid("a=b", {"b": 100}, {"a": 500}), method, budget_s=0)
    assert not plan.islands and "the budget ran out" in plan.method.warnings[-1]


def test_the_default_plan_stands_by_and_is_the_answer_only_if_the_method_gives_up():
    grid = microgrid("a=b", {"b": 100}, {"a": 500})
    for budget_s, method in (60, "milp"), (0, None):
        problem = Problem(from_file(grid), budget_s, method="milp", standby=True)
        first, *_, last = improve(grid, problem, 100_000)
        assert (first.method, last.method and last.method.name) == (None, method)
        assert last.served_kw == 100
