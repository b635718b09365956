"""The entry point of `ccg`: find switch positions, check them by AC power flow, and repair them."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace

from gridmend.checks.checker import UnsafeError
from gridmend.checks.robust import untouched
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import barrier
from gridmend.network.topology import reach
from gridmend.planning import default
from gridmend.planning.best_plan import Checked, is_better
from gridmend.planning.bounds import reachable_weighted_load
from gridmend.planning.methods.robust_ccg.feeder import build_feeder
from gridmend.planning.methods.robust_ccg.generation import generate
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.sequence import order_steps, target_for
from gridmend.planning.zones import reduce
from gridmend_contracts import Plan
from gridmend_contracts.plan import Method, Relaxed, Topology

# The time kept back for repair: at most this long, and at most this share of the budget.
_REPAIR_S, _REPAIR_SHARE = 1.0, 0.3


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields one checked plan.

    If the AC power flow rejects this method's switch positions, the default planner repairs them.
    """
    situation = problem.situation
    zones, spared_s = reduce(grid, situation), min(_REPAIR_S, _REPAIR_SHARE * problem.budget_s)
    early = replace(limit, deadline=limit.deadline - spared_s)
    # As in the paper, every customer who has supply keeps it. If that is infeasible, only the
    # customers on healthy feeders must keep it.
    for closed in situation.closed & ~barrier(grid, situation), untouched(grid, situation):
        feeder = build_feeder(grid, situation, zones, reach(grid.graph, closed, zones.roots))
        run = generate(feeder, problem.max_operations, early)
        if not run.infeasible:
            break
    warnings = run.warnings
    if run.infeasible:
        warnings.append("the model has no solution, so the plan is the default planner's")
    elif not run.converged:
        warnings.append(f"the bounds had not met after {len(run.iterations)} iterations")

    target = None if run.on is None else target_for(grid, situation, run.on)
    found = None if target is None else _checked(grid, problem, target)
    topology: Topology = "taken" if found else "none" if target is None else "repaired"
    if found is None or not run.converged:
        until = replace(limit, deadline=min(limit.deadline, time.perf_counter() + spared_s))
        repair = replace(problem, hint=target, budget_s=spared_s)
        *_, (searched, _) = default.grid_stage(grid, repair, until)
        if found is None or is_better(grid, "restore", searched, found):
            found, topology = searched, "beaten" if found else topology
    method = Method(
        name="ccg",
        relaxed=Relaxed(finished=run.converged, topology=topology),
        iterations=tuple(run.iterations),
        warnings=tuple(warnings),
    )
    # The iterations' bounds are for the linear model, and prove nothing in AC.
    yield as_plan(grid, *found, reachable_weighted_load(grid, zones)).model_copy(
        update={"method": method}
    )


def _checked(grid: Grid, problem: Problem, target: Mask) -> Checked | None:
    """Returns safe steps to `target`, or None if none are found within the cap on operations."""
    with contextlib.suppress(UnsafeError):
        found = Checked(*order_steps(grid, problem.situation, target))
        if problem.within_cap(found.steps):
            return found
    return None
