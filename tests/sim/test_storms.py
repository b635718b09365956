"""Tests how storms are drawn and replayed, and the floor of load that must be restored."""

import json
from collections import Counter
from dataclasses import replace
from datetime import datetime
from random import Random

import pytest

from gridmend.cli import main
from gridmend_contracts import InputError
from gridmend_sim.scenarios.names import check_names
from gridmend_sim.storm import Settings, Storm, draw_storm, run_storm
from gridmend_sim.storm.floor import floor
from gridmend_sim.storm.model import MessageErrors
from support.scripted import Scripted
from support.simulator import clock, fault, scenario, shared_plant, site
from support.small import unit


def reckless(seed, plant):
    random, switches = Random(seed), list(plant.topology.switches)
    switches += [s.id for s in plant.network.switches if s.kind == "breaker" or not s.closed] * 6
    actions = ("open", "close", "close")
    return Scripted(
        (random.uniform(5, 40), random.choice(switches), random.choice(actions)) for _ in range(12)
    )


@pytest.mark.parametrize(("name", "storms"), [("baran-wu-33", 150), ("das-70", 30)])
def test_a_service_that_does_nothing_does_no_harm_and_restores_nothing(name, storms):
    plant, kinds, counts = shared_plant(name), Counter(), Counter()
    for seed in range(storms):
        storm = draw_storm(seed, plant.network)
        check_names(storm.scenario, plant.network, f"seed {seed}")
        outcome = run_storm(storm, plant, Scripted())
        assert not (plant.loops() or plant.feeds())
        kinds.update(breach.kind for breach in outcome.breaches)
        counts.update(outcome.counts)
    assert set(kinds) == {"not_restored"} and kinds.total() > storms * 0.6
    assert {"hand moves", "recloses", "reports lost", "broker outages", "resets"} <= set(counts)


def test_a_reckless_service_is_caught_and_a_seed_replays_exactly():
    plant = shared_plant()

    def outcome(seed):
        return run_storm(draw_storm(seed, plant.network), plant, reckless(seed, plant))

    outcomes = [outcome(seed) for seed in range(60)]
    kinds = {breach.kind for each in outcomes for breach in each.breaches}
    assert {"closed_on_fault", "loop", "blocked_switch", "limit"} <= kinds
    assert [outcome(seed) for seed in (7, 3, 41)] == [outcomes[seed] for seed in (7, 3, 41)]


@pytest.mark.parametrize("lossy", [False, True])
def test_reports_are_lost_or_very_late_only_where_the_service_is_warned(lossy):
    delays_s = {}

    class Timing(Scripted):
        def deliver(self, now_s, topic, payload, retained):
            if topic.endswith("/state") and 10 <= now_s < 30:
                sent = datetime.fromisoformat(json.loads(payload)["ts"])
                delays_s[topic, sent] = (clock(now_s) - sent).total_seconds()

    storm = Storm(1, scenario(fault(10, "bus:18")), 30, weather=MessageErrors(0.3, 0.5, 0.3))
    run_storm(replace(storm, settings=Settings(lossy_reports=lossy)), shared_plant(), Timing())
    assert (len(delays_s) < 18, max(delays_s.values()) >= 2) == (lossy, lossy)


@pytest.mark.parametrize(
    ("element", "blocked", "dark", "expected_kw"),
    [
        ("bus:8", [], [], 3515),
        ("branch:7-8", [], [], 3715),
        ("bus:8", ["7-8"], [], 3315),
        ("bus:8", ["12-22", "18-33"], [], 2840),
        ("bus:18", [], ["25"], 3205),
        ("bus:2", [], [], 0),
        # Any tie that picks up the rest would sag too far, so only the lateral at bus 2 counts.
        ("bus:3", [], [], 460),
    ],
)
def test_the_floor(element, blocked, dark, expected_kw):
    plant = shared_plant()
    plant.reset()
    plant.set_fault(element, True)
    plant.set_switch("1-2", False)
    before = plant.open_switches
    assert floor(plant, set(blocked), dark).served_kw == expected_kw
    assert plant.open_switches == before


def test_a_network_with_no_breaker_has_no_storms():
    network = shared_plant().network
    with pytest.raises(InputError, match="needs a closed breaker"):
        draw_storm(0, network.model_copy(update={"switches": network.switches[1:]}))


def test_nor_has_a_site_whose_islands_have_no_switch():
    with pytest.raises(InputError, match="needs a switch with a controller"):
        draw_storm(0, site(unit("b", 300)).model_copy(update={"switches": ()}))


def test_a_negative_seed_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["storm", "--seed", "-7"])
    assert "from 0 up" in capsys.readouterr().err
