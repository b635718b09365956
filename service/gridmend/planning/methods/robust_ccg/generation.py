"""Column-and-constraint generation: the master and the subproblem in turn, until their bounds meet.

It runs as published, with fractions of loads. If its switching then needs a load to be cut down, it
runs again with whole ones, from the scenarios that it has.
"""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.topology import reach
from gridmend.planning.methods.robust_ccg.feeder import Feeder
from gridmend.planning.methods.robust_ccg.master import solve_master
from gridmend.planning.methods.robust_ccg.subproblem import (
    BigMError,
    linear_limits,
    solve_subproblem,
)
from gridmend.planning.problem import Limit
from gridmend_contracts.plan import Iteration

_TOLERANCE = 1e-4  # Of the dark load.
_FRACTIONS_SHARE = 0.4  # Of the time.
_SOLVE_SHARE = 0.8  # Of what is left of it, for one program.


@dataclass
class Progress:
    scenarios: list[Floats]
    on: Mask | None = None  # The best switching that holds with whole loads, or else the latest.
    held: float | None = None  # What that serves, if it holds.
    converged: bool = False
    infeasible: bool = False
    iterations: list[Iteration] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def generate(feeder: Feeder, max_operations: int | None, limit: Limit) -> Progress:
    progress = Progress([np.ones(len(feeder.power))])
    try:
        upper = _iterate(
            feeder, max_operations, progress, False, math.inf, limit.part(_FRACTIONS_SHARE)
        )
    except BigMError as error:
        progress.warnings.append(f"{error}, so only whole loads were tried from there")
        upper = math.inf
    if not progress.converged and not progress.infeasible:
        _iterate(feeder, max_operations, progress, True, upper, limit)
    return progress


def _iterate(
    feeder: Feeder,
    max_operations: int | None,
    progress: Progress,
    whole: bool,
    upper: float,
    limit: Limit,
) -> float:
    """Returns the upper bound."""
    grid, lower = feeder.grid, -math.inf if progress.held is None else progress.held
    tolerance = _TOLERANCE * max(feeder.price[feeder.zones.reachable[grid.demand_node]].sum(), 1)
    while time.perf_counter() < limit.deadline and not limit.stop():
        known = progress.scenarios
        share = limit.part(_SOLVE_SHARE)
        on, bound, _ = solve_master(feeder, known, whole, max_operations, tolerance, share)
        progress.infeasible, upper = bound == -math.inf, min(upper, bound)
        if on is None:
            break
        weighted_load = float(grid.weighted_load[reach(grid.graph, on, feeder.zones.roots)].sum())
        limits, share = linear_limits(feeder, on), limit.part(_SOLVE_SHARE)
        worst, loss, _ = solve_subproblem(limits, feeder.ranges, feeder.price, whole, share)
        if loss == 0 and weighted_load >= (progress.held or 0):
            progress.on, progress.held = on, weighted_load
        elif progress.held is None:
            progress.on = on
        lower = max(lower, weighted_load - loss)
        progress.iterations.append(
            Iteration(
                whole_loads=whole,
                lower=lower if lower > -math.inf else None,
                upper=max(upper, lower),
                scenarios=len(known),
            )
        )
        # The master's gap and the price of its operations each take one tolerance.
        progress.converged = progress.held is not None and upper - progress.held <= 3 * tolerance
        is_new = worst is not None and not any((worst == old).all() for old in known)
        if worst is not None and is_new and loss > 0:
            known.append(worst)
        if upper - lower <= 3 * tolerance or not (is_new and loss > 0):
            break
    return upper
