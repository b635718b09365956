"""The checker's rules for demands that have ranges.

No step may take a limit's worst case further past that limit than it was. A plan must end with
every worst case within limits, except that a healthy feeder may keep the risk that it has.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridmend.checks.extremes import COLLAPSED, Worst, extended, worst_case
from gridmend.checks.probes import describe, places, signed_excess
from gridmend.checks.radiality import barred_chords
from gridmend.checks.verdict import LIMIT_TOLERANCE, ROUNDING, UnsafeError, Verdict, judge
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import path_up, trace
from gridmend_contracts import Violation

_KEPT = 32  # States whose worst case is remembered.


class WorstCaseError(UnsafeError):
    """A refusal for what would happen in one scenario, whose factors it has."""

    def __init__(self, text: str, factors: Floats) -> None:
        super().__init__(f"{text}, in the worst case")
        self.factors = factors


class Baseline(NamedTuple):
    """A state whose worst case another's may equal."""

    state: Verdict
    unless_exceeded: bool = False  # It excuses nothing at a limit that it exceeds in fact.


def worst_of(grid: Grid, situation: Situation, state: Verdict) -> Worst:
    """The state must have a flow."""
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
    """By tree. A plan's states are met when screened, when ordered and when checked."""
    return {}


def untouched(grid: Grid, situation: Situation) -> Mask:
    """The present state, less each feeder that still feeds a fault, as if its breaker had tripped.

    A feeder is all that hangs from the operable switch that is nearest to a source.
    """
    closed, barred = situation.closed.copy(), barrier(grid, situation)
    tree = trace(grid.graph, closed & ~barred, grid.sources & ~situation.forbidden)
    for node in grid.ends[:, closed & barred].ravel().tolist():
        closed[[k for k in path_up(tree, node) if situation.operable[k]][-1:]] = False
    return closed & ~(barred & situation.operable)


def baselines(grid: Grid, situation: Situation) -> Iterator[Baseline]:
    """Those of a plan's last state: every operable switch open, and the healthy feeders as now."""
    for closed, unless_exceeded in (situation.fixed, False), (untouched(grid, situation), True):
        state = judge(grid, situation, closed)
        if state.flow is not None and not len(barred_chords(grid, state.tree)):
            yield Baseline(replace(state, worst=worst_of(grid, situation, state)), unless_exceeded)


def tolerated(
    grid: Grid, situation: Situation, against: Iterable[Baseline], more: Iterable[Floats] = ()
) -> Floats:
    """How far past each limit a worst case may be. `more` are scenarios to try as well."""
    most = np.zeros(len(places(grid)))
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
    exceeded = worst.excess > LIMIT_TOLERANCE
    if not exceeded.any():
        return
    # Both sides meet the same scenarios, so that the choice of them decides nothing.
    causes = worst.scenarios[np.unique(worst.cause[exceeded])]
    rise = np.where(exceeded, worst.excess - tolerated(grid, situation, against, causes), 0)
    if rise[at := int(rise.argmax())] > ROUNDING:
        factors = worst.scenarios[worst.cause[at]]
        raise WorstCaseError(f"{subject} {at_limit(grid, worst, at)}", factors)


def at_limit(grid: Grid, worst: Worst, at: int) -> Violation:
    found = describe(grid, at, float(worst.excess[at]))
    if worst.excess[at] < COLLAPSED:
        return found
    return Violation(kind="no_solution", elements=found.elements)
