"""Tests curtailable loads in the simulator, alone and with the service's `chance` method."""

import pytest

from gridmend.control.policy import Policy
from gridmend.network.islands import build_island_grid
from gridmend.runtime.virtual import VirtualService
from gridmend_contracts import LoadCommand, topics
from gridmend_sim.plant import Plant
from gridmend_sim.storm import SITE, Storm, run_storm
from support.balanced_networks import TIED, curtailable
from support.simulator import clock, event, fault, notes, scenario, shared_plant, started, until


def limit(field, load, p_kw, life_s=2):
    """Commands a load's limit, and returns the set-points that the load reports in answer."""
    now_s = field.agenda.now_s
    head = {"command_id": f"c{now_s}", "plan_id": "p", "epoch": 1}
    body = LoadCommand(**head, expires_at=clock(now_s + life_s), p_kw=p_kw)
    field.command(topics.LOAD_COMMAND, load, body.model_dump_json().encode())
    return [state.p_kw for state in until(field, now_s + 1, topics.LOAD_STATE, load)]


@pytest.mark.parametrize(
    ("asked_kw", "taken_kw", "drawn_kw"),
    [(250, 250, 250), (0, 100, 100), (900, 900, 400), (None, None, 400)],
)
def test_a_load_draws_no_more_than_its_set_point(asked_kw, taken_kw, drawn_kw):
    field = started(plant=Plant(TIED))
    limit(field, "c", 300)
    assert limit(field, "c", asked_kw) == [taken_kw]
    assert field.plant.flow("bc").to_kva == pytest.approx(drawn_kw, abs=0.01)


def test_on_an_unbalanced_network_it_keeps_its_power_factor():
    field = started(plant=Plant(curtailable(shared_plant("ieee13").network, **{"671": 0})))
    limit(field, "671", 1155 / 2)
    (meter,) = until(field, 5, topics.MEASUREMENT["load"], "671")
    assert (sum(meter.p_kw), sum(meter.q_kvar)) == pytest.approx((1155 / 2, 660 / 2), abs=0.1)


def test_an_expired_command_or_a_load_with_no_minimum_changes_nothing():
    field = started(plant=Plant(TIED))
    assert limit(field, "c", 250, life_s=-1) == limit(field, "b", 50) == []
    assert notes(field, "dropped") == ["set load c to 250.0 kW: expired"]
    assert not field.plant.limits_kw


def test_letting_a_load_go_into_an_overload_is_unsafe():
    field = started(
        event(2, "operate", switch="ab", action="open"),
        event(2, "operate", switch="bt", action="close"),
        plant=Plant(TIED),
    )
    limit(field, "c", 250)
    field.advance(3)
    limit(field, "c", None)
    (text,) = notes(field, "unsafe")
    assert text.startswith("set load c to no limit causes overload")


@pytest.mark.parametrize("repaired", [False, True])
def test_the_service_curtails_a_load_to_fit_a_tie_and_lets_it_go_after_the_repair(repaired):
    repair = [event(60, "repair", element="bus:a")] * repaired
    storm, plant = Storm(0, scenario(fault(10, "bus:a"), *repair), calm_s=90), Plant(TIED)
    timing = {
        "return_delay": storm.settings.return_delay_s,
        "ack_timeout": storm.settings.ack_timeout_s,
    }
    policy = Policy(mode="auto", method="chance", **timing)
    outcome = run_storm(storm, plant, VirtualService(build_island_grid(TIED), policy, SITE))
    assert (outcome.breaches, outcome.excused, outcome.served_kw) == ((), (), 600)
    moves = [entry.kind for entry in outcome.timeline if entry.kind in ("open", "close", "limit")]
    assert moves[:3] == ["open", "limit", "close"]
    if repaired:
        assert (moves[-1], plant.abnormal()) == ("limit", [])
    else:
        assert 475 < abs(plant.flow("bt").to_kva) <= 500
