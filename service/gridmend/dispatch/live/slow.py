"""The slow solve: finds each island's best compromise between cost, loss and emission.

Each objective is first minimised alone, which gives the payoff table. An objective's satisfaction
(its fuzzy membership) falls linearly from its best value in that table to its worst. On a convex
Pareto front, the highest weighted satisfaction is therefore the minimum of one weighted sum, and
the front need not be traced. Each minimum is found by sequential quadratic programming.
"""

from collections.abc import Collection, Iterable

import clarabel
import numpy as np
from scipy import sparse

from gridmend.dispatch.live.answer import HEADROOM, Dispatch, Weights
from gridmend.dispatch.live.island import LiveIsland, Reading, checked, live_islands, pool_of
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
# The least range of an objective, as a share of its scale. An objective that hardly varies would
# otherwise get a huge weight.
_LEAST_RANGE = 1e-4


def dispatch_islands(
    grid: Grid,
    situation: Situation,
    sources: Iterable[Source],
    weights: Weights,
    headroom: float = HEADROOM,
    references: Collection[str] | None = None,
) -> Dispatch:
    """Returns the set-points at which the islands' sources should settle, ignoring ramp rates.

    `sources` are all the network's sources. `references` selects islands by their reference, and
    the default is every island. Every failure is raised as a `DispatchError`.
    """
    if not all(0 <= weight < np.inf for weight in weights) or not any(weights):
        raise DispatchError("weights must be zero or more, and not all zero")
    found, unit_weights = [], {}
    for island in live_islands(grid, situation, sources, references):
        try:
            reading, unit_weights[island.reference] = _compromise(
                grid, situation, island, weights, headroom
            )
        except DispatchError as error:
            raise DispatchError(f"island of {island.reference}: {error}") from None
        found.append((island, reading))
    return checked(grid, situation, found, unit_weights)


def _compromise(
    grid: Grid, situation: Situation, island: LiveIsland, weights: Weights, headroom: float
) -> tuple[Reading, Weights]:
    """Returns one island's power flow at the compromise, and the unit weights that lead to it."""
    firm_pu = pool_of(grid).firm_pu[island.members]
    start = island.shared(grid, situation, np.zeros(len(firm_pu), np.complex128), firm_pu)
    model = linearise(grid, situation, island, start)
    known = np.array([1, 1, island.rates(start).emission is not None])
    scale, wanted = scales(island, model.size_pu), known * weights
    if not wanted.any():
        raise DispatchError("only emission has weight, and a source has no emission data")

    def least(unit_weights: Floats) -> tuple[Reading, Weights]:
        tie_break = _TIE_BREAK * (unit_weights @ scale) * known / scale
        tied = Weights(*(unit_weights + tie_break).tolist())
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
    island: LiveIsland,
    model: Sensitivity,
    unit_weights: Weights,
    headroom: float,
) -> Reading:
    """Minimises a weighted sum of the objectives, linearising again until the outputs settle."""
    pool, damping, last = pool_of(grid), 0.0, np.zeros(len(model.loss))
    for _ in range(_MAX_STEPS):
        program = Program(island, pool, model, unit_weights, damping)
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
        if step @ last < -0.5 * (last @ last):  # The steps oscillate about a curved limit.
            damping = max(4 * damping, 0.02)
        model, last = linearise(grid, situation, island, reading, model.curvature), step
    return reading


def _solve(program: Program, q: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Solves the program with Clarabel. Returns None if no solution is found."""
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
