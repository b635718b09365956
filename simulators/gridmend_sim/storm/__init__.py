"""Storms: randomised tests of a restoration service, in virtual time.

A storm is a scenario of faults, failing equipment, lost messages and restarts, all drawn from one
seed. The trouble is followed by a calm, in which the service can finish its work. Each unsafe or
missing action of the service is a breach.

To test any `Service` that is configured as `storm.settings` says:

    storm = draw_storm(seed, network)
    outcome = run_storm(storm, Plant(network), service)
    assert not outcome.breaches
"""

from gridmend_contracts import Network
from gridmend_sim.storm.draw import Draw
from gridmend_sim.storm.draw_cases import with_cases
from gridmend_sim.storm.draw_islands import IslandDraw
from gridmend_sim.storm.draw_quirks import with_quirks
from gridmend_sim.storm.model import SITE, Breach, Outcome, Settings, Storm
from gridmend_sim.storm.run import run_storm
from gridmend_sim.storm.service import Service
from gridmend_sim.storm.sparkplug.draw import with_sparkplug

__all__ = ["SITE", "Breach", "Outcome", "Service", "Settings", "Storm", "draw_storm", "run_storm"]


def draw_storm(
    seed: int, network: Network, plain: bool = False, sparkplug: bool = False, cases: bool = False
) -> Storm:
    """Returns the storm for a seed.

    A `plain` storm leaves out the extra troubles that `draw_quirks` adds. With `sparkplug`, some
    switches are put behind Sparkplug edge nodes. With `cases`, the storm may have the cases of an
    acceptance test (see `draw_cases`).
    """
    islands = any(source.grid_forming for source in network.sources)
    draw = (IslandDraw if islands else Draw)(seed, network)
    storm = with_cases(draw.storm(), draw) if cases else draw.storm()
    storm = storm if plain else with_quirks(storm, draw)
    return with_sparkplug(storm, draw) if sparkplug else storm
