"""Traces the Pareto front of load served against line margin.

Weighted sums of the two objectives give the front's ends. The front is piecewise linear, so between
the ends they would give only its corners. The other points are therefore found by maximising load
at evenly spaced values of the least margin.
"""

import time
from collections.abc import Callable, Iterable

import numpy as np

from gridmend.network.model import Grid
from gridmend.planning.methods.chance.study import Candidate, Study
from gridmend.planning.pareto import Objective, non_dominated
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import NoPlanError

OBJECTIVES = {
    "served": Objective("served", "weighted load served", maximised=True),
    "margin": Objective("margin", "least margin, kW", maximised=True),
}


def trace_front(
    grid: Grid,
    problem: Problem,
    count: int,
    progress: Callable[[list[float]], Iterable[float]] = iter,
) -> tuple[Study, list[Candidate]]:
    """Returns the study and up to `count` points of the front, with the most load first.

    Each point gets the problem's whole time budget, and is checked in AC at the forecast demand.
    """

    def limit() -> Limit:
        return Limit(time.perf_counter() + problem.budget_s, None, bool)

    study = Study(grid, problem, limit(), states_only=True)
    if (first := study.best(study.most_load, limit())) is None:
        raise NoPlanError("no plan was found that meets epsilon and the least margin")
    last = study.best(study.keeping(first, 0.0), limit(), [first]) or first
    found, aim = [first, last], study.keeping(first, 1.0)
    low_kw, high_kw = first.figures[1], last.figures[1]
    if high_kw > low_kw * (1 + 1e-6):
        # The end of most margin is solved again, because its tiny weight on load may have left out
        # load that fits.
        for margin_kw in progress(np.linspace(low_kw, high_kw, count)[1:].tolist()):
            aim = aim._replace(least_margin_kw=margin_kw)
            if point := study.best(aim, limit(), [first, last, found[-1]]):
                found.append(point)
    kept = non_dominated(list(OBJECTIVES.values()), [point.figures for point in found])
    return study, [found[at] for at in kept.tolist()]
