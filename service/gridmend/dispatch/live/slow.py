"""The best compromise for each live island, by sequential quadratic programming.

Fuzzy memberships are linear between an objective's best and worst in the payoff table. So the best
compromise on a convex front is the least of one weighted sum, and the front need not be traced.
"""

from collections.abc import Collection, Iterable

import clarabel
import numpy as np
from scipy import sparse

from gridmend.dispatch.live.answer import HEADROOM, Dispatch, Weights
from gridmend.dispatch.live.island import Island, Reading, checked, live_islands, pool_of
from gridmend.dispatch.live.program import Program, headrooms, scales
from gridmend.dispatch.live.sensitivity import Sensitivity, linearise
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.network.jit import Floats
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Source

_MAX_STEPS = 25
_SETTLED = 1e-4
_TIE_BREAK = 1e-4
_LEAST_RANGE = 1e-4  # Of an objective's scale. A smaller range is no reason to give up anything.


def dispatch_islands(
    grid: Grid,
    situation: Situation,
    sources: Iterable[Source],
    weights: Weights,
    headroom: float = HEADROOM,
    references: Collection[str] | None = None,
) -> Dispatch:
    """Where the sources should settle, whatever their ramps. Raises only `DispatchError`.

    `sources` are the network's. `references` picks islands, where not all are wanted.
    """
    if not all(0 <= weight < np.inf for weight in weights) or not any(weights):
        raise DispatchError("weights must be zero or more, and not all zero")
    found, weighted_load = [], {}
    for island in live_islands(grid, situation, sources, references):
        try:
            reading, weighted_load[island.reference] = _compromise(
                grid, situation, island, weights, headroom
            )
        except DispatchError as error:
            raise DispatchError(f"island of {island.reference}: {error}") from None
        found.append((island, reading))
    return checked(grid, situation, found, weighted_load)


def _compromise(
    grid: Grid, situation: Situation, island: Island, weights: Weights, headroom: float
) -> tuple[Reading, Weights]:
    firm_pu = pool_of(grid).firm_pu[island.members]
    start = island.shared(grid, situation, np.zeros(len(firm_pu), np.complex128), firm_pu)
    model = linearise(grid, situation, island, start)
    known = np.array([1, 1, island.rates(start).emission is not None])
    scale, wanted = scales(island, model.size_pu), known * weights
    if not wanted.any():
        raise DispatchError("only emission has weight, and a source has no emission data")

    def least(weighted_load: Floats) -> tuple[Reading, Weights]:
        tied = Weights(
            *(weighted_load + _TIE_BREAK * (weighted_load @ scale) * known / scale).tolist()
        )
        return _minimise(grid, situation, island, model, tied, headroom), tied

    if np.count_nonzero(wanted) == 1:
        return least(wanted / scale)
    payoff = []
    for alone in np.eye(3)[wanted > 0]:
        reading, _ = least(alone / scale)
        cost, emission = island.rates(reading)
        payoff.append((cost or 0.0, reading.loss_pu * BASE_KVA, emission or 0.0))
    return least(wanted / np.maximum(np.ptp(payoff, axis=0), _LEAST_RANGE * scale))


def _minimise(
    grid: Grid,
    situation: Situation,
    island: Island,
    model: Sensitivity,
    weighted_load: Weights,
    headroom: float,
) -> Reading:
    pool, damping, last = pool_of(grid), 0.0, np.zeros(len(model.loss))
    for _ in range(_MAX_STEPS):
        program = Program(island, pool, model, weighted_load, damping)
        for spare in headrooms(headroom):
            q, lower, upper = program.vectors(pool, model.at, spare)
            if (found := _solve(program, q, lower, upper)) is not None:
                headroom = spare
                break
        else:
            raise DispatchError(program.conflict(lower, upper))
        reading = island.read(grid, situation, program.output(found, lower, upper))
        step = model.vector(reading.output - model.at.output)
        if abs(step).max() < _SETTLED:
            break
        if step @ last < -0.5 * (last @ last):  # To and fro, about a curved limit.
            damping = max(4 * damping, 0.02)
        model, last = linearise(grid, situation, island, reading, model.curvature), step
    return reading


def _solve(program: Program, q: Floats, lower: Floats, upper: Floats) -> Floats | None:
    fixed = lower == upper
    above, below = ~fixed & np.isfinite(upper), ~fixed & np.isfinite(lower)
    one = sparse.identity(len(lower), format="csr")
    pick = sparse.vstack((one[fixed], one[above], -one[below]))
    bounds = np.concatenate((upper[fixed], upper[above], -lower[below]))
    equations = int(fixed.sum())
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(bounds) - equations)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    rows = (pick @ program.rows).tocsc()
    result = clarabel.DefaultSolver(program.hessian, q, rows, bounds, cones, settings).solve()
    return np.array(result.x) if str(result.status) in ("Solved", "AlmostSolved") else None
