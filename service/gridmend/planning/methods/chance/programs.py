"""The optimisation problem (P4), in the two forms that the method solves.

`relax` lets each on/off status lie between 0 and 1, as a semidefinite program (SDP). `dispatch`
fixes the switches, and solves a linear program for the loads' set-points and the margin.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.topology import reach
from gridmend.planning.methods.chance.clock import left_s
from gridmend.planning.methods.chance.transport import Transport
from gridmend.planning.problem import Limit

# The statuses in one semidefinite block. Only the diagonal of the paper's one large matrix is
# constrained, so small blocks give the same relaxation.
_BLOCK = 8
_LEAST_WEIGHT = 1e-5  # With a weight of zero, an end of the front could be dominated.
_RELAXED_TIES = 1e-3  # The weight of a tie-break that keeps loads on and switches as they are.
_LOAD_OVER_SWITCH = 4.0
# The value of allowing a load one kW above its forecast, as a share of the least valuable kW below.
_ROOM = 0.01
_SCALE = 1e3  # Lifts the least weights above the solvers' tolerances.


class Aim(NamedTuple):
    """What one solve asks for: the weight on load against margin, and what it must keep."""

    preference: float  # 1 for load alone, and 0 for margin alone.
    least_margin_kw: float
    kept: Mask  # Nodes that must have supply.

    def score(self, transport: Transport, weighted_load: Any, margin_kw: Any) -> Any:
        """Returns the weighted sum of load and margin, each as a share of its largest value."""
        weight = min(max(self.preference, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
        served = weighted_load / (transport.reachable_load or 1)
        return weight * served + (1 - weight) * margin_kw / (transport.most_margin_kw or 1)


class Cut(NamedTuple):
    """A limit on the loads' set-points, `slope @ set_points <= most`, from a failure in AC."""

    slope: Floats
    most: float


class Relaxed(NamedTuple):
    """The solution of the relaxation. Each status in `on` and `closed` is from 0 to 1."""

    on: Floats  # For each node.
    closed: Floats  # For each edge.
    weighted_load: float
    margin_kw: float


class Dispatch(NamedTuple):
    """The best set-points for one state of the switches, and the load and margin that they give."""

    load_kw: Floats  # For each curtailable load.
    weighted_load: float
    margin_kw: float


class _Flows(NamedTuple):
    load_kw: Any
    above_forecast_kw: Any
    weighted_load: Any
    margin_kw: Any
    constraints: list[Any]


def relax(transport: Transport, aim: Aim, limit: Limit, ties: bool = True) -> Relaxed | None:
    """Solves the semidefinite relaxation. Returns None if it has no solution in time.

    With `ties` false, the objective is weighted load alone, with no tie-break. The result's
    weighted load is then an upper bound for the transport model.
    """
    grid, zones, situation = transport.grid, transport.zones, transport.situation
    if not left_s(limit) or not zones.usable.any():
        return None
    switches, nodes = zones.usable.nonzero()[0], zones.reachable.nonzero()[0]
    names, zone = np.unique(zones.of_node[nodes], return_inverse=True)
    members = _ones(nodes, zone, (len(zones.of_node), len(names)))
    s, t = cp.Variable(len(names)), cp.Variable(len(switches))
    on = members @ s
    closed = situation.fixed + _gather(switches, len(zones.usable)) @ t
    need_kw = np.minimum(transport.fed_need_kw, transport.island_need_kw)
    flows = _flows(transport, on, closed, need_kw, aim)

    # The paper's feeder has no tie switches, and needs no radiality constraint. Here each live zone
    # has one parent, unless it has a source.
    near, far = (members.T @ _gather(end[switches], len(zones.of_node)) for end in grid.ends)
    forwards, rooted = cp.Variable(len(switches), nonneg=True), members.T @ zones.roots > 0
    radial = [
        forwards <= t,
        far @ forwards + near @ (t - forwards) + rooted == s,
        t <= near.T @ s,
        t <= far.T @ s,
        s >= (members.T @ aim.kept > 0),
    ]
    objective = flows.weighted_load / (transport.reachable_load or 1)
    if ties:
        stays = np.where(situation.closed[switches], 1.0, -1.0)
        liked = stays @ t + _LOAD_OVER_SWITCH * (zones.weighted_load[names] > 0) @ s
        objective = aim.score(transport, flows.weighted_load, flows.margin_kw)
        objective += _RELAXED_TIES * liked / (len(switches) + len(names))
    constraints = [*flows.constraints, *radial, *_binary(s), *_binary(t)]
    if not _solve(objective, constraints, cp.CLARABEL, limit):
        return None
    return Relaxed(
        on.value, closed.value, float(flows.weighted_load.value), float(flows.margin_kw.value)
    )


def dispatch(
    transport: Transport, closed: Mask, aim: Aim, cuts: Sequence[Cut], limit: Limit
) -> Dispatch | None:
    """Returns the best set-points and margin with the switches fixed, or None if none is found."""
    grid, loads = transport.grid, transport.loads
    live = reach(grid.graph, closed, transport.zones.roots)
    if not left_s(limit) or (aim.kept & ~live).any():
        return None
    flows = _flows(transport, live * 1.0, closed * 1.0, transport.need_kw(closed), aim)
    # A set-point above the forecast loses no counted load, but a higher one restricts the customer
    # less. So it gets a small reward.
    per_kw = (loads.weighted_load / loads.forecast_kw)[loads.weighted_load > 0]
    room = _ROOM * (per_kw.min() if len(per_kw) else 0) * flows.above_forecast_kw
    objective = aim.score(transport, flows.weighted_load + room, flows.margin_kw)
    if cuts:
        slopes, most = map(np.array, zip(*cuts, strict=True))
        flows.constraints.append(slopes @ flows.load_kw <= most)
    if not _solve(objective, flows.constraints, cp.HIGHS, limit):
        return None
    load_kw = np.clip(flows.load_kw.value if loads.ids else [], loads.least_kw, loads.most_kw)
    curtailed = loads.weighted_load @ loads.lost_share(load_kw, live)
    weighted_load = grid.weighted_load[live].sum() - curtailed
    return Dispatch(load_kw, float(weighted_load), max(float(flows.margin_kw.value), 0.0))


def _flows(transport: Transport, on: Any, closed: Any, need_kw: Floats, aim: Aim) -> _Flows:
    """Builds the power balance, ratings and margin, (21c) to (22).

    `on` and `closed` may be variables or constants. A node may spill surplus power, so each
    generator is taken at its highest output.
    """
    grid, loads, rating_kw = transport.grid, transport.loads, transport.rating_kw
    count = len(need_kw)
    total_kw = need_kw.clip(0).sum() + loads.most_kw.sum()
    unit_kw = total_kw / count or 1.0  # The variables are in this unit, which keeps them near 1.
    margin = cp.Variable(nonneg=True)
    constraints = [
        margin >= (aim.least_margin_kw / unit_kw if transport.is_rated else 0),
        margin <= transport.most_margin_kw / unit_kw,
    ]
    drawn, weighted_load = cp.multiply(need_kw / unit_kw, on), cp.Constant(grid.weighted_load) @ on
    load: Any = np.zeros(0)
    above = 0.0
    if loads.ids:
        status = on[loads.node]
        load, product, counted = (cp.Variable(len(loads.ids)) for _ in range(3))
        most, forecast = loads.most_kw / unit_kw, loads.forecast_kw / unit_kw
        constraints += [
            load >= cp.multiply(loads.least_kw / unit_kw, status),
            load <= cp.multiply(most, status),
            *_mccormick(product, load, status, most),
            counted <= product,
            counted <= cp.multiply(forecast, status),
        ]
        drawn += _gather(loads.node, count) @ load
        above = cp.sum(load - counted)
        weighted_load += (loads.weighted_load / forecast) @ counted - loads.weighted_load @ status
    if len(rating_kw):
        flow, rated = cp.Variable(len(rating_kw)), np.isfinite(rating_kw)
        carried = np.minimum(rating_kw, total_kw) * ~grid.starts / unit_kw
        constraints += [cp.abs(flow) <= cp.multiply(carried, closed)]
        if rated.any():
            constraints += [cp.abs(flow[rated]) + margin <= rating_kw[rated] / unit_kw]
        drawn += (_gather(grid.ends[0], count) - _gather(grid.ends[1], count)) @ flow
    # A grid source gives whatever its node needs.
    constraints += [cp.multiply(~transport.zones.roots * 1.0, drawn) <= 0]
    return _Flows(load * unit_kw, above * unit_kw, weighted_load, margin * unit_kw, constraints)


def _mccormick(product: Any, load: Any, status: Any, most: Floats) -> list[Any]:
    """Returns McCormick's linear envelope of `product = load * status`, which is (7)."""
    return [
        product <= load,
        product <= cp.multiply(most, status),
        product >= 0,
        product >= load + cp.multiply(most, status - 1),
    ]


def _binary(status: Any) -> list[Any]:
    """Returns the semidefinite relaxation of "each status is 0 or 1", (14) and (15).

    The matrix [[1, s'], [s, S]] is positive semidefinite, and diag(S) = s. The paper prints this
    without the first row and column, and so does not bound s from above.
    """
    constraints = []
    for first in range(0, status.size, _BLOCK):
        part = status[first : first + _BLOCK]
        matrix = cp.Variable((part.size + 1, part.size + 1), PSD=True)
        border = cp.hstack([np.ones(1), part])
        constraints += [matrix[0] == border, cp.diag(matrix)[1:] == part]
    return constraints


def _gather(rows: Indices, count: int) -> Any:
    """Returns the sparse matrix that adds entry `i` of a vector to row `rows[i]` of the result."""
    return _ones(rows, np.arange(len(rows)), (count, len(rows)))


def _ones(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _solve(objective: Any, constraints: list[Any], solver: str, limit: Limit) -> bool:
    """Maximises the objective in the time that is left. Returns whether the optimum was found."""
    problem = cp.Problem(cp.Maximize(_SCALE * objective), constraints)
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    if not (seconds := left_s(limit)):
        return False
    options = {"time_limit": seconds} if math.isfinite(seconds) else {}
    try:
        with warnings.catch_warnings(action="ignore"):  # The status reports the same trouble.
            solution = chain.solve_via_data(problem, data, solver_opts=options)
            problem.unpack_results(solution, chain, inverse)
    except cp.SolverError:
        return False
    return bool(problem.status == cp.OPTIMAL)
