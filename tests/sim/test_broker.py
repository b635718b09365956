"""Tests the temporary MQTT broker that the demo and the tests start."""

import asyncio
import socket

import aiomqtt
import pytest

from gridmend_sim import broker as broker_module
from gridmend_sim.broker import Broker, BrokerError, find_mosquitto


@pytest.fixture(params=["mosquitto", "embedded"])
def broker(request):
    if request.param == "mosquitto" and not find_mosquitto():
        pytest.skip("mosquitto is not installed")
    with Broker(request.param) as running:
        yield running


async def first_message(port, topic):
    """Returns the topic that a new subscriber hears first: a retained one, or else `marker`."""
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe(topic, qos=1)
        await client.subscribe("marker", qos=1)
        await client.publish("marker", b"x", qos=1)
        return str((await anext(client.messages)).topic)


def test_retained_messages_reach_subscribers_only_and_die_with_the_broker(broker):
    async def retain_and_look():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            await client.subscribe("a/#", qos=1)
            await client.publish("a/b", b"kept", qos=1, retain=True)
            await anext(client.messages)
            return [await first_message(broker.port, topic) for topic in ("a/+", "other")]

    assert asyncio.run(retain_and_look()) == ["a/b", "marker"]
    broker.kill()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", broker.port))
    broker.start()
    assert asyncio.run(first_message(broker.port, "a/+")) == "marker"


def test_without_mosquitto_it_falls_back_unless_told_not_to(monkeypatch):
    monkeypatch.setattr(broker_module, "find_mosquitto", lambda: None)
    assert Broker().kind == "embedded"
    with pytest.raises(BrokerError, match="not installed"):
        Broker("mosquitto").start()
