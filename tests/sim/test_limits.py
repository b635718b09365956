"""Tests the normal, emergency and brief limits by which the simulator judges commands."""

import pytest

from gridmend_contracts import Network, PlanStatus, topics
from gridmend_sim.hazards import foresee
from gridmend_sim.physics.limits import Rule
from gridmend_sim.physics.secondaries import service_branches
from gridmend_sim.plant import Plant
from gridmend_sim.storm import SITE, Storm, run_storm
from gridmend_sim.storm.floor import floor
from support.balanced_networks import line, regulated_feeder
from support.scripted import Scripted
from support.simulator import clock, event, fault, scenario


def two_ways(normal_pu, other_pu, bus=None, tie=None):
    """Returns a network whose load is at `normal_pu` if fed by `head`, and `other_pu` by `tie`."""
    ohms = [100 * pu * (1 - pu) for pu in (normal_pu, other_pu)]
    return Network(
        buses=[{"id": name, "base_kv": 10} for name in "sa"]
        + [{"id": "b", "base_kv": 10, **(bus or {})}],
        branches=[
            line("s", "a", 0, 0),
            line("a", "b", ohms[0], 0),
            line("s", "b", ohms[1], 0, **(tie or {})),
        ],
        switches=[
            {"id": "head", "branch": "s-a", "kind": "breaker"},
            {"id": "mid", "branch": "a-b"},
            {"id": "tie", "branch": "s-b", "closed": False},
        ],
        loads=[{"id": "b", "bus": "b", "p_kw": [1000]}],
        sources=[{"id": "s", "bus": "s"}],
    )


def harms(plant, switch, restoring=True):
    return [violation.kind for violation in foresee(plant, switch, True, restoring).violations]


WIDER = {"emergency_v_min_pu": 0.85}
LOW, OVER = ["undervoltage"], ["overload"]


@pytest.mark.parametrize(
    ("network", "rule", "restoring", "returning"),
    [
        (two_ways(0.95, 0.86, WIDER), Rule(), [], LOW),
        (two_ways(0.95, 0.84, WIDER), Rule(), LOW, LOW),
        (two_ways(0.95, 0.91, {"emergency_v_min_pu": 0.93}), Rule(), [], []),
        (two_ways(0.95, 0.86, WIDER), Rule("strict"), LOW, LOW),
        (two_ways(0.95, 0.86, WIDER), Rule(v_max_pu=1.1), [], LOW),
        (two_ways(0.88, 0.871), Rule(), [], []),
        (two_ways(0.88, 0.869), Rule(), LOW, LOW),
        (two_ways(0.901, 0.899), Rule(), LOW, LOW),
        (two_ways(0.88, 0.88), Rule("strict"), LOW, LOW),
        (two_ways(0.88, 0.88, WIDER), Rule(v_min_pu=0.89), LOW, LOW),
        (two_ways(0.88, 0.88), Rule("as-found", v_min_pu=0.89), [], []),
        (two_ways(1, 1, tie={"rating_kva": 900, "emergency_kva": 1001}), Rule(), [], OVER),
        (two_ways(1, 1, tie={"rating_a": 50, "emergency_a": 57}), Rule(), OVER, OVER),
    ],
)
def test_the_settled_limits(network, rule, restoring, returning):
    plant = Plant(network, rule)
    plant.set_switch("mid", False)
    assert (harms(plant, "tie"), harms(plant, "tie", False)) == (restoring, returning)


@pytest.mark.parametrize(("factor", "expected"), [(1.029, []), (1.031, OVER)])
def test_an_overload_that_was_found_may_come_back_3_per_cent_higher(factor, expected):
    network = two_ways(1, 1)
    rated = network.branches[0].model_copy(update={"rating_kva": 800})
    plant = Plant(network.model_copy(update={"branches": (rated, *network.branches[1:])}))
    plant.set_switch("head", False)
    plant.set_load_factors({"b": factor})
    assert harms(plant, "head") == expected


@pytest.mark.parametrize(
    ("tap", "rule", "expected"),
    [
        (15, Rule(), []),
        (16, Rule(brief_v_max_pu=1.15), []),
        (16, Rule(brief_v_max_pu=1.09), ["overvoltage"] * 2),
        (15, Rule("strict"), ["overvoltage"] * 2),
        (15, Rule(v_max_pu=1.08), ["overvoltage"] * 2),
        (15, Rule(v_max_pu=1.08, brief_v_max_pu=1.1), []),
    ],
)
def test_the_brief_limit_holds_until_a_dead_regulators_taps_come_down(tap, rule, expected):
    plant = Plant(regulated_feeder(), rule)
    plant.set_switch("head", False)
    plant.set_switch("load", False)
    plant.set_positions({"regulator:t": tap})
    assert harms(plant, "head") == expected
    plant.set_manual("regulator:t", True)
    assert "overvoltage" in harms(plant, "head")


@pytest.mark.parametrize(("brief_pu", "expected_kw"), [(1.15, 1000), (1.1, 0)])
def test_the_floor_keeps_to_the_brief_limit(brief_pu, expected_kw):
    plant = Plant(regulated_feeder(tap_max=28), Rule(brief_v_max_pu=brief_pu))
    plant.set_switch("head", False)
    plant.set_positions({"regulator:t": 28})
    assert floor(plant, {"tie"}, []).served_kw == expected_kw


@pytest.mark.parametrize(("purpose", "expected"), [("restore", []), ("return", ["limit"])])
def test_a_return_to_normal_is_held_to_the_normal_limits(purpose, expected):
    step = {"switch": "tie", "action": "close", "purpose": purpose}
    head = {"ts": clock(0), "plan_id": "p", "event_id": "e", "state": "running"}
    plan = PlanStatus(**head, faults=(), reasons=(), steps=[step], operations=0)
    service = Scripted([(11, "mid", "open"), (12, "tie", "close")])
    service.outbox.append((topics.PLAN.topic(SITE), plan.model_dump_json().encode(), True))
    storm = Storm(0, scenario(fault(10, "bus:a"), metered=False), calm_s=20)
    outcome = run_storm(storm, Plant(two_ways(0.95, 0.86, WIDER)), service)
    assert [breach.kind for breach in outcome.breaches] == expected


@pytest.mark.parametrize(("trouble", "breaches"), [({"stuck": True}, 0), ({"auto": False}, 1)])
def test_a_regulator_that_sticks_is_an_excuse_and_one_in_manual_is_none(trouble, breaches):
    steps = [(10, "head", "open"), (11, "load", "open"), (12, "head", "close")]
    played = scenario(event(5, "regulator", regulator="t", **trouble), metered=False)
    outcome = run_storm(Storm(0, played, calm_s=20), Plant(regulated_feeder()), Scripted(steps))
    found = [breach.kind for breach in outcome.breaches].count("limit")
    assert (found, len(outcome.excused)) == (breaches, 1 - breaches)


@pytest.mark.parametrize(
    ("below", "expected"),
    [
        ({}, {"a-x", "x-y"}),
        ({"switches": [{"id": "own", "branch": "a-x"}]}, {"a-x", "x-y"}),
        ({"switches": [{"id": "low", "branch": "x-y"}]}, set()),
        ({"switches": [{"id": "shed", "load": "y"}]}, set()),
        ({"sources": [{"id": "g", "bus": "y", "kind": "generator", "grid_forming": True}]}, set()),
    ],
)
def test_service_equipment_has_no_switch_or_supply_below_it(below, expected):
    network = Network(
        buses=[{"id": name, "base_kv": 10 if name in "sa" else 0.4} for name in "saxy"],
        branches=[line("s", "a"), line("a", "x"), line("x", "y")],
        loads=[{"id": "y", "bus": "y", "p_kw": [10]}],
        **below,
    )
    assert service_branches(network) == expected
