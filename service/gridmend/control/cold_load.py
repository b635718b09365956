"""Cold load is the most that a restored load draws. It may draw no more than usual.

Behind a fixed tap or a capacitor, or in an island, the lighter case can be the one past a limit.
That case also has all that an island's PV could give.
"""

from dataclasses import replace

import numpy as np

from gridmend.control.site import Site
from gridmend.network.ranges import Ranges
from gridmend.network.situation import Situation, with_demands

_TRACE = 1e-6  # Ranges are multiples, so PV that gives nothing now stands in with this share.


def lightened(site: Site, situation: Situation) -> Situation:
    kva, light_kva = situation.demands(site.grid), site.view.light_kva
    assert light_kva is not None
    return with_demands(site.grid, situation, np.where(light_kva.real < kva.real, light_kva, kva))


def holds_up_return(site: Site, is_first_try: bool) -> bool:
    """Whether the normal state must hold in the worst case, with the cold load that there is.

    It may not hold even without, so that is asked only while waiting or restoring can help.
    """
    assert site.memory.incident is not None
    until = site.memory.incident.cold_until.values()
    return any(is_first_try or at is not None for at in until)


def covering_both(site: Site, situation: Situation) -> Situation:
    """With the lighter case too, for the planner, which takes it as part of the ranges.

    Ranges cost a plan its proof, so a site with none gets them only once the gate has refused.
    """
    ranges = situation.ranges
    if site.view.light_kva is None:
        return situation
    if site.state.refusals and _takes_ranges(site):
        ranges = ranges or Ranges.certain(len(site.view.light_kva))
    if ranges is None:
        return situation
    kva, light_kva = (each.demands(site.grid) for each in (situation, lightened(site, situation)))
    if (idle := (kva.real == 0) & (light_kva.real < 0)).any():
        kva = np.where(idle, light_kva * _TRACE, kva)
        situation = with_demands(site.grid, situation, kva)
    share = np.divide(light_kva.real, kva.real, out=np.ones(len(kva)), where=kva.real != 0).clip(0)
    return replace(situation, ranges=ranges._replace(lighter=share))


def covering_less(site: Site, situation: Situation, share: float) -> Situation:
    """With this share of the load too. Headroom would hide the voltage that an old tap gives."""
    if share == 1 or not site.grid.controls.names or not _takes_ranges(site):
        return situation
    ranges = situation.ranges or Ranges.certain(len(site.grid.demand_node))
    lighter = np.ones(len(ranges.low)) if ranges.lighter is None else ranges.lighter
    return replace(situation, ranges=ranges._replace(lighter=lighter * share))


def _takes_ranges(site: Site) -> bool:
    return not site.policy.meshed and site.policy.method in ("auto", "ccg")
