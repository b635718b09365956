"""Compares robust plans with the published results of Chen, Wu and Zhang.

Each load may be 35% above or below nominal, and each generator 30%.
"""

import argparse
import math
import sys
import time
from statistics import mean, median

import numpy as np

from common import verdict
from gridmend.api.networks import read_network
from gridmend.network.model import build_grid
from gridmend.network.ranges import sample
from gridmend.network.situation import barrier, from_file
from gridmend.network.topology import reach
from gridmend.planning.planner import improve
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up
from gridmend.planning.zones import reduce
from samples import TOLERANCE, State
from support.ranged import ranged
from support.two_stage import subproblem_and_enumeration, zero_budget_is_deterministic

PUBLISHED = {"pge69-dg": ("27 of 51", 20.8), "ieee123-double": ("23 of 62", 130.3)}
SAMPLES = 2000
BUDGETS = 0, 1, 2, 3, 5, 10, None


def faults(grid):
    """Yields each line fault that cuts off load which could be restored, as in the paper.

    On a network of two feeders, only feeder a is faulted.
    """
    for branch in grid.network.branches:
        situation = from_file(grid, [fault := f"branch:{branch.id}"])
        if not branch.id.endswith("b") and kept_kw(grid, fault) + 1e-6 < (
            grid.load_kw[reduce(grid, situation).reachable].sum()
        ):
            yield fault


def spaced(grid, count):
    """Returns `count` of the faults, evenly spaced through their list."""
    every = list(faults(grid))
    return [every[at] for at in np.unique(np.linspace(0, len(every) - 1, count).astype(int))]


def kept_kw(grid, fault):
    """Returns the load that keeps its supply through a fault, with no restoration."""
    situation = from_file(grid, [fault])
    return grid.load_kw[
        reach(grid.graph, situation.closed & ~barrier(grid, situation), grid.sources)
    ].sum()


def run(grid, situation, budget_s=1.0, method="auto"):
    """Returns the plan, its CPU seconds, and the CPU seconds until a plan first served as much."""
    began, plans = time.process_time(), []
    for plan in improve(grid, Problem(situation, budget_s, method=method)):
        plans.append((plan.served_kw, time.process_time() - began))
    return plan, plans[-1][1], next(s for kw, s in plans if kw >= plan.served_kw - 1e-6)


def scenarios(grid):
    """Returns the demand factors to test, one row for each scenario.

    The first row has the most load and least generation, and the second is the opposite. The rest
    are normal samples, with the ends of each range at three standard deviations.
    """
    ranges, load = ranged(grid).ranges, grid.nominal_kva.real > 0
    normal = ranges._replace(sigma=(ranges.high - 1) / 3)
    drawn = sample(normal, np.ones(len(load)), SAMPLES, np.random.default_rng(0))
    corners = np.where(load, ranges.high, ranges.low), np.where(load, ranges.low, ranges.high)
    return np.vstack((*corners, drawn.clip(ranges.low, ranges.high)))


def scan(name, grid, args):
    factors, cases, apart = scenarios(grid), list(faults(grid)), 0.0
    failures = {}
    for kind in "deterministic", "robust":
        worst = sampled = shedding = 0
        restored_kw = 0.0
        for fault in cases:
            situation = ranged(grid, [fault])
            plan = run(grid, situation if kind == "robust" else situation.nominal)[0]
            state = State(grid.network, plan.open)
            excess = state.excess(factors)
            worst += excess[:2].max() > TOLERANCE
            sampled += excess[2:].max() > TOLERANCE
            restored_kw += (net_kw := plan.served_kw - kept_kw(grid, fault))
            shedding += net_kw < -1e-6
            if kind == "robust" and state.lines:
                for at in 0, 2 + excess[2:].argmax():
                    apart = max(apart, abs(state.pypower_excess(factors[at]) - excess[at]))
        failures[kind] = worst + sampled
        print(
            f"{name}: {len(cases)} {kind} plans: {worst} fail in the worst case and {sampled} in"
            f" some of {SAMPLES:,} samples; {restored_kw / 1e3:.2f} MW restored, net;"
            f" {shedding} serve less than isolation alone",
            flush=True,
        )
    published = f"published: 0, and {PUBLISHED[name][0]} deterministic ones"
    yield verdict(f"{name}: no robust plan fails ({published})", not failures["robust"])
    yield verdict(f"{name}: PYPOWER differs by {apart:.0e} at most (1e-6)", apart < 1e-6)


def budget(name, grid, args):
    factors, cases = scenarios(grid), spaced(grid, args.budget_cases)
    for count in BUDGETS:
        plans = [run(grid, ranged(grid, [fault], count))[0] for fault in cases]
        restored_kw = sum(p.served_kw - kept_kw(grid, f) for p, f in zip(plans, cases, strict=True))
        held = np.array([State(grid.network, p.open).excess(factors) <= TOLERANCE for p in plans])
        print(
            f"{name}: budget {'all' if count is None else count}: {restored_kw / 1e3:.3f} MW"
            f" restored in {len(cases)} cases; {held[:, 0].sum()} hold in the heaviest corner,"
            f" and {held[:, 2:].mean():.2%} of samples",
            flush=True,
        )
    return ()


def ccg(name, grid, args):
    rows = []
    for fault in spaced(grid, args.ccg_cases):
        situation, kept = ranged(grid, [fault]), kept_kw(grid, fault)
        ours, our_s, first_s = run(grid, situation)
        theirs, their_s, _ = run(grid, situation, args.cap, "ccg")
        relaxed = theirs.method.relaxed
        restored_kw = ours.served_kw - kept, theirs.served_kw - kept
        rows.append((*restored_kw, our_s, first_s, their_s, relaxed.finished, relaxed.topology))
        print(
            f"{name} {fault}: default {ours.served_kw - kept:.1f} kW in {our_s:.2f} s, ccg"
            f" {theirs.served_kw - kept:.1f} kW in {their_s:.2f} s ({relaxed.topology},"
            f" {len(theirs.method.iterations)} iterations{'' if relaxed.finished else ', capped'})",
            flush=True,
        )
    ours, theirs, our_s, first_s, their_s, finished, topology = map(
        np.array, zip(*rows, strict=True)
    )
    own = topology == "taken"
    print(
        f"{name}: mean CPU time: default {mean(our_s):.2f} s, ccg {mean(their_s):.2f} s, published"
        f" {PUBLISHED[name][1]} s. {finished.sum()} of {len(rows)} converged within {args.cap:g} s."
        f" {own.sum()} passed the AC check unrepaired, with {theirs[own].sum():.0f} kW to the"
        f" default's {ours[own].sum():.0f}. The default reached its load a median"
        f" {median(their_s / first_s):.0f} times sooner than ccg ended"
    )
    share, speed = ours.sum() / theirs.sum(), median(their_s / our_s)
    yield verdict(f"{name}: the default restores {share:.1%} of what ccg does (99%)", share >= 0.99)
    yield verdict(f"{name}: the default ends a median {speed:.1f} times sooner (20)", speed >= 20)


def small():
    found = [subproblem_and_enumeration(seed, n) for seed in range(40) for n in (1, 2, math.inf)]
    equal = sum(math.isclose(dual, most, rel_tol=1e-5, abs_tol=1e-3) for dual, _, most in found)
    costly = sum(most > 0 for *_, most in found)
    text = f"the subproblem equals enumeration in {equal} of {len(found)} ({costly} lose load)"
    yield verdict(text, equal == len(found))
    same = sum(map(zero_budget_is_deterministic, range(40)))
    yield verdict(f"a zero budget gives the deterministic plan in {same} of 40", same == 40)


if __name__ == "__main__":
    parts = {"scan": scan, "budget": budget, "ccg": ccg}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=[*parts, "small"], help="default: all")
    parser.add_argument("--network", action="append", choices=PUBLISHED, help="default: both")
    parser.add_argument("--budget-cases", type=int, default=8, help="evenly spaced, a network")
    parser.add_argument("--ccg-cases", type=int, default=10, help="evenly spaced, a network")
    parser.add_argument("--cap", type=float, default=15, help="seconds for each case of ccg")
    args = parser.parse_args()
    warm_up()
    chosen = args.part or [*parts, "small"]
    met = list(small()) if "small" in chosen else []
    for name in args.network or PUBLISHED:
        grid = build_grid(read_network(name))
        met += [one for part in chosen if part in parts for one in parts[part](name, grid, args)]
    sys.exit(not all(met))
