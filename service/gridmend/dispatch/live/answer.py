"""What crosses between the daemon and the worker. It imports no solver."""

from dataclasses import dataclass
from typing import NamedTuple

from gridmend.network.jit import Complexes
from gridmend.network.pool import Pool
from gridmend.network.situation import Situation

HEADROOM = 0.05
"""The share of each source's range kept free at both ends, for droop to use between steps."""


class Weights(NamedTuple):
    cost: float = 1.0
    loss: float = 1.0
    emission: float = 1.0


class SetPoint(NamedTuple):
    p_kw: float
    q_kvar: float


@dataclass(frozen=True, eq=False)
class DispatchJob:
    situation: Situation
    pool: Pool  # With the set-points in force.
    references: tuple[str, ...]  # Of the islands that are wanted.
    weights: Weights
    headroom: float
    elapsed_s: float  # The time that ramps may use.
    afresh: bool  # Find the compromise again, and do not only track the load.


@dataclass(frozen=True, eq=False)
class Dispatch:
    """It has passed the checker. Figures are sums over the islands dispatched."""

    set_points: dict[str, SetPoint]  # By source id.
    set_pu: Complexes  # The same for `Pool.set_pu`. Other generators keep theirs.
    cost_per_h: float
    loss_kw: float
    emission_per_h: float | None  # None where a source that burns fuel has no data.
    # By reference: the worth of a unit of each objective at the compromise. A tracker keeps to it.
    weighted_load: dict[str, Weights]
    outran_ramps: tuple[str, ...] = ()  # References of islands that had to move faster than ramps.
