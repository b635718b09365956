"""Tests the dispatch of running islands against OpenDSS, the OPF's bound and worked figures."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from gridmend.checks.checker import judge
from gridmend.dispatch.live.answer import Weights
from gridmend.dispatch.live.slow import dispatch_islands
from gridmend.dispatch.live.tracker import Tracker
from gridmend.dispatch.opf.costs import DispatchError, hourly
from gridmend.dispatch.opf.optimum import PowerFlowOptimiser
from gridmend.dispatch.opf.system import build_system
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend_contracts import Curve, Source
from gridmend_sim.plant import Plant
from support.islanded import loaded, microgrids, with_pool
from support.small import network, unit, with_units

COST = Weights(1, 0, 0)


@pytest.fixture(scope="module")
def feeder():
    return microgrids()


def pair(ohm=0.0, ratings_kva=None, **far):
    """Returns an island with a cheap reference at a, a costly follower at c, and 600 kW of load."""
    plain = network("a=b b=c", {"b": 200, "c": 400}, sources="", ohm=ohm, ratings_kva=ratings_kva)
    near = unit("a", 900, cost=Curve(per_kwh=0.2, per_kw2h=1e-4), ramp_kw_per_min=60)
    far = {"cost": Curve(per_kwh=0.26, per_kw2h=2e-4), "ramp_kw_per_min": 30} | far
    grid = build_island_grid(with_units(plain, near, unit("c", 500, **far), switched=False))
    return grid, replace(from_file(grid), closed=grid.closed_but(["source:gc"]))


def dispatch(grid, situation, weights=COST, **options):
    return dispatch_islands(grid, situation, grid.network.sources, weights, **options)


def kw(answer):
    return [point.p_kw for point in answer.set_points.values()]


def test_marginal_costs_are_made_equal():
    answer = dispatch(*pair())
    assert kw(answer) == pytest.approx([500, 100], abs=0.1)
    assert (answer.cost_per_h, answer.emission_per_h) == (pytest.approx(153, abs=1e-3), None)
    assert pickle.loads(pickle.dumps(answer)).set_points == answer.set_points


def test_a_piecewise_cost_and_a_least_output():
    broken = Curve(points=((0, 0), (250, 25), (500, 150)))
    assert kw(dispatch(*pair(cost=broken))) == pytest.approx([350, 250], abs=0.1)
    assert kw(dispatch(*pair(p_min_kw=300), headroom=0)) == pytest.approx([300, 300], abs=0.1)


@pytest.mark.parametrize(("ratings_kva", "v_min_pu"), [({"bc": 150}, 0.9), (None, 0.985)])
def test_a_balanced_island_meets_the_cone_programs_bound(ratings_kva, v_min_pu):
    grid, situation = pair(3.0, ratings_kva, q_min_kvar=-40, q_max_kvar=40)
    grid = replace(grid, v_min_pu=np.minimum(grid.v_min_pu * 2, v_min_pu))
    best = PowerFlowOptimiser(build_system(grid.network, v_min_pu), ["cost"]).solve()
    answer = dispatch(grid, situation, headroom=0)
    assert best.exact and best.values["cost"] > dispatch(*pair(3.0)).cost_per_h + 0.1
    assert best.bound <= answer.cost_per_h == pytest.approx(best.bound, rel=1e-4)


def test_storage_is_held_to_its_firm_power_as_that_falls():
    grid, situation = pair(technology="storage", cost=None, ramp_kw_per_min=1)
    grid = with_pool(grid, firm_pu=np.array([0.9, 0.2]))
    target = dispatch(grid, situation)
    assert kw(target) == pytest.approx([410, 190], abs=0.1)
    tracker = Tracker(grid, situation, grid.network.sources, target)
    drained = with_pool(grid, firm_pu=np.array([0.9, 0.15]), set_pu=target.set_pu)
    assert kw(tracker.step(drained, situation, 60)) == pytest.approx([450, 150], abs=0.1)


def test_ramps_hold_until_the_load_outruns_them():
    grid, situation = pair()
    sources, target = grid.network.sources, dispatch(grid, situation)
    tracker = Tracker(grid, situation, sources, target)
    first = tracker.step(grid, situation, 60)  # From sharing by rating, at 214.3 kW.
    assert kw(first) == pytest.approx([415.7, 184.3], abs=0.1) and not first.outran_ramps
    grid = with_pool(grid, set_pu=first.set_pu)
    assert tracker.step(grid, loaded(grid, situation, 1.5), 60).outran_ramps == ("ga",)
    with pytest.raises(DispatchError, match="topology"):
        tracker.step(grid, replace(situation, closed=situation.closed & ~grid.starts), 60)


def test_a_ramp_gives_way_to_a_limit():
    grid, situation = pair()
    target = dispatch(grid, situation)
    tracker = Tracker(grid, situation, grid.network.sources, target)
    live, light = with_pool(grid, set_pu=target.set_pu), loaded(grid, situation, 0.2)
    # Droop takes the costly source below zero.
    assert judge(live, light, light.closed).excess.any()
    answer = tracker.step(live, light, 1)
    assert answer.outran_ramps == ("ga",) and min(kw(answer)) >= 0


def test_failures_name_their_cause():
    grid, situation = pair(ratings_kva={"bc": 350}, p_max_kw=20)
    with pytest.raises(DispatchError, match=r"island of ga: .*conflict") as caught:
        dispatch(grid, situation)
    assert "branch:bc rating" in str(caught.value) and "source:gc highest kW" in str(caught.value)
    grid, situation = pair(cost=None)
    with pytest.raises(DispatchError, match="no cost data for generator source:gc"):
        dispatch(grid, situation)


def test_each_weight_favours_its_objective(feeder):
    grid, situation = feeder
    each = [*map(Weights._make, np.eye(3)), Weights()]
    answers = [dispatch(grid, loaded(grid, situation, 0.7), weights) for weights in each]
    table = np.array([(a.cost_per_h, a.loss_kw, a.emission_per_h) for a in answers])
    assert table.argmin(axis=0).tolist() == [0, 1, 2]
    assert ((table - table.min(axis=0)) / np.ptp(table, axis=0)).sum(axis=1).argmin() == 3


def test_the_unbalanced_dispatch_holds_in_opendss(feeder):
    grid, situation = feeder
    answer, net = dispatch(grid, situation, Weights()), grid.network
    sources = [source for source in net.sources if source.technology == "pv"]
    for source in (s for s in net.sources if s.id in answer.set_points):
        p_kw, q_kvar = answer.set_points[source.id]
        held = Source(id=source.id, bus=source.bus, phases=source.phases)
        given = source.model_copy(update={"p_kw": (p_kw / 3,) * 3, "q_kvar": (q_kvar / 3,) * 3})
        sources.append(held if source.id in answer.unit_weights else given)
    switches = [
        s.model_copy(update={"closed": bool(situation.closed[grid.switch_edge(s.id)])})
        for s in net.switches
    ]
    plant = Plant(net.model_copy(update={"sources": tuple(sources), "switches": tuple(switches)}))
    assert not plant.violations()
    assert plant.solution.loss_kw == pytest.approx(answer.loss_kw, abs=0.01)
    for reference in answer.unit_weights:
        wanted = complex(*answer.set_points[reference])
        assert plant.solution.grid_kva[reference] == pytest.approx(wanted, abs=0.05)


def test_a_day_of_tracking_burns_less_than_sharing_by_rating(feeder):
    grid, situation = feeder
    sources, start = grid.network.sources, loaded(grid, situation, 0.6)
    tracker, live = Tracker(grid, start, sources, dispatch(grid, start)), grid
    ours = by_rating = 0
    for hour in range(24):
        turn = np.cos(hour * np.pi / 12)
        now = loaded(grid, situation, 0.6 - 0.3 * turn, sun=max(0.0, -turn))
        answer = tracker.step(live, now, 3600)
        live = with_pool(grid, set_pu=answer.set_pu)
        verdict = judge(live, now, now.closed)
        given = verdict.flow.output_kva[grid.pool.firm_pu > 0] / 1e3
        assert not verdict.excess.any()
        assert given == pytest.approx(answer.set_pu[grid.pool.firm_pu > 0], abs=1e-6)
        if hour % 8 == 4:
            assert answer.cost_per_h == pytest.approx(dispatch(grid, now).cost_per_h, rel=2e-3)
        shared = judge(grid, now, now.closed).flow.output_kva.real
        ours += answer.cost_per_h
        by_rating += hourly(
            sources, {s.id: p for s, p in zip(sources[1:], shared, strict=True)}
        ).cost
    assert ours < 0.98 * by_rating


def test_the_daemons_part_imports_no_solver():
    modules = "gridmend.dispatch.opf.costs, gridmend.dispatch.live.answer"
    code = f"import sys, {modules}; print({{'cvxpy', 'osqp', 'clarabel'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
