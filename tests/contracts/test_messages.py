import json
from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

from gridmend_contracts import FaultReport, Measurement, Request, SwitchCommand, SwitchState
from gridmend_contracts.files import explain

TS = "2030-01-01T12:00:00Z"


def parse(model, **fields):
    return model.model_validate_json(json.dumps({"ts": TS} | fields))


def test_the_least_switch_state_with_an_unknown_field():
    state = parse(SwitchState, ts="2030-01-01T13:00:00+01:00", position="open", vendor="x")
    assert state.ts == datetime(2030, 1, 1, 12, tzinfo=UTC)
    assert state.remote
    assert not (state.lockout or state.fault_seen or state.tagged or state.hot_line)


def test_a_reading_is_a_number_or_one_a_phase():
    measurement = parse(Measurement, p_kw=5, v_pu=[1, 0.99, 0.98])
    assert (measurement.p_kw, measurement.v_pu, measurement.i_a) == (5, (1, 0.99, 0.98), None)


def test_an_elements_kind_has_no_case_but_its_id_has():
    assert parse(FaultReport, element="BUS:Mill:2", active=True).element == "bus:Mill:2"


def test_a_command_survives_the_wire():
    sent = parse(SwitchCommand, command_id="c", plan_id="p", epoch=3, action="open", expires_at=TS)
    assert json.loads(sent.model_dump_json())["expires_at"] == TS
    assert SwitchCommand.model_validate_json(sent.model_dump_json()) == sent


@pytest.mark.parametrize(
    ("model", "fields", "start"),
    [
        (SwitchState, {}, "position: "),
        (SwitchState, {"position": "ajar"}, "position: "),
        (SwitchState, {"position": "open", "ts": "2030-01-01T12:00:00"}, "ts: "),
        (SwitchState, {"position": "open", "command_id": "a\n"}, "command_id: an id cannot"),
        (FaultReport, {"element": "cable:1", "active": True}, "element: 'cable:1' is not KIND:ID"),
        (FaultReport, {"element": "bus:", "active": True}, "element: 'bus:' is not KIND:ID"),
        (Measurement, {"p_kw": float("nan")}, "p_kw"),
        (Measurement, {"p_kw": 1e10}, "p_kw"),
        (Measurement, {"p_kw": True}, "p_kw"),
        (Measurement, {"p_kw": []}, "p_kw"),
        (Measurement, {"p_kw": [1, 2, 3, 4]}, "p_kw"),
        (Request, {"request_id": "r", "action": "approve"}, "approve needs plan_id"),
        (Request, {"request_id": "r", "action": "mode"}, "mode needs mode"),
        (Request, {"request_id": "r", "action": "reset"}, "reset needs element"),
    ],
)
def test_bad_messages(model, fields, start):
    with pytest.raises(ValidationError) as caught:
        parse(model, **fields)
    assert explain(caught.value).startswith(start)
