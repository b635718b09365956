"""Makes a solve hold at light load as well as at heavy load.

Cold load is the most that a restored load draws, and the load may draw only its usual power. Behind
a fixed tap or a capacitor, or in an island, it can be the lighter case that breaks a limit. The
planner takes the lighter case as part of the demands' ranges.
"""

from dataclasses import replace

import numpy as np

from gridmend.control.site import Site
from gridmend.network.ranges import Ranges
from gridmend.network.situation import Situation, with_demands
from gridmend.planning.methods.registry import PLANS_FOR_RANGES

_TRACE = 1e-6  # Ranges are multiples, so PV that gives nothing now is given this tiny share.


def cold_load_holds_up_return(site: Site, is_first_try: bool) -> bool:
    """Whether the return to normal must hold in the worst case, cold load included.

    The normal state may fail the worst case even with no cold load. So this is required only while
    waiting, or restoring first, can still help.
    """
    assert site.state.incident is not None
    return any(is_first_try or at is not None for at in site.state.incident.cold_until.values())


def with_light_load(site: Site, situation: Situation) -> Situation:
    """Returns the situation with ranges that reach down to the light-load case.

    A plan with ranges cannot be proven optimal. So a site that has none gets them only after the
    interlocks have refused a plan.
    """
    grid, model, ranges = site.grid, site.model, situation.ranges
    if model.light_kva is None:
        return situation
    if site.refusals and _method_takes_ranges(site):
        ranges = ranges or Ranges.certain(len(model.light_kva))
    if ranges is None:
        return situation
    kva, light_kva = situation.demands(grid), model.at_light_load(situation).demands(grid)
    if (idle := (kva.real == 0) & (light_kva.real < 0)).any():
        kva = np.where(idle, light_kva * _TRACE, kva)
        situation = with_demands(grid, situation, kva)
    share = np.divide(light_kva.real, kva.real, out=np.ones(len(kva)), where=kva.real != 0).clip(0)
    return replace(situation, ranges=ranges._replace(lighter=share))


def with_share(site: Site, situation: Situation, share: float) -> Situation:
    """Returns the situation with ranges that reach down to this share of the load.

    A later pick-up is planned with extra load as headroom. On a regulated feeder, that alone would
    hide the high voltage that an old tap gives at the real load.
    """
    if share == 1 or not site.grid.controls.names or not _method_takes_ranges(site):
        return situation
    ranges = situation.ranges or Ranges.certain(len(site.grid.demand_node))
    lighter = np.ones(len(ranges.low)) if ranges.lighter is None else ranges.lighter
    return replace(situation, ranges=ranges._replace(lighter=lighter * share))


def _method_takes_ranges(site: Site) -> bool:
    return not site.policy.meshed and site.policy.method in PLANS_FOR_RANGES
