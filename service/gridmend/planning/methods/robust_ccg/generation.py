"""The loop of column-and-constraint generation.

The master problem chooses a switching for the scenarios known so far, which gives an upper bound on
the load served. The subproblem finds the worst scenario for that switching, which gives a lower
bound. The scenario is added to the master, and the loop repeats until the bounds meet.

The loop first runs as published, where part of a load may be shed. A switch cannot do that. So if
the result relies on it, the loop runs again with whole loads, keeping the scenarios found.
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

_TOLERANCE = 1e-4  # The gap to accept, as a share of the weighted load that may be shed.
_FRACTIONS_SHARE = 0.4  # The share of the time for the run that may shed parts of loads.
_SOLVE_SHARE = 0.8  # The share of the remaining time that one MILP may take.


@dataclass
class CcgRun:
    """The scenarios, bounds and best switching that the loop has found so far."""

    scenarios: list[Floats]
    # The edges that carry supply, in the best switching that needs no shedding in any scenario.
    # Until there is one, this is the latest switching.
    on: Mask | None = None
    held: float | None = None  # The weighted load that `on` serves, if it needs no shedding.
    converged: bool = False
    infeasible: bool = False
    iterations: list[Iteration] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def generate(feeder: Feeder, max_operations: int | None, limit: Limit) -> CcgRun:
    """Runs the loop with partial shedding, and then with whole loads if that is needed."""
    run = CcgRun([np.ones(len(feeder.power))])
    try:
        upper = _iterate(feeder, max_operations, run, False, math.inf, limit.part(_FRACTIONS_SHARE))
    except BigMError as error:
        run.warnings.append(f"{error}, so only whole loads were tried from there")
        upper = math.inf
    if not run.converged and not run.infeasible:
        _iterate(feeder, max_operations, run, True, upper, limit)
    return run


def _iterate(
    feeder: Feeder,
    max_operations: int | None,
    run: CcgRun,
    whole: bool,
    upper: float,
    limit: Limit,
) -> float:
    """Solves the master and the subproblem in turn, updating `run`. Returns the upper bound.

    With `whole`, no part of a live load may be shed.
    """
    grid, lower = feeder.grid, -math.inf if run.held is None else run.held
    tolerance = _TOLERANCE * max(feeder.price[feeder.zones.reachable[grid.demand_node]].sum(), 1)
    while time.perf_counter() < limit.deadline and not limit.stop():
        known = run.scenarios
        share = limit.part(_SOLVE_SHARE)
        on, bound, _ = solve_master(feeder, known, whole, max_operations, tolerance, share)
        run.infeasible, upper = bound == -math.inf, min(upper, bound)
        if on is None:
            break
        weighted_load = float(grid.weighted_load[reach(grid.graph, on, feeder.zones.roots)].sum())
        limits, share = linear_limits(feeder, on), limit.part(_SOLVE_SHARE)
        worst, loss, _ = solve_subproblem(limits, feeder.ranges, feeder.price, whole, share)
        if loss == 0 and weighted_load >= (run.held or 0):
            run.on, run.held = on, weighted_load
        elif run.held is None:
            run.on = on
        lower = max(lower, weighted_load - loss)
        run.iterations.append(
            Iteration(
                whole_loads=whole,
                lower=lower if lower > -math.inf else None,
                upper=max(upper, lower),
                scenarios=len(known),
            )
        )
        # Three tolerances are allowed, as the master's gap and its price on operations use one
        # each.
        run.converged = run.held is not None and upper - run.held <= 3 * tolerance
        is_new = worst is not None and not any((worst == old).all() for old in known)
        if worst is not None and is_new and loss > 0:
            known.append(worst)
        if upper - lower <= 3 * tolerance or not (is_new and loss > 0):
            break
    return upper
