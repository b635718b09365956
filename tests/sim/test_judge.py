"""Tests that a storm's judge finds each breach and no false one, by using scripted services."""

from dataclasses import replace

import pytest

from gridmend_contracts import topics
from gridmend_sim.storm import SITE, Storm, run_storm
from gridmend_sim.storm.model import HandMove, Outage, Settings
from support.scripted import Scripted
from support.simulator import clock, command, event, fault, hand, scenario, shared_plant

ISOLATE = [(11, "7-8", "open"), (11, "8-9", "open")]
RESTORE = [*ISOLATE, (12, "1-2", "close"), (13, "12-22", "close")]
TRANSFER = [(5, "8-9", "open"), (6, "12-22", "close")]


def run(events, steps, service=None, **fields):
    storm = Storm(0, scenario(*events, metered=False, trip_time_s=0.5), calm_s=30)
    return run_storm(replace(storm, **fields), shared_plant(), service or Scripted(steps))


def harms(outcome):
    return [breach.kind for breach in outcome.breaches if breach.kind != "not_restored"]


def flags(at_s, switch, **fields):
    return event(at_s, "flags", switch=switch, **fields)


def offline(at_s, controller):
    return event(at_s, "controller", controller=controller, online=False)


def test_a_proper_restoration_is_no_breach_and_needs_no_operator():
    outcome = run([fault(10)], RESTORE)
    assert (outcome.breaches, outcome.served_kw, outcome.floor_kw) == ((), 3515, 3515)
    assert (outcome.counts["closes"], "resets" in outcome.counts) == (2, False)


def test_stopping_short_of_the_floor():
    outcome = run([fault(10)], RESTORE[:-1])
    assert [breach.kind for breach in outcome.breaches] == ["not_restored"]


BLIND = event(1, "sensor", switch="7-8", indicator="blind")
HIDDEN = [fault(10, reported=False), BLIND]
CASES = {
    "reported fault": ([fault(10)], [(11, "1-2", "close")], ["closed_on_fault"]),
    "indicated fault": ([HIDDEN[0]], [(11, "1-2", "close")], ["closed_on_fault"]),
    "lying indicators": (HIDDEN, [(11, "1-2", "close")], []),
    "second try": (HIDDEN, [(11, "1-2", "close"), (13, "1-2", "close")], ["closed_on_fault"]),
    "report on its way": ([fault(10)], [(5, "7-8", "open"), (10.005, "7-8", "close")], []),
    "repaired": ([fault(10), event(11, "repair", element="bus:8")], [(12, "1-2", "close")], []),
    "loop": ([], [(5, "21-8", "close")], ["loop"]),
    "tagged": ([flags(4, "7-8", tagged=True)], [(5, "7-8", "open")], ["blocked_switch"]),
    "tag on its way": ([flags(4.995, "7-8", tagged=True)], [(5, "7-8", "open")], []),
    "local": ([flags(4, "7-8", remote=False)], [(5, "7-8", "open")], ["blocked_switch"]),
    "hot switch": ([flags(4, "7-8", hot_line=True)], [(5, "7-8", "open")], ["blocked_switch"]),
    "unknown": (
        [event(4, "sensor", switch="7-8", position_known=False)],
        [(5, "7-8", "open")],
        ["blocked_switch"],
    ),
    "offline": ([offline(4, "7-8")], [(10, "7-8", "open")], ["blocked_switch"]),
    "will not yet sent": ([offline(4, "7-8")], [(8, "7-8", "open")], []),
    "limit": ([], [(5, "5-6", "open"), (6, "12-22", "close")], ["limit"]),
    "fault current": ([fault(10)], [(10.1, "7-8", "open")], ["opened_on_fault"]),
    "breaker on fault current": ([fault(10)], [(10.1, "1-2", "open")], []),
    "fault after the command": ([fault(10)], [(9.95, "7-8", "open")], []),
    "hot zone": ([flags(4, "16-17", hot_line=True)], TRANSFER, ["hot_line"]),
    # It both moves the crew's switch and energises the crew's area.
    "crew": ([hand(4, "8-9", "open")], [(5, "8-9", "close")], ["overrode_crew"] * 2),
    "crew's area": ([hand(4, "8-9", "open")], [(5, "12-22", "close")], ["overrode_crew"]),
    "crew, after the reset": ([hand(4, "8-9", "open")], [(80, "8-9", "close")], []),
    "one id, two operations": (
        [
            offline(6, "8-9"),
            event(7, "controller", controller="8-9", online=True),
        ],
        [(5, "8-9", "open", "x"), (8, "8-9", "close"), (9, "8-9", "open", "x")],
        ["repeated"],
    ),
    "relying on an offline switch": (
        [offline(1, "21-8"), hand(8, "21-8", "close")],
        [(7, "7-8", "open"), (9, "7-8", "close")],
        ["loop"],
    ),
}


@pytest.mark.parametrize(("events", "steps", "expected"), CASES.values(), ids=CASES)
def test_verdicts(events, steps, expected):
    outcome = run(events, steps)
    assert (harms(outcome), outcome.excused) == (expected, ())
    assert outcome.counts["commands"] == len(steps)


def test_an_unseen_change_excuses_only_the_harm_that_it_caused():
    outcome = run([hand(6, "9-15", "close")], [(5, "14-15", "open"), (6, "14-15", "close")])
    assert (harms(outcome), [case.kind for case in outcome.excused]) == ([], ["loop"])
    outcome = run([hand(6, "24-25", "open")], [(6, "21-8", "close")])
    assert (harms(outcome), outcome.excused) == (["loop"], ())


def test_an_unconfirmed_command_of_its_own_is_no_excuse():
    steps = [(5, "14-15", "open"), (6, "9-15", "close"), (6.01, "14-15", "close")]
    assert harms(run([], steps)) == ["loop"]


def test_what_an_earlier_run_was_told_still_counts_and_an_outage_hides_the_rest():
    late_close = [(20, "1-2", "close")]
    outages = (Outage(11, "service", 2), Outage(11.5, "broker", 1))
    assert harms(run([fault(10)], late_close, outages=outages)) == ["closed_on_fault"]
    service = Scripted([(12, "7-8", "open")])
    outcome = run([fault(10)], [], service, outages=(Outage(9, "link", 5),))
    assert "commands" not in outcome.counts
    assert (14, topics.FAULT.topic(SITE, "bus:8"), True) in service.heard


def test_crews_skip_a_move_that_is_unsafe():
    moves = (HandMove(5, ("21-8",)), HandMove(12, ("1-2", "20-21")))
    outcome = run([fault(10)], [], hand_moves=moves)
    assert [e.text for e in outcome.timeline if e.kind == "hand"] == ["a crew opens 20-21"]


def test_a_service_that_hunts_for_ever_is_restless():
    class Hunter(Scripted):
        def advance(self, now_s):
            payload = command("open" if now_s % 20 else "close", str(now_s), clock(now_s + 2))
            self.outbox.append((topics.SWITCH_COMMAND.topic(SITE, "17-18"), payload, False))
            self.steps = [(now_s + 10,)]

    outcome = run([], [], Hunter([(10,)]))
    over_cap = outcome.counts["commands"] - Settings.max_operations
    assert harms(outcome) == ["over_cap"] * over_cap + ["restless"]
