"""Compares warm-started solves with cold ones, on the problems that arise in simulated storms.

A warm start begins from the previous plan, or from a contingency plan made before the fault.
"""

import argparse
import sys
import time
from collections import defaultdict
from dataclasses import replace
from statistics import geometric_mean, mean

from common import verdict
from gridmend.cli.storm import play
from gridmend.control.flisr.contingency import contingency_base
from gridmend.planning.contingency import ContingencyPlans
from gridmend.planning.planner import improve, solve
from gridmend.planning.warmup import warm_up
from gridmend.planning.zones import NoPlanError
from gridmend.runtime import virtual


def posed(network, storms):
    """Plays storms, and returns each restoration problem with the last idle state before it."""
    problems, idle = [], [None]
    advance = virtual.VirtualService.advance

    def watching(service, now_s):
        advance(service, now_s)
        if service.core.site.wake_at is None or idle[0] is None:
            idle[0] = contingency_base(service.core.site) or idle[0]

    def noting(grid, problem, work):
        if problem.target is None:
            problems.append((grid, problem, idle[0]))
        return solve(grid, problem, work)

    virtual.VirtualService.advance, virtual.solve = watching, noting
    for seed in range(storms):
        idle[0] = None
        play(network, seed)
    virtual.VirtualService.advance, virtual.solve = advance, solve
    return problems


def planned_ahead(grid, problem, idle):
    """Returns the problem with a contingency plan as its starting point, if it has none yet.

    Only the contingency plans for this problem's faults are computed, since all of them would take
    minutes.
    """
    if idle is None or problem.hint is not None:
        return problem
    ahead = ContingencyPlans(grid)
    ahead.look(idle)
    situation = problem.situation
    faults = {
        *grid.names(situation.forbidden),
        *(grid.edge_names[k] for k in situation.faulted.nonzero()[0]),
    }
    ahead.waiting = [element for element in ahead.waiting if element in faults][:4]
    while ahead.waiting:
        ahead.work()
    return ahead.warmed(problem)


def settle(grid, problem):
    """Returns the objective of the plan that the service would act on, and the seconds to it."""
    began, ended = time.perf_counter(), []
    plans = improve(
        grid, problem, None, lambda: bool(ended), lambda: ended.append(time.perf_counter())
    )
    *_, plan = plans
    return plan.objective, ended[0] - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", nargs="?", default="das-70")
    parser.add_argument("--storms", type=int, default=25)
    args = parser.parse_args()
    warm_up()
    rows = defaultdict(list)
    for grid, problem, idle in posed(args.network, args.storms):
        warm = planned_ahead(grid, problem, idle)
        start = "the last plan" if problem.hint is not None else "a plan made ahead"
        if warm.hint is None:
            rows["nothing"].append(None)
            continue
        try:
            rows[start].append((*settle(grid, warm), *settle(grid, replace(problem, hint=None))))
        except NoPlanError:
            continue
    print(f"{len(rows.pop('nothing', []))} solves had nothing to start from")
    met = []
    for start, pairs in rows.items():
        warm_kw, warm_s, cold_kw, cold_s = zip(*pairs, strict=True)
        ratio = geometric_mean(cold / warm for warm, cold in zip(warm_s, cold_s, strict=True))
        print(
            f"from {start}: {len(pairs)} solves, a mean {mean(warm_s) * 1e3:.1f} ms against "
            f"{mean(cold_s) * 1e3:.1f} ms cold; geometric mean of the ratios {ratio:.2f}"
        )
        share = sum(warm_kw) / sum(cold_kw)
        met.append(verdict(f"they serve {share:.2%} of what cold solves do", share > 0.999))
    sys.exit(not all(met))
