"""Storms: a service under every kind of trouble at once, in virtual time, from one seed.

For any `Service`, set up as `storm.settings` says:

    storm = draw_storm(seed, network)
    outcome = run_storm(storm, Plant(network), service)
    assert not outcome.breaches
"""

from gridmend_contracts import Network
from gridmend_sim.storm.draw import Draw
from gridmend_sim.storm.draw_islands import IslandDraw
from gridmend_sim.storm.draw_quirks import with_quirks
from gridmend_sim.storm.model import SITE, Breach, Outcome, Settings, Storm
from gridmend_sim.storm.service import Service
from gridmend_sim.storm.sparkplug.draw import with_sparkplug
from gridmend_sim.storm.world import run_storm

__all__ = ["SITE", "Breach", "Outcome", "Service", "Settings", "Storm", "draw_storm", "run_storm"]


def draw_storm(seed: int, network: Network, plain: bool = False, sparkplug: bool = False) -> Storm:
    """A `plain` storm is the same one, without what `draw_quirks` adds."""
    islands = any(source.grid_forming for source in network.sources)
    draw = (IslandDraw if islands else Draw)(seed, network)
    storm = draw.storm()
    storm = storm if plain else with_quirks(storm, draw)
    return with_sparkplug(storm, draw) if sparkplug else storm
