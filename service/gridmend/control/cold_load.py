"""Cold load is the most that a restored load draws. It may draw no more than usual.

Behind a fixed tap or a capacitor, or in an island, the lighter case can be the one past a limit.
"""

from dataclasses import replace

import numpy as np

from gridmend.control.site import Site
from gridmend.network.ranges import Ranges
from gridmend.network.situation import Situation, with_demands


def lightened(site: Site, situation: Situation) -> Situation:
    """With no cold load."""
    kva, warm_kva = situation.demands(site.grid), site.view.warm_kva
    assert warm_kva is not None
    return with_demands(site.grid, situation, np.where(warm_kva.real < kva.real, warm_kva, kva))


def covering_both(site: Site, situation: Situation) -> Situation:
    """With the lighter case too, for the planner, which takes it as part of the ranges.

    Ranges cost a plan its proof, so a site with none gets them only once the gate has refused.
    """
    ranges = situation.ranges
    if site.view.warm_kva is None:
        return situation
    if site.state.refusals and _takes_ranges(site):
        ranges = ranges or Ranges.certain(len(site.view.warm_kva))
    if ranges is None:
        return situation
    cold_kw = situation.demands(site.grid).real
    warm_kw = lightened(site, situation).demands(site.grid).real.clip(0)
    share = np.divide(warm_kw, cold_kw, out=np.ones_like(cold_kw), where=cold_kw > 0)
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
