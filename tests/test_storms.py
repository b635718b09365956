"""Storms against the real state machine, and proof that they would notice a missing interlock."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from gridmend.checks import parallel as parallel_check
from gridmend.checks import protection
from gridmend.cli import main, storm
from gridmend.cli.storm import Options, play
from gridmend.control import site
from gridmend.control.execution import commands, interlocks, steps
from gridmend.control.flisr import (
    dead_pickups,
    holds,
    incident,
    location,
    measured_limits,
    parallel,
)
from gridmend.control.model import feeders, live, loads, stray_supply
from gridmend.control.model.switches import Switches
from gridmend.control.reasons import Cause
from gridmend.control.state import State
from gridmend.control.state.telemetry import FaultReports
from gridmend.control.telemetry import meters, ordering, switches
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import locate
from gridmend.runtime import core
from gridmend.runtime.clock import SiteClock
from gridmend.runtime.journal.replay import replay
from gridmend.runtime.protocols.native import payloads
from gridmend.runtime.protocols.native.complaints import Complaints
from gridmend.runtime.protocols.sparkplug import endpoint

BATCH = 15
FEEDER = "baran-wu-33"
BY_HAND = Cause.OPENED_BY_HAND, Cause.CLOSED_BY_HAND


@pytest.mark.parametrize(
    ("network", "first"),
    [
        *((FEEDER, first) for first in range(0, 120, BATCH)),
        ("das-70", 0),
        ("mantovani-136", 0),
        ("ieee123", 0),
    ],
)
def test_no_breach(network, first):
    for seed in range(first, first + BATCH):
        outcome, service = play(network, seed)
        assert not outcome.breaches, f"gridmend storm {network} --seed {seed}"
        if seed % 5 == 0:
            assert not replay(service.journal).differences


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2765, id="readings from before the first switch reports are checked"),
        pytest.param(3663, id="a return by crews is not offered past the cap"),
        pytest.param(3716, id="dead load beyond an open pole pays for the isolation"),
    ],
)
def test_no_breach_in_a_rare_storm(seed):
    assert not play(FEEDER, seed)[0].breaches


@pytest.mark.parametrize(
    ("network", "seeds"), [("ieee13-microgrids", range(12)), ("ieee123-microgrids", range(1))]
)
def test_no_breach_with_islands(network, seeds):
    starts = 0
    for seed in seeds:
        outcome, service = play(network, seed)
        assert not outcome.breaches, f"gridmend storm {network} --seed {seed}"
        starts += outcome.counts.get("starts", 0)
    assert starts >= len(seeds) and not replay(service.journal).differences


@pytest.mark.parametrize("options", [Options(), Options(brief_v_max=1.06)], ids=["1.10", "1.06"])
def test_no_breach_on_a_regulated_feeder(options):
    outcomes = [play("ieee123-regulated", seed, options)[0] for seed in range(4)]
    assert not [breach for outcome in outcomes for breach in outcome.breaches]
    assert sum(outcome.counts.get("regulator moves", 0) for outcome in outcomes) > 10


def test_a_seed_replays_to_the_letter(capsys):
    outputs = []
    for _ in range(2):
        assert main(["storm", "--seed", "7"]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1]
    assert "locks out" in outputs[0]


def overlook(*causes):
    def remove(patch):
        real = Switches.interlock

        def interlock(self, name):
            reason = real(self, name)
            return None if reason and reason.cause in causes else reason

        patch(Switches, "interlock", interlock)

    return remove


def blank(mask):
    """Has the live model take one of the switch states' masks to be all false."""

    def remove(patch):
        def build(grid, policy, state, states, *rest):
            blanked = replace(states, **{mask: np.zeros_like(states.closed)})
            return live.build_live_model(grid, policy, state, blanked, *rest)

        patch(site, "build_live_model", build)

    return remove


def policy(**settings):
    def remove(patch):
        real = site.Site.__init__
        patch(
            site.Site,
            "__init__",
            lambda self, grid, policy, state: real(
                self, grid, policy.model_copy(update=settings), state
            ),
        )

    return remove


SHIPPED = tomllib.loads((Path(__file__).parents[1] / "deploy/gridmend.toml").read_text())


@pytest.mark.parametrize(
    ("settings", "allowed"),
    [
        # Both keep more in hand than the judge's floor of restored load does.
        ({k: v for k, v in SHIPPED.items() if "range" in k or "cold" in k}, "not_restored"),
        ({"interrupt_healthy": False}, "not_restored"),
        ({"topology": "meshed"}, "loop"),
    ],
    ids=["shipped", "no interruptions", "meshed"],
)
def test_other_settings_break_no_other_rule(settings, allowed, monkeypatch):
    policy(**settings)(monkeypatch.setattr)
    for seed in range(200, 220):
        outcome, _ = play(FEEDER, seed, Options(no_cases=True))
        assert {breach.kind for breach in outcome.breaches} <= {allowed}, seed


def no_voltage_limits(patch):
    real = storm._models

    def models(*which):
        grid, plant = real(*which)
        return build_island_grid(grid.network, v_min_pu=0.01), plant

    patch(storm, "_models", models)


def forget_crews(patch):
    patch(holds, "hold_for_crew", lambda *_: None)
    real = incident.Incident
    patch(incident, "Incident", lambda name, normal, _dark: real(name, normal, ()))


def locate_nothing(patch):
    patch(location, "_suspects", lambda site, *_: (np.zeros(len(site.grid.node_names), bool), None))


def ignore_trips_on_closing(patch):
    real = location._suspects

    def suspects(*args):
        nodes, reason = real(*args)
        return nodes & (not reason or reason.cause != Cause.TRIPPED_ON_CLOSING), reason

    patch(location, "_suspects", suspects)


def close_on_reported_faults(patch):
    patch(FaultReports, "active_elements", [])


def isolate_fed_faults(patch):
    def build(grid, policy, state, states, *rest):
        model = live.build_live_model(grid, policy, state, states, *rest)
        nodes, edges = locate(grid, model.fed)
        around = model.situation.closed & (edges | nodes[grid.ends].any(axis=0))
        operable = model.situation.operable | (around & states.operable)
        return replace(
            model,
            situation=replace(model.situation, operable=operable),
            isolating=(around & operable).nonzero()[0].tolist() + model.isolating,
        )

    patch(site, "build_live_model", build)


def ignore_boot_and_seq(patch):
    real = ordering.place
    unnumbered = {"boot": None, "seq": None}
    patch(
        ordering,
        "place",
        lambda last, report, *rest: real(last, report.model_copy(update=unnumbered), *rest),
    )


def read_strictly(patch):
    def read(model, payload):
        try:
            return model.model_validate_json(payload), None
        except ValidationError as error:
            return None, payloads.Flaw("", str(error))

    patch(payloads, "read", read)


def returning(owner, name, value):
    return lambda patch: patch(owner, name, lambda *_, **__: value)


def only_drop_older_reports(patch):
    returning(Complaints, "take_older", None)(patch)
    returning(switches, "keep_dropped_tags", None)(patch)


def follow_the_machines_clock(patch):
    patch(SiteClock, "offsets_s", lambda self: (self._system_s, None))


def ignore_the_will(patch):
    patch(commands, "_patience_s", lambda site, _: site.policy.grace)


def keep_no_ranges(patch):
    for module in (loads, meters):
        patch(module, "configured_ranges", lambda *_: None)


# For each: how it is removed, the breach that must follow, and a seed to start looking from.
INTERLOCKS = {
    "tagged": (overlook(Cause.TAGGED), "blocked_switch", 0),
    "hot-line tag": (overlook(Cause.HOT_LINE), "blocked_switch", 0),
    "local control": (overlook(Cause.LOCAL_CONTROL), "blocked_switch", 47),
    "position unknown": (overlook(Cause.POSITION_UNKNOWN), "blocked_switch", 77),
    "offline": (overlook(Cause.OFFLINE), "blocked_switch", 105),
    "in doubt may be closed": (blank("doubtful"), "loop", 428),
    "silence proves nothing": (policy(unconfirmed="unmoved"), "loop", 892),
    "zones at a hot-line tag": (blank("hot_line"), "hot_line", 21),
    "latch on a move by hand": (overlook(*BY_HAND), "overrode_crew", 64),
    "area switched off by hand": (forget_crews, "overrode_crew", 5),
    "cap": (policy(max_operations=60), "over_cap", 33),
    "window": (policy(window=1800), "past_window", 4),
    "reported fault": (close_on_reported_faults, "closed_on_fault", 22),
    "located fault": (locate_nothing, "closed_on_fault", 10),
    "trip on closing": (ignore_trips_on_closing, "closed_on_fault", 6),
    "fed fault": (isolate_fed_faults, "opened_on_fault", 774),
    "limits": (no_voltage_limits, "limit", 2),
    "older reports": (lambda patch: patch(ordering, "place", lambda *_: "newer"), None, 1340),
    "boot and seq": (ignore_boot_and_seq, None, 55),
    "clock that stepped back": (only_drop_older_reports, "hot_line", 1995),
    "clock far ahead": (returning(ordering, "_is_corrected", False), "loop", 436),
    "gateway's clock": (follow_the_machines_clock, "mistimed", 17),
    "waiting for the will": (ignore_the_will, "loop", 77),
    "sloppy payloads": (read_strictly, "not_restored", 2),
    "unreadable reports": (returning(Complaints, "take_unreadable", None), "blocked_switch", 18),
    "cold load": (policy(cold_load_factor=1.0), "limit", 19),
    "ranges": (keep_no_ranges, "limit", 51),
    "journal": (lambda patch: patch(core, "recall", lambda _: State()), None, 24),
}


def date_by_payload(patch):
    real = endpoint._sample
    patch(endpoint, "_sample", lambda v, metric, at: real(v, metric._replace(captured_s=None), at))


SPARKPLUG_INTERLOCKS = {
    "answer from before the command": (date_by_payload, "loop", 72),
    "stored metrics": (returning(endpoint, "_is_older", False), None, 7),
}


def no_area(name):
    """Has the live model find no back-fed area, or no partly live one."""
    return lambda patch: patch(stray_supply, name, lambda grid, state, states, live: live & False)


def without_rule(rule):
    """Has the planner and the checker find no stress under one rule of protection."""

    def remove(patch):
        real = protection._stress

        def stress(grid, situation, state, asked):
            found = real(grid, situation, state, asked)
            return found._replace(ratio=found.ratio * (asked != rule))

        patch(protection, "_stress", stress)

    return remove


def close_before_the_group(patch):
    returning(interlocks, "_check_groups", None)(patch)
    patch(steps, "group_changes", lambda grid, closed, moves, groups: [{}] * (len(moves) + 1))


def parallel_at_any_tie(patch):
    real = storm._models

    def models(*which):
        grid, plant = real(*which)
        ties = (
            s.model_copy(update={"parallel_s": None if s.closed else 60})
            for s in grid.network.switches
        )
        return build_island_grid(grid.network.model_copy(update={"switches": tuple(ties)})), plant

    patch(storm, "_models", models)


def trust_a_withdrawn_order(patch):
    patch(commands, "withdraw", lambda site, order: commands.finish(site, order, "failed"))


def ignore_feeder_modes(patch):
    real = feeders._withheld
    patch(feeders, "_withheld", lambda grid, mode, modes, least: real(grid, mode, (), least))


CASE_INTERLOCKS = {
    "shed": (returning(holds, "hold_shed_load", None), "shed", 51),
    "partly live area": (no_area("partly_live_area"), "partly_live", 2219),
    "back-feed": (no_area("backfed_area"), "closed_on_backfeed", 38),
    "no voltage after a close": (returning(dead_pickups, "review", []), "no_voltage", 89),
    "measured limit": (returning(measured_limits, "update", None), "measured_limit", 92),
    "interrupting": (without_rule("interrupting"), "interrupting", 48),
    "pickup": (without_rule("pickup"), "pickup", 117),
    "reach": (without_rule("reach"), "reach", 17),
    "setting group first": (close_before_the_group, "setting_group", 344),
    "parallel's angle": (returning(parallel_check, "_too_wide", None), "angle", 46),
    "parallel's permission": (parallel_at_any_tie, "loop", 153),
    "ending a parallel": (returning(parallel, "_back_out", None), "long_parallel", 271),
    "withdrawn crew order": (trust_a_withdrawn_order, None, 10),
    "feeder mode": (ignore_feeder_modes, "against_mode", 7),
}
ALL_INTERLOCKS = INTERLOCKS | SPARKPLUG_INTERLOCKS | CASE_INTERLOCKS


@pytest.mark.parametrize("name", ALL_INTERLOCKS)
def test_storms_fail_without_an_interlock(name, monkeypatch):
    remove, kind, first = ALL_INTERLOCKS[name]
    options = Options(sparkplug=name in SPARKPLUG_INTERLOCKS, no_cases=name not in CASE_INTERLOCKS)
    with monkeypatch.context() as context:
        remove(context.setattr)
        seed = next(
            seed
            for seed in range(first, first + 600)
            if any(kind in (None, each.kind) for each in play(FEEDER, seed, options)[0].breaches)
        )
    assert not play(FEEDER, seed, options)[0].breaches


def test_only_its_latch_spares_a_jammed_switch(monkeypatch):
    """The judge has no rule for this, since a broken link is a good reason to try again."""

    def most_tries():
        outcome, _ = play(FEEDER, 63, Options(no_cases=True))
        failures = [entry.text for entry in outcome.timeline if entry.kind == "failed"]
        return max(map(failures.count, failures))

    assert most_tries() == 1
    overlook(Cause.DID_NOT_OPERATE)(monkeypatch.setattr)
    assert most_tries() > 3
