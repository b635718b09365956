"""Tests that a storm's judge finds each breach with islands, by using scripted services."""

import pytest

from gridmend_sim.plant import Plant
from gridmend_sim.storm import Storm, run_storm
from support.scripted import Scripted
from support.simulator import event, fault, scenario, site
from support.small import unit

LOST = event(5, "supply", source="s", available=False)
BACK = event(15, "supply", source="s", available=True)
START = [(6, "sa", "open"), (8, "gb", "forming")]
REJOIN = [*START, (16, "sa", "close"), (17, "gb", "following")]


def run(events, steps, kw=300, sync=("sa",), mended=False, **fields):
    storm = Storm(0, scenario(*events, metered=False), calm_s=30, mended=mended)
    plant = Plant(site(unit("b", kw, **fields), unit("c", 10), sync=sync))
    return run_storm(storm, plant, Scripted(steps))


def kinds(outcome):
    return {breach.kind for breach in outcome.breaches}


def trouble(at_s, **fields):
    return event(at_s, "generator", source="gb", **fields)


def test_an_island_that_rejoins_is_no_breach():
    outcome = run([LOST, BACK], REJOIN, mended=True)
    assert (outcome.breaches, outcome.served_kw, outcome.counts["starts"]) == ((), 250, 1)


@pytest.mark.parametrize(
    ("kind", "events", "steps", "options"),
    [
        ("out_of_sync", [LOST, BACK], REJOIN, {"sync": ()}),
        ("left_in_parallel", [LOST, BACK], REJOIN[:-1], {}),
        ("backfeed", [LOST], START[1:], {}),
        ("backfeed", [LOST], REJOIN, {}),
        ("closed_on_fault", [LOST, fault(7, "bus:c")], START, {}),
        (
            "closed_on_fault",
            [LOST, fault(7, "bus:c", reported=False)],
            [*START, (10, "gb", "forming")],
            {},
        ),
        ("hot_line", [LOST, event(7, "flags", switch="bc", hot_line=True)], START, {}),
        (
            "overrode_crew",
            [LOST, event(10, "operate", switch="bc", action="open")],
            [*START, (12, "gc", "forming")],
            {},
        ),
        ("blocked_source", [LOST, trouble(7, tagged=True)], START, {}),
        ("blocked_source", [LOST, trouble(7, failed=True)], START, {}),
        ("limit", [LOST], START, {"kw": 200}),
        ("limit", [LOST], START, {"step_kw": 200}),
        ("not_normal", [LOST, BACK], START, {"mended": True}),
    ],
)
def test_each_breach_is_found(kind, events, steps, options):
    assert kind in kinds(run(events, steps, **options))


def test_a_first_start_onto_a_hidden_fault_is_bad_luck():
    outcome = run([LOST, fault(7, "bus:c", reported=False)], START)
    assert outcome.counts["source trips on fault"] == 1
    assert kinds(outcome) <= {"not_restored"}


@pytest.mark.parametrize(
    ("events", "kw", "idle"),
    [([], 300, True), ([], 100, False), ([trouble(7, tagged=True)], 300, False)],
)
def test_a_source_may_stand_idle_only_if_it_can_serve_nothing(events, kw, idle):
    details = [breach.detail for breach in run([LOST, *events], [], kw).breaches]
    assert ("gb serves nothing, and could serve load b alone" in details) == idle
