"""Measures how well the planner proves its plans optimal.

One part reports the gap between plan and bound on each feeder's fault cases, and takes about 60 s.
The other times the proof of least loss on 33 buses, against the MISOCP of Hijazi and Thiebaux in
SCIP, which takes about 40 s.
"""

import argparse
import json
import sys
from statistics import fmean

from common import shared, verdict
from gridmend.formats import read_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up

PROVEN = {"case33bw": 0.8, "case70da": 0.6, "case118zh": 0.8, "case136ma": 0.8, "reds880": 0.8}


def feeder(name):
    return build_grid(read_network(shared(f"data/matpower/{name}.m")), 0.9, 1.05)


def remaining_gap(name, budget_s):
    grid = feeder(name)
    cases = [json.loads(line) for line in shared(f"cases/{name}.jsonl").read_text().splitlines()]
    plans = [solve(grid, Problem(from_file(grid, case["faults"]), budget_s)) for case in cases]
    pairs = list(zip(plans, cases, strict=True))
    wrong = sum(plan.bound < case["best_kw"] - 0.1 for plan, case in pairs)
    unaided = fmean(1 - plan.objective / (case["reachable_kw"] or 1) for plan, case in pairs)
    proven, longest_ms = sum(p.proven for p in plans), max(p.solve_ms for p in plans)
    text = (
        f"{name}: {proven} of {len(plans)} proven, mean gap {fmean(p.gap for p in plans):.2%} "
        f"({max(unaided, 0):.2%} to reachable load), largest {max(p.gap for p in plans):.1%}, "
        f"longest {longest_ms:.0f} ms, {wrong} bounds below a known plan"
    )
    is_on_time = longest_ms <= 1100 * budget_s + 20
    return verdict(text, proven >= PROVEN[name] * len(plans) and is_on_time and not wrong)


def least_loss(budget_s):
    shared("tools/referee.py")
    import referee

    grid = feeder("case33bw")
    plan = solve(grid, Problem(from_file(grid), budget_s, objective="loss"))
    case = referee.read(shared("data/matpower/case33bw.m"))
    _, proven, baseline_s = referee.misocp(case, objective="loss", seconds=120)
    ratio = baseline_s * 1e3 / plan.solve_ms
    text = (
        f"case33bw: least loss {plan.loss_kw:.2f} kW, bound {plan.bound:.2f} kW, in "
        f"{plan.solve_ms:.0f} ms; the baseline {'took' if proven else 'gave up at'} "
        f"{baseline_s:.1f} s: {ratio:.0f} times sooner (at least 10)"
    )
    return verdict(text, plan.proven and round(plan.loss_kw, 2) == 139.55 and ratio >= 10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PROVEN, "loss"], help="feeders, or loss")
    parser.add_argument("--budget", type=float, default=2.0)
    args = parser.parse_args()
    warm_up(objective="loss")
    results = [
        least_loss(args.budget) if part == "loss" else remaining_gap(part, args.budget)
        for part in args.parts
    ]
    sys.exit(not all(results))
