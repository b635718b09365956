"""The master problem, (21) and (22): the switching that serves most in its worst known scenario.

Given only the nominal scenario, this is the paper's deterministic model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Indices, Mask
from gridmend.planning.bounds import reachable_weighted_load
from gridmend.planning.methods.robust_ccg.feeder import SIDES, Feeder
from gridmend.planning.methods.robust_ccg.program import Program
from gridmend.planning.problem import Limit

_INF = np.inf


class Switching(NamedTuple):
    """The master problem's solution."""

    on: Mask | None  # The edges that carry supply.
    upper: float  # A bound on the weighted load served. Minus infinity if no switching is feasible.
    finished: bool


class _Topology(NamedTuple):
    """The MILP's binary variables for the switching, as column numbers."""

    edges: Indices  # The grid's edges that can carry supply. This field alone is not columns.
    live: Indices
    forward: Indices  # The edge feeds its to node from its from node.
    backward: Indices


def solve_master(
    feeder: Feeder,
    scenarios: Sequence[Floats],
    whole: bool,
    max_operations: int | None,
    tolerance: float,
    limit: Limit,
) -> Switching:
    """Builds and solves the master problem. With `whole`, no part of a live load may be shed."""
    program = Program()
    topology = _radial(program, feeder)
    # All operations together cost less than the tolerance, so they only break ties.
    price = tolerance / max(int(feeder.situation.operable.sum()), 1)
    _operations(program, feeder, topology, max_operations, price)
    most = reachable_weighted_load(feeder.grid, feeder.zones)
    served = program.columns(1, -_INF, most, gain=1.0)
    for factors in scenarios:
        shed = _flow(program, feeder, topology, factors, whole)
        row = program.rows(1, -_INF, 0, (1, served))
        program.add(row, -feeder.grid.weighted_load, topology.live)
        program.add(row, feeder.price, shed)
    found = program.maximise(limit, tolerance)
    upper = min(found.bound + tolerance, most)
    if found.x is None:
        return Switching(None, upper, found.finished)
    on = np.zeros(len(feeder.rating), bool)
    on[topology.edges] = found.x[topology.forward] + found.x[topology.backward] > 0.5
    return Switching(on, upper, found.finished)


def _radial(program: Program, feeder: Feeder) -> _Topology:
    """Adds the constraints that keep the network radial: each live node has one parent.

    The paper's (2) counts closed edges instead, which would not let a node stay dark.
    """
    zones, fixed = feeder.zones, feeder.situation.fixed
    edges = zones.conducting.nonzero()[0]
    (near, far), count, nodes = feeder.grid.ends[:, edges], len(edges), len(zones.roots)
    live = program.columns(
        nodes, 1.0 * (feeder.kept | zones.roots), 1.0 * zones.reachable, whole=True
    )
    forward = program.columns(count, 0, 1.0 * ~zones.roots[far], whole=True)
    backward = program.columns(count, 0, 1.0 * ~zones.roots[near], whole=True)
    for end in near, far:
        slack = np.where(fixed[edges], 0, _INF)
        program.rows(count, 0, slack, (1, live[end]), (-1, forward), (-1, backward))
    parents = program.rows(nodes, 0, 0, (-1.0 * ~zones.roots, live))
    program.add(parents[far], 1, forward)
    program.add(parents[near], 1, backward)
    # Each live node must receive one unit of a fictitious flow from a source. That rules out a loop
    # that no source feeds.
    tokens = program.columns(count, -nodes, nodes)
    program.rows(count, -_INF, 0, (1, tokens), (-nodes, forward))
    program.rows(count, 0, _INF, (1, tokens), (nodes, backward))
    _balance(program, feeder, edges, tokens, np.ones(nodes), live)
    return _Topology(edges, live, forward, backward)


def _balance(
    program: Program, feeder: Feeder, edges: Indices, flow: Indices, drawn: Floats, live: Indices
) -> Indices:
    """Adds a row for each node but the sources: net inflow equals `drawn` if the node is live."""
    free = np.where(feeder.zones.roots, _INF, 0)
    rows = program.rows(len(live), -free, free, (-drawn, live))
    program.add(rows[feeder.grid.ends[:, edges]], np.array([[-1.0], [1.0]]), flow)
    return rows


def _operations(
    program: Program, feeder: Feeder, topology: _Topology, most: int | None, price: float
) -> None:
    """Adds a count of switch operations, each at `price` and no more than `most` in all."""
    situation, (edges, live, forward, backward) = feeder.situation, topology
    operated = program.columns(len(situation.closed), 0, 1.0 * situation.operable, gain=-price)
    # A closed switch that touches a live node must open unless it carries supply.
    for end in feeder.grid.ends:
        low = np.where(situation.closed & situation.operable, 0, -_INF)
        rows = program.rows(len(end), low, _INF, (1, operated), (-1, live[end]))
        program.add(rows[edges], 1, np.array([forward, backward]))
    low = np.where(situation.closed[edges], -_INF, 0)
    program.rows(len(edges), low, _INF, (1, operated[edges]), (-1, forward), (-1, backward))
    program.add(program.rows(1, 0, _INF if most is None else most), 1, operated)


def _flow(
    program: Program, feeder: Feeder, topology: _Topology, factors: Floats, whole: bool
) -> Indices:
    """Adds one scenario's power flow and limits, (3) to (8) and (13).

    Returns the columns for the load that is shed, as multiples of each nominal demand.
    """
    grid, (edges, live, forward, backward) = feeder.grid, topology
    count, at = len(edges), grid.demand_node
    shed = program.columns(len(at), 0, factors * (feeder.price > 0) * (not whole))
    program.rows(len(at), -_INF, 0, (1, shed), (-factors, live[at]))
    drawn, rating = feeder.steady.copy(), feeder.rating[edges]
    np.add.at(drawn, at, feeder.power * factors)
    flows = []
    for part in np.real, np.imag:
        flow = program.columns(count, -rating, rating)
        rows = _balance(program, feeder, edges, flow, part(drawn), live)
        program.add(rows[at], part(feeder.power), shed)
        # An edge carries at most all the load away from the source, and at most all the generation
        # towards it.
        terms = part(np.concatenate((feeder.steady, feeder.power * factors)))
        out, back = (np.minimum((sign * terms).clip(0).sum(), rating) for sign in (1, -1))
        program.rows(count, -_INF, 0, (1, flow), (-out, forward), (-back, backward))
        program.rows(count, 0, _INF, (1, flow), (back, forward), (out, backward))
        flows.append(flow)
    p, q = flows
    rated = np.isfinite(rating)
    for side in SIDES[[1, 3]]:
        terms_of_side = (side.real, p[rated]), (side.imag, q[rated])
        program.rows(int(rated.sum()), -rating[rated], rating[rated], *terms_of_side)

    u = program.columns(len(live), feeder.u_min, feeder.u_max)
    (near, far), z = grid.ends[:, edges], grid.edges["z"][edges]
    ratio = 1 / abs(grid.edges["tap"][edges]) ** 2
    drop = (ratio, u[near]), (-1.0, u[far]), (-2 * z.real, p), (-2 * z.imag, q)
    # An open edge is freed from the voltage drop by a big-M term. It has no flow, so the voltage
    # limits at its ends give the least M that is enough.
    above = ratio * feeder.u_max[near] - feeder.u_min[far]
    below = ratio * feeder.u_min[near] - feeder.u_max[far]
    program.rows(count, -_INF, above, *drop, (above, forward), (above, backward))
    program.rows(count, below, _INF, *drop, (below, forward), (below, backward))
    return shed
