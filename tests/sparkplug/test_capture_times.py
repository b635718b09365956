"""Each metric has its own time of capture, which may be long before its payload's."""

import pytest

from gridmend.runtime.journal.replay import replay
from support.edge import CLOSED, OPEN, tahu
from support.rig import PLAIN, Rig
from support.small import network

# After a fault at b, either of two ties can feed c and d.
TWO_TIES = network("s-a a-b b-c c-d d/t d/u", dict.fromkeys("abcd", 100), sources="stu")
TIES = ("dt", "du")
RESTORATION = ["open ab", "open bc", "close dt", "close sa"]
WITH_ID = PLAIN.replace('tagged = "Tagged"', 'tagged = "Tagged"\ncommand_id = "Done"')
WITH_ID = WITH_ID.replace("command.epoch", 'command.command_id = "Id"\ncommand.epoch')


def by_exception(node):
    node.report_by_exception()


def commanded(rig):
    return [device for _, device in rig.commands if device]


def ties_commanded(rig):
    return [device for device in commanded(rig) if device in TIES]


def set_clock(rig, offset_s):
    rig.node.clock = lambda: rig.unix_s + offset_s


def ignore_expiry(rig):
    """Or a node whose clock is ahead would drop every command."""
    obey, never = rig.node.obey, {"Expires": 2**62}
    rig.node.obey = lambda device, writes: obey(device, writes | never if device else writes)


def send_history(rig, device, age_s, *values):
    payload = rig.node.old_data(device, age_s, *values)
    for metric in payload.metrics:
        metric.is_historical = True
    rig.node.send("DATA", device, payload)


@pytest.mark.parametrize("offset_s", [0, -3600, 3600])
def test_old_positions_in_a_birth_are_used_whatever_the_clock_of_the_node(offset_s):
    def prepare(node):
        true = node.clock
        node.clock = lambda: true() + offset_s
        node.report_by_exception(age_s=30 * 86400)

    rig = Rig(prepare=prepare, unconfirmed="unknown")
    ignore_expiry(rig)
    assert not rig.doubted
    rig.node.trip("sa", "b")
    rig.run()
    assert (rig.node.operations, rig.complaints) == (RESTORATION, [])
    assert not replay(rig.service.journal).differences


@pytest.mark.parametrize("mishap", ["none", "restart", "death", "tag"])
def test_a_rebirth_with_a_position_from_before_the_command_is_no_answer(mishap):
    rig = Rig(TWO_TIES, prepare=by_exception, unconfirmed="unknown")
    rig.deaf = lambda device: device in TIES  # The tie closes, and the gateway never sees it.
    rig.node.trip("sa", "b")
    rig.run(11)
    [tie] = ties_commanded(rig)
    if mishap == "restart":
        rig.start()
    elif mishap == "death":
        rig.node.send("DEATH", tie, tahu.getDdataPayload())
        rig.run(10)
        rig.node.birth()
    elif mishap == "tag":
        rig.node.set(tie, ("Tagged", True))
    rig.run(120)
    assert (ties_commanded(rig), rig.doubted) == ([tie], {tie})
    assert rig.node.values["sa"]["Position"] == CLOSED


@pytest.mark.parametrize("proof", ["birth", "data", "reset"])
def test_the_other_tie_is_closed_once_the_first_is_known_to_be_open(proof):
    rig = Rig(TWO_TIES, prepare=by_exception, unconfirmed="unknown")
    rig.deaf = lambda device: device in TIES
    rig.node.trip("sa", "b")
    rig.run(30)
    [tie] = ties_commanded(rig)
    rig.deaf = lambda _: False
    if proof == "birth":
        rig.node.captured_s.clear()
        rig.node.birth()
    elif proof == "data":
        rig.node.set(tie, ("Position", OPEN))
    else:
        rig.ask("reset", element="all")
    rig.run(30)
    assert not rig.doubted
    assert sum(rig.node.values[name]["Position"] == CLOSED for name in TIES) == 1


def test_a_position_captured_before_the_expiry_is_not_final_though_it_arrives_after():
    rig = Rig(TWO_TIES, prepare=by_exception, unconfirmed="unknown")
    rig.deaf = lambda device: device in TIES
    rig.node.trip("sa", "b")
    rig.run(5)
    [tie] = ties_commanded(rig)
    rig.node.captured_s[tie, "Position"] = rig.unix_s
    rig.run(120)
    assert (ties_commanded(rig), rig.doubted) == ([tie], {tie})


def test_an_old_lockout_is_not_a_second_trip():
    rig = Rig(prepare=by_exception, unconfirmed="unknown")
    rig.deaf = lambda device: device == "sa"
    rig.node.trip("sa", "b")
    rig.run(60)
    assert rig.doubted == {"sa"}
    assert not [hold for hold in rig.site.state.holds.by_key.values() if "bus:a" in hold.elements]


@pytest.mark.parametrize("unconfirmed", ["unmoved", "unknown"])
def test_a_position_captured_before_the_command_does_not_confirm_it(unconfirmed):
    rig = Rig(prepare=by_exception, unconfirmed=unconfirmed)
    rig.deaf = lambda device: device == "ab"
    rig.node.trip("sa", "b")
    rig.run(1)
    rig.node.set("ab", ("Position", OPEN), age_s=5)
    rig.run(2)
    assert (rig.notes("confirmed"), commanded(rig)) == ([], ["ab"])
    rig.node.set("ab", ("Position", OPEN))
    rig.run(2)
    assert commanded(rig) == ["ab", "bc", "dt", "sa"]


def test_the_id_of_a_command_does_not_make_an_old_position_its_outcome():
    def prepare(node):
        for name in filter(None, node.values):
            node.values[name] |= {"Id": "", "Done": ""}
        node.report_by_exception()
        obey = node.obey

        def id_first(device, writes):
            if device:
                node.set(device, ("Done", writes["Id"]))
            obey(device, writes)

        node.obey = id_first

    rig = Rig(mapping=WITH_ID, prepare=prepare)
    rig.node.trip("sa", "b")
    rig.run(30)
    assert rig.node.operations == RESTORATION
    assert len(rig.notes("confirmed")) == 4 and not rig.site.state.latches.reasons


def test_a_node_that_never_renews_its_timestamps_is_dated_by_its_payloads():
    def prepare(node):
        add, frozen_s = node.add, node.clock() - 3600
        node.add = lambda *args: add(*args[:-1], frozen_s)

    rig = Rig(prepare=prepare)
    rig.node.trip("sa", "b")
    rig.run()
    assert (rig.node.operations, rig.site.state.latches.reasons) == (RESTORATION, {})


@pytest.mark.parametrize("how", ["metric", "payload", "historical"])
def test_stored_data_that_is_forwarded_after_a_birth_undoes_nothing(how):
    rig = Rig()
    rig.node.trip("sa", "b")
    rig.run(20)
    rig.native.clear()
    for device, value in (("dt", ("Position", OPEN)), (None, ("Faults/b", False))):
        if how == "historical":
            send_history(rig, device, 60, value)
            continue
        set_clock(rig, -60 * (how == "payload"))
        rig.node.send("DATA", device, rig.node.old_data(device, 60 * (how == "metric"), value))
        set_clock(rig, 0)
    rig.run(20)
    assert all(body["position"] == "closed" for topic, body in rig.native if "/dt/" in topic)
    assert (rig.notes("repair"), rig.doubted, rig.node.operations) == ([], set(), RESTORATION)
    assert len(rig.rebirths) == 1 + (how != "historical")


@pytest.mark.parametrize("exception", [False, True], ids=["polled", "by exception"])
def test_data_that_was_stored_before_the_clock_was_set_back_undoes_nothing(exception):
    rig = Rig(prepare=by_exception if exception else None)
    rig.node.trip("sa", "b")
    rig.run(20)
    set_clock(rig, -3600)
    rig.node.birth()
    rig.node.send("DATA", "dt", rig.node.old_data("dt", 60 - 3600, ("Position", OPEN)))
    rig.run(20)
    assert (rig.notes("manual"), rig.doubted, rig.node.operations) == ([], set(), RESTORATION)


def test_history_that_is_newer_than_the_value_held_puts_that_in_doubt():
    rig = Rig()
    rig.run(10)
    rig.native.clear()
    rig.node.values["cd"]["Position"] = OPEN
    send_history(rig, "cd", 1, ("Position", OPEN))
    rig.run(1)
    assert [b["position"] for t, b in rig.native if "/cd/" in t] == ["unknown", "open"]


def test_history_under_an_alias_of_an_earlier_birth_does_no_harm():
    rig = Rig()
    payload = rig.node.old_data("cd", 60, ("Position", OPEN))
    payload.metrics[0].alias, payload.metrics[0].is_historical = 9999, True
    rig.node.send("DATA", "cd", payload)
    rig.run(10)
    assert (rig.doubted, rig.complaints, len(rig.rebirths)) == (set(), [], 1)


def test_history_in_a_birth_is_neither_the_value_nor_its_alias():
    def prepare(node):
        send = node.send

        def with_history(verb, device, payload):
            if verb == "BIRTH" and device:
                tahu.addMetric(payload, "Position", None, node.types["Position"], 3, 1000)
                payload.metrics[-1].is_historical = True
            send(verb, device, payload)

        node.send = with_history

    rig = Rig(prepare=prepare)
    rig.node.trip("sa", "b")
    rig.run()
    assert (rig.node.operations, rig.complaints) == (RESTORATION, [])


@pytest.mark.parametrize("restarts", [0, 1, 2])
def test_a_birth_that_goes_back_in_time_makes_the_position_unknown_and_repairs_nothing(restarts):
    rig = Rig(prepare=by_exception)
    rig.node.trip("sa", "b")
    rig.run(20)
    rig.node.values["dt"]["Position"], rig.node.values[None]["Faults/b"] = OPEN, False
    rig.node.report_by_exception()
    rig.node.birth()
    for _ in range(restarts):
        rig.wire.clear()
        rig.start()
    rig.run(60)
    assert (rig.doubted, rig.notes("repair"), rig.node.operations) == ({"dt"}, [], RESTORATION)
    rig.node.set("dt", ("Position", CLOSED))
    rig.run(1)
    assert (rig.doubted, rig.site.state.latches.reasons) == (set(), {})


@pytest.mark.parametrize("step_s", [-3600, -20, -2, 3600])
def test_a_step_of_the_clock_of_a_node_masks_no_lockout(step_s):
    rig = Rig(prepare=lambda node: node.report_by_exception(age_s=1))
    rig.run(10)
    rig.node.set("cd", ("Tagged", False))
    rig.run(0.1)
    set_clock(rig, step_s)
    ignore_expiry(rig)
    rig.node.trip("sa", "b")
    rig.run(10)
    assert (rig.node.operations, rig.doubted, rig.site.state.latches.reasons) == (
        RESTORATION,
        set(),
        {},
    )


def test_a_device_whose_own_clock_steps_back_is_in_doubt_and_named():
    rig = Rig(prepare=lambda node: node.report_by_exception(age_s=1))
    rig.node.set("sa", ("Position", OPEN), ("Lockout", True), age_s=3600)
    rig.run(10)
    assert rig.doubted == {"sa"} and "'Lockout' is older than a value" in rig.complaints[-1]


METER = PLAIN.replace("switch:sa", "load:a") + 'q_kvar = "Q"\n'


def metered(mapping=METER):
    def prepare(node):
        node.values[None]["Q"] = 5.0
        node.values[None]["Feeder/Watts"] = 20_000
        node.report_by_exception()

    return Rig(mapping=mapping, prepare=prepare)


def planned_kw(rig):
    return rig.site.loads.present_kva[rig.site.grid.demand_of["load:a"]].real


@pytest.mark.parametrize("offset_s", [0, -3600, 3600])
def test_a_reading_is_as_old_as_its_capture_whatever_the_clock_of_the_node(offset_s):
    rig = metered()
    set_clock(rig, offset_s)
    rig.node.birth()
    rig.node.set(None, ("Q", 6.0))
    rig.run(6)
    assert planned_kw(rig) == 100  # The fresh quantity does not vouch for the stale one.
    rig.node.set(None, ("Feeder/Watts", 30_000))
    rig.run(2)
    assert planned_kw(rig) == 30
    rig.run(rig.policy.stale_after)
    rig.node.birth()
    rig.run(2)
    assert planned_kw(rig) == 100


def test_a_stale_quantity_does_not_spoil_a_fresh_one():
    rig = metered()
    rig.node.set(None, ("Feeder/Watts", 30_000))
    rig.run(2)
    assert planned_kw(rig) == 30 and "q_kvar" not in rig.native[-1][1]


def test_a_reading_that_holds_is_fresh_however_long_ago_it_changed():
    rig = metered(METER + "holds = true")
    rig.run(100)
    assert planned_kw(rig) == 20


@pytest.mark.parametrize("corrected", [False, True])
def test_commands_follow_the_clock_that_the_node_agrees_with(corrected):
    rig = Rig(prepare=by_exception)
    set_clock(rig, 3600 * corrected)
    rig.service.core.read_clock(rig.unix_s, 3600)
    rig.run(1)
    rig.node.birth()
    rig.node.trip("sa", "b")
    rig.run()
    assert rig.site.state.connection.offset_s == 3600 * corrected
    assert (rig.node.operations, rig.site.state.latches.reasons) == (RESTORATION, {})
