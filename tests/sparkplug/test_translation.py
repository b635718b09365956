"""The translator and the real core in virtual time, against an independent client's payloads."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmend.control.reasons import Cause, reason
from gridmend.control.wording import in_words
from gridmend.runtime.journal.replay import replay
from gridmend.runtime.messages import publication
from gridmend.runtime.protocols.sparkplug import payload as codec
from gridmend_contracts import SwitchCommand, topics
from support.edge import CLOSED, OPEN, Type, tahu
from support.rig import PLAIN, RING, Rig
from support.small import network, unit, with_units

RESTORATION = ["open ab", "open bc", "close dt", "close sa"]
ALL = {switch.id for switch in RING.switches}


def test_a_restoration_and_the_way_back_replay_exactly():
    rig = Rig(return_delay=1)
    rig.node.trip("sa", "b")
    rig.run(30)
    assert rig.node.operations == RESTORATION
    rig.node.set(None, ("Faults/b", False))
    rig.run(30)
    assert [d for d in sorted(ALL) if rig.node.values[d]["Position"] == OPEN] == ["dt"]
    assert (len(rig.rebirths), rig.complaints, rig.site.state.incident) == (1, [], None)
    assert not replay(rig.service.journal).differences


def test_one_approval_lasts_through_travelling_switches():
    rig = Rig(mode="advise")
    rig.node.trip("sa", "b")
    rig.run()
    rig.ask("approve", plan_id=rig.site.state.planning.plan.id)
    rig.run()
    assert rig.node.operations == RESTORATION
    rig.node.set("cd", ("Position", 0))
    rig.run()
    assert rig.doubted == {"cd"}


def test_a_death_is_doubt_until_a_birth_and_a_late_will_is_not():
    rig = Rig()
    rig.node.send("DEATH", "cd", tahu.getDdataPayload())
    rig.run(0.1)
    assert rig.doubted == {"cd"}
    rig.wire.append(old_will := rig.will)
    rig.run(0.1)
    assert rig.doubted == ALL
    rig.node.will()
    rig.node.birth()
    rig.run(0.1)
    said = len(rig.notes("evidence"))
    rig.wire.append(old_will)
    rig.run(20)
    assert (rig.doubted, len(rig.notes("evidence"))) == (set(), said)
    rig.deaf = lambda _: True
    rig.wire.append(old_will)
    rig.run(3)
    assert rig.doubted == ALL


def test_a_device_that_is_not_born_again_is_in_doubt_and_the_others_serve():
    rig = Rig()
    values = rig.node.values.pop("cd")
    rig.node.birth()
    rig.run(3)
    assert rig.doubted == {"cd"}
    rig.start()
    rig.node.trip("sa", "b")
    rig.run()
    assert (rig.doubted, rig.node.operations) == ({"cd"}, RESTORATION)
    rig.node.values["cd"] = values
    rig.node.birth()
    rig.run()
    assert not rig.doubted and rig.site.switches.interlock("cd") is None


def test_a_death_and_birth_after_isolation_move_nothing():
    rig = Rig()
    rig.node.trip("sa", "b")
    rig.run()
    rig.wire.append(rig.will)
    rig.run(1)
    rig.node.will()
    rig.node.birth()
    rig.run(60)
    assert [device for _, device in rig.commands if device] == ["ab", "bc", "dt", "sa"]
    assert (rig.doubted, rig.site.state.latches.reasons) == (set(), {})


@pytest.mark.parametrize("obeyed", [False, True])
@pytest.mark.parametrize("fatal", ["ab", "bc", "dt", "sa"])
def test_a_death_at_any_step_costs_only_time(fatal, obeyed):
    def dies(device):
        if device == fatal:
            if obeyed:
                position = OPEN + CLOSED - rig.node.values[device]["Position"]
                rig.node.values[device] |= {"Position": position, "Lockout": False}
            rig.wire.append(rig.will)
            rig.deaf = lambda _: True
        return device == fatal

    rig = Rig()
    rig.deaf = dies
    rig.node.trip("sa", "b")
    rig.run(30)
    assert rig.doubted == ALL and [device for _, device in rig.commands if device][-1] == fatal
    rig.deaf = lambda _: False
    rig.node.will()
    rig.node.birth()
    rig.run(60)
    assert {d for d in ALL if rig.node.values[d]["Position"] == OPEN} == {"ab", "bc"}
    assert not rig.site.state.latches.reasons and len(rig.node.operations) == 4 - obeyed


def test_sequence_numbers_wrap_and_a_reordering_heals_without_a_rebirth():
    rig = Rig()
    for watts in range(249):
        rig.node.set(None, ("Feeder/Watts", watts))
    rig.run(0.1)
    for tagged in (True, False, True):
        rig.node.set("cd", ("Tagged", tagged))
    late = rig.wire.popleft()
    assert codec.decode(late[1]).seq == 255
    rig.run(0.2)
    assert rig.doubted == ALL
    rig.wire.append(late)
    rig.run(20)
    assert (rig.doubted, len(rig.rebirths)) == (set(), 1)
    assert in_words(rig.site.switches.interlock("cd")) == "it is tagged"


def lose_one(rig):
    rig.node.data("cd", ("Tagged", False))
    rig.node.set("cd", ("Tagged", False))


def repeat_one(rig):
    rig.node.set("cd", ("Tagged", False))
    rig.wire.append(rig.wire[-1])


def use_a_strange_alias(rig):
    payload = rig.node.data("cd", ("Tagged", True))
    payload.metrics[0].alias = 9999
    rig.node.send("DATA", "cd", payload)


def garble(rig):
    rig.wire.append((rig.node.topic("DATA"), b"\xff\xff"))


@pytest.mark.parametrize("mishap", [lose_one, repeat_one, use_a_strange_alias, garble])
def test_a_broken_stream_is_doubt_until_a_rebirth_which_is_asked_for_sparingly(mishap):
    rig = Rig()
    rig.run(10)
    rig.deaf = lambda _: True
    mishap(rig)
    for _ in range(120):
        rig.run(0.1)
        assert rig.doubted == ALL
        rig.node.set("cd", ("Tagged", False))
    times = rig.rebirths[1:]
    assert [round(at - times[0]) for at in times] == [0, 5, 10]
    rig.deaf = lambda _: False
    rig.run(6)
    assert not rig.doubted


def test_a_lost_confirmation_is_recovered_by_a_rebirth():
    rig = Rig()

    def moves_unheard(device):
        if device == "dt":
            rig.node.data("dt", ("Position", CLOSED))
        return device == "dt"

    rig.deaf = moves_unheard
    rig.node.trip("sa", "b")
    rig.run(30)
    assert [device for _, device in rig.commands] == [None, "ab", "bc", "dt", None, "sa"]
    assert not rig.site.state.latches.reasons


def test_a_stuck_switch_is_latched_and_not_tried_again():
    rig = Rig()
    rig.deaf = lambda device: device == "dt"
    rig.node.trip("sa", "b")
    rig.run(120)
    assert [device for _, device in rig.commands].count("dt") == 1
    assert (rig.site.state.latches.reasons, rig.doubted) == (
        {"dt": reason(Cause.DID_NOT_OPERATE, "close")},
        set(),
    )


def test_a_silent_node_is_in_doubt_before_its_silence_can_be_trusted():
    rig = Rig()
    rig.deaf = lambda _: True
    rig.node.trip("sa", "b")
    rig.run(rig.policy.ack_timeout + rig.policy.grace - 1)
    assert rig.doubted == ALL and rig.site.state.commands.in_flight("switching")


def test_a_close_and_a_trip_in_one_message_are_both_seen():
    rig = Rig()

    def trips_back(device):
        if device == "dt":
            rig.node.set("dt", ("Position", CLOSED), ("Position", OPEN), ("Lockout", True))
        return device == "dt"

    rig.deaf = trips_back
    rig.node.trip("sa", "b")
    rig.run(3)
    told = [(b["position"], b["lockout"]) for t, b in rig.native if t.endswith("dt/state")]
    assert told[-2:] == [("closed", False), ("open", True)]
    assert "dt" in rig.site.state.switches.locked_out


def test_only_a_fault_that_was_active_is_repaired_even_across_a_restart():
    rig = Rig()
    rig.node.trip("sa", "b")
    rig.run()
    rig.node.birth()
    rig.run()
    assert not rig.notes("repair")
    rig.node.values[None]["Faults/b"] = False
    rig.start()
    assert rig.notes("repair") == ["repair reported at bus:b"]


def spoil(metric, how):
    if how == "stale":
        metric.properties.keys.append("Quality")
        metric.properties.values.add(type=Type.Int32, int_value=500)
    else:
        setattr(metric, how, True)


@pytest.mark.parametrize("how", ["is_null", "stale"])
@pytest.mark.parametrize(
    ("name", "value", "blocked"),
    [
        ("Position", OPEN, "its position is unknown"),
        ("Lockout", True, "its position is unknown"),
        ("Tagged", False, "it is tagged"),
    ],
)
def test_a_metric_that_cannot_be_read_forbids(how, name, value, blocked):
    rig = Rig()
    payload = rig.node.data("cd", (name, value))
    spoil(payload.metrics[0], how)
    rig.node.send("DATA", "cd", payload)
    rig.run()
    assert in_words(rig.site.switches.interlock("cd")) == blocked
    assert rig.site.state.switches.closed.get("cd", True)


def test_a_fault_of_bad_quality_is_not_a_repair():
    rig = Rig()
    rig.node.trip("sa", "b")
    payload = rig.node.data(None, ("Faults/b", False))
    spoil(payload.metrics[0], "stale")
    rig.node.send("DATA", None, payload)
    rig.run()
    assert rig.site.state.faults.by_name["spb:bus:b"].active


def test_a_switch_whose_birth_cannot_take_a_command_is_not_planned_with():
    def prepare(node):
        del node.values["dt"]["Close"]

    rig = Rig(prepare=prepare)
    rig.node.trip("sa", "b")
    rig.run()
    assert rig.node.operations == ["open ab", "open bc", "close sa"]
    assert "switch:dt cannot be commanded: metric 'Close' is not in the birth" in rig.complaints[0]


def test_no_command_goes_to_the_unborn_the_blocked_or_late():
    def sent(switch, after_s=10):
        expires_at = rig.site.timestamp(after_s)
        body = SwitchCommand(
            command_id="1", plan_id="1", epoch=1, action="open", expires_at=expires_at
        )
        message = publication(topics.SWITCH_COMMAND, "x", body, switch)
        rig.service.translators[rig.adapter].command(rig.unix_s, message)
        return any("/DCMD/" in topic for topic, *_ in rig.service.take())

    rig = Rig()
    rig.node.set("ab", ("Tagged", True))
    rig.node.send("DEATH", "bc", tahu.getDdataPayload())
    rig.run()
    assert [sent("ab"), sent("bc"), sent("cd", -1), sent("cd")] == [False, False, False, True]
    lose_one(rig)
    rig.run(0.1)
    assert not sent("sa")


def test_a_retained_birth_proves_nothing():
    rig = Rig(prepare=lambda node: setattr(node, "obey", lambda *_: None))
    assert (rig.doubted, round(rig.now)) == (ALL, rig.policy.grace)
    rig.node.birth()
    rig.native.clear()
    for message in rig.wire:
        rig.service.deliver(rig.now, *message, True)
    assert not rig.native and rig.complaints[-1] == "it is retained, so it may be old"


@pytest.mark.parametrize("holds", [False, True])
def test_readings_are_signed_scaled_and_repeated_only_if_they_hold(holds):
    rig = Rig(mapping=PLAIN + f"holds = {json.dumps(holds)}")
    rig.node.set(None, ("Feeder/Watts", -250_000))
    rig.run(50)
    readings = [body["p_kw"] for topic, body in rig.native if topic.endswith("measurement")]
    assert readings == [0, *[-250] * (3 if holds else 1)]
    rig.deaf = lambda _: True
    rig.native.clear()
    rig.wire.append(rig.will)
    rig.run(50)
    assert not [topic for topic, _ in rig.native if topic.endswith("measurement")]


def island(**policy):
    points = """
        role = { metric = "Role", off = 0, forming = 1, following = 2 }
        p_kw = { metric = "W", scale = 0.001 }
        q_kvar = "Q"
        droop_kw = "Droop"
    """
    mapping = f"""{PLAIN}
        [[measurements]]
        elements = ["source:s"]
        node = "gateway"
        v_pu = ["Va", "Vb"]
        [[sources]]
        ids = ["g?"]
        node = "gateway"
        device = "{{id}}"
        {points}
        [sources.command]
        epoch = "Epoch"
        expires_at = "Expires"
        {points}
    """

    def prepare(node):
        node.values[None] |= {"Va": 1.0, "Vb": 1.0}
        for name in ("gb", "gc"):
            node.values[name] = {
                "Role": 2,
                "W": 0,
                "Q": 0.0,
                "Droop": 0.0,
                "Epoch": 0,
                "Expires": 0,
            }

    plain = network("s-a a-b b-c", {"a": 200, "b": 100, "c": 150}, priorities={"b": 9, "c": 9})
    return Rig(with_units(plain, unit("b", 200), unit("c", 100)), mapping, prepare, **policy)


def test_a_role_from_before_a_start_is_no_answer_to_it():
    rig = island(unconfirmed="unknown")
    rig.node.report_by_exception()
    rig.deaf = lambda device: device == "gb"
    rig.node.set(None, ("Va", 0.0), ("Vb", 0.0))
    rig.run(120)
    assert rig.doubted == {"source:gb"} and rig.node.values["gc"]["Role"] != 1
    rig.node.set("gb", ("Role", 2))
    rig.run(1)
    assert not rig.doubted


def test_an_island_is_started_and_shared():
    rig = island()
    rig.node.set(None, ("Va", 0.0), ("Vb", 0.0))
    rig.run(60)
    gb, gc = rig.node.values["gb"], rig.node.values["gc"]
    assert (gb["Role"], gb["Droop"], gc["Role"], gc["Droop"]) == (1, 200, 2, 100)
    assert gb["W"] + gc["W"] == pytest.approx(250_000, rel=0.03)
    assert (rig.site.state.planning.plan.state, rig.site.state.latches.reasons) == ("done", {})
    rig.node.set("gc", ("Role", 7))
    rig.run(0.1)
    assert "spb:source:gc" in rig.site.state.out_of_touch.offline


@settings(max_examples=30)
@given(st.lists(st.tuples(st.sampled_from(sorted(ALL)), st.integers(0, 3), st.integers(0, 6))))
def test_a_position_that_is_trusted_is_true_whatever_the_wire_does(steps):
    rig = Rig(mode="off")
    for switch, position, mishap in steps:
        rig.node.set(switch, ("Position", position))
        rig.node.set(None, ("Feeder/Watts", 1))
        if mishap == 0:
            rig.wire.popleft()
        elif mishap == 1:
            rig.wire.reverse()
        elif mishap == 2:
            rig.wire.append(rig.wire[0])
        elif mishap == 3:
            rig.wire.append(rig.will)
            rig.will = rig.node.will()
            rig.node.birth()
        rig.run(2)
        for name in ALL - rig.doubted:
            believed = {"open": OPEN, "closed": CLOSED}[
                rig.site.state.switches.current[name].position
            ]
            assert believed == rig.node.values[name]["Position"]
    rig.run(70)
    assert rig.doubted == {n for n in ALL if rig.node.values[n]["Position"] not in (OPEN, CLOSED)}
