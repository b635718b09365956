"""Tests the simulated operator and crews."""

import pytest

from gridmend_contracts import PlanStatus, Reply, topics
from support.simulator import START, event, fitted, notes, order, started, until


def plan(state, step_state):
    step = {"switch": "17-18", "action": "open", "purpose": "isolate", "manual": True}
    head = {"ts": START, "plan_id": "p", "event_id": "e", "faults": (), "reasons": ()}
    return PlanStatus(**head, state=state, steps=[step | {"state": step_state}], operations=1)


def answer(field, request):
    field.operator.hear(Reply(request_id=request.request_id, accepted=True, reason=""))


@pytest.mark.parametrize("withdrawn", [False, True])
def test_a_crew_travels_operates_and_is_confirmed(withdrawn):
    field = started(plant=fitted({"17-18": {"controlled": False}}), crew_travel_s=20)
    field.operator.hear(plan("proposed", "waiting"))
    [approval] = until(field, 2, topics.REQUEST)
    assert (approval.action, approval.plan_id) == ("approve", "p")
    answer(field, approval)
    field.operator.hear(plan("running", "sent"))
    assert not until(field, 21, topics.REQUEST) and field.plant.is_closed("17-18")
    if withdrawn:
        field.operator.hear(plan("overtaken", "sent"))
    [confirmation] = until(field, 24, topics.REQUEST)
    assert confirmation.element == "switch:17-18"
    assert (confirmation.position == "closed") == field.plant.is_closed("17-18") == withdrawn


@pytest.mark.parametrize("mode", ["off", "advise"])
def test_a_mode_is_asked_for_until_it_is_answered_and_then_binds(mode):
    field = started(event(1, "mode", feeder="3-23", mode=mode))
    first, again = until(field, 7, topics.REQUEST)
    assert (again.feeder, again.mode) == ("3-23", mode) and again.request_id != first.request_id
    answer(field, again)
    assert not until(field, 20, topics.REQUEST)
    order(field, "17-18", "open")
    order(field, "24-25", "open")
    assert ["open 24-25 acts on feeder 3-23" in x for x in notes(field, "unsafe")] == [True]
