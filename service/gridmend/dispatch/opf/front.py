"""Traces a Pareto front by the epsilon-constraint method.

Each point minimises the first objective under caps on the others. The caps run between each
objective's best and worst value in the payoff table, which comes from minimising each one alone.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.dispatch.opf.costs import DispatchError
from gridmend.dispatch.opf.model import Name
from gridmend.dispatch.opf.optimum import Point, PowerFlowOptimiser
from gridmend.planning.pareto import Objective, non_dominated

OBJECTIVES: dict[Name, Objective] = {
    "cost": Objective("cost", "cost per h"),
    "loss": Objective("loss_kw", "loss, kW"),
    "emission": Objective("emission", "emission per h"),
}
_INSIDE = 1e-3
"""The tightest cap's distance above an objective's minimum, as a share of its range.

A cap at the minimum itself would leave the solver no strictly feasible point.
"""
_NO_RANGE = 1e-5

Caps = dict[Name, float]
Payoff = dict[Name, dict[Name, float]]


@dataclass(frozen=True)
class Front:
    """A Pareto front, with its payoff table and the reasons for any missing points."""

    # For each objective, the values of all of them at its minimum in the relaxation.
    payoff: Payoff
    points: tuple[Point, ...]  # None dominated, in rising order of the first objective.
    failures: tuple[str, ...]  # The error for each set of caps that gave no point.


def trace_front(
    optimiser: PowerFlowOptimiser,
    count: int,
    progress: Callable[[Sequence[Caps]], Iterable[Caps]] = iter,
) -> Front:
    """Returns a front of at most `count` points, or fewer if the objectives do not conflict."""
    names = optimiser.names
    payoff = {name: optimiser.relaxed(name) for name in names}
    points, failures = [], []
    for caps in progress(_caps(optimiser, payoff, count)):
        try:
            points.append(optimiser.solve(caps))
        except DispatchError as error:
            failures.append(str(error))
    if not points:
        raise DispatchError(failures[0])
    values = [list(point.values.values()) for point in points]
    kept = non_dominated([OBJECTIVES[name] for name in names], values)
    return Front(payoff, tuple(points[row] for row in kept), tuple(failures))


def _caps(optimiser: PowerFlowOptimiser, payoff: Payoff, count: int) -> list[Caps]:
    """Returns the caps on the other objectives for each point of the front."""
    lead, *others = optimiser.names
    ranges = {
        name: (max(row[name] for row in payoff.values()), payoff[name][name]) for name in others
    }
    others = [name for name in others if _width(*ranges[name])]
    if not others or count == 1:
        return [{}]
    second, third = others[0], others[-1]
    if second == third:
        return [{}, *({second: cap} for cap in _steps(*ranges[second], count)[1:])]
    # With three objectives, most of a square grid of caps would be infeasible or not binding. So at
    # each level of the second objective, the third is capped over its own range there, with points
    # in proportion to that range. Fronts are mostly narrow bands, so there are more levels than
    # points on each.
    levels = _steps(*ranges[second], math.ceil(count**0.8))
    spans = [
        (optimiser.relaxed(lead, caps)[third], optimiser.relaxed(third, caps)[third])
        for caps in ({second: level} for level in levels)
    ]
    # All the looser levels reach the third objective's own minimum, so only the last of them need
    # go that far.
    for at in range(len(levels) - 1):
        if levels[at + 1] >= payoff[third][second]:
            spans[at] = spans[at][0], min(spans[at][0], spans[at + 1][0])
    widths, counts = np.array([_width(*span) for span in spans]), np.ones(len(levels), int)
    for _ in range(count - len(levels) if widths.any() else 0):
        counts[(widths / counts).argmax()] += 1
    return [
        {second: level} | ({third: cap} if step else {})
        for level, span, many in zip(levels, spans, counts.tolist(), strict=True)
        for step, cap in enumerate(_steps(*span, many))
    ]


def _width(worst: float, best: float) -> float:
    return worst - best if worst - best > _NO_RANGE * max(abs(worst), abs(best), 1e-3) else 0.0


def _steps(worst: float, best: float, count: int) -> list[float]:
    return list(np.linspace(worst, best + _INSIDE * (worst - best), count).tolist())
