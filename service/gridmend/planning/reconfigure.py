"""Chooses and runs the searches for the part of the network that substations feed.

The first search serves as much load as it can. If the objective is least loss or load balance, a
second search then lowers that cost. Each has a radial and a meshed form.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from gridmend.checks.checker import judge
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import barrier
from gridmend.network.topology import reach, trace
from gridmend.planning.best_plan import BestPlanKeeper, Checked
from gridmend.planning.pickup_ratings import rated_for_pickups
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.range_screen import range_screen_for
from gridmend.planning.search import cost_schedule as rounds
from gridmend.planning.search.loop_currents import propose
from gridmend.planning.search.mesh import build_mesh
from gridmend.planning.search.schedule import Goal, meets
from gridmend.planning.search.walk import Walk, build_walk
from gridmend.planning.searching import (
    count_choices,
    patience_for,
    run_and_check,
    run_search,
    spent,
)
from gridmend.planning.zones import NoPlanError, Zones, reduce

_LOAD_SHARE = 0.6  # The share of the time for serving load, if a cost is lowered afterwards.
_RADIAL_SHARE = 0.5  # The share of a meshed search's time for finding a radial starting state.
_LINEAR_SHARE = 0.4  # The share of the time for `propose`, in the search for least meshed loss.
_SWEEPS_PER_MOVE = 8
_MESH_S_PER_NODE = 1e-4  # The time that building the meshed power flow's tables takes.


def reconfigure(
    grid: Grid, problem: Problem, zones: Zones, goal: Goal, limit: Limit
) -> Iterator[Checked]:
    """Yields ever better checked plans for the problem's objective."""
    restore = _restore_meshed if problem.situation.meshed else run_search
    if problem.objective == "restore":
        yield from restore(grid, problem, zones, goal, limit)
        return
    any_operations = goal._replace(operations=3 * len(grid.edge_names))
    for first in restore(grid, problem, zones, any_operations, limit.part(_LOAD_SHARE)):
        yield first
    lower = _lower_meshed if problem.situation.meshed else _lower_radial
    yield from lower(grid, problem, zones, first, limit)


def kept_nodes(grid: Grid, problem: Problem, first: Checked) -> Mask:
    """Marks the nodes that must stay live while a cost is lowered.

    These are the nodes with a load, a generator or a capacitor that are live after the plan
    `first`.
    """
    draws = (grid.load_kw > 0) | (problem.situation.power_pu != 0) | (grid.shunt_pu != 0)
    return np.asarray(first.end.tree.live & draws)


def _start_cost_search(
    grid: Grid, problem: Problem, zones: Zones, first: Checked, limit: Limit
) -> tuple[Walk, BestPlanKeeper, Mask]:
    """Sets up a search that lowers the cost of the plan `first`.

    Returns the search's state, the keeper of its best plan, and the zones that must stay live.
    """
    # Load balance is measured against the ratings, so a pickup must not stand in for one.
    rated = grid if problem.objective == "balance" else rated_for_pickups(grid, zones)
    walk = build_walk(rated, problem.situation, zones, problem.max_operations)
    range_screen = range_screen_for(grid, problem.situation, walk, with_nominal=True)
    keeper = BestPlanKeeper(
        grid, problem.situation, walk, problem.objective, range_screen=range_screen
    )
    keeper.adopt(first)
    if limit.max_work is None:  # On a large network, checking takes longer than searching.
        began = time.thread_time()
        judge(
            grid,
            problem.situation,
            _all_closed(grid, problem, zones, first)
            if problem.situation.meshed
            else first.end.closed,
        )
        keeper.fit_to(limit.deadline - time.perf_counter(), time.thread_time() - began)
    kept = np.zeros(len(zones.of_node), bool)
    kept[zones.of_node[kept_nodes(grid, problem, first)]] = True
    return walk, keeper, kept


def _radial_steps(
    grid: Grid, problem: Problem, zones: Zones, walk: Walk, kept: Mask
) -> Iterator[None]:
    """Returns the radial search for a lower cost, as an iterator that advances it in slices."""
    run = rounds.radial_round(walk, kept, problem.objective)
    feeders = max(int(((walk.edges["source"] >= 0) & walk.best).sum()), 1)
    move_work = _SWEEPS_PER_MOVE * max(int(zones.reachable.sum()) // feeders, 10)
    move_work *= 1 if grid.plain else 4
    patience = patience_for(grid, zones, problem.budget_s).for_load
    loops = count_choices(grid, zones)
    hint = problem.hint
    if hint is not None:
        live = reach(grid.graph, (hint & zones.usable) | zones.situation.fixed, zones.roots)
        hint = hint if live[kept].all() else None
    return rounds.lower_cost(walk, run, problem.objective, hint, loops, move_work, patience)


def _lower_radial(
    grid: Grid, problem: Problem, zones: Zones, first: Checked, limit: Limit
) -> Iterator[Checked]:
    """Yields radial plans that cost less than `first`."""
    walk, keeper, kept = _start_cost_search(grid, problem, zones, first, limit)
    return run_and_check(
        walk, keeper, lambda: _radial_steps(grid, problem, zones, walk, kept), limit
    )


def _restore_meshed(
    grid: Grid, problem: Problem, zones: Zones, goal: Goal, limit: Limit
) -> Iterator[Checked]:
    """Yields ever better restoration plans that may have loops.

    The present state and the hint are tried first if either has loops. The quicker radial search
    comes next, and the meshed search runs only if the goal is still not met.
    """
    situation, none = problem.situation, np.zeros(len(zones.of_node), bool)
    walk = build_walk(rated_for_pickups(grid, zones), situation, zones, problem.max_operations)
    keeper = BestPlanKeeper(grid, situation, walk)
    run = cache(
        lambda: rounds.meshed_round(walk, build_mesh(grid, situation, zones), none, "restore")
    )
    known = [situation.closed, *([] if problem.hint is None else [problem.hint])]
    if any(
        len(trace(grid.graph, state & ~barrier(grid, situation), zones.roots).chords)
        for state in known
    ):
        yield from run_and_check(walk, keeper, lambda: rounds.visit(run(), known), limit)
        if keeper.best and meets(walk, goal):
            return
    with contextlib.suppress(NoPlanError):  # There may be loops that no switch can open.
        radial = _radial_zones(grid, problem)
        for found in run_search(grid, problem, radial, goal, limit.part(_RADIAL_SHARE)):
            if keeper.adopt(found):
                yield found
    if keeper.best and (meets(walk, goal) or not _has_time(zones, limit)):
        return
    loops, patience = count_choices(grid, zones), patience_for(grid, zones, problem.budget_s)

    def steps() -> Iterator[None]:
        yield from rounds.visit(run(), [situation.fixed])
        yield from rounds.restore_meshed(walk, run(), goal, loops, _meshed_work(zones), patience)

    yield from run_and_check(walk, keeper, steps, limit)
    if keeper.best is None:
        raise NoPlanError("no safe order of steps was found that ends within limits")


def _lower_meshed(
    grid: Grid, problem: Problem, zones: Zones, first: Checked, limit: Limit
) -> Iterator[Checked]:
    """Yields plans that cost less than `first`, and that may have loops."""
    situation = problem.situation
    if not _has_time(zones, limit):
        return iter(())
    walk, keeper, kept = _start_cost_search(grid, problem, zones, first, limit)
    mesh = build_mesh(grid, situation, zones)
    run = rounds.meshed_round(walk, mesh, kept, problem.objective)
    all_closed = _all_closed(grid, problem, zones, first)
    starts = []
    if problem.objective == "balance" and not len(first.end.tree.chords):
        # The radial search is much quicker, and the best balanced state may well be radial.
        radial, part = _radial_zones(grid, problem), limit.part(_RADIAL_SHARE)
        other, _, _ = _start_cost_search(grid, problem, radial, first, limit)
        for _ in _radial_steps(grid, problem, radial, other, kept):
            if spent(other, part):
                break
        starts.append(other.best)
    loops, work = count_choices(grid, zones), _meshed_work(zones)
    patience = patience_for(grid, zones, problem.budget_s).for_load

    def steps() -> Iterator[None]:
        yield from rounds.visit(run, [*starts, all_closed])
        if problem.objective == "loss":
            part = limit.part(_LINEAR_SHARE)
            for state in propose(grid, mesh, all_closed, zones.usable):
                yield from [None] if state is None else rounds.visit(run, [state])
                if spent(walk, part):
                    break
        yield from rounds.lower_cost(
            walk, run, problem.objective, problem.hint, loops, work, patience
        )

    return run_and_check(walk, keeper, steps, limit)


def _all_closed(grid: Grid, problem: Problem, zones: Zones, first: Checked) -> Mask:
    """Returns the state with every usable switch closed within the area that `first` energises."""
    inside = first.end.tree.live[grid.ends].all(axis=0)
    return np.asarray((zones.usable & inside) | problem.situation.fixed)


def _has_time(zones: Zones, limit: Limit) -> bool:
    """Returns whether there is time left to build the tables of the meshed power flow."""
    needed_s = _MESH_S_PER_NODE * int(zones.reachable.sum())
    return limit.max_work is not None or time.perf_counter() + needed_s < limit.deadline


def _radial_zones(grid: Grid, problem: Problem) -> Zones:
    return reduce(grid, replace(problem.situation, meshed=False))


def _meshed_work(zones: Zones) -> int:
    """Returns roughly the work of one move of the meshed search, which solves the whole network."""
    return _SWEEPS_PER_MOVE * min(max(int(zones.reachable.sum()), 10), 150)
