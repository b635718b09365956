"""Curtailment over Sparkplug. After a fault at a, b and c hang on a tie of 500 kVA."""

import pytest

from gridmend.runtime.journal.replay import replay
from gridmend_contracts import InputError, Switch
from support.edge import Type, tahu
from support.rig import PLAIN, Rig
from support.small import network

MAPPING = f"""{PLAIN}
    [[loads]]
    ids = ["*"]
    node = "gateway"
    device = "{{id}}"
    limited = "Limited"
    p_kw = {{ metric = "W", scale = 0.001 }}
    remote = "Remote"
    command.limited = "Limited"
    command.p_kw = {{ metric = "W", scale = 0.001 }}
    command.epoch = "Epoch"
    command.expires_at = "Expires"
"""


def feeder(curtailable="c", **changes):
    plain = network("s-a a-b b-c b/t", {"b": 200, "c": 400}, "st", ratings_kva={"bt": 500})
    loads = [
        load.model_copy(update={"min_kw": 100}) if load.id in curtailable else load
        for load in plain.loads
    ]
    return plain.model_copy(update={"loads": tuple(loads), **changes})


def rigged(mapping=MAPPING, **values):
    def prepare(node):
        node.values["c"] = {"Limited": False, "W": 0, "Remote": True, "Epoch": 0, "Expires": 0}
        node.values["c"] |= values
        node.types["W"] = Type.Int32

    return Rig(feeder(), mapping, prepare, method="chance", return_delay=5)


@pytest.mark.parametrize("invert", [False, True])
def test_a_load_is_curtailed_before_its_close_and_let_go_after_the_way_back(invert):
    flag = '= { metric = "Limited", invert = true }' if invert else '= "Limited"'
    rig = rigged(MAPPING.replace('= "Limited"', flag), Limited=invert)
    load = rig.node.values["c"]
    rig.node.trip("sa", "a")
    rig.run()
    assert [device for _, device in rig.commands] == [None, "ab", "c", "bt"]
    assert load["Limited"] != invert and 250_000 < load["W"] < 300_000
    assert rig.site.loads.limits_kw() == {"c": pytest.approx(load["W"] / 1000, abs=1e-3)}
    rig.node.set(None, ("Faults/a", False))
    rig.run(60)
    assert (load["Limited"], rig.commands[-1][1], rig.site.state.incident) == (invert, "c", None)
    assert (len(rig.rebirths), rig.complaints, rig.site.state.latches.reasons) == (1, [], {})
    assert not replay(rig.service.journal).differences


def test_a_lost_confirmation_is_recovered_by_a_rebirth():
    def obeys_unheard(device):
        if device == "c":
            rig.node.data(
                "c",
                ("W", round(rig.site.state.commands.in_flight("limit").limit_kw * 1000)),
                ("Limited", True),
            )
        return device == "c"

    rig = rigged()
    rig.deaf = obeys_unheard
    rig.node.trip("sa", "a")
    rig.run(30)
    assert [device for _, device in rig.commands] == [None, "ab", "c", None, "bt"]
    assert not rig.site.state.latches.reasons


@pytest.mark.parametrize(
    "rig",
    [
        lambda: rigged(Remote=False),
        lambda: rigged(Limited=2),
        lambda: rigged(Limited=True, W=-5),
        lambda: rigged(MAPPING.replace('command.limited = "Limited"', 'command.limited = "No"')),
        lambda: rigged(MAPPING[: MAPPING.index("command.limited")]),
    ],
    ids=["local", "unreadable", "negative", "not in the birth", "watched"],
)
def test_a_load_that_cannot_be_commanded_is_left_dark(rig):
    rig = rig()
    rig.node.trip("sa", "a")
    rig.run(30)
    assert "c" not in [device for _, device in rig.commands]
    assert rig.node.operations == ["open ab", "open bc", "close bt"]


def test_the_limit_of_a_dead_load_is_not_counted_on():
    rig = rigged(Limited=True, W=150_000)
    assert rig.site.loads.limits_kw() == {"c": 150}
    rig.node.send("DEATH", "c", tahu.getDdataPayload())
    rig.run(0.1)
    assert (rig.site.loads.limits_kw(), rig.doubted) == ({}, set())
    rig.node.values["c"]["W"] = 120_000
    rig.node.birth()
    rig.run(0.1)
    assert rig.site.loads.limits_kw() == {"c": 120}


def test_two_loads_cannot_have_one_metric():
    with pytest.raises(InputError, match="load:c: metric 'Limited' of yard/gateway is already"):
        Rig(feeder("bc"), PLAIN + MAPPING.removeprefix(PLAIN).replace('device = "{id}"', ""))


def test_a_load_cannot_share_a_native_controller():
    net = feeder(switches=(*feeder().switches, Switch(id="c", load="c")))
    with pytest.raises(
        InputError, match="load:c is mapped, but shares its controller with switch:c"
    ):
        Rig(net, MAPPING.replace('["*"]', '["??"]', 1))


def test_a_limit_that_was_captured_before_the_command_does_not_confirm_it():
    rig = rigged()
    rig.run(10)
    rig.deaf = lambda device: device == "c"
    rig.node.trip("sa", "a")
    rig.run(5)
    limit = (
        ("W", round(rig.site.state.commands.in_flight("limit").limit_kw * 1000)),
        ("Limited", True),
    )
    rig.node.set("c", *limit, age_s=8)
    rig.run(1)
    assert rig.node.operations == ["open ab"]
    rig.node.set("c", *limit)
    rig.run(1)
    assert rig.node.operations == ["open ab", "close bt"]
