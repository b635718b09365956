"""Ranges and curtailment in the service. After a fault at a, b and c hang on a tie of 500 kVA."""

import pytest

from gridmend.control.configuration_checks import check_policy
from gridmend.control.policy import Policy
from gridmend.runtime.journal.replay import replay
from gridmend_contracts import InputError
from support.bench import Bench
from support.small import network

PLAIN = network("s-a a-b b-c b/t", {"b": 200, "c": 220}, "st", ratings_kva={"bt": 500})


def served_kw(readings_kw=(220,), silent_s=0, **policy):
    bench = Bench(PLAIN, **policy)
    for kw in readings_kw:
        bench.measure("load:b", p_kw=200)
        bench.measure("load:c", p_kw=kw)
        bench.run(2)
    bench.run(silent_s)
    bench.trip("sa", fault="bus:a")
    bench.run()
    assert not replay(bench.service.journal).differences
    return bench.plan["served_kw"]


def test_no_range_applies_until_one_is_configured():
    assert served_kw(readings_kw=()) == 420


@pytest.mark.parametrize(("share", "kw"), [(0.1, 420), (0.25, 200)])
def test_a_plan_holds_for_the_configured_range(share, kw):
    assert served_kw(load_range=share) == kw


def test_a_budget_lets_only_some_loads_be_at_their_worst():
    assert served_kw(load_range=0.25, uncertainty_budget=1) == 420


def test_unmetered_and_stale_loads_get_wider_ranges():
    assert served_kw(readings_kw=(), load_range=0.1) == 200
    assert served_kw(silent_s=70, load_range=0.1) == 200


def test_ranges_are_learned_from_measurements_and_fade():
    assert served_kw((220, 220, 220), learn_ranges=True) == 420
    assert served_kw((220, 330, *[220] * 10), learn_ranges=True) == 200
    assert served_kw((220, 330, *[220] * 10), learn_ranges=True, average_time=10) == 420


def curtailable(report=True, **policy):
    loads = PLAIN.loads[0], PLAIN.loads[1].model_copy(update={"p_kw": (400,), "min_kw": 100})
    plain = PLAIN.model_copy(update={"loads": loads})
    bench = Bench(plain, method="chance", return_delay=5, **policy)
    if report:
        bench.send("load/c/state", p_kw=None)
    return bench


def test_a_load_is_curtailed_before_its_close_and_let_go_after_the_way_back():
    bench = curtailable()
    bench.trip("sa", fault="bus:a")
    assert bench.run() == "-ab c:limit +bt"
    assert 250 < bench.plan["curtailed"]["c"] == bench.limits_kw["c"] < 300
    assert not bench.status["violations"]
    bench.fault("bus:a", active=False)
    assert bench.run(30).endswith("c:limit") and bench.limits_kw["c"] is None
    assert bench.opened == "bt" and bench.notes("end")
    assert not replay(bench.service.journal).differences


def test_a_load_that_has_not_reported_is_not_curtailed():
    bench = curtailable(report=False)
    bench.trip("sa", fault="bus:a")
    assert "limit" not in bench.run() and bench.plan["served_kw"] == 200


def test_a_load_that_ignores_its_set_point_stays_dark():
    bench = curtailable()
    bench.stuck.add("c")
    bench.trip("sa", fault="bus:a")
    bench.run(40)
    assert "load:c" in bench.status["latched"] and bench.plan["served_kw"] == 200


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [
        ({"load_range": 0.1, "uncertainty_budget": 3}, "from 0 to 2"),
        ({"uncertainty_budget": 1}, "nothing has a range"),
        ({"least_margin": 5}, "method chance"),
        ({"load_range": 0.1, "topology": "meshed"}, "radial"),
    ],
)
def test_settings_that_do_not_fit_are_refused_at_the_start(policy, complaint):
    with pytest.raises(InputError, match=complaint):
        check_policy(Bench(PLAIN).grid, Policy(**policy))


def test_a_load_that_goes_offline_is_not_blamed_for_its_silence():
    bench = curtailable()
    bench.stuck.add("c")
    bench.trip("sa", fault="bus:a")
    assert bench.run(2).endswith("c:limit")
    bench.send("controller/c/status", online=False)
    bench.run(40)
    assert not bench.status["latched"] and bench.plan["served_kw"] == 200


def test_a_limit_is_not_lifted_behind_a_tie_that_may_be_closed():
    bench = curtailable(unconfirmed="unknown")
    bench.stuck.add("bt")
    bench.trip("sa", fault="bus:a")
    assert bench.run(40).startswith("-ab c:limit +bt")
    assert bench.limits_kw["c"] is not None


def test_a_freed_load_does_not_count_at_its_curtailed_reading():
    bench = curtailable()
    bench.trip("sa", fault="bus:a")
    bench.run()
    bench.measure("load:c", p_kw=bench.limits_kw["c"])
    bench.run(2)
    bench.send("load/c/state", p_kw=None)
    demands = bench.service.core.site.model.situation.demand_kva
    assert demands[bench.grid.demand_of["load:c"]].real == 400


def test_a_limit_that_must_fall_by_a_little_is_sent():
    bench = curtailable(stale_after=1e5)
    bench.stuck.add("c")
    bench.trip("sa", fault="bus:a")
    bench.run(1)
    bench.measure("load:b", p_kw=202, age_s=5)  # From before the trip.
    bench.run(1.5)
    bench.stuck.clear()
    bench.send("load/c/state", p_kw=bench.bodies[-1][1]["p_kw"])
    assert bench.run(20) == "c:limit +bt"


def test_a_limit_that_outlasts_its_event_is_a_problem():
    bench = curtailable(auto_return=False)
    bench.trip("sa", fault="bus:a")
    bench.run()
    bench.report("sa", tagged=True)
    bench.fault("bus:a", active=False)
    bench.run(60)
    assert bench.ask("reset", element="event")["accepted"]
    bench.run()
    assert bench.status["problems"] == ["load:c is still curtailed"]
