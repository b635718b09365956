"""Times the planner against a baseline: the MISOCP of Hijazi and Thiebaux, solved by SCIP.

Both solve the same fault cases. A baseline solve that reaches its time limit counts as taking that
long, so the planner's lead is understated.
"""

import argparse
import json
import random
import sys
import time
from statistics import geometric_mean, median

from common import shared, verdict
from gridmend.formats import read_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up

FEEDERS = ["case33bw", "case70da", "case118zh", "case136ma", "reds880"]


def timed(grid, faults, budget_s, start=from_file):
    began = time.perf_counter()
    plan = solve(grid, Problem(start(grid, faults), budget_s))
    return plan, time.perf_counter() - began


def against_baseline(args):
    shared("tools/referee.py")
    import referee

    ratios, behind = [], 0
    for name in args.feeders:
        path = shared(f"data/matpower/{name}.m")
        grid, case = build_grid(read_network(path), 0.9, 1.05), referee.read(path)
        lines = shared(f"cases/{name}.jsonl").read_text().splitlines()
        ours, theirs, capped = [], [], 0
        for line in lines[:: len(lines) // args.cases][: args.cases]:
            faults = json.loads(line)["faults"]
            buses = [int(fault.removeprefix("bus:")) for fault in faults]
            plan, seconds = timed(grid, faults, args.budget)
            closed, proven, baseline_s = referee.misocp(case, buses, seconds=args.cap)
            judged = {"ok": False} if closed is None else referee.judge(case, closed, buses)
            behind += judged["ok"] and judged["served_kw"] > plan.served_kw + 0.1
            ours.append(seconds)
            theirs.append(baseline_s)
            capped += not proven
        ratios += [slow / fast for slow, fast in zip(theirs, ours, strict=True)]
        print(
            f"{name}: ours {geometric_mean(ours) * 1e3:.1f} ms, baseline "
            f"{geometric_mean(theirs):.2f} s ({capped} of {len(ours)} at the cap), "
            f"ratio {geometric_mean(ratios[-len(ours) :]):,.0f}",
            flush=True,
        )
    print(f"cases where the baseline served more: {behind}")
    ratio = geometric_mean(ratios)
    return verdict(f"{ratio:,.0f} times sooner than the baseline (at least 100)", ratio >= 100)


def largest_feeder():
    network = read_network(shared("data/matpower/reds10560.m"))
    grid = build_grid(network, 0.9, 1.05)
    buses = random.Random(0).sample([bus.id for bus in network.buses], 20)
    results = [timed(grid, [f"bus:{bus}"], 1.0) for bus in buses]
    seconds = [seconds for _, seconds in results]
    text = (
        f"reds10560, 20 faults: median {median(seconds):.3f} s, longest {max(seconds):.3f} s "
        f"(at most 1), {sum(plan.proven for plan, _ in results)} proven"
    )
    return verdict(text, max(seconds) <= 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=FEEDERS)
    parser.add_argument("--cases", type=int, default=6, help="a feeder, evenly spaced in its set")
    parser.add_argument("--budget", type=float, default=1.0)
    parser.add_argument("--cap", type=float, default=20.0, help="seconds for the baseline")
    arguments = parser.parse_args()
    warm_up()
    sys.exit(not all([largest_feeder(), against_baseline(arguments)]))
