"""A checked plan for faults on the 8500- and 9500-node feeders, against one power flow."""

import random
import resource
import sys
import time
from dataclasses import replace
from statistics import median

from common import shared, verdict
from gridmend.checks.checker import judge
from gridmend.formats import read_network
from gridmend.network.model import build_grid
from gridmend.network.situation import from_file, with_demands
from gridmend.planning.warmup import warm_up
from planner import timed


def tripped(grid, faults):
    """As the service finds it: the main breaker is open, and dark generation counts as none."""
    situation = from_file(grid, faults)
    breakers = [switch.id for switch in grid.network.switches if switch.kind == "breaker"]
    loads_kva = grid.nominal_kva * (grid.nominal_kva.real > 0)
    closed = grid.closed_but((*grid.open_switches(situation.closed), *breakers))
    return replace(with_demands(grid, situation, loads_kva), closed=closed)


def share_served(results):
    plans = [plan for plan, _ in results]
    share = sum(plan.objective for plan in plans) / sum(plan.bound for plan in plans)
    return f"{share:.1%} ({sum(not plan.objective for plan in plans)} serve nothing)"


def grids():
    network = read_network(shared("data/opendss/ieee8500/Master.dss"))
    yield "8500, as published", build_grid(network)
    yield "8500, up to 1.1 pu", build_grid(network, v_max_pu=1.1)
    for loading in ("unbal", "bal"):
        network = read_network(shared(f"data/opendss/ieee9500/Master-{loading}-initial-config.dss"))
        unrated = {"rating_a": None, "rating_kva": None}
        bare = [branch.model_copy(update=unrated) for branch in network.branches]
        yield (
            f"9500 {loading}, no ratings",
            build_grid(network.model_copy(update={"branches": bare})),
        )
        yield f"9500 {loading}, as published", build_grid(network)


if __name__ == "__main__":
    warm_up(balanced=False)
    seconds = []
    for name, grid in grids():
        buses = random.Random(0).sample([bus.id for bus in grid.network.buses], 12)
        filed = [timed(grid, [f"bus:{bus}"], 1.0) for bus in buses]
        dark = [timed(grid, [f"bus:{bus}"], 1.0, tripped) for bus in buses]
        print(
            f"{name}: {share_served(filed)} of reachable load; after a trip, {share_served(dark)}"
        )
        seconds += (latest := [taken_s for _, taken_s in filed + dark])
    began = time.perf_counter()
    judge(grid, from_file(grid), grid.normally_closed)
    flow_s, middle_s = time.perf_counter() - began, median(latest)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    text = f"median {middle_s:.2f} s ({middle_s / flow_s:.0f} flows), most {max(seconds):.2f} s (1)"
    met = [
        verdict(text, max(seconds) <= 1),
        verdict(f"{megabytes:.0f} MB (1,000)", megabytes < 1000),
    ]
    sys.exit(not all(met))
