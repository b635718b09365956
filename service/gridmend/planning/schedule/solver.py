"""The scheduler's main loop: solve the energy problem, check it in AC, and learn from the check."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridmend.network.jit import Floats
from gridmend.network.model import Grid
from gridmend.network.units import BASE_KVA
from gridmend.planning import planner
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.schedule import energy, rounding
from gridmend.planning.schedule.ac import Played, play
from gridmend.planning.schedule.energy import Choices
from gridmend.planning.schedule.feedback import Feedback
from gridmend.planning.schedule.horizon import Horizon, period_at, read_horizon
from gridmend.planning.schedule.layouts import Layout, read_layouts
from gridmend.planning.schedule.output import as_schedule, objective
from gridmend.planning.schedule.problem import ScheduleProblem
from gridmend.planning.schedule.program import Matrices
from gridmend_contracts.schedule import Schedule

_CLOSE_ENOUGH = 1e-3  # The share of the bound by which a solution may fall short of the LP.
_WARM_SLACK = 10  # A warm start may fall this many times further short.
_CAUTION = 1.5  # How much longer than last time a stage is expected to take.
_ROUNDS = 8
# Each is a share of the time that is left.
_LAYOUT_SHARE, _BOUND_SHARE, _DIVE_SHARE, _IMPROVING_SHARE = 0.2, 0.1, 0.6, 0.6


def solve(grid: Grid, problem: ScheduleProblem, stop: Callable[[], bool]) -> Schedule:
    started = time.perf_counter()
    limit = Limit(started + problem.budget_s, problem.max_work, stop)
    horizon = read_horizon(grid, problem)
    grid = _prepared(grid, problem, horizon)
    layouts, widest = read_layouts(grid, problem, horizon, limit.part(_LAYOUT_SHARE))
    relaxation = energy.relaxation(horizon, widest).matrices()
    bound = rounding.upper_bound(relaxation, limit.part(_BOUND_SHARE))
    slack = _CLOSE_ENOUGH * max(bound, 1e-6)
    edges = grid.pool.edge if grid.pool else np.full(len(horizon.units.ids), -1)
    references = (edges >= 0) & problem.situation.closed[edges.clip(0)]

    merit: tuple[float, ...] = ()
    feedback, best = Feedback(), None
    guess, checking_s, round_s = _warm_start(grid, problem, horizon), 0.0, 0.0
    warm_slack = _WARM_SLACK * slack
    for number in range(_ROUNDS):
        began = time.perf_counter()
        program, choices = energy.build(problem, horizon, layouts, feedback)
        model = program.matrices()
        own = replace(limit, deadline=limit.deadline - _CAUTION * checking_s)
        warm = guess and _like(model, choices, guess)
        shape = _shape(model, horizon, layouts, choices)
        x, relaxed = _first_solution(model, warm, shape, slack, warm_slack, own.part(_DIVE_SHARE))
        # A warm round takes a small part of the time of a cold one.
        round_s, done = (time.perf_counter() - began) / (1 if guess else 3), False
        # The first round only finds the losses, and a schedule to fall back on.
        if number and (limit.max_work is None or number == 1):
            x, done = rounding.improve(model, x, relaxed, slack, own.part(_IMPROVING_SHARE))
        plan, began = energy.decisions(choices, x), time.perf_counter()
        played = play(grid, problem.rules, horizon, layouts, plan, references, feedback)
        checking_s, value = time.perf_counter() - began, objective(horizon, played)
        if (found := _merit(problem, horizon, played, number)) > merit:
            best, merit = played, found
        guess = plan.served.astype(np.float64), plan.running.astype(np.float64)
        # Losses only cost a little load. Only larger repairs call for a fresh start.
        lost = (horizon.groups.value * plan.served).sum() - value
        warm_slack = 0 if lost > _WARM_SLACK * slack and played.repairs else math.inf
        ended = done or (number > 0 and limit.max_work is not None) or value >= bound - slack
        late = replace(limit, deadline=limit.deadline - _CAUTION * (round_s + checking_s)).is_past()
        if late or (ended and not played.repairs and (number > 0 or problem.margin is None)):
            break
    assert best is not None
    schedule = as_schedule(grid, problem, horizon, widest, best, bound)
    taken_s, notes = time.perf_counter() - started, schedule.notes
    if limit.max_work is None and taken_s > 1.1 * problem.budget_s:
        notes += (f"the budget of {problem.budget_s:g} s was too short for so many periods",)
    return schedule.model_copy(update={"solve_ms": taken_s * 1e3, "notes": notes})


def _prepared(grid: Grid, problem: ScheduleProblem, horizon: Horizon) -> Grid:
    """Returns the grid with the limits of restoration, and with power limits free of endurance."""
    restoring = Problem(
        problem.situation, 0, as_found=problem.as_found, model_errors=problem.model_errors
    )
    grid, units = planner.limited(grid, restoring), horizon.units
    if grid.pool is None:
        return grid
    firm_pu = units.max_kw.max(axis=0).clip(1e-6) * units.dispatchable / BASE_KVA
    pool = grid.pool._replace(
        firm_pu=firm_pu, droop_pu=firm_pu, charge_pu=units.charge_kw / BASE_KVA
    )
    return replace(grid, pool=pool)


def _merit(
    problem: ScheduleProblem, horizon: Horizon, played: Played, number: int
) -> tuple[float, ...]:
    """Ranks schedules. With a margin, the critical loads come before the objective."""
    if problem.margin is None:
        return -len(played.broken), objective(horizon, played)
    served = np.array([period.served for period in played.periods]) & horizon.groups.critical
    # The first round knew no losses, so it has kept too small a margin.
    critical = round(float((horizon.groups.value * energy.sooner(horizon) * served).sum()), 6)
    return -len(played.broken), critical, number > 0, objective(horizon, played)


def _warm_start(
    grid: Grid, problem: ScheduleProblem, horizon: Horizon
) -> tuple[Floats, Floats] | None:
    """Returns which groups and units the last schedule has on, or NaN where it does not say."""
    if (previous := problem.previous) is None:
        return None
    groups, units = horizon.groups, horizon.units
    served = np.full(groups.kw.shape, np.nan)
    running = np.full(units.max_kw.shape, np.nan)
    loads = [load.id for load in grid.network.loads]
    length = previous.period_min / problem.forecast.period_min
    for period in previous.periods:
        if period.start.timestamp() + previous.period_min * 60 > problem.forecast.start.timestamp():
            first = period_at(problem, period.start)
            span = slice(first, first + math.ceil(length))
            served[span] = np.bincount(groups.of_load, np.isin(loads, period.served)) > 0
            running[span] = np.isin(units.ids, list(period.p_kw))
    return served, running


def _like(model: Matrices, choices: Choices, guess: tuple[Floats, Floats]) -> Matrices:
    """Returns the program with the sources running as before. Loads may be shed, but not added."""
    (served, running), low, high = guess, model.low.copy(), model.high.copy()
    off = choices.served[served == 0]
    high[off] = low[off]
    known = (running >= 0) & (model.rank[choices.running] == 1)
    low[choices.running[known]] = high[choices.running[known]] = running[known]
    return model._replace(low=low, high=high)


def _first_solution(
    model: Matrices,
    warm: Matrices | None,
    shape: rounding.Shape,
    slack: float,
    warm_slack: float,
    limit: Limit,
) -> tuple[Floats, Floats]:
    """Returns a solution in whole numbers, and the solution of the LP.

    A solution of the `warm` program is taken if it is within `warm_slack` of the LP.
    """
    lp, found = rounding.Relaxation(model), list[Floats]()
    best, relaxed = lp.solve(), lp.x
    if warm is not None and (narrow := rounding.Relaxation(warm)).solve() > -math.inf:
        found += [x for x in [rounding.dive(narrow, shape, slack / 20, limit)] if x is not None]
    if not found or (model.gain @ found[0] < best - warm_slack and not limit.is_past()):
        found += [x for x in [rounding.dive(lp, shape, slack / 20, limit)] if x is not None]
    if not found:
        # With everything off, every rule holds.
        x = rounding.any_solution(model, limit)
        found.append(model.low * (model.rank >= 0) if x is None else x)
    return max(found, key=lambda x: model.gain @ x), relaxed


def _shape(
    model: Matrices, horizon: Horizon, layouts: list[Layout], choices: Choices
) -> rounding.Shape:
    series, supply = np.zeros((2, len(model.gain)), np.int64)
    series[choices.running] = np.arange(choices.running.shape[1])
    series[choices.live] = -1 - np.arange(choices.live.shape[1])
    islands = np.array([layout.island[layout.group_block] for layout in layouts])
    supply[choices.served] = islands * len(layouts) + np.arange(len(layouts))[:, None]
    kw = np.bincount(choices.served.ravel(), horizon.groups.kw.ravel(), len(series))
    return rounding.Shape(series, supply, kw.astype(np.float64))
