"""Tests the simulated field against a real MQTT broker."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import aiomqtt
import pytest

from gridmend.cli import main
from gridmend_contracts import topics
from gridmend_sim import wire as wire_module
from gridmend_sim.broker import HOST, Broker
from gridmend_sim.field import Field
from gridmend_sim.wire import Wire, plain_connector
from support.simulator import command, fault, scenario, shared_plant


def wired(broker, played, speed):
    field = Field(shared_plant(), played, lambda _: datetime.now(UTC))
    return field, Wire(field, "a/b", plain_connector(HOST, broker.port), lambda _: None, speed)


async def wait_for(broker, channel, name, **wanted):
    async with asyncio.timeout(60), aiomqtt.Client(HOST, broker.port) as client:
        await client.subscribe(channel.topic("a/b", name), qos=1)
        async for message in client.messages:
            if wanted.items() <= json.loads(message.payload).items():
                return


async def send(broker, switch, action, retain=False):
    payload = command(action, action + switch, datetime.now(UTC) + timedelta(minutes=5))
    async with aiomqtt.Client(HOST, broker.port) as client:
        await client.publish(topics.SWITCH_COMMAND.topic("a/b", switch), payload, 1, retain)


@pytest.mark.parametrize(("kind", "connections"), [(None, 250), (None, 3), ("embedded", 250)])
def test_the_field_obeys_and_reports_again_after_a_broker_restart(kind, connections, monkeypatch):
    monkeypatch.setattr(wire_module, "MOST_CONNECTIONS", connections)

    async def drive(broker):
        field, wire = wired(broker, scenario(fault(5), measurement_interval_s=100), speed=20)
        await send(broker, "20-21", "open", retain=True)
        running = asyncio.create_task(wire.run())
        await wait_for(broker, topics.SWITCH_STATE, "1-2", lockout=True)
        broker.kill()
        broker.start()
        await wait_for(broker, topics.FAULT, "bus:8", active=True)
        await wait_for(broker, topics.CONTROLLER_STATUS, "7-8", online=True)
        await send(broker, "7-8", "open")
        await wait_for(broker, topics.SWITCH_STATE, "7-8", position="open", command_id="open7-8")
        running.cancel()
        await asyncio.wait([running])
        await wait_for(broker, topics.CONTROLLER_STATUS, "7-8", online=False)
        return field.plant.open_switches

    with Broker(kind) as broker:
        assert asyncio.run(drive(broker)) & {"1-2", "7-8", "20-21"} == {"1-2", "7-8"}


def test_it_ends_at_its_duration_with_everything_sent():
    async def drive(broker):
        field, wire = wired(broker, scenario(fault(3600), duration_s=3600, metered=False), 1e5)
        await wire.run()
        await wait_for(broker, topics.FAULT, "bus:8", active=True)
        return field.agenda.now_s

    with Broker() as broker:
        assert asyncio.run(drive(broker)) == 3600


@pytest.mark.parametrize(
    "url", ["localhost:1883", "http://h", "mqtt://", "mqtt://h:x", "mqtt://u:secret@h", "mqtt://[h"]
)
def test_a_bad_broker_url_is_refused_without_repeating_it(url, capsys):
    assert main(["simulate", "one-fault", "--site", "s", "--broker", url]) == 2
    said = capsys.readouterr().err
    assert "--broker" in said and "secret" not in said


def test_it_says_why_it_waits_when_only_one_controller_is_turned_away(monkeypatch):
    monkeypatch.setattr(wire_module, "RETRY_S", 0.01)
    refusals = [aiomqtt.MqttError("too many connections")] * 3

    def connect(will):
        if will and "/7-8/" in will.topic and refusals:
            raise refusals.pop()
        return plain_connector(HOST, broker.port)(will=will)

    field = Field(shared_plant(), scenario(duration_s=0.01), lambda _: datetime.now(UTC))
    with Broker() as broker:
        asyncio.run(Wire(field, "x", connect, lambda _: None).run())
    said = [entry.text for entry in field.timeline]
    assert said == ["too many connections; trying again", "connected"]
