"""Reports as firmware writes them, from devices whose clocks cannot be trusted."""

import json
from datetime import datetime, timedelta

import pytest

from gridmend.runtime.journal.replay import replay
from gridmend.runtime.protocols.native.payloads import read
from gridmend_contracts import ControllerStatus, Measurement, SourceState, SwitchState
from gridmend_contracts.messages import LoadState
from support.bench import START, Bench
from support.small import network

UNIX_S, TS = START.timestamp(), START.isoformat()
RESTORATION = "-ab -bc +ct +sa"


def written(**fields):
    return json.dumps({"ts": TS} | fields).encode()


@pytest.mark.parametrize(
    "payload",
    [
        *(written(ts=UNIX_S * scale, position="open") for scale in (1, 1e3, 1e6, 1e9)),
        written(ts=str(int(UNIX_S * 1000)), position="open"),
        written(ts="2030-01-01 00:00:00 UTC", position="open"),
        written(position=" OPEN", lockout=None, tagged="false", remote=1, command_id=""),
        written(position="Opened", boot={"cause": "watchdog"}, seq=-1, rssi=float("nan")),
        written(position="open") + b"\0",
        written(position="open").decode().encode("utf-16"),
    ],
)
def test_a_spelling_with_one_meaning_is_taken(payload):
    assert read(SwitchState, payload) == (SwitchState(ts=START, position="open"), None)


@pytest.mark.parametrize(
    ("model", "payload", "fields"),
    [
        (SwitchState, written(position=None), {"position": "unknown"}),
        (SwitchState, written(position="CLOSED", boot=7), {"position": "closed", "boot": "7"}),
        (SourceState, written(role="Off", trip="none", droop_kw=0), {"role": "off"}),
        (Measurement, written(p_kw="12.5", v_pu=["1", 1]), {"p_kw": 12.5, "v_pu": (1, 1)}),
        (ControllerStatus, b"Offline", {"online": False}),
        (ControllerStatus, b'{"online": "true"}', {"online": True}),
    ],
)
def test_other_spellings(model, payload, fields):
    assert read(model, payload) == (model(ts=START, **fields), None)


@pytest.mark.parametrize(
    "bad", ["NaN", "nan", "-inf", "[1, null, 1]", '"1,5"', "true", "[]", "1e99"]
)
def test_a_bad_field_costs_a_measurement_only_that_field(bad):
    body, flaw = read(Measurement, f'{{"ts": "{TS}", "p_kw": {bad}, "v_pu": 1}}'.encode())
    assert body == Measurement(ts=START, v_pu=1) and flaw.cause.startswith("p_kw: ")


@pytest.mark.parametrize(
    ("model", "payload"),
    [
        (SwitchState, written(position=1)),
        (SwitchState, written(position="open", tagged="maybe")),
        (SwitchState, written(position="open", ts=True)),
        (SwitchState, written(position="open", ts=10**400)),
        (SwitchState, b'{"position": "open"}'),
        (LoadState, written(p_kw=float("nan"))),
    ],
)
def test_a_state_is_never_guessed(model, payload):
    assert read(model, payload)[0] is None


@pytest.fixture
def bench():
    return Bench(network("s-a a-b b-c c-d c/t", dict.fromkeys("abcd", 100), "st"))


def problems(bench):
    bench.run(0.1)
    return " ".join(bench.status["problems"])


@pytest.mark.parametrize(
    ("topic", "fields", "said"),
    [
        ("switch/ct/state", {"position": "open", "ts": "2030-01-01T09:00:00"}, "has no zone"),
        ("switch/ct/state", {"Position": "open"}, "'Position' is not spelt 'position'"),
        ("switch/ct/state", {"position": "open", "hotLine": False}, "'hotLine' is not spelt"),
        ("load/a/measurement", {"P_kW": 5}, "'P_kW' is not spelt 'p_kw'"),
        ("source/t/measurement", {"soc": 20}, "not percent"),
        ("fault/f", {"element": "bus:zz", "active": True}, "the network has no bus:zz"),
    ],
)
def test_what_is_ambiguous_is_named_at_once_and_until_it_is_mended(bench, topic, fields, said):
    bench.send(topic, **fields)
    assert said in problems(bench)
    bench.send(topic, position="open", p_kw=5, soc=0.2, element="bus:d", active=False)
    assert not problems(bench)


def test_a_misspelt_tag_still_protects(bench):
    bench.report("ct", Tagged=True)
    bench.trip("sa", fault="bus:b")
    assert "+ct" not in bench.run() and "forbids operation even so" in problems(bench)


@pytest.mark.parametrize(("gap_s", "is_used"), [(0.001, True), (1, False)], ids=["burst", "habit"])
def test_only_a_habit_of_unreadable_reports_costs_trust(bench, gap_s, is_used):
    for _ in range(5):
        bench.deliver("switch/ct/state", b'{"position": 7}')
        bench.run(gap_s)
    bench.trip("sa", fault="bus:b")
    assert ("+ct" in bench.run(30)) == is_used
    assert ("switch:ct is not relied on" in problems(bench)) != is_used
    bench.report("ct")
    bench.run(30)
    assert bench.closed["ct"] and not problems(bench)
    assert not replay(bench.service.journal).differences


def test_a_retained_report_that_cannot_be_read_is_not_relied_on(bench):
    bench.retained["switch/ct/state"] = b"{"
    bench.service.disconnect(bench.now)
    bench.connect()
    assert "switch:ct is not relied on" in problems(bench)


def test_boot_and_seq_outrank_the_clock(bench):
    bench.report("sa", boot="one", seq=900)
    bench.report("sa", False, lockout=True, boot="two", seq=2, age_s=UNIX_S)
    bench.send("switch/sa/state", position="closed", boot="two", seq=1, age_s=-5)
    bench.send("switch/sa/state", position="closed", boot="one", seq=901)
    bench.flags["sa"]["seq"] = 3
    bench.fault("bus:b")
    assert bench.run() == RESTORATION and bench.rejections() == ["out_of_order"] * 2


@pytest.mark.parametrize("step_s", [8, 3600])
def test_a_clock_that_has_stepped_back_is_named_and_not_relied_on(bench, step_s):
    bench.report("ct")
    for _ in range(3):
        bench.run(1)
        bench.report("ct", age_s=step_s)
    assert "switch:ct is not relied on: its reports are older" in problems(bench)
    assert bench.ask("reset", element="switch:ct")["accepted"]
    bench.report("ct")
    assert not problems(bench)


@pytest.mark.parametrize("step_s", [-3600, 3600])
@pytest.mark.parametrize("was_right", [True, False])
def test_commands_keep_to_the_fields_time_when_the_gateways_clock_steps(bench, step_s, was_right):
    def wall(error_s):
        return START + timedelta(seconds=bench.now + error_s)

    if not was_right:
        bench.service.kill()
        bench.service.start(bench.now, wall(-step_s))
        bench.connect()
    bench.service.step_clock(bench.now, wall(step_s * was_right))
    bench.trip("sa", fault="bus:b")
    assert bench.run() == RESTORATION
    for _, body in bench.bodies:
        assert 9 < (datetime.fromisoformat(body["expires_at"]) - START).total_seconds() < 16
    assert ("this machine's clock has stepped" in problems(bench)) == was_right
