"""Checks the chance-constrained method on `seven-node`, the network of Zhao and Song's paper.

The front of load served against line margin is compared with the paper's, with fresh random
samples, and with the genetic algorithm NSGA-II. Plans are then tested with AC power flows.
"""

import sys
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as Evolved
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize

from common import verdict
from gridmend.api.networks import read_network
from gridmend.network.islands import build_island_grid
from gridmend.network.ranges import ranges_of
from gridmend.network.situation import from_file
from gridmend.planning.methods.chance.front import trace_front
from gridmend.planning.methods.chance.study import Study
from gridmend.planning.methods.chance.trial import Test, failure_rate
from gridmend.planning.planner import solve
from gridmend.planning.problem import Limit, Problem
from gridmend.planning.warmup import warm_up
from gridmend_contracts.chance import ChanceOptions
from support.zhao_song import (
    GENERATION_KW,
    LEAST_KW,
    LEAVING,
    MOST_KW,
    PRIORITY,
    RATING_KW,
    changed,
    imbalance_rate,
)

SEVEN = read_network("seven-node")
EPSILON = ChanceOptions().epsilon


def front(network, count, **options):
    grid = build_island_grid(network)
    problem = Problem(from_file(grid), 60, method="chance", chance=ChanceOptions(**options))
    study, points = trace_front(grid, problem, count)
    return study, points, np.array([point.figures for point in points])


def hypervolume(figures):
    return HV(ref_point=np.zeros(2))(-figures)


def ends(figures):
    """Compares the front's highest load served and highest margin with the paper's figures."""
    seeds = np.array([front(SEVEN, 2, samples=5000, seed=seed)[2].ravel() for seed in range(10)])
    for name, row in (("default", figures[[0, -1]].ravel()), ("5,000 samples", seeds.mean(axis=0))):
        yield verdict(
            f"{name}: served {row[0]:.2f} at margin {row[1]:.2f}, and {row[2]:.2f} at {row[3]:.2f}"
            " (18.77 and 1.83, within 3%)",
            np.allclose(row[[0, 3]], [18.77, 1.83], rtol=0.03),
        )


def trends():
    """Checks that the front moves the expected way as each parameter of the network changes.

    Some fronts are compared by the area under them, which five points give closely enough.
    """

    def area(figures):
        served, margin = figures.T
        return np.trapezoid(served, margin) + served[0] * margin[0]

    def falls(text, values):
        listed = ", ".join(f"{value:.2f}" for value in values)
        return verdict(f"{text}: {listed}", all(a > b for a, b in pairwise(values)))

    def fronts(name, values):
        return [front(changed(SEVEN, **{name: value}), 5)[2] for value in values]

    smaller = fronts("generation_kw", [GENERATION_KW, GENERATION_KW.clip(0, 4)])
    yield falls("most served with generators of 6 and 4 kW", [each[0, 0] for each in smaller])
    minima = fronts("least_kw", [1.5, 2, 2.5, 3])
    yield falls("most margin with minima of 1.5 to 3 kW", [each[-1, 1] for each in minima])
    yield verdict("  and most served stays", np.ptp([each[0, 0] for each in minima]) < 1e-6)
    yield falls("area with maxima of 6, 5 and 4 kW", [*map(area, fronts("most_kw", [6, 5, 4]))])
    spreads = fronts("res", [(2, sigma) for sigma in (0.002, 0.05, 0.15, 0.2)])
    yield falls("area with deviations of 0.002 to 0.2 kW", [*map(area, spreads)])
    total_kw = np.array([4, 3, 5, 7, 7, 7, 7])
    mixes = [
        front(changed(SEVEN, generation_kw=total_kw - mean, res=(mean, mean / 20)), 5)[2]
        for mean in (0.2, 1, 2, 3)
    ]
    yield falls("area with renewables of 0.2 to 3 kW a node", [*map(area, mixes)])


class Flows(Evolved):
    """The problem as NSGA-II solves it.

    The only variables are the six line flows, and each load takes the power that they leave at its
    node. This simplification favours NSGA-II.
    """

    def __init__(self, supply_kw):
        super().__init__(n_var=6, n_obj=2, n_ieq_constr=7, xl=-RATING_KW, xu=RATING_KW)
        self.supply_kw = supply_kw

    def _evaluate(self, x, out):
        load_kw = np.minimum(self.supply_kw - x @ LEAVING.T, MOST_KW)
        out["F"] = -np.column_stack((load_kw @ PRIORITY, RATING_KW - abs(x).max(axis=1)))
        out["G"] = LEAST_KW - load_kw


def against_nsga(study, figures, front_s):
    problem = Flows(GENERATION_KW - study.transport.worst.demand_kw[-7:])
    for generations in (100, 500, 1000):
        began = time.process_time()
        theirs = -minimize(problem, NSGA2(pop_size=100), ("n_gen", generations), seed=1).F
        ours, other = hypervolume(figures), hypervolume(theirs)
        yield verdict(
            f"hypervolume {ours:.3f} in {front_s:.1f} s of CPU; NSGA-II after {generations}"
            f" generations {other:.3f} in {time.process_time() - began:.1f} s",
            ours >= other,
        )


def plans_in_ac():
    for name, faults, share in (("seven-node", [], None), ("baran-wu-33", ["bus:3"], 0.2)):
        grid = build_island_grid(read_network(name))
        situation = replace(from_file(grid, faults), ranges=ranges_of(grid, share))
        problem, began = Problem(situation, 600, method="chance"), time.process_time()
        plan = solve(grid, problem)
        seconds, study = time.process_time() - began, Study(grid, problem, Limit(0, 0, bool))
        test = Test(situation.ranges, 5000, seed=1)
        rate = failure_rate(study.transport, grid.end_of(plan), plan.curtailed, test)
        yield verdict(
            f"{name}: the plan serves {plan.objective:,.2f} in {seconds:.1f} s of CPU, and fails"
            f" in AC in {rate:.2%} of 5,000 fresh samples (1%)",
            rate < EPSILON,
        )


if __name__ == "__main__":
    warm_up()
    began = time.process_time()
    study, points, figures = front(SEVEN, 100)
    front_s = time.process_time() - began
    rate = max(
        imbalance_rate(point.settled.dispatch.load_kw, point.figures[1], 200_000, seed=1)
        for point in points
    )
    met = [
        *ends(figures),
        verdict(f"the worst point's imbalance rate is {rate:.3%} (1%)", rate < EPSILON),
        *trends(),
        *against_nsga(study, figures, front_s),
        *plans_in_ac(),
    ]
    sys.exit(not all(met))
