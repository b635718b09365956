"""A state and its set-points in AC: at the forecast, and at samples."""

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
_SAMPLING_SHARE = 0.7  # Of the time. After it, only the samples that have failed are tried.
_CUTS_A_ROUND = 4
_NUDGE = 0.01  # Of a load, to find a limit's slope.
_OVERSHOOT, _CLEARANCE = 1.02, 1e-4  # A cut aims this far inside the limit.


class BeatenError(Exception):
    """The state can no longer reach the score that it had to beat."""


class Test(NamedTuple):
    """What a state must pass in AC, beside the forecast."""

    ranges: Ranges | None
    passes: int
    seed: int


class Settled(NamedTuple):
    dispatch: Dispatch
    set_points_kw: dict[str, float]
    rounds: int  # Of further curtailment.
    passed: int  # Fresh samples. Fewer than the test asks for if the time ran out.


def passes_needed(options: ChanceOptions) -> int:
    """A plan that fails more often than epsilon passes so many with a chance below beta."""
    return math.ceil(min(math.log(options.beta) / math.log1p(-options.epsilon), MAX_AC_SAMPLES))


def excess(grid: Grid, situation: Situation, closed: Mask) -> Floats | None:
    """How far each limit is passed beyond what no switching can mend. None if there is no flow."""
    verdict = judge(grid, situation, closed)
    if verdict.defects:
        return None
    if not verdict.excess.any():
        return verdict.excess
    rise = verdict.excess - unavoidable(grid, situation).excess
    return np.where(rise > ROUNDING, rise, 0.0)


def holds(grid: Grid, situation: Situation, closed: Mask) -> bool:
    over = excess(grid, situation, closed)
    return over is not None and not over.any()


def samples(
    transport: Transport, ranges: Ranges | None, count: int, random: np.random.Generator
) -> Iterator[Situation]:
    if ranges is None or not transport.worst.samples:
        return
    grid, situation = transport.grid, transport.situation
    for _ in range(count):
        yield with_demands(grid, situation, sample(ranges, situation.demands(grid), 1, random)[0])


def failure_rate(
    transport: Transport, closed: Mask, set_points_kw: dict[str, float], test: Test
) -> float:
    grid, random = transport.grid, np.random.default_rng([test.seed, 2])
    cases = samples(transport, test.ranges, test.passes, random)
    failed = sum(not holds(grid, curtail(grid, case, set_points_kw), closed) for case in cases)
    return failed / test.passes


def settle(
    transport: Transport, closed: Mask, aim: Aim, test: Test, to_beat: float, limit: Limit
) -> Settled | None:
    """The second solve, again with cuts for each failure in AC, until fresh samples all pass."""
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
    """The limits that are most exceeded, made linear where each load draws its set-point."""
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
