"""Tests the method `chance` against the paper's model, exhaustive search and another power flow."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

from gridmend.api.networks import read_network
from gridmend.checks.checker import Operation, check_plan, judge
from gridmend.cli import main
from gridmend.network.curtailment import curtail
from gridmend.network.islands import build_island_grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import NoPlanError
from gridmend_contracts import Step
from gridmend_contracts.chance import ChanceOptions
from support import oracle, zhao_song
from support.bench import Bench
from support.small import network, unit, with_units

pytest.importorskip("cvxpy")

from gridmend.planning.methods.chance.front import trace_front
from gridmend.planning.methods.chance.programs import relax
from gridmend.planning.methods.chance.study import Study

NO_CLOCK = Limit(0, 100_000, bool)


def posed(case, faults=(), load_range=None, **options):
    grid = build_island_grid(case, limits="strict")  # The oracle knows only the normal limits.
    situation = replace(from_file(grid, faults), ranges=ranges_of(grid, load_range))
    return grid, Problem(situation, 60, method="chance", chance=ChanceOptions(**options))


def planned(*args, **options):
    return solve(*posed(*args, **options), max_work=100_000)


def with_loads(case, **fields):
    """Returns the network with its loads changed. Each keyword maps a load to a field's value."""
    changes = [{name: value(load) for name, value in fields.items()} for load in case.loads]
    loads = (load.model_copy(update=new) for load, new in zip(case.loads, changes, strict=True))
    return case.model_copy(update={"loads": tuple(loads)})


def drawing(case, plan, factor=lambda: 1):
    """Returns the network with each load scaled by `factor()`, and held to the plan's set-point."""
    share = {
        load.id: min(factor(), plan.curtailed.get(load.id, np.inf) / (load.p_kw[0] or 1))
        for load in case.loads
    }
    return with_loads(
        case,
        p_kw=lambda load: (load.total_kva.real * share[load.id],),
        q_kvar=lambda load: (load.total_kva.imag * share[load.id],),
    )


@pytest.fixture(scope="module")
def seven():
    return read_network("seven-node")


@pytest.fixture(scope="module")
def front(seven):
    study, points = trace_front(*posed(seven), 5)
    return study, points, -study.transport.worst.demand_kw[-7:]


def test_the_front_is_that_of_the_papers_model(front):
    study, points, renewable_kw = front
    assert (study.transport.worst.samples, len(points)) == (21_833, 5)
    for served, margin_kw in (point.figures for point in points):
        assert served == pytest.approx(zhao_song.most_served(renewable_kw, margin_kw - 1e-9))
    assert zhao_song.most_served(renewable_kw, margin_kw + 1e-4) is None


def test_the_imbalance_rate_is_below_what_the_samples_assure(front):
    study, points, _ = front
    for point in points:
        load_kw, margin_kw = point.settled.dispatch.load_kw, point.figures[1]
        rate = zhao_song.imbalance_rate(load_kw, margin_kw, 100_000, seed=1)
        assert rate < study.transport.worst.epsilon < 0.01


def test_the_relaxation_bounds_every_choice_of_loads_and_a_least_margin_may_shed(seven, front):
    study = Study(*posed(seven, least_margin_kw=1.95), NO_CLOCK, states_only=True)
    best = zhao_song.most_served_of_any_loads(front[2], 1.95)
    assert study.best(study.most_load, NO_CLOCK).figures == pytest.approx((best, 1.95))
    relaxed = relax(study.transport, study.most_load, NO_CLOCK, ties=False)
    assert relaxed.weighted_load >= best - 1e-6


def test_loads_are_shed_for_margin_only_if_that_is_allowed(seven, front):
    *_, last = trace_front(*posed(seven, shed_for_margin=True), 2)[1]
    without_2 = zhao_song.most_served(front[2], 2, on=(1, 0, 1, 1, 1, 1, 1))
    assert last.figures == pytest.approx((without_2, 2))


def test_a_black_start_picks_up_low_and_every_state_on_the_way_holds(seven):
    grid, problem = posed(seven, epsilon=0.2, preference=0.5)
    plan = solve(grid, problem, max_work=100_000)
    assert plan.method.chance.margin_kw > 1.5
    drawn_kw = np.array([plan.curtailed.get(load.id, 5) for load in seven.loads])
    assert plan.objective == pytest.approx(drawn_kw @ zhao_song.PRIORITY)
    assert (plan.served_kw, plan.islands[0].served_kw) == pytest.approx((drawn_kw.sum(),) * 2)
    assert (plan.bound, plan.proven, plan.worst_case) == (pytest.approx(19.5), False, None)

    situation, set_points = problem.situation.nominal, dict(plan.pickup_kw)
    steps = [
        Operation(grid.switch_edge(step.switch), step.action == "close")
        if isinstance(step, Step)
        else Operation(grid.switch_edge(f"source:{step.source}"), True)
        for step in plan.sequence
    ]
    end = check_plan(grid, curtail(grid, situation, set_points), steps)
    for step in plan.raises:
        set_points[step.load] = np.inf if step.p_kw is None else step.p_kw
        state = judge(grid, curtail(grid, situation, set_points), end.closed)
        assert not state.defects and not state.excess.any()
    assert {load: kw for load, kw in set_points.items() if kw < np.inf} == plan.curtailed


@pytest.mark.parametrize("seed", range(12))
def test_with_nothing_uncertain_it_serves_what_the_best_state_does(seed):
    case, faults = oracle.random_case(seed)
    plan = planned(case, faults)
    assert not oracle.play(case, faults, plan.steps).excess
    assert plan.objective == pytest.approx(oracle.exhaustive(case, faults)[0])
    assert (plan.method.chance.relaxed_bound or np.inf) >= plan.objective or not plan.objective


@pytest.mark.parametrize("seed", range(20, 26))
def test_curtailed_plans_hold_in_another_power_flow(seed):
    case, faults = oracle.random_case(seed)
    case = with_loads(case, min_kw=lambda load: load.p_kw[0] / 2 if int(load.id) % 2 else None)
    plan = planned(case, faults, 0.3, epsilon=0.05)
    assert not plan.method.warnings
    end = oracle.play(drawing(case, plan), faults, plan.steps)
    assert not end.excess
    assert plan.objective == pytest.approx(end.weighted_load)
    random = np.random.default_rng(seed)
    cases = (drawing(case, plan, lambda: random.uniform(0.7, 1.3)) for _ in range(200))
    assert np.mean([bool(oracle.evaluate(c, faults, plan.open).excess) for c in cases]) < 0.05


def test_a_low_voltage_is_mended_by_curtailing_the_lesser_load():
    case = network("s-a a-b", {"a": 2000, "b": 2000}, ohm=2.0, priorities={"b": 10})
    case = with_loads(case, min_kw=lambda _: 100)
    plan = planned(case)
    assert plan.method.chance.repairs and set(plan.curtailed) == {"a"}
    grid = build_island_grid(drawing(case, plan))
    lowest = judge(grid, from_file(grid), grid.normally_closed).flow.v_pu.min()
    assert 0.9 <= lowest < 0.901


def test_an_uncertain_load_is_capped_only_as_far_as_its_line_needs():
    def cap(rating_kva):
        case = network("s-a", {"a": 100}, ratings_kva={"sa": rating_kva})
        plan = planned(with_loads(case, min_kw=lambda _: 10), (), 0.5, epsilon=0.1)
        assert (plan.served_kw, plan.proven) == (100, True)
        return plan.curtailed

    assert (cap(200), cap(120)) == ({}, {"a": pytest.approx(120, abs=0.5)})


def test_switches_that_may_not_move_stay_and_forbidden_nodes_stay_dark():
    case = network("s-a a-b b-c c/t c-d", dict.fromkeys("abcd", 100), sources="st")
    grid, problem = posed(case, ["bus:a"], 0.2, epsilon=0.1)
    operable, forbidden = problem.situation.operable.copy(), problem.situation.forbidden.copy()
    operable[grid.switch_edge("bc")], forbidden[grid.node_of["bus:d"]] = False, True
    situation = replace(problem.situation, operable=operable, forbidden=forbidden)
    plan = solve(grid, replace(problem, situation=situation))
    assert (set(plan.open), plan.served_kw, plan.proven) == ({"sa", "ab", "cd"}, 200, True)


def test_a_running_island_is_curtailed_with_no_switching():
    case = with_units(network("a-b", {"a": 60, "b": 60}, "", priorities={"a": 2}), unit("a", 100))
    grid, problem = posed(with_loads(case, min_kw=lambda _: 10))
    situation = replace(problem.situation, closed=problem.situation.closed | grid.starts)
    plan = solve(grid, replace(problem, situation=situation))
    assert (plan.sequence, plan.curtailed) == ([], {"b": pytest.approx(40, abs=0.1)})


def test_it_is_tried_even_where_the_default_planner_has_no_plan_to_stand_by():
    case = with_units(network("a-b", {"a": 60, "b": 60}, "", priorities={"a": 2}), unit("a", 100))
    grid, problem = posed(with_loads(case, min_kw=lambda _: 10))
    situation = replace(problem.situation, closed=problem.situation.closed | grid.starts)
    spent = replace(problem, situation=situation, max_operations=0, standby=True)
    with pytest.raises(NoPlanError):
        solve(grid, replace(spent, method="auto"), 100_000)
    assert solve(grid, spent, 100_000).curtailed == {"b": pytest.approx(40, abs=0.1)}
    with pytest.raises(NoPlanError):
        solve(grid, replace(spent, fixed_loads=frozenset("ab")), 100_000)


def test_the_seed_decides_the_plan():
    case = with_loads(network("s-a", {"a": 90}, ratings_kva={"sa": 200}), min_kw=lambda _: None)
    first, again, other = (planned(case, (), 0.5, epsilon=0.3, seed=seed) for seed in (1, 1, 2))
    assert first.method == again.method != other.method


def test_with_no_time_the_default_planner_stands_in_and_says_so(seven):
    grid, problem = posed(seven, epsilon=1e-4)
    began = time.process_time()
    plan = solve(grid, replace(problem, budget_s=1e-3))
    assert "no plan was found in time" in plan.method.warnings[0]
    assert time.process_time() - began < 2  # Drawing all 4 million samples would take longer.


def test_too_few_samples_get_a_warning():
    plan = planned(network("s-a", {"a": 90}), (), 0.5, samples=10, epsilon=0.1)
    assert plan.method.chance.epsilon == pytest.approx(1 - 0.05**0.1)
    assert plan.method.warnings == ("10 samples assure an epsilon of only 0.259",)


def test_the_service_restores_with_it():
    case = network("s-a a-b b-c c/t", dict.fromkeys("abc", 100), sources="st")
    bench = Bench(case, method="chance")
    bench.trip("sa", fault="bus:b")
    assert bench.run() == "-ab -bc +sa +ct"
    assert bench.service.core.site.state.planning.plan.result.method.chance.rounding == "threshold"


def test_pareto_gives_the_published_ends(capsys, tmp_path):
    words = ["pareto", "seven-node", "--objectives", "served,margin", "--points", "3", "--json"]
    assert main([*words, "--csv", str(tmp_path / "front.csv")]) == 0
    front = json.loads(capsys.readouterr().out)
    first, _, last = front["points"]
    assert (first["served"], last["margin"]) == pytest.approx((18.77, 1.83), rel=0.03)
    assert front["compromise"] in front["points"]
    assert "curtailed.1" in (tmp_path / "front.csv").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve seven-node --method chance --epsilon 0", "--epsilon 0: Input should be greater"),
        ("solve seven-node --method chance --epsilon nan", "--epsilon nan: Input should be a fin"),
        ("solve seven-node --method chance --beta 1", "--beta 1: Input should be less than 1"),
        ("solve seven-node --method chance --epsilon 1e-320", "past the limit of 10,000,000"),
        ("solve seven-node --method chance --least-margin 3", "above the rating of branch:1-2"),
        ("solve seven-node --method chance --objective loss", "only radial restoration"),
        ("solve baran-wu-33 --method chance --preference 0.5", "no branch has a rating"),
        ("solve seven-node --epsilon 0.1", "--epsilon: this goes only with --method chance"),
        ("pareto baran-wu-33 --objectives served,margin", "no branch has a rating"),
        ("pareto seven-node --objectives served,margin --epsilon 1e-6", "need 5.86e+08 samples"),
        ("pareto seven-node --objectives served,margin --fault bus:9", "there is no bus '9'"),
        ("pareto seven-node --objectives served", "served and margin go together"),
        ("pareto ieee30 --fault bus:3", "--fault: this goes only with --objectives served,margin"),
    ],
)
def test_bad_options_exit_2_with_one_message(capsys, words, message):
    assert main(words.split()) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err
