"""Small pieces that the simulator's tests share."""

from datetime import UTC, datetime, timedelta
from functools import cache
from importlib.resources import files

from gridmend_contracts import Network, SourceCommand, SwitchCommand
from gridmend_contracts.scenario import Scenario
from gridmend_sim.plant import Plant
from support.small import network, with_units

START = datetime(2030, 1, 1, tzinfo=UTC)


def clock(at_s):
    return START + timedelta(seconds=at_s)


@cache
def shared_plant(name="baran-wu-33"):
    text = (files("gridmend_sim") / f"feeders/{name}.json").read_text()
    return Plant(Network.model_validate_json(text))


def event(at_s, kind, **fields):
    return {"at_s": at_s, "kind": kind, **fields}


def fault(at_s, element="bus:8", **fields):
    return event(at_s, "fault", element=element, **fields)


def scenario(*events, **fields):
    return Scenario(network="baran-wu-33", events=events, **fields)


def command(action, command_id, expires_at, epoch=1, **set_points):
    """For a source, the action is its role."""
    head = {"command_id": command_id, "plan_id": "p", "epoch": epoch, "expires_at": expires_at}
    if action in ("open", "close"):
        body = SwitchCommand(**head, action=action)
    else:
        body = SourceCommand(**head, role=action, **set_points)
    return body.model_dump_json().encode()


def site(*units, sync=()):
    """Grid s, then a, b and c in a row. The loads at b and c, 100 and 150 kW, have switches."""
    plain = with_units(network("s-a a-b b-c", {"b": 100, "c": 150}), *units)
    switches = (s.model_copy(update={"sync_check": s.id in sync}) for s in plain.switches)
    return plain.model_copy(update={"switches": tuple(switches)})
