"""Tests a state and its set-points in AC, at the forecast demand and at random samples.

When a test fails, the broken limits are made linear in the set-points. These cuts are added to the
linear program, which then curtails the loads further.
"""

import math
from collections.abc import Iterator
from itertools import chain, takewhile
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import judge
from gridmend.checks.limits import unavoidable
from gridmend.checks.verdict import ROUNDING
from gridmend.network.curtailment import curtail
from gridmend.network.jit import Complexes, Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, sample
from gridmend.network.situation import Situation, with_demands
from gridmend.network.topology import reach
from gridmend.planning.methods.chance.clock import left_s
from gridmend.planning.methods.chance.programs import Aim, Cut, Dispatch, dispatch
from gridmend.planning.methods.chance.transport import Transport
from gridmend.planning.problem import Limit
from gridmend_contracts.chance import ChanceOptions

MAX_AC_SAMPLES = 3000
_ROUNDS = 100
# After this share of the time, only the samples that have already failed are tried.
_SAMPLING_SHARE = 0.7
_CUTS_A_ROUND = 4
_NUDGE = 0.01  # The share by which a load is changed to measure its effect on a limit.
# A cut removes this multiple of the excess and this much more, so as to end inside the limit.
_OVERSHOOT, _CLEARANCE = 1.02, 1e-4


class BeatenError(Exception):
    """Raised when a state's score has fallen below that of the best candidate so far."""


class Test(NamedTuple):
    """The random samples that a state must pass in AC, besides the forecast."""

    ranges: Ranges | None
    passes: int  # How many samples.
    seed: int


class Settled(NamedTuple):
    """Set-points that have passed the AC test, and what it took to find them."""

    dispatch: Dispatch
    set_points_kw: dict[str, float]
    rounds: int  # How many times cuts were added.
    passed: int  # The fresh samples passed. Fewer than the test asks for if time ran out.


def passes_needed(options: ChanceOptions) -> int:
    """Returns how many samples in a row a plan must pass in AC, up to `MAX_AC_SAMPLES`.

    A plan that fails more often than epsilon passes that many with a probability below beta.
    """
    return math.ceil(min(math.log(options.beta) / math.log1p(-options.epsilon), MAX_AC_SAMPLES))


def excess(grid: Grid, situation: Situation, closed: Mask) -> Floats | None:
    """Returns how far each limit is exceeded, beyond any violation that no switching can remove.

    Returns None if the state has a defect, such as a power flow with no solution.
    """
    verdict = judge(grid, situation, closed)
    if verdict.defects:
        return None
    if not verdict.excess.any():
        return verdict.excess
    rise = verdict.excess - unavoidable(grid, situation).excess
    return np.where(rise > ROUNDING, rise, 0.0)


def holds(grid: Grid, situation: Situation, closed: Mask) -> bool:
    """Whether the state passes the AC check at the situation's demand."""
    over = excess(grid, situation, closed)
    return over is not None and not over.any()


def samples(
    transport: Transport, ranges: Ranges | None, count: int, random: np.random.Generator
) -> Iterator[Situation]:
    """Yields `count` situations with random demands, or none if no demand is uncertain."""
    if ranges is None or not transport.worst.samples:
        return
    grid, situation = transport.grid, transport.situation
    for _ in range(count):
        yield with_demands(grid, situation, sample(ranges, situation.demands(grid), 1, random)[0])


def failure_rate(
    transport: Transport, closed: Mask, set_points_kw: dict[str, float], test: Test
) -> float:
    """Returns the share of fresh samples in which the state and its set-points fail in AC."""
    grid, random = transport.grid, np.random.default_rng([test.seed, 2])
    cases = samples(transport, test.ranges, test.passes, random)
    failed = sum(not holds(grid, curtail(grid, case, set_points_kw), closed) for case in cases)
    return failed / test.passes


def settle(
    transport: Transport, closed: Mask, aim: Aim, test: Test, to_beat: float, limit: Limit
) -> Settled | None:
    """Returns set-points for a state that pass the AC test, or None if none are found.

    Each round solves for set-points, tests them, and adds cuts for the first failure. Raises
    `BeatenError` once the score falls below `to_beat`.
    """
    grid, loads = transport.grid, transport.loads
    live = reach(grid.graph, closed, transport.zones.roots)
    random, sampling = np.random.default_rng([test.seed, 1]), limit.part(_SAMPLING_SHARE)
    cuts: list[Cut] = []
    known = [transport.situation]  # The forecast, and the samples that have failed.
    for rounds in range(_ROUNDS):
        found = dispatch(transport, closed, aim, cuts, limit)
        if found is None:
            return None
        if aim.score(transport, found.weighted_load, found.margin_kw) < to_beat:
            raise BeatenError
        set_points, passed = loads.set_points(found.load_kw, live), -len(known)
        fresh = samples(transport, test.ranges, test.passes, random)
        for case in chain(known, takewhile(lambda _: left_s(sampling), fresh)):
            if not holds(grid, curtail(grid, case, set_points), closed):
                break
            passed += 1
        else:
            return Settled(found, set_points, rounds, passed)
        known += [case] * (passed >= 0)
        if not (more := _cuts(transport, case, closed, found.load_kw, live, limit)):
            return None
        cuts += more
    return None


def _cuts(
    transport: Transport, case: Situation, closed: Mask, load_kw: Floats, live: Mask, limit: Limit
) -> list[Cut]:
    """Returns cuts for the limits that are most exceeded in the failed `case`.

    Each limit is linearised by finite differences, with every load at its set-point. If a power
    flow has no solution, the one cut halves the total load above the loads' minimums. The list is
    empty if curtailment cannot help, or if time runs out.
    """
    grid, loads = transport.grid, transport.loads
    served = live[loads.node]
    if not (served & (load_kw > loads.least_kw)).any():
        return []
    per_kw: Complexes = transport.situation.demands(grid)[loads.demand] / loads.forecast_kw

    def excess_at(kw: Floats) -> Floats | None:
        kva = case.demands(grid).copy()
        kva[loads.demand] = per_kw * kw
        return excess(grid, with_demands(grid, case, kva), closed)

    halved = [Cut(served.astype(np.float64), float(served @ (load_kw + loads.least_kw)) / 2)]
    if (over := excess_at(load_kw)) is None:
        return halved
    worst = np.argsort(-over)[: min(_CUTS_A_ROUND, np.count_nonzero(over))]
    slopes = np.zeros((len(worst), len(load_kw)))
    for at in served.nonzero()[0].tolist():
        if not left_s(limit):
            return []
        nudged = load_kw.copy()
        nudged[at] += (nudge_kw := _NUDGE * loads.forecast_kw[at])
        if (after := excess_at(nudged)) is None:
            return halved
        slopes[:, at] = (after - over)[worst] / nudge_kw
    sizes = abs(slopes).max(axis=1)
    if not sizes.all():
        return []
    most = slopes @ load_kw - _OVERSHOOT * over[worst] - _CLEARANCE
    slopes /= sizes[:, None]
    return [Cut(slopes[at], kw) for at, kw in enumerate((most / sizes).tolist())]
