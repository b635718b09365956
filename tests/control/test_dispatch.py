"""An island of two diesels, of which gb is the cheaper."""

import pytest

from gridmend.control.configuration_checks import check_policy
from gridmend.control.islands import dispatch
from gridmend.control.policy import Policy
from gridmend.dispatch.live import desk
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.network.islands import build_island_grid
from gridmend.runtime.journal.replay import replay
from gridmend.runtime.monitoring.observer import Observer
from gridmend_contracts import InputError
from support.bench import Bench
from support.small import network, unit, with_units

PLAIN = network("s-a a-b b-c", {"b": 100, "c": 150})


def island(**fields):
    gb = unit("b", 200, cost={"per_kwh": 0.2, "per_kw2h": 0.0005}, **fields)
    gc = unit("c", 200, cost={"per_kwh": 0.3, "per_kw2h": 0.0005})
    bench = Bench(with_units(PLAIN, gb, gc), dispatch="optimal", loss_weight=0, stale_after=1e5)
    bench.measure("source:s", v_pu=0.0)
    return bench


def set_kw(bench):
    return [bench.sources[name]["p_kw"] for name in ("gb", "gc")]


def metric(bench, name):
    observer = Observer()
    observer.sample(bench.service.core, bench.service.core.site.now)
    return observer.registry.get_sample_value(f"gridmend_{name}")


def test_marginal_costs_are_made_equal_and_stay_so_as_the_load_moves():
    bench = island()
    bench.run(120)
    assert set_kw(bench) == pytest.approx([175, 75], abs=4)
    assert metric(bench, "island_cost_per_second") * 3600 == pytest.approx(75.6, abs=0.1)
    bench.measure("load:c", p_kw=90)
    bench.run(120)
    assert set_kw(bench) == pytest.approx([145, 45], abs=4)
    assert not replay(bench.service.journal).differences


def test_a_small_change_of_load_sends_nothing():
    bench = island()
    bench.run(120)
    sent = len(bench.bodies)
    bench.measure("load:c", p_kw=151)
    bench.run(120)
    assert len(bench.bodies) == sent


def test_set_points_keep_to_the_ramp():
    bench = island(ramp_kw_per_min=30)
    bench.run(20)
    first_kw = set_kw(bench)[0]
    bench.run(40)
    assert 0 < set_kw(bench)[0] - first_kw <= 30 * (40 + 16) / 60
    bench.run(300)
    assert set_kw(bench)[0] == pytest.approx(175, abs=4)


def test_a_step_that_must_outrun_a_ramp_is_noted():
    bench = island(ramp_kw_per_min=6)
    bench.run(60)
    assert not bench.notes("ramp")
    bench.measure("load:c", p_kw=285)
    bench.run(10)
    assert "faster than its ramps" in bench.notes("ramp")[0]


def test_a_source_past_its_rating_does_not_hold_up_the_move_that_relieves_it():
    bench = island(rating_kva=200)
    bench.run(120)
    bench.measure("load:c", p_kw=230)
    bench.run(30)
    assert set_kw(bench) == pytest.approx([190, 140], abs=4)
    assert not bench.status["violations"] and not bench.commands


def test_set_points_are_not_raised_for_load_that_curtailed_pv_may_take():
    pv = unit("a", 400, forming=False, technology="pv", p_kw=(400,))
    bench = Bench(with_units(PLAIN, pv, unit("b", 200), unit("c", 200)), ["ga"], stale_after=1e5)
    bench.measure("source:ga", p_kw=20, available_kw=400)
    bench.measure("source:s", v_pu=0.0)
    bench.run(60)
    assert bench.plan["served_kw"] == 250 and set_kw(bench) == [0, 0]
    bench.measure("source:ga", p_kw=20, available_kw=20)
    bench.run(60)
    assert set_kw(bench) == pytest.approx([115, 115], abs=4)


def test_when_solves_fail_the_last_set_points_stand_until_a_limit_is_passed(monkeypatch):
    def fail(*_):
        raise DispatchError("no luck")

    bench = island()
    bench.run(120)
    good = set_kw(bench)
    monkeypatch.setattr(desk.Desk, "_step", fail)
    bench.measure("load:c", p_kw=170)
    bench.run(60)
    assert set_kw(bench) == good and metric(bench, "dispatch_ok") == 0
    assert len(bench.notes("dispatch_failed")) == 1
    bench.measure("load:c", p_kw=210)
    bench.run(60)
    assert not bench.status["violations"]


def test_an_answer_that_never_comes_leads_to_even_sharing_and_no_switching(monkeypatch):
    bench = island()
    bench.run(120)
    monkeypatch.setattr(dispatch, "take_dispatched", lambda *_: None)
    bench.measure("load:c", p_kw=210)
    solves = bench.service.core.site.state.planning.solves
    assert not bench.run(20) and bench.service.core.site.state.planning.solves == solves
    assert set_kw(bench) == pytest.approx([155, 155], abs=1)


def test_a_fault_is_isolated_while_set_points_are_unanswered():
    bench = island()
    bench.run(120)
    bench.stuck.add("gc")
    bench.measure("load:c", p_kw=90)
    bench.run(6)
    bench.report_source("gb", role="off", trip="fault")
    bench.fault("bus:c")
    assert bench.commands == ["-bc"]


def test_missing_cost_data_names_the_generator():
    grid = build_island_grid(with_units(PLAIN, unit("b", 200, cost={"per_kwh": 1}), unit("c", 9)))
    with pytest.raises(InputError, match="source:gc"):
        check_policy(grid, Policy(dispatch="optimal"))
