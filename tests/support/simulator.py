"""Builds scenarios, commands and simulated fields for tests."""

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
    """Returns the plant of a bundled feeder. Tests share it, so reset it before direct use."""
    text = (files("gridmend_sim") / f"feeders/{name}.json").read_text()
    return Plant(Network.model_validate_json(text))


def event(at_s, kind, **fields):
    return {"at_s": at_s, "kind": kind, **fields}


def fault(at_s, element="bus:8", **fields):
    return event(at_s, "fault", element=element, **fields)


def scenario(*events, **fields):
    return Scenario(network="baran-wu-33", events=events, **fields)


def command(action, command_id, expires_at, epoch=1, **set_points):
    """Returns the payload of a switch command, or of a source command if `action` is a role."""
    head = {"command_id": command_id, "plan_id": "p", "epoch": epoch, "expires_at": expires_at}
    if action in ("open", "close"):
        body = SwitchCommand(**head, action=action)
    else:
        body = SourceCommand(**head, role=action, **set_points)
    return body.model_dump_json().encode()


def site(*units, sync=()):
    """Returns a line of buses a, b and c, fed from the grid at s, with these generators.

    The loads at b and c are 100 and 150 kW, and have switches. The switches in `sync` have a sync
    check.
    """
    plain = with_units(network("s-a a-b b-c", {"b": 100, "c": 150}), *units)
    switches = (s.model_copy(update={"sync_check": s.id in sync}) for s in plain.switches)
    return plain.model_copy(update={"switches": tuple(switches)})
