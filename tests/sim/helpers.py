"""Small pieces that the simulator's tests share."""

from datetime import UTC, datetime, timedelta
from functools import cache
from importlib.resources import files

from gridmend_contracts import Network, SwitchCommand
from gridmend_contracts.scenario import Scenario
from gridmend_sim.plant import Plant

START = datetime(2030, 1, 1, tzinfo=UTC)


def clock(at_s):
    return START + timedelta(seconds=at_s)


@cache
def shared_plant(name="baran-wu-33"):
    text = (files("gridmend_sim") / f"feeders/{name}.json").read_text()
    return Plant(Network.model_validate_json(text))


def event(at_s, kind, **fields):
    return {"at_s": at_s, "type": kind, **fields}


def fault(at_s, element="bus:8", **fields):
    return event(at_s, "fault", element=element, **fields)


def scenario(*events, **fields):
    return Scenario(network="baran-wu-33", events=events, **fields)


def command(action, command_id, expires_at, epoch=1):
    body = SwitchCommand(
        command_id=command_id, plan_id="p", epoch=epoch, expires_at=expires_at, action=action
    )
    return body.model_dump_json().encode()
