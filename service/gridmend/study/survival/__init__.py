"""How long the critical loads last, for an outage that starts at each hour of a profile.

`islands` chooses what is energised, `flows` finds its losses and limits, `dispatch` plays the
outages, and `report` sums them up.
"""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from gridmend.network.jit import Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.profile import Profile
from gridmend.study.survival.dispatch import ENDLESS, last
from gridmend.study.survival.flows import with_flows
from gridmend.study.survival.islands import choose_islands
from gridmend_contracts import InputError


@dataclass(frozen=True, eq=False)
class Survival:
    """The result for each start, and the ids of the elements that it is about."""

    starts: list[datetime]
    hours: Floats
    causes: Indices  # As `dispatch` numbers them.
    most_h: float
    critical: list[str]  # Those that an island reaches.
    unreached: list[str]
    carried: list[str]  # The other loads that no switch can separate from the islands.
    sources: list[str]
    notes: list[str]


def study_survival(
    grid: Grid, profile: Profile, least_priority: float | None = None, most_h: float = 336
) -> Survival:
    """Loses every grid source at each hour of the profile, which repeats after its end.

    The critical loads have `least_priority` or more, which by default is the highest there is.
    """
    loads = grid.network.loads
    draws = [np.max(profile.p_kw.get(f"load:{x.id}", x.total_kva.real)) > 0 for x in loads]
    priority = np.where(draws, [load.priority for load in loads], -math.inf)
    least = priority.max(initial=0) if least_priority is None else least_priority
    if not (critical := priority >= least).any():
        raise InputError(f"no load that draws power has a priority of {least:g} or more")
    if grid.pool is None:
        raise InputError("no source is `grid_forming`, so no load outlasts the grid")
    period_h = profile.period_min / 60
    starts = np.unique((np.arange(math.ceil(profile.hours - 1e-9)) / period_h + 1e-9).astype(int))
    most = math.ceil(most_h / period_h - 1e-9)
    if not (islands := choose_islands(grid, profile, critical, starts, most)):
        raise InputError(
            "no grid-forming source can reach a critical load; a controlled switch must separate"
            " both from the grid"
        )
    periods, causes = np.full(len(starts), most), np.full(len(starts), ENDLESS)
    for island in islands:
        found, why = last(with_flows(island), starts, most)
        periods, causes = np.minimum(found, periods), np.where(found < periods, why, causes)
    ids, units = np.array([load.id for load in loads]), islands[0].horizon.units
    live = np.any([island.loads for island in islands], axis=0)
    used = np.any([island.nodes[units.node] for island in islands], axis=0)
    names, notes = np.array(units.ids), []
    for chosen, words in (
        (units.dispatchable & ~units.limited, "never run out, as they have no `energy_kwh`"),
        (np.isfinite(units.ramp_kw), "ramp too slowly for one period, which is not modelled"),
    ):
        if (used & chosen).any():
            notes.append(f"these sources {words}: {', '.join(names[used & chosen])}")
    return Survival(
        starts=[profile.time_of(period) for period in starts.tolist()],
        hours=periods * period_h,
        causes=causes,
        most_h=most * period_h,
        critical=ids[critical & live].tolist(),
        unreached=ids[critical & ~live].tolist(),
        carried=ids[~critical & live].tolist(),
        sources=names[used].tolist(),
        notes=notes,
    )
