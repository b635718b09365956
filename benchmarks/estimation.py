"""Compares the state estimator with load allocation, and tests it on wrong meters.

OpenDSS is the plant. Its loads are off the file, and its taps and capacitors settle. The source
reports P and Q by phase. A random 5% of the buses are metered. Each reports its voltages, P, Q and
current in the branch that feeds it, and P, Q and voltage of any load at it, all by phase. Every
number has its own normal error of 1%. Load allocation gets the source's and the loads' readings, as
it did in the service. The error is the RMS over all buses, phases and seeds, of the checker's power
flow against the plant.
"""

import argparse
import sys
import time
from collections import Counter

import numpy as np

from common import shared, verdict
from gridmend.api.networks import read_network
from gridmend.network.model import build_grid
from gridmend.powerflow.estimation.estimator import estimate, estimate_in_steps
from gridmend.powerflow.estimation.readings import Places
from gridmend.powerflow.flow import solve_flow
from gridmend_sim.plant import Plant
from load_allocation import HeadReading, allocate
from support import metering

SHARE = 0.05
# Each load's own error, the common error, whether branches are metered and taps are reported.
CASES = {
    "each load 30% off": (0.3, 0.0, True, True),
    "and all 30% up or down": (0.3, 0.3, True, True),
    "only all 30% up or down": (0.0, 0.3, True, True),
    "each 30% off, no branch meters": (0.3, 0.0, False, True),
    "each 30% off, taps not reported": (0.3, 0.0, True, False),
}
TARGETS = tuple(CASES)[:2]
CT = "p_kw", "q_kvar", "i_a"
# The kind of meter, its gain, and the fields that have that gain.
FAULTS = {
    "branch, sign": ("branch", -1, CT),
    "branch, power x1000": ("branch", 1000, CT[:2]),
    "branch, CT x10": ("branch", 10, CT),
    "branch, CT x2": ("branch", 2, CT),
    "branch, CT x0.5": ("branch", 0.5, CT),
    "branch, CT x0.1": ("branch", 0.1, CT),
    "load, sign": ("load", -1, CT),
    "load, CT x10": ("load", 10, CT),
    "load, CT x0.1": ("load", 0.1, CT),
    "bus, voltage x0.58": ("bus", 3**-0.5, ("v_pu",)),
}


def draw(grid, plant, seed, own=0.3, common=0.0, flows=True, reported=True):
    """Returns the random generator, the readings and the reported taps of one trial."""
    rng = np.random.default_rng(seed)
    metering.set_loads(plant, metering.load_factors(grid, rng, own, common))
    readings = metering.noisy(plant, metering.metered_elements(grid, rng, SHARE, flows), rng)
    return rng, readings, metering.plant_positions(grid, plant) if reported else None


def allocated(grid, snapshot, estimated_kva):
    """Returns the loads by allocation. A metered load has its reading, as in the estimate."""
    source, head = next(iter(snapshot.measurements.items()))
    unmetered = np.array([name not in snapshot.measurements for name in grid.demand_names])
    kva = np.where(unmetered, grid.nominal_kva, estimated_kva)
    heads = {source: HeadReading(sum(head.p_kw), sum(head.q_kvar), None, 0.0)}
    if shares := allocate(grid, snapshot.tree, kva, unmetered, heads):
        kva[shares[0]] = shares[1]
    return kva


def accuracy(name, grid, plant, seeds):
    met, alarms, trials = [], 0, 0
    for case, settings in CASES.items():
        if not (settings[3] or grid.controls.names):
            continue
        squares = []
        for seed in range(seeds):
            _, readings, positions = draw(grid, plant, seed, *settings)
            snapshot = metering.snapshot_of(grid, readings, positions)
            found = estimate(grid, snapshot)
            alarms, trials = alarms + bool(found.contradicted), trials + 1
            both = found.kva, allocated(grid, snapshot, found.kva)
            errors = [metering.voltage_errors_pu(grid, plant, k, snapshot.positions) for k in both]
            squares.append([np.nanmean(error**2) for error in errors])
        ours, theirs = np.sqrt(np.mean(squares, axis=0))
        halved = sum(one < other / 4 for one, other in squares)
        text = f"{name}, {case}: {ours:.4f} against {theirs:.4f} pu, {ours / theirs:.2f} times"
        text += f"; under half in {halved} of {seeds}"
        if case in TARGETS:
            met.append(verdict(f"{text} (0.5)", ours < theirs / 2))
        else:
            print(f"        {text}")
    return [*met, verdict(f"{name}: false alarms in {alarms} of {trials} trials (0)", not alarms)]


def carrying_load(readings, kind):
    """Returns the meters of a kind, without those of branches that have no load below them."""
    meters = [element for element in readings if element.startswith(kind)]
    return [each for each in meters if kind == "bus" or abs(readings[each]["p_kw"].sum()) > 1]


def wrong_meters(name, grid, plant, seeds):
    for fault, (kind, gain, fields) in FAULTS.items():
        tally = Counter()
        for seed in range(seeds):
            rng, readings, positions = draw(grid, plant, seed)
            if not (meters := carrying_load(readings, kind)):
                continue
            wrong = str(rng.choice(meters))
            readings = metering.scaled(readings, wrong, gain, fields)
            found = estimate(grid, metering.snapshot_of(grid, readings, positions))
            tally.update(trials=1, hits=wrong in found.contradicted)
            tally.update(others=bool(found.contradicted.keys() - {wrong}))
        print(
            f"        {name}, {fault}: named in {tally['hits']} of {tally['trials']},"
            f" a right meter in {tally['others']}"
        )


def real_overloads(name, grid, plant, seeds):
    """Triples the loads below a branch meter that carries under a tenth of the feeder's load."""
    alarms = trials = 0
    tree = metering.normal_tree(grid)
    for seed in range(seeds):
        rng, readings, _ = draw(grid, plant, seed)
        most_kw = grid.nominal_kva.real.sum() / 10
        meters = carrying_load(readings, "branch")
        if not (meters := [m for m in meters if abs(readings[m]["p_kw"].sum()) < most_kw]):
            continue
        below = metering.loads_below(grid, tree, str(rng.choice(meters)))
        factors = {load.id: plant.load_factor(load.id) for load in grid.network.loads}
        metering.set_loads(plant, factors | {load: 3 * factors[load] for load in below})
        if plant.solution is None:
            continue
        readings = metering.noisy(plant, readings, rng)
        snapshot = metering.snapshot_of(grid, readings, metering.plant_positions(grid, plant))
        alarms, trials = alarms + bool(estimate(grid, snapshot).contradicted), trials + 1
    text = f"{name}, a lateral really at 3 times: false alarms in {alarms} of {trials} (0)"
    return verdict(text, not alarms)


def step_times(name, grid, plant):
    """Times each step by the processor's clock, as the least of three runs."""
    _, readings, positions = draw(grid, plant, 0)
    snapshot, places = metering.snapshot_of(grid, readings, positions), Places(grid)
    runs, flows, kva = [], [], grid.nominal_kva
    for _ in range(3):
        ends = [time.process_time()]
        ends += [time.process_time() for _ in estimate_in_steps(places, snapshot)]
        runs.append(np.diff([*ends, began := time.process_time()]))
        solve_flow(grid, snapshot.tree, grid.node_power_pu(kva), kva)
        flows.append(time.process_time() - began)
    steps_ms, flow_ms = 1e3 * np.min(runs, axis=0), 1e3 * min(flows)
    print(
        f"        {name}, {len(readings)} meters: {steps_ms.sum():,.0f} ms in"
        f" {len(steps_ms)} steps, the longest {steps_ms.max():.1f} ms;"
        f" a power flow takes {flow_ms:.1f} ms"
    )


if __name__ == "__main__":
    feeders = {
        "123": (None, 100),
        "8500": ("ieee8500/Master.dss", 8),
        "9500": ("ieee9500/Master-unbal-initial-config.dss", 0),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder", choices=feeders, action="append")
    parser.add_argument("--seeds", type=int)
    args, results = parser.parse_args(), []
    for feeder in args.feeder or feeders:
        path, seeds = feeders[feeder]
        network = read_network(shared(f"data/opendss/{path}") if path else "ieee123-regulated")
        case = f"IEEE {feeder}", build_grid(network), Plant(network)
        step_times(*case)
        if seeds := seeds if args.seeds is None else args.seeds:
            results += [*accuracy(*case, seeds), real_overloads(*case, seeds)]
            wrong_meters(*case, seeds)
    sys.exit(not all(results))
