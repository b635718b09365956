"""Small cases for the two-stage robust method, and an independent model of its second stage."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog

from gridmend.network.model import build_grid
from gridmend.network.situation import barrier
from gridmend.network.topology import reach
from gridmend.planning.methods.robust_ccg.feeder import build_feeder
from gridmend.planning.methods.robust_ccg.master import solve_master
from gridmend.planning.methods.robust_ccg.subproblem import linear_limits, solve_subproblem
from gridmend.planning.planner import solve
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.zones import reduce
from support import oracle
from support.ranged import every_vertex, ranged

NO_LIMIT = Limit(1e18, None, bool)


def small_case(seed, budget):
    network, faults = oracle.random_case(seed, generation=seed % 2 == 0)
    grid = build_grid(network)
    situation = ranged(grid, faults, budget)
    zones = reduce(grid, situation)
    # Only what cannot be switched off must stay, so that there is load to shed.
    kept = reach(grid.graph, situation.fixed & ~barrier(grid, situation), zones.roots)
    return network, faults, build_feeder(grid, situation, zones, kept)


def shed_weighted_load(feeder, on, factors):
    """Returns the least weighted load that must be shed, for one topology and one demand.

    This is the second stage as a SciPy linear program, in the paper's variables: flows and squared
    voltages.
    """
    grid = feeder.grid
    live = reach(grid.graph, on, feeder.zones.roots)
    edges, nodes, demands = on.nonzero()[0], len(live), len(factors)
    columns = np.eye(2 * len(edges) + nodes + demands)
    p, q, u, shed = np.split(columns, np.cumsum([len(edges), len(edges), nodes]))
    into = np.eye(nodes)[:, grid.ends[1, edges]] - np.eye(nodes)[:, grid.ends[0, edges]]
    at = np.eye(nodes)[:, grid.demand_node] * feeder.power
    fed, z = live & ~feeder.zones.roots, grid.edges["z"][edges, None]
    rated = np.isfinite(rating := feeder.rating[edges])
    sides = [(a, b) for a, b in itertools.product((-1, 0, 1), repeat=2) if a or b]
    found = linprog(
        feeder.price @ shed,
        A_ub=np.vstack([(a * p + b * q)[rated] / math.hypot(a, b) for a, b in sides]),
        b_ub=np.tile(rating[rated], 8),
        A_eq=np.vstack(
            [
                (into @ p + at.real @ shed)[fed],
                (into @ q + at.imag @ shed)[fed],
                into.T @ u + 2 * (z.real * p + z.imag * q),
            ]
        ),
        b_eq=np.concatenate([(at.real @ factors)[fed], (at.imag @ factors)[fed], 0 * edges]),
        bounds=[(None, None)] * (2 * len(edges))
        + list(zip(feeder.u_min, feeder.u_max, strict=True))
        + [(0, most) for most in factors * (feeder.price > 0)],
    )
    return found.fun if found.success else math.inf


def subproblem_and_enumeration(seed, budget):
    """Returns the worst-case weighted load shed, found in three ways that should agree.

    They are the dual subproblem's value, the second stage in the scenario that the subproblem
    names, and the worst of all vertices.
    """
    feeder = small_case(seed, budget)[2]
    on = solve_master(feeder, [np.ones(len(feeder.power))], False, None, 1e-3, NO_LIMIT).on
    limits = linear_limits(feeder, on)
    found = solve_subproblem(limits, feeder.ranges, feeder.price, False, NO_LIMIT)
    most = max(shed_weighted_load(feeder, on, factors) for factors in every_vertex(feeder.ranges))
    return found.loss, shed_weighted_load(feeder, on, found.factors), most


def zero_budget_is_deterministic(seed):
    feeder = small_case(seed, 0)[2]
    one, other = (
        solve(feeder.grid, Problem(situation, 20, method="ccg"), max_work=100_000)
        for situation in (feeder.situation, feeder.situation.nominal)
    )
    return one.steps == other.steps
