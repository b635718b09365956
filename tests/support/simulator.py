"""Builds scenarios, commands and simulated fields for tests."""

from datetime import UTC, datetime, timedelta
from functools import cache
from importlib.resources import files

from gridmend_contracts import Network, SourceCommand, SwitchCommand, topics
from gridmend_contracts.scenario import Scenario
from gridmend_sim.field import Field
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


def fitted(switches, name="baran-wu-33", **of_sources):
    """Returns the plant of a bundled feeder with more data on some switches, and on its sources."""
    data = shared_plant(name).network.model_dump(exclude_unset=True)
    for switch in data["switches"]:
        switch.update(switches.get(switch["id"], {}))
    for source in data["sources"]:
        source.update(of_sources)
    return Plant(Network.model_validate(data))


def event(at_s, kind, **fields):
    return {"at_s": at_s, "kind": kind, **fields}


def fault(at_s, element="bus:8", **fields):
    return event(at_s, "fault", element=element, **fields)


def scenario(*events, **fields):
    return Scenario(network="baran-wu-33", events=events, **fields)


def command(action, command_id, expires_at, epoch=1, **set_points):
    """Returns the payload of a switch command, or of a source command if `action` is a role."""
    head = {"command_id": command_id, "plan_id": "p", "epoch": epoch, "expires_at": expires_at}
    if action in ("open", "close", "set_group"):
        body = SwitchCommand(**head, action=action, **set_points)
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


def hand(at_s, switch, action):
    return event(at_s, "operate", switch=switch, action=action)


def started(*events, plant=None, **fields):
    """Returns a field at time zero, with every controller connected and no message waiting."""
    field = Field(plant or shared_plant(), scenario(*events, **fields), clock)
    for controller in field.stations:
        field.connect(controller)
    field.advance(0)
    field.telemetry.take()
    return field


def until(field, at_s, channel=topics.SWITCH_STATE, name=None):
    """Advances the field to `at_s`, and returns the bodies of the messages on one channel."""
    field.advance(at_s)
    sent = field.telemetry.take()
    return [p.body for p in sent if p.channel is channel and name in (None, p.name)]


def order(field, switch, action, command_id=None, epoch=1, life_s=2, retained=False, **more):
    """Commands a switch, and returns the states that it reports in the next second."""
    now_s = field.agenda.now_s
    payload = command(action, command_id or f"c{now_s}", clock(now_s + life_s), epoch, **more)
    field.command(topics.SWITCH_COMMAND, switch, payload, retained)
    return until(field, now_s + 1, name=switch)


def indicated(field):
    """Returns the switches whose fault indicators are set."""
    return {switch for switch, device in field.devices.items() if device.fault_seen}


def notes(field, kind):
    """Returns the text of each timeline entry of one kind."""
    return [entry.text for entry in field.timeline if entry.kind == kind]
