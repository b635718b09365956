"""What a recloser says over Sparkplug, with the manual's mapping. The ring is s-a-b-c-d/t."""

import re

import pytest

from gridmend_contracts import SettingGroup
from gridmend_contracts.sparkplug import SwitchEntry
from support.edge import CLOSED, MANUAL, OPEN, Gateway
from support.rig import PLAIN, RING, Rig

RELAY = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
MAPPING = PLAIN.replace("[[faults]]", f"{RELAY}\n[[faults]]")
POLES = ("Pole/A", "Pole/B", "Pole/C")
GROUPS = (SettingGroup(group=1, feed="forward"), SettingGroup(group=2, feed="reverse"))
GROUPED = RING.model_copy(
    update={
        "switches": tuple(
            s.model_copy(update={"kind": "breaker", "setting_groups": GROUPS})
            if s.id == "bc"
            else s
            for s in RING.switches
        )
    }
)


class Reclosers(Gateway):
    """Each pole is reported in a message of its own."""

    def __init__(self, network, *rest):
        super().__init__(network, *rest)
        for switch in network.switches:
            self.values[switch.id] |= {"Trip": 0, "Fault/kA": 0.0, "Group": 1, "Set group": 0}
            self.values[switch.id] |= dict.fromkeys(POLES, switch.closed)

    def open(self, device, cause, poles=POLES, *more):
        self.set(device, *((pole, False) for pole in poles), ("Trip", cause), *more)

    def obey(self, device, writes):
        if "Set group" in writes:
            self.operations.append(f"group {writes['Set group']} {device}")
            return self.set(device, ("Group", writes["Set group"]))
        if not writes.keys() & {"Open", "Close"}:
            return super().obey(device, writes)
        close = "Close" in writes
        self.operations.append(f"{'close' if close else 'open'} {device}")
        for pole in POLES[1:]:
            self.set(device, (pole, close))
        position = ("Position", CLOSED if close else OPEN)
        return self.set(device, (POLES[0], close), position, ("Lockout", False), ("Trip", 0))


def rigged(net=RING, mapping=MAPPING):
    return Rig(net, mapping, gateway=Reclosers, return_delay=5)


def last_report(rig, switch):
    return [body for topic, body in rig.native if topic.endswith(f"/{switch}/state")][-1]


def fault_at_a(rig):
    rig.node.open("sa", 1, POLES, ("Lockout", True))
    rig.node.set(None, ("Faults/a", True))
    rig.run(30)


@pytest.mark.parametrize(("code", "cause"), [(2, "load_shed"), (4, "undervoltage")])
def test_a_shed_is_left_dark_and_closed_again_after_its_release(code, cause):
    rig = rigged()
    rig.node.open("sa", code, POLES, ("Lockout", True))
    rig.run(60)
    assert (rig.site.state.relays.shed, rig.node.operations) == ({"sa": cause}, [])
    rig.node.set("sa", ("Trip", 0), ("Lockout", False))
    rig.run(30)
    assert (rig.node.operations, rig.site.state.latches.reasons) == (["close sa"], {})


def test_one_open_pole_and_the_fault_current_reach_the_core():
    rig = rigged()
    rig.node.open("sa", 1, ["Pole/B"], ("Lockout", True), ("Fault/kA", 1.25))
    rig.run(1)
    report = rig.site.switches.last_report("sa")
    assert (report.phases, report.fault_a) == (("closed", "open", "closed"), 1250)
    assert rig.site.state.relays.open_shares == {"sa": 1 / 3}
    rig.node.set(None, ("Faults/d", True))
    rig.run(30)
    assert rig.node.operations == ["open cd", "close sa"]
    assert not rig.site.state.relays.open_shares


def test_poles_that_answer_a_command_one_by_one_are_no_trip():
    fault_at_a(rig := rigged())
    assert rig.node.operations == ["open ab", "close dt"]
    assert not any("phases" in body for _, body in rig.native)


def test_a_dead_devices_old_poles_do_not_outrank_its_unknown_position():
    rig = rigged()
    rig.node.open("sa", 1, ["Pole/B"], ("Lockout", True))
    rig.node.send("DEATH", "sa", rig.node.data("sa"))
    rig.run(1)
    assert last_report(rig, "sa")["position"] == "unknown" and "sa" in rig.doubted


@pytest.mark.parametrize(("poles", "position"), [(POLES, "unknown"), ((), "closed")])
def test_a_cause_that_is_not_listed_puts_an_open_switch_in_doubt(poles, position):
    rig = rigged()
    rig.node.open("sa", 9, poles)
    rig.run(1)
    assert last_report(rig, "sa")["position"] == position


def test_the_group_is_set_before_the_tie_closes():
    fault_at_a(rig := rigged(GROUPED))
    assert rig.node.operations == ["open ab", "group 2 bc", "close dt"]
    assert (len(rig.rebirths), rig.complaints) == (1, [])


def test_a_group_with_no_command_is_reported_as_not_remote():
    rig = rigged(GROUPED, MAPPING.replace('command.set_group = "Set group"', ""))
    assert last_report(rig, "bc").items() >= {"setting_group": 1, "group_remote": False}.items()
    fault_at_a(rig)
    assert (rig.node.operations, rig.site.state.latches.reasons) == (["open ab", "close dt"], {})
    assert rig.complaints == []


def test_set_group_needs_a_metric_that_confirms_it():
    command = {"open": "O", "close": "C", "set_group": "G"}
    with pytest.raises(ValueError, match="give setting_group"):
        SwitchEntry(ids=["*"], node="n", position="P", command=command)
