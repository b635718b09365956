"""Reproduces Tables I, III, V and VI of Hijazi and Thiebaux, beside the published figures.

The plans come from the default planner, with voltages from 0.9 to 1.05 pu. A gap is the distance
from a plan to the best bound: the planner's own or, on the smaller feeders, that of `misocp` or
`qc` under a time limit. The paper gives no ratings, so none is assumed to bind. For Table III,
every branch is rated at twice the largest flow in the file's state.
"""

import argparse
import random
import sys
from dataclasses import replace
from statistics import mean

import numpy as np

from common import shared, verdict
from gridmend.checks.checker import judge
from gridmend.formats import read_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.methods.registry import load_method
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up

FEEDERS = ["case33bw", "case70da", "case136ma", "reds880"]
TOPOLOGIES = {"radial": False, "meshed": True}
# By topology and feeder. Tables I and III have the value and its gap in per cent.
TABLE_I = {
    "radial": [(139.5, 0), (301.6, 0), (280.13, 0), (457.03, 0)],
    "meshed": [(123.2, 0.55), (297.7, 0.17), (270.79, 3.0), (451.75, 8.72)],
}
TABLE_III = {
    "radial": [(0.04145, 0), (0.44126, 0), (0.25334, 0), (0.10975, 16)],
    "meshed": [(0.03511, 0.59), (0.41840, 0.3), (0.21494, 0.76), (0.10975, 15.4)],
}
# For one to three faults: per cent served, operations, and Table VI's per cent of DC failures.
TABLES_V_VI = {
    "radial": [
        [(89.53, 2.79, 15), (75.82, 5.07, 20), (66.73, 6.86, 30)],
        [(91.75, 2.91, 55), (87.12, 5.23, 75), (79.64, 7.45, 81)],
        [(98.97, 2.65, 9), (97.90, 5.09, 16), (96.98, 7.70, 24)],
        [(99.62, 2.5, 3), (99.05, 4.80, 7), (98.88, 7.31, 9)],
    ],
    "meshed": [
        [(90.42, 2.33, 6), (77.59, 4.5, 14), (68.83, 6.53, 22)],
        [(95.89, 2.88, 21), (91.50, 5.68, 43), (85.03, 8.50, 62)],
        [(98.97, 2.18, 0), (97.90, 4.19, 0.5), (96.89, 6.28, 0.5)],
        [(96.77, 3.68, 2), (97.37, 6.14, 4), (99.01, 7.12, 4)],
    ],
}


def rows(grids):
    for topology, meshed in TOPOLOGIES.items():
        for name, grid in grids.items():
            yield f"{name:10} {topology}", grid, meshed, topology, FEEDERS.index(name)


def best_plan(grid, objective, meshed, args):
    situation = from_file(grid, meshed=meshed)
    plan = solve(grid, Problem(situation, args.budget, objective=objective))
    if plan.proven or not args.cap or grid.bus_count > args.relax_up_to:
        return plan
    method = "qc" if meshed else "misocp"
    relaxed = solve(grid, Problem(situation, args.cap, method=method, objective=objective))
    return plan.with_bound(max(plan.bound, relaxed.bound))


def describe(grid, plan, gap):
    closed = f"{len(grid.switch_at) - len(plan.open)}/{len(grid.switch_at)}"
    return f"{gap:7.2%} {closed:>8}" if plan.bound else f"{'-':>7} {closed:>8}"


def least_loss(grids, args):
    print(f"\n{'Table I: loss, kW':17}      ours     gap   closed |   paper    gap")
    excess = []
    for label, grid, meshed, topology, at in rows(grids):
        plan, (kw, gap) = best_plan(grid, "loss", meshed, args), TABLE_I[topology][at]
        ours = f"{plan.objective:9.2f} {describe(grid, plan, plan.gap)}"
        print(f"{label} {ours} | {kw:7.2f} {gap:5.2f}%", flush=True)
        excess.append(plan.objective / kw - 1)
    return verdict(f"at most {max(excess):.3%} above Table I (0.1%)", max(excess) <= 1e-3)


def with_one_rating(grid):
    edges = grid.edges.copy()
    edges["s_max"], edges["i_max"] = 1.0, np.inf
    flow = judge(replace(grid, edges=edges), from_file(grid), grid.normally_closed).flow
    edges["s_max"] = 2 * flow.loading.max()
    return replace(grid, edges=edges)


def balancing(grids, args):
    print(f"\n{'Table III: t':17}      ours     gap   closed |   paper    gap | our rating")
    for label, grid, meshed, topology, at in rows(grids):
        rated, (t, gap) = with_one_rating(grid), TABLE_III[topology][at]
        plan = best_plan(rated, "balance", meshed, args)
        ours = f"{plan.objective**2:9.5f} {describe(grid, plan, 1 - (1 - plan.gap) ** 2)}"
        rating = f"{rated.edges['s_max'][0]:.2f} MVA"
        print(f"{label} {ours} | {t:7.5f} {gap:5.2f}% | {rating}", flush=True)


def scenarios(grid, count, most):
    buses = grid.node_names[: grid.bus_count]
    if count == 1:
        return [[bus] for bus in random.Random(1).sample(buses, min(most, len(buses)))]
    draw = random.Random(count)
    return [draw.sample(buses, count) for _ in range(most)]


def dc_fails(grid, situation):
    """Returns whether the plan that a DC model would choose fails the AC check.

    With no binding rating, a DC model restores all reachable load in the fewest operations. The
    planner does the same when every load is scaled to zero, so that plan is the one checked.
    """
    plan = solve(grid, Problem(situation.scaled(0), 1), max_work=200_000)
    end = judge(grid, situation, grid.end_of(plan))
    return bool(end.defects or end.excess.any())


def restoration(grids, args):
    print(
        f"\n{'Tables V and VI':17} faults  served   ops      s  DC fails |  served   ops  DC fails"
    )
    for label, grid, meshed, topology, at in rows(grids):
        for count, (served, ops, fails) in enumerate(TABLES_V_VI[topology][at], 1):
            cases = [from_file(grid, f, meshed) for f in scenarios(grid, count, args.cases)]
            plans = [solve(grid, Problem(case, args.fault_budget)) for case in cases]
            print(
                f"{label} {count:6} {mean(p.served_kw for p in plans) / grid.load_kw.sum():7.2%} "
                f"{mean(p.operations for p in plans):5.2f} "
                f"{mean(p.solve_ms for p in plans) / 1e3:6.3f} "
                f"{mean(dc_fails(grid, case) for case in cases):9.0%} | "
                f"{served:6.2f}% {ops:5.2f} {fails:8g}%",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("feeders", nargs="*", default=FEEDERS, help="of these four")
    parser.add_argument(
        "--tables",
        nargs="+",
        choices=["I", "III", "V"],
        default=["I", "III", "V"],
        help="V comes with VI",
    )
    parser.add_argument("--budget", type=float, default=2.0, help="seconds, in I and III")
    parser.add_argument("--cap", type=float, default=20.0, help="seconds for a relaxation; 0: none")
    parser.add_argument("--relax-up-to", type=int, default=70, help="buses")
    parser.add_argument("--cases", type=int, default=50, help="a row of V; the paper has 200")
    parser.add_argument("--fault-budget", type=float, default=0.3, help="seconds, in V")
    arguments = parser.parse_args()
    if unknown := set(arguments.feeders) - set(FEEDERS):
        parser.error(f"the paper has no {unknown.pop()}: choose from {', '.join(FEEDERS)}")
    paths = {name: shared(f"data/matpower/{name}.m") for name in arguments.feeders}
    networks = {name: build_grid(read_network(path), 0.9, 1.05) for name, path in paths.items()}
    warm_up(objective="loss")
    warm_up(objective="loss", meshed=True)
    if arguments.cap:
        load_method("qc")
    print(__doc__)
    met = "I" not in arguments.tables or least_loss(networks, arguments)
    if "III" in arguments.tables:
        balancing(networks, arguments)
    if "V" in arguments.tables:
        restoration(networks, arguments)
    sys.exit(not met)
