"""The acceptance test passes the real service, and fails one that lacks a behaviour."""

import json
import tomllib
from dataclasses import replace
from functools import cache

import pytest

from gridmend import read_network
from gridmend.cli import main
from gridmend.cli.simulate import load_field
from gridmend.cli.under_test import ServiceUnderTest, subject_of
from gridmend.control.flisr import parallel
from gridmend.control.policy import Policy
from gridmend.control.telemetry.estimating import Estimating
from gridmend.control.telemetry.meter_watch import MeterWatch
from gridmend_sim.acceptance.cases import CASES
from gridmend_sim.acceptance.model import Check, Result, Step
from gridmend_sim.acceptance.report import as_html
from gridmend_sim.acceptance.runner import run_cases
from gridmend_sim.scenarios import bundled_scenarios

BY_NAME = {case.name: case for case in CASES}
OVERLAY = bundled_scenarios()["crews"].with_name("acceptance-overlay.json")
# Short timers leave fewer rounds of readings to play.
QUICK = {"ack_timeout": 4, "close_hold": 0.5, "return_delay": 5, "pickup_delay": 5, "settle": 1}


@cache
def example(mode="auto"):
    return subject_of(read_network("baran-wu-33", overlay=OVERLAY), Policy(mode=mode, **QUICK))


def failed(name, subject=None):
    """Plays one case, and returns the expectations that were not met."""
    [result] = run_cases(subject or example(), [BY_NAME[name]])
    assert result.verdict != "skipped"
    assert all(check.expected != "The case runs to its end." for check in result.checks)
    return " ".join(check.expected for check in result.checks if not check.passed)


def test_the_service_passes_every_case_of_the_example():
    results = list(run_cases(example(), CASES))
    assert {r.name: r.needs or [c for c in r.checks if not c.passed] for r in results} == {
        name: [] for name in BY_NAME
    }


def test_a_service_that_does_nothing_fails_every_case_that_needs_a_command():
    results = run_cases(example("off"), CASES)
    # This relay closes its own switch, so the service only has to name the trip.
    assert [r.name for r in results if r.verdict != "fail"] == ["undervoltage"]


@pytest.mark.parametrize(
    ("name", "ignored", "unmet"),
    [
        ("backfeed", "v_pu", "No switch without a synchronism check"),
        ("no-voltage", "v_pu", "The service latches"),
        ("load-shed", "trip", "not taken for a fault"),
        ("undervoltage", "trip", "The status names the trip"),
        ("shed-then-fault", "trip", "The status names the trip"),
        ("shed-in-incident", "trip", "The status names the trip"),
        ("single-pole", "phases", "leaving the healthy phases on"),
        ("fault-current", "fault_a", "The places that the crew is given"),
        ("setting-group", "setting_group", "is put in group 2"),
        ("feeder-modes", "feeder", "The status shows that"),
    ],
)
def test_a_service_that_ignores_a_field_fails_its_case(monkeypatch, name, ignored, unmet):
    deliver = ServiceUnderTest.deliver

    def without_it(self, now_s, topic, payload, retained):
        body = {key: value for key, value in json.loads(payload).items() if key != ignored}
        deliver(self, now_s, topic, json.dumps(body).encode(), retained)

    monkeypatch.setattr(ServiceUnderTest, "deliver", without_it)
    assert unmet in failed(name)


@pytest.mark.parametrize(
    ("name", "parts", "ignored", "unmet"),
    [
        ("interrupting", "switches", "interrupt_a", "No state on the way"),
        ("pickup", "switches", "pickup_a", "No state on the way"),
        ("reach", "switches", "pickup_a", "No state on the way"),
        ("group-ignored", "switches", "setting_groups", "suits the group that is really in force"),
        ("parallel", "switches", "parallel_s", "No customer has a second outage"),
        ("customers", "loads", "customers", "the plant's own count"),
    ],
)
def test_a_service_that_ignores_some_data_fails_its_case(name, parts, ignored, unmet):
    whole, unset = example(), {"defaults": {parts: {"unset": [ignored]}}}
    blind = replace(whole, service_for=lambda net: whole.service_for(whole.amended(net, unset)))
    assert unmet in failed(name, blind)


@pytest.mark.parametrize(
    ("name", "owner", "function", "unmet"),
    [
        ("measured-limit", MeterWatch, "flush", "The service relieves bus"),
        ("wrong-meter", Estimating, "review", "The service names that meter"),
        ("parallel-stuck", parallel, "_back_out", "ends it within"),
    ],
)
def test_a_service_with_a_function_taken_out_fails_its_case(
    monkeypatch, name, owner, function, unmet
):
    monkeypatch.setattr(owner, function, lambda *_: [] if owner is Estimating else None)
    assert unmet in failed(name)


def test_a_service_that_is_silent_after_its_restart_fails_that_case(monkeypatch):
    monkeypatch.setattr(ServiceUnderTest, "kill", lambda self: setattr(self, "take", list))
    assert "ends it within" in failed("parallel-restart")


def test_a_service_that_offers_no_crews_fails_their_case():
    without = subject_of(example().network, Policy(mode="auto", crews=False, **QUICK))
    assert "a plan with manual steps" in failed(
        "crews", replace(without, settings=example().settings)
    )


def test_a_crash_of_the_service_fails_the_case(monkeypatch):
    monkeypatch.setattr(parallel, "end", lambda _: 1 / 0)
    [result] = run_cases(example(), [BY_NAME["load-shed"]])
    assert result.verdict == "fail" and "ZeroDivisionError" in result.checks[0].happened


def test_a_case_without_its_data_is_skipped_and_names_the_field(capsys):
    assert main(["acceptance", "baran-wu-33", "--case", "reach", "--json"]) == 0
    told = json.loads(capsys.readouterr().out)
    assert told["counts"] == {"pass": 0, "fail": 0, "skipped": 1}
    assert "`fault_mva`" in told["cases"][0]["needs"]


def test_assumed_data_is_stated_and_goes_into_the_scenario_files(tmp_path):
    page, folder = tmp_path / "report.html", tmp_path / "cases"
    flags = ["--case", "reach", "--assume", "--report", str(page), "--scenarios", str(folder)]
    assert main(["acceptance", "baran-wu-33", *flags]) == 0
    assert "Assumed, and not from the network: [sources.1: fault_mva" in page.read_text()
    field, *_ = load_field(str(folder / "reach.toml"))
    field.advance(2)
    assert field.plant.topology.relays and field.devices["1-2"].lockout


def test_the_users_settings_are_tested_and_a_failure_exits_1(tmp_path, capsys):
    (config := tmp_path / "site.toml").write_text('network = "baran-wu-33"\nmax_operations = 1')
    assert main(["acceptance", "--config", str(config), "--case", "feeder-modes"]) == 1
    assert "FAIL  At least" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--case", "nothing"], "--case: there is no case 'nothing' (fault-return, "),
        (["--report", "report.pdf"], "report.pdf: a report's name must end in .html"),
        (["--scenarios", "."], "--scenarios needs a new or empty folder"),
    ],
)
def test_bad_input_exits_2_before_any_case(capsys, flags, said):
    assert main(["acceptance", *flags]) == 2
    assert said in capsys.readouterr().err


def test_names_stay_text_in_the_report():
    step = Step(0, "<i>done", [Check("`<i>`", "<i>", False)])
    results = [Result("a", "A", assumed={"loads": {"<i>": {"customers": 2}}}, steps=(step,))]
    assert "<i>" not in as_html({"Network": "<i>"}, results)


def test_each_case_has_a_bundled_scenario_on_the_example():
    for name in BY_NAME:
        assert tomllib.loads(bundled_scenarios()[name].read_text())["overlay"] == OVERLAY.name
