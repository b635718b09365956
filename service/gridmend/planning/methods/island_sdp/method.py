"""The entry point of `sdp` and `milp`: plans each island in turn, and checks it in AC."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.checks.checker import UnsafeError, check_plan, judge
from gridmend.checks.protection import breaches
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.planning import default
from gridmend.planning.best_plan import Checked
from gridmend.planning.islands.stages import Stage, island_stage, prepare
from gridmend.planning.methods.island_sdp.loads import choose_linear, choose_relaxed
from gridmend.planning.methods.island_sdp.report import describe, priority_warnings
from gridmend.planning.methods.island_sdp.tree import Layout, lay_out
from gridmend.planning.plan_output import as_plan
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.sequence import order_steps
from gridmend.planning.zones import reduce
from gridmend_contracts import Plan
from gridmend_contracts.plan import Method

_CHECK_SHARE = 0.1  # The share of the budget that is kept back to check the solvers' choice.


def plans(grid: Grid, problem: Problem, limit: Limit) -> Iterator[Plan]:
    """Yields a plan that black-starts islands in the areas that the grid cannot reach.

    The default planner first restores what the grid can reach. If an island is running already, the
    default planner makes the whole plan.
    """
    if (problem.situation.closed & grid.starts).any():
        yield from default.plans(grid, problem, limit)
        return
    *_, (first, bound) = default.grid_stage(grid, problem, limit)
    found, method = _add_islands(grid, problem, first, limit.deadline)
    yield as_plan(grid, *found, bound).model_copy(update={"method": method})


def _add_islands(
    grid: Grid, problem: Problem, first: Checked, deadline: float
) -> tuple[Checked, Method]:
    """Extends the plan `first` with each island that passes the checker by the deadline.

    If the checker refuses an island, its least valuable load is dropped and it is tried again.
    """
    stage = island_stage(grid, problem.situation, first.end.closed)
    if stage is None:
        unused = "no dark area has a grid-forming source, so the method had nothing to do"
        return first, Method(name=problem.method, warnings=(unused,))
    choose = choose_relaxed if problem.method == "sdp" else choose_linear
    solve_by = deadline - _CHECK_SHARE * problem.budget_s
    best, target, solves, warnings = first, stage.situation.closed, [], []
    for layout in _within_reach(grid, stage.situation):
        name = f"island of {grid.source_at(layout.start)}"
        if problem.method == "sdp":
            warnings += [f"{name}: {text}" for text in priority_warnings(grid, layout)]
        choice = choose(grid, stage.situation, layout, solve_by)
        if not choice.rounds or choice.rounds[-1].step is not None:
            late = time.perf_counter() >= solve_by
            cause = "the budget ran out" if late else "the solver found no feasible point"
            warnings.append(f"{name}: {cause} after {len(choice.rounds)} iterations")
        if not choice.rounds:
            continue
        served = choice.rounds[-1].served.copy()
        while True:
            wanted = _with_island(grid, target, layout, served)
            found = _checked(grid, problem, first, stage, wanted)
            if found or not served.any() or time.perf_counter() >= deadline:
                break
            served[_least_valuable(grid, layout, served)] = False
        if found and _served(grid, found) > _served(grid, best):
            best, target = found, wanted
            flow = choice.optimal_flow(served, solve_by)
            solves.append(describe(grid, layout, choice, served, flow))
        else:
            warnings.append(f"{name}: not formed, as no load of it passed the checker")
    return best, Method(name=problem.method, islands=tuple(solves), warnings=tuple(warnings))


def _within_reach(grid: Grid, situation: Situation) -> list[Layout]:
    """Lays out the islands, without the zones in which their breakers would not see a fault."""
    while True:
        zones = reduce(grid, situation)
        layouts, out = [*lay_out(grid, situation, zones)], np.zeros_like(situation.forbidden)
        for layout in layouts if grid.protection.has_data else ():
            unloaded = np.zeros(len(layout.loads), bool)
            state = judge(grid, situation, _with_island(grid, situation.fixed, layout, unloaded))
            for breach in breaches(grid, situation, state, ("reach",)):
                out |= np.isin(zones.of_node, zones.of_node[breach.places]) & layout.tree.live
        if not (out & ~situation.forbidden).any():
            return layouts
        situation = replace(situation, forbidden=situation.forbidden | out)


def _served(grid: Grid, found: Checked) -> float:
    return float(grid.weighted_load[found.end.tree.live].sum())


def _with_island(grid: Grid, closed: Mask, layout: Layout, served: Mask) -> Mask:
    """Returns the state `closed` with this island's tree closed and its `served` loads on."""
    target = np.where(layout.tree.live[grid.ends].any(axis=0), layout.closed, closed)
    target[layout.loads] = served
    return target


def _least_valuable(grid: Grid, layout: Layout, served: Mask) -> int:
    """Returns the served load of least weight. A tie goes to the one that frees most power."""
    nodes = grid.ends[1, layout.loads]
    return int(np.lexsort((-grid.load_kw[nodes], grid.weighted_load[nodes], ~served))[0])


def _checked(
    grid: Grid, problem: Problem, first: Checked, stage: Stage, target: Mask
) -> Checked | None:
    """Returns the steps of `first` followed by safe steps to `target`, or None if that fails."""
    # One power flow of the final state catches most failures, before any order of steps is tried.
    end = judge(grid, stage.situation, target)
    if end.defects or end.excess[first.end.excess == 0].any():
        return None
    try:
        own, _ = order_steps(grid, stage.situation, target)
        steps = (*first.steps, *prepare(grid, stage, end.tree.live), *own)
        if not problem.within_cap(steps):
            return None
        return Checked(steps, check_plan(grid, problem.situation, steps))
    except UnsafeError:
        return None
