"""The master problem, (21) and (22): one switching that serves the most in every given scenario.

With the nominal scenario alone it is the paper's deterministic model.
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
    on: Mask | None  # The edges that carry supply.
    upper: float  # Minus infinity if no switching holds.
    finished: bool


class _Topology(NamedTuple):
    edges: Indices  # Those of the grid that can carry supply. The rest are columns.
    live: Indices
    forward: Indices  # The edge feeds its to node.
    backward: Indices


def solve_master(
    feeder: Feeder,
    scenarios: Sequence[Floats],
    whole: bool,
    max_operations: int | None,
    tolerance: float,
    limit: Limit,
) -> Switching:
    program = Program()
    topology = _radial(program, feeder)
    # Operations cost less than the tolerance in all: they only steer the solver among equals.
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
    """The paper's (2) counts edges. Here each live node has one parent, so nodes may stay dark."""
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
    # Each live node takes a token from a source, which rules out a loop that feeds itself.
    tokens = program.columns(count, -nodes, nodes)
    program.rows(count, -_INF, 0, (1, tokens), (-nodes, forward))
    program.rows(count, 0, _INF, (1, tokens), (nodes, backward))
    _balance(program, feeder, edges, tokens, np.ones(nodes), live)
    return _Topology(edges, live, forward, backward)


def _balance(
    program: Program, feeder: Feeder, edges: Indices, flow: Indices, drawn: Floats, live: Indices
) -> Indices:
    free = np.where(feeder.zones.roots, _INF, 0)
    rows = program.rows(len(live), -free, free, (-drawn, live))
    program.add(rows[feeder.grid.ends[:, edges]], np.array([[-1.0], [1.0]]), flow)
    return rows


def _operations(
    program: Program, feeder: Feeder, topology: _Topology, most: int | None, price: float
) -> None:
    situation, (edges, live, forward, backward) = feeder.situation, topology
    operated = program.columns(len(situation.closed), 0, 1.0 * situation.operable, gain=-price)
    for end in feeder.grid.ends:  # One that is closed and touches a live node, but is not to feed.
        low = np.where(situation.closed & situation.operable, 0, -_INF)
        rows = program.rows(len(end), low, _INF, (1, operated), (-1, live[end]))
        program.add(rows[edges], 1, np.array([forward, backward]))
    low = np.where(situation.closed[edges], -_INF, 0)
    program.rows(len(edges), low, _INF, (1, operated[edges]), (-1, forward), (-1, backward))
    program.add(program.rows(1, 0, _INF if most is None else most), 1, operated)


def _flow(
    program: Program, feeder: Feeder, topology: _Topology, factors: Floats, whole: bool
) -> Indices:
    """(3) to (8) and (13) in one scenario. Returns what is shed, as multiples of each demand."""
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
        # Away from the source it carries at most all the load, and towards it all the generation.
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
    # An open edge has no flow, so the voltage limits at its ends give the least M that frees it.
    above = ratio * feeder.u_max[near] - feeder.u_min[far]
    below = ratio * feeder.u_min[near] - feeder.u_max[far]
    program.rows(count, -_INF, above, *drop, (above, forward), (above, backward))
    program.rows(count, below, _INF, *drop, (below, forward), (below, backward))
    return shed
