import pytest

from gridmend_sim.broker import Broker, find_mosquitto
from support.live import Controllers


@pytest.fixture
def mosquitto():
    return find_mosquitto() or pytest.skip("this needs Mosquitto, which is not installed")


@pytest.fixture
def broker():
    with Broker() as broker:
        yield broker


@pytest.fixture
def field(broker, feeder):
    with Controllers(feeder().network, broker.port) as field:
        yield field
