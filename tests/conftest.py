from functools import cache

import pytest
from hypothesis import settings

from gridmend.api.networks import read_network
from gridmend.network.model import build_grid

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def feeder():
    """The grid of a bundled feeder, by name."""
    return cache(lambda name="baran-wu-33": build_grid(read_network(name)))
