"""The paper's (P4): relaxed as an SDP, and solved again with the switches fixed."""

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

# Only the diagonal of the paper's matrix is constrained, so blocks of it give the same relaxation.
_BLOCK = 8
_LEAST_WEIGHT = 1e-5  # With none, an end of the front could be dominated.
_RELAXED_TIES = 1e-3  # Of the score, for keeping loads on and switches as they are.
_LOAD_OVER_SWITCH = 4.0
_ROOM = 0.01  # What a kW above a load's forecast is worth, against the least of those below.
_SCALE = 1e3  # Lifts the least weights above the solvers' tolerances.


class Aim(NamedTuple):
    preference: float
    least_margin_kw: float
    kept: Mask  # Nodes that must have supply.

    def score(self, transport: Transport, weighted_load: Any, margin_kw: Any) -> Any:
        """The weighted sum, with each objective over the most that it could be."""
        weight = min(max(self.preference, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
        served = weighted_load / (transport.most_weighted_load or 1)
        return weight * served + (1 - weight) * margin_kw / (transport.most_margin_kw or 1)


class Cut(NamedTuple):
    """`slope @ set_points <= most`."""

    slope: Floats
    most: float


class Relaxed(NamedTuple):
    on: Floats  # For each node.
    closed: Floats  # For each edge.
    weighted_load: float
    margin_kw: float


class Dispatch(NamedTuple):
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
    """With no `ties` broken and all the weight on load, its worth bounds that of the model."""
    grid, zones, situation = transport.grid, transport.zones, transport.situation
    if not left_s(limit) or not zones.usable.any():
        return None
    links, nodes = zones.usable.nonzero()[0], zones.reachable.nonzero()[0]
    names, zone = np.unique(zones.of_node[nodes], return_inverse=True)
    members = _ones(nodes, zone, (len(zones.of_node), len(names)))
    s, t = cp.Variable(len(names)), cp.Variable(len(links))
    on = members @ s
    closed = situation.fixed + _gather(links, len(zones.usable)) @ t
    need_kw = np.minimum(transport.fed_need_kw, transport.island_need_kw)
    flows = _flows(transport, on, closed, need_kw, aim)

    # The paper's feeder has no ties. Here each live zone has one parent, unless it has a source.
    near, far = (members.T @ _gather(end[links], len(zones.of_node)) for end in grid.ends)
    forwards, rooted = cp.Variable(len(links), nonneg=True), members.T @ zones.roots > 0
    radial = [
        forwards <= t,
        far @ forwards + near @ (t - forwards) + rooted == s,
        t <= near.T @ s,
        t <= far.T @ s,
        s >= (members.T @ aim.kept > 0),
    ]
    objective = flows.weighted_load / (transport.most_weighted_load or 1)
    if ties:
        stays = np.where(situation.closed[links], 1.0, -1.0)
        liked = stays @ t + _LOAD_OVER_SWITCH * (zones.weighted_load[names] > 0) @ s
        objective = aim.score(transport, flows.weighted_load, flows.margin_kw)
        objective += _RELAXED_TIES * liked / (len(links) + len(names))
    constraints = [*flows.constraints, *radial, *_binary(s), *_binary(t)]
    if not _solve(objective, constraints, cp.CLARABEL, limit):
        return None
    return Relaxed(
        on.value, closed.value, float(flows.weighted_load.value), float(flows.margin_kw.value)
    )


def dispatch(
    transport: Transport, closed: Mask, aim: Aim, cuts: Sequence[Cut], limit: Limit
) -> Dispatch | None:
    """The second solve: the loads' set-points and the margin for one state of the switches."""
    grid, loads = transport.grid, transport.loads
    live = reach(grid.graph, closed, transport.zones.roots)
    if not left_s(limit) or (aim.kept & ~live).any():
        return None
    flows = _flows(transport, live * 1.0, closed * 1.0, transport.need_kw(closed), aim)
    # A cap above the forecast loses nothing that is counted, and is still best avoided.
    per_kw = (loads.weighted_load / loads.forecast_kw)[loads.weighted_load > 0]
    room = _ROOM * (per_kw.min() if len(per_kw) else 0) * flows.above_forecast_kw
    objective = aim.score(transport, flows.weighted_load + room, flows.margin_kw)
    if cuts:
        slopes, most = map(np.array, zip(*cuts, strict=True))
        flows.constraints.append(slopes @ flows.load_kw <= most)
    if not _solve(objective, flows.constraints, cp.HIGHS, limit):
        return None
    load_kw = np.clip(flows.load_kw.value if loads.ids else [], loads.least_kw, loads.most_kw)
    weighted_load = grid.weighted_load[live].sum() - loads.weighted_load @ loads.lost_share(
        load_kw, live
    )
    return Dispatch(load_kw, float(weighted_load), max(float(flows.margin_kw.value), 0.0))


def _flows(transport: Transport, on: Any, closed: Any, need_kw: Floats, aim: Aim) -> _Flows:
    """(21c) to (22). A surplus is spilled, so each generator can be taken at its most."""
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
    """(7): the envelope of `product = load * status`."""
    return [
        product <= load,
        product <= cp.multiply(most, status),
        product >= 0,
        product >= load + cp.multiply(most, status - 1),
    ]


def _binary(status: Any) -> list[Any]:
    """(14) and (15), with the border that they lack: [[1, s'], [s, S]] is PSD, and diag(S) = s."""
    constraints = []
    for first in range(0, status.size, _BLOCK):
        part = status[first : first + _BLOCK]
        matrix = cp.Variable((part.size + 1, part.size + 1), PSD=True)
        border = cp.hstack([np.ones(1), part])
        constraints += [matrix[0] == border, cp.diag(matrix)[1:] == part]
    return constraints


def _gather(rows: Indices, count: int) -> Any:
    """Adds each entry of a vector to its row."""
    return _ones(rows, np.arange(len(rows)), (count, len(rows)))


def _ones(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _solve(objective: Any, constraints: list[Any], solver: str, limit: Limit) -> bool:
    problem = cp.Problem(cp.Maximize(_SCALE * objective), constraints)
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    if not (seconds := left_s(limit)):
        return False
    options = {"time_limit": seconds} if math.isfinite(seconds) else {}
    try:
        with warnings.catch_warnings(action="ignore"):  # The status says it.
            solution = chain.solve_via_data(problem, data, solver_opts=options)
            problem.unpack_results(solution, chain, inverse)
    except cp.SolverError:
        return False
    return bool(problem.status == cp.OPTIMAL)
