"""The checker's rules for demands that have uncertainty ranges.

A limit's worst case is the furthest that any demands within the ranges push its value. No step may
take a worst case past its limit, or further past it than it already was. A plan must end with every
worst case within limits, except that a healthy feeder may keep the risk that it already has.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridmend.checks.extremes import COLLAPSED, Worst, extended, worst_case
from gridmend.checks.probes import describe, limit_nodes, signed_excess
from gridmend.checks.radiality import barred_chords
from gridmend.checks.verdict import LIMIT_TOLERANCE, ROUNDING, UnsafeError, Verdict, judge
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import path_up, trace
from gridmend_contracts import Violation

_KEPT = 32  # The number of states whose worst case is cached.


class WorstCaseError(UnsafeError):
    """Raised when a limit would be broken in one scenario. `factors` is that scenario."""

    def __init__(self, text: str, factors: Floats) -> None:
        super().__init__(f"{text}, in the worst case")
        self.factors = factors


class Baseline(NamedTuple):
    """A state to compare with: another state's worst case may be as bad as this one's."""

    state: Verdict
    # If true, a limit that this state exceeds even at its expected demands gets no allowance from
    # it.
    unless_exceeded: bool = False


def worst_of(grid: Grid, situation: Situation, state: Verdict) -> Worst:
    """Returns the worst case of a state that has a power flow, from a cache if possible."""
    assert state.flow is not None
    if len(barred_chords(grid, state.tree)):
        raise UnsafeError("the worst case of a meshed state cannot be found")
    if state.worst:
        return state.worst
    known = _known(grid, situation)
    key = b"".join(part.tobytes() for part in (state.tree.via, state.tree.chords, *state.positions))
    if key not in known:
        if len(known) >= _KEPT:
            known.clear()
        known[key] = worst_case(grid, situation, state.tree, state.flow)
    return known[key]


@lru_cache(maxsize=1)
def _known(grid: Grid, situation: Situation) -> dict[bytes, Worst]:
    """Returns the cache of worst cases for this grid and situation.

    A plan's states come up three times: in the search, when the steps are ordered, and in the
    check.
    """
    return {}


def untouched(grid: Grid, situation: Situation) -> Mask:
    """Returns the present state with each feeder that still feeds a fault switched off.

    The feeder is opened at the operable switch nearest to its source, as if its breaker had
    tripped. The healthy feeders stay as they are.
    """
    closed, barred = situation.closed.copy(), barrier(grid, situation)
    tree = trace(grid.graph, closed & ~barred, grid.sources & ~situation.forbidden)
    for node in grid.ends[:, closed & barred].ravel().tolist():
        closed[[k for k in path_up(tree, node) if situation.operable[k]][-1:]] = False
    return closed & ~(barred & situation.operable)


def baselines(grid: Grid, situation: Situation) -> Iterator[Baseline]:
    """Yields the states that a plan's final state is compared with.

    The first has every operable switch open. The second has the healthy feeders as they are now.
    """
    for closed, unless_exceeded in (situation.fixed, False), (untouched(grid, situation), True):
        state = judge(grid, situation, closed)
        if state.flow is not None and not len(barred_chords(grid, state.tree)):
            yield Baseline(replace(state, worst=worst_of(grid, situation, state)), unless_exceeded)


def tolerated(
    grid: Grid, situation: Situation, against: Iterable[Baseline], more: Iterable[Floats] = ()
) -> Floats:
    """Returns how far past each limit a worst case may be, given the baselines in `against`.

    The baselines are also evaluated in the scenarios in `more`.
    """
    most = np.zeros(len(limit_nodes(grid)))
    for state, unless_exceeded in against:
        if state.flow is None:
            continue
        worst = worst_of(grid, situation, state)
        excess = extended(grid, situation, state.tree, state.flow, worst, more).excess
        if unless_exceeded:
            excess = excess * (signed_excess(grid, state.tree.live, state.flow) <= LIMIT_TOLERANCE)
        most = np.maximum(most, excess)
    return np.where(most > LIMIT_TOLERANCE, most, 0.0)


def require_no_worse(
    grid: Grid, situation: Situation, against: Iterable[Baseline], worst: Worst, subject: str
) -> None:
    """Raises `WorstCaseError` if `worst` is past a limit by more than every baseline is."""
    exceeded = worst.excess > LIMIT_TOLERANCE
    if not exceeded.any():
        return
    # The baselines are evaluated in the same scenarios, so that the comparison is fair.
    causes = worst.scenarios[np.unique(worst.cause[exceeded])]
    rise = np.where(exceeded, worst.excess - tolerated(grid, situation, against, causes), 0)
    if rise[at := int(rise.argmax())] > ROUNDING:
        factors = worst.scenarios[worst.cause[at]]
        raise WorstCaseError(f"{subject} {at_limit(grid, worst, at)}", factors)


def at_limit(grid: Grid, worst: Worst, at: int) -> Violation:
    """Returns the `Violation` that describes the worst case at entry `at` of the limit vector."""
    found = describe(grid, at, float(worst.excess[at]))
    if worst.excess[at] < COLLAPSED:
        return found
    return Violation(kind="no_solution", elements=found.elements)
