"""Benchmarks the optimal power flow and the set-point tracker.

The optimal power flow is compared with PYPOWER (--truth), with the published results (--paper),
with the genetic algorithm NSGA-II (--nsga), and with a relaxation that uses one dense matrix
(--dense). The tracker's warm starts are compared with cold ones (--tracking).
"""

import argparse
import multiprocessing
import resource
import signal
import sys
import time
from statistics import median

import numpy as np
import osqp

from common import shared, verdict
from dispatch_nsga import coverage, nsga_front
from gridmend.api.networks import read_network
from gridmend.dispatch.live.answer import Weights
from gridmend.dispatch.live.slow import dispatch_islands
from gridmend.dispatch.live.tracker import Tracker
from gridmend.dispatch.opf.costs import DispatchError
from gridmend.dispatch.opf.front import OBJECTIVES, trace_front
from gridmend.dispatch.opf.optimum import PowerFlowOptimiser
from gridmend.dispatch.opf.system import build_system
from gridmend.planning.pareto import compromise, spacing
from support.islanded import loaded, microgrids, with_pool
from support.opf_oracle import TRUE_FRONTS

TWO, THREE = ("cost", "loss"), ("cost", "loss", "emission")
TABLE_I = {
    "ieee30": (826.4598, 5248.4),
    "case57": (42350.5988, 10214.8),
    "case118": (129576.2899, 57520.8),
}
TABLE_IV = {(1, 1, 1): (864.3504, 4067.5, 340.7090), (2, 1, 1): (814.2541, 5925.5, 356.9479)}
DENSE_GIB = 8


def case(name):
    return (
        read_network(name) if name == "ieee30" else read_network(shared(f"data/matpower/{name}.m"))
    )


def freed(name):
    """Returns a case whose taps and capacitors the optimiser may adjust.

    The paper gives no ranges, so taps get 0.9 to 1.1 and capacitors get up to 30 Mvar.
    """
    network = case(name)
    if name == "ieee30":
        return network
    taps, kvar = {"tap_min": 0.9, "tap_max": 1.1}, {"q_min_kvar": -30e3, "q_max_kvar": 0}
    branches = tuple(b if b.tap == 1 else b.model_copy(update=taps) for b in network.branches)
    shunts = tuple(s if s.q_kvar[0] > 0 else s.model_copy(update=kvar) for s in network.shunts)
    return network.model_copy(update={"branches": branches, "shunts": shunts})


def traced(system, names, count):
    optimiser = PowerFlowOptimiser(system, names)
    front = trace_front(optimiser, count)
    for failure in front.failures:
        print(f"        left out: {failure}")
    return optimiser, np.array([list(point.values.values()) for point in front.points])


def figures(values):
    return ", ".join(f"{value:,.2f}" for value in values)


def truth():
    for name, points in TRUE_FRONTS.items():
        optimiser, front = traced(build_system(case(name)), TWO, 20)
        for cost, loss_kw in points:
            point, along = (
                optimiser.solve({"loss": loss_kw}),
                np.interp(loss_kw, *front[::-1].T[::-1]),
            )
            text = (
                f"{name} at {loss_kw:,} kW: PYPOWER {cost:,.2f}, ours {point.values['cost']:,.2f},"
                f" between points of the front {along:,.2f}, bound {point.bound:,.2f}"
            )
            off = max(abs(ours / cost - 1) for ours in (point.values["cost"], along))
            yield verdict(text, off <= 1e-3 and point.bound <= cost)


def beside(optimiser, front, weights, published):
    """Prints gridmend's best compromise beside the paper's, and its cost at the paper's point."""
    objectives = [OBJECTIVES[name] for name in optimiser.names]
    best = front[compromise(objectives, front, weights)]
    try:
        point = optimiser.solve(dict(zip(optimiser.names[1:], published[1:], strict=True)))
        there = f"{figures(point.values.values())}, bound {point.bound:,.2f}"
    except DispatchError as error:
        there = error
    print(f"  weights {weights}: compromise {figures(best)}; the paper's {figures(published)}")
    print(f"    capped at the paper's: {there}", flush=True)


def paper():
    for name, published in TABLE_I.items():
        for v_max_pu in (None, 1.1):
            optimiser, front = traced(build_system(freed(name), v_max_pu=v_max_pu), TWO, 20)
            ends = f"{figures(front[0])} to {figures(front[-1])}"
            print(f"{name}, highest voltage {v_max_pu or 'as filed'}: from {ends}")
            beside(optimiser, front, (1, 1), published)
    optimiser, front = traced(build_system(case("ieee30"), v_max_pu=1.1), THREE, 50)
    print(f"ieee30, highest voltage 1.1, with emission: {len(front)} points")
    for weights, published in TABLE_IV.items():
        beside(optimiser, front, weights, published)
    return ()


def nsga():
    objectives = [OBJECTIVES[name] for name in TWO]
    for name in TABLE_I:
        system = build_system(freed(name))
        (_, ours), theirs = traced(system, TWO, 50), nsga_front(system)
        if not len(theirs):
            print(f"{name}: NSGA-II found no state within limits; our spacing {spacing(ours):.3f}")
            continue
        forth, back = coverage(ours, theirs), coverage(theirs, ours)
        text = (
            f"{name}: we cover {forth:.0%} of NSGA-II's {len(theirs)} points, and it {back:.0%} of"
            f" our {len(ours)}; spacing {spacing(ours):.3f} and {spacing(theirs):.3f};"
            f" its compromise {figures(theirs[compromise(objectives, theirs)])}"
        )
        yield verdict(text, forth > back)


def dense_point(name, cap_s, took_s):
    """Times one point of the dense relaxation, without the time to compile the problem.

    This runs in a child process, which ends if it passes its memory or time limit.
    """
    resource.setrlimit(resource.RLIMIT_AS, (DENSE_GIB * 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    optimiser = PowerFlowOptimiser(build_system(case(name)), TWO, dense=True)
    optimiser._relaxation._problem.get_problem_data("CLARABEL", enforce_dpp=True, solver_opts={})
    signal.setitimer(signal.ITIMER_PROF, cap_s)
    started = time.process_time()
    optimiser.relaxed("cost")
    took_s.value = time.process_time() - started


def dense():
    network, started = case("case118"), time.process_time()
    _, front = traced(build_system(network), TWO, 20)
    front_s = time.process_time() - started
    yield verdict(f"{len(front)} points on 118 buses take {front_s:.1f} s (59)", front_s <= 59)
    # If case118 runs out of memory, case57 is timed instead. It is quicker, so the ratio is then a
    # lower bound.
    for name in ("case118", "case57"):
        context, cap_s = multiprocessing.get_context("spawn"), 3 * front_s
        took_s = context.Value("d", cap_s)
        child = context.Process(target=dense_point, args=(name, cap_s, took_s))
        child.start()
        child.join()
        if child.exitcode in (0, -signal.SIGPROF):
            how = "took" if child.exitcode == 0 else "was stopped at"
            ratio = 20 * took_s.value / front_s
            text = f"a dense point of {name} {how} {took_s.value:.0f} s: at least {ratio:.0f} times"
            yield verdict(f"{text} slower for a front (20)", ratio >= 20)
            return
        print(f"        a dense point of {name} ended with {child.exitcode} under {DENSE_GIB} GiB")
    yield verdict("no dense point could be timed", False)


class Timed(osqp.OSQP):
    """Adds up the time spent in OSQP."""

    spent_s = 0.0

    def __getattribute__(self, name):
        found = super().__getattribute__(name)
        if name not in ("setup", "update", "solve"):
            return found

        def timed(*args, **options):
            result, took_s = cpu_time(found, *args, **options)
            Timed.spent_s += took_s
            return result

        return timed


def cpu_time(function, *args, **options):
    started = time.process_time()
    return function(*args, **options), time.process_time() - started


def tracking():
    osqp.OSQP = Timed
    grid, situation = microgrids()
    sources, start = grid.network.sources, loaded(grid, situation, 0.7)
    target, slow_s = cpu_time(dispatch_islands, grid, start, sources, Weights())
    tracker, rows = Tracker(grid, start, sources, target), []

    def cold(live, now, elapsed_s):
        return Tracker(live, now, sources, target).step(live, now, elapsed_s)

    live, noise = with_pool(grid, set_pu=target.set_pu), np.random.default_rng(0)
    for step in range(200):
        now = loaded(grid, situation, 0.7 + 0.2 * np.sin(step / 30) + noise.normal(0, 0.005))
        for method in (cold, tracker.step):
            Timed.spent_s = 0.0
            answer, took_s = cpu_time(method, live, now, 10)
            rows.append((Timed.spent_s, took_s))
        live = with_pool(grid, set_pu=answer.set_pu)
    print(f"        the slow solve takes {slow_s * 1e3:.0f} ms")
    for column, what in enumerate(("in OSQP", "with flows and the check")):
        cold_ms, warm_ms = (median(row[column] for row in rows[at::2]) * 1e3 for at in (0, 1))
        text = f"a step {what}: warm {warm_ms:.2f} ms, cold {cold_ms:.2f} ms"
        yield verdict(f"{text}, {cold_ms / warm_ms:.1f} times (3)", cold_ms >= 3 * warm_ms)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (truth, paper, nsga, dense, tracking)}
    parser = argparse.ArgumentParser(description=__doc__, epilog="With no flag, every part runs.")
    for flag in parts:
        parser.add_argument(f"--{flag}", action="store_true")
    chosen = [flag for flag, given in vars(parser.parse_args()).items() if given] or parts
    results = [met for flag in chosen for met in parts[flag]()]
    sys.exit(not all(results))
