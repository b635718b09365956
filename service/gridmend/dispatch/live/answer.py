"""The request and the answer that pass between the daemon and the dispatch worker.

This module imports no solver, so the daemon can use it.
"""

from dataclasses import dataclass
from typing import NamedTuple

from gridmend.network.jit import Complexes
from gridmend.network.pool import Pool
from gridmend.network.situation import Situation

HEADROOM = 0.05
"""The share of each source's range kept free at both ends, for droop to use between steps."""


class Weights(NamedTuple):
    """A weight for each of the three objectives of dispatch."""

    cost: float = 1.0
    loss: float = 1.0
    emission: float = 1.0


class SetPoint(NamedTuple):
    p_kw: float
    q_kvar: float


@dataclass(frozen=True, eq=False)
class DispatchJob:
    """A request for new set-points for the sources of some islands."""

    situation: Situation
    pool: Pool  # The generators, with the set-points that are in force.
    references: tuple[str, ...]  # The ids of the reference sources of the islands to dispatch.
    weights: Weights
    headroom: float
    elapsed_s: float  # The time over which the sources may ramp to the new set-points.
    afresh: bool  # Whether to run the slow solve again before tracking the load.


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Set-points that have passed the checker, with totals over the islands dispatched."""

    set_points: dict[str, SetPoint]  # By source id.
    set_pu: Complexes  # The same set-points as a new `Pool.set_pu`. Other generators keep theirs.
    cost_per_h: float
    loss_kw: float
    emission_per_h: float | None  # None where a source that burns fuel has no data.
    # For each island, by its reference: the weight on one unit of each objective, in the sum whose
    # minimum is the compromise. The tracker goes on minimising that sum.
    unit_weights: dict[str, Weights]
    # The references of the islands whose sources had to move faster than their ramp rates.
    outran_ramps: tuple[str, ...] = ()
