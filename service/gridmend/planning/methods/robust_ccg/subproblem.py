"""The subproblem, (23) to (28): the scenario in which a given switching loses the most load.

A scenario multiplies each demand by a factor f. On a tree, flows and voltages are linear in f, so
the limits can be written A f <= b. The second stage sheds s, at a cost w for each demand. It may
also exceed the limits by e, at a penalty P:

    min  w s + P e    with  A (f - s) - e <= b,  0 <= s <= f,  e >= 0

The dual is max g f - b y, with y >= 0, sum(y) <= P, g <= A'y, and g <= w where a load can be shed.
Maximising the dual over f too gives the worst scenario. Binary variables move each factor to an end
of its range, and their products with g are made linear by big-M constraints. Because sum(y) <= P,
each g lies between P times the least and the greatest entry of its column of A, and these are the
values of M.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.ranges import Ranges
from gridmend.network.topology import trace
from gridmend.planning.methods.robust_ccg.feeder import SIDES, Feeder
from gridmend.planning.methods.robust_ccg.program import Program
from gridmend.planning.problem import Limit

_EXCESS = 1e-5  # The least excess that counts. It is above the solver's tolerances.
_LOADING_WEIGHT = 0.2  # Brings a fraction of a rating to the scale of squared voltage.


class Limits(NamedTuple):
    """The voltage limits and ratings of one switching, as `a @ factors <= b`.

    A limit that no scenario could break is left out.
    """

    a: Floats
    b: Floats


class Scenario(NamedTuple):
    """The worst scenario for one switching."""

    factors: Floats | None  # The multiple of each demand. None if time ran out first.
    # No scenario sheds more weighted load than this. Infinite if it is unknown, or if shedding
    # cannot meet the limits in some scenario.
    loss: float
    finished: bool


class BigMError(Exception):
    """The dual's optimum differs from the second stage solved directly, so an M was too small."""


def linear_limits(feeder: Feeder, on: Mask) -> Limits:
    """Returns the limits of the tree that the edges `on` form, as linear in the demands."""
    grid = feeder.grid
    tree, demands = trace(grid.graph, on, feeder.zones.roots), len(feeder.power)
    # A column for each demand, and a last one for what is constant.
    flow = np.zeros((len(tree.via), demands + 1), np.complex128)
    flow[grid.demand_node, np.arange(demands)], flow[:, -1] = feeder.power, feeder.steady
    fed = tree.order[tree.parent[tree.order] >= 0]
    for i in fed[::-1].tolist():
        flow[tree.parent[i]] += flow[i]
    u = np.zeros(flow.shape)
    u[:, -1] = grid.source_v_pu**2
    for i in fed.tolist():
        edge, above = grid.edges[tree.via[i]], u[tree.parent[i]]
        drop, ratio = 2 * (edge["z"].conjugate() * flow[i]).real, abs(edge["tap"]) ** 2
        u[i] = (above - drop) * ratio if edge["from_node"] == i else above / ratio - drop
    rated = fed[np.isfinite(feeder.rating[tree.via[fed]])]
    loading = _LOADING_WEIGHT * flow[rated] / feeder.rating[tree.via[rated], None]
    rows = np.vstack([-u[fed], u[fed], *((side.conjugate() * loading).real for side in SIDES)])
    most = (-feeder.u_min[fed], feeder.u_max[fed], np.full(8 * len(rated), _LOADING_WEIGHT))
    a, b = rows[:, :-1], np.concatenate(most) - rows[:, -1]
    least = feeder.ranges.low * (feeder.price == 0)
    binding = np.maximum(a * least, a * feeder.ranges.high).sum(axis=1) > b
    return Limits(a[binding], b[binding])


def solve_subproblem(
    limits: Limits, ranges: Ranges, price: Floats, whole: bool, limit: Limit
) -> Scenario:
    """Returns the worst scenario for these limits. With `whole`, no load may be shed."""
    if not len(limits.b):
        return Scenario(np.ones(len(price)), 0.0, True)
    # With P = 1 and shedding forbidden or free, the value is the worst excess itself.
    factors, excess, finished = _dual(limits, ranges, np.full(len(price), np.inf), 1.0, limit)
    if excess <= _EXCESS or whole or factors is None:
        return Scenario(factors, 0.0 if excess <= _EXCESS else math.inf, finished)
    hardest, excess, finished = _dual(limits, ranges, np.where(price > 0, 0, np.inf), 1.0, limit)
    if excess > -_EXCESS:
        return Scenario(hardest if excess > _EXCESS else factors, math.inf, finished)
    # Shedding can leave a margin of -excess at every limit in every scenario. By Slater's argument,
    # the sum of an optimal y is then at most the cost of shedding everything divided by that
    # margin. So this penalty is large enough.
    penalty = float(price @ ranges.high) / -excess
    worst, loss, finished = _dual(
        limits, ranges, np.where(price > 0, price, np.inf), penalty, limit
    )
    if finished and worst is not None:
        direct = second_stage(limits, worst, price)
        if not math.isclose(direct, loss, rel_tol=1e-4, abs_tol=1e-4 * price.max()):
            raise BigMError(f"the subproblem's dual gave {loss:g} and its primal {direct:g}")
    return Scenario(factors if worst is None else worst, loss, finished)


def second_stage(limits: Limits, factors: Floats, price: Floats) -> float:
    """Returns the least weighted load to shed in one scenario, by a plain linear program."""
    program = Program()
    shed = program.columns(len(price), 0, factors * (price > 0), gain=-price)
    rows = program.rows(len(limits.b), limits.a @ factors - limits.b, np.inf)
    program.add(rows[:, None], limits.a, shed)
    return -program.maximise(Limit(math.inf, None, bool)).value


def _dual(
    limits: Limits, ranges: Ranges, price: Floats, penalty: float, limit: Limit
) -> tuple[Floats | None, float, bool]:
    """Returns the worst scenario found, a bound on its cost, and whether the solve finished.

    An infinite price forbids shedding that demand. With a penalty of 1 the excess may be negative,
    and then measures the margin that is left.
    """
    (a, b), count, program = limits, len(price), Program()
    y = program.columns(len(b), 0, penalty, gain=-b)
    program.add(program.rows(1, penalty * (penalty == 1), penalty), 1, y)
    least = penalty * a.min(axis=0).clip(None, 0)
    most = np.minimum(penalty * a.max(axis=0).clip(0), price)
    g = program.columns(count, least, most, gain=1.0)
    program.add(program.rows(count, 0, np.inf, (-1, g))[:, None], a.T, y)
    budget, moves = program.rows(1, 0, ranges.budget), []
    for sign, reach, low, high in (
        (1, ranges.high - 1, least, most),
        (-1, 1 - ranges.low, -most, -least),
    ):
        useful = (reach > 0) & (high > 0)
        # If the budget lets every demand move, a move that can only do harm is fixed at 1.
        sure = useful & (low == 0) & (ranges.budget >= count)
        alpha = program.columns(count, 1.0 * sure, 1.0 * useful, whole=True)
        omega = program.columns(count, low, high, gain=reach)  # Stands for alpha times sign g.
        program.rows(count, -np.inf, 0, (1, omega), (-high, alpha))
        program.rows(count, -np.inf, -low, (1, omega), (-sign, g), (-low, alpha))
        program.add(budget, 1, alpha)
        moves.append(alpha)
    program.rows(count, 0, 1, *((1.0, alpha) for alpha in moves))
    found = program.maximise(limit)
    if found.x is None:
        return None, math.inf, False
    up, down = found.x[np.array(moves)] > 0.5
    factors = np.where(up, ranges.high, np.where(down, ranges.low, 1.0))
    return factors, found.bound, found.finished
