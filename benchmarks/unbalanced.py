"""A checked plan for faults on the 9500-node feeder, against one power flow of it."""

import random
import resource
import sys
import time
from statistics import median

from common import shared, verdict
from gridmend.formats import read_network
from gridmend.grid.checker import judge
from gridmend.grid.model import build_grid
from gridmend.grid.situation import from_file
from gridmend.planning.warmup import warm_up
from planner import timed

if __name__ == "__main__":
    network = read_network(shared("data/opendss/ieee9500/Master-bal-initial-config.dss"))
    grid = build_grid(network)
    warm_up(balanced=False)
    began = time.perf_counter()
    judge(grid, from_file(grid), grid.normally_closed)
    flow_s = time.perf_counter() - began
    buses = random.Random(0).sample([bus.id for bus in network.buses], 12)
    results = [timed(grid, [f"bus:{bus}"], 1.0) for bus in buses]
    seconds = [seconds for _, seconds in results]
    share = sum(plan.objective for plan, _ in results) / sum(plan.bound for plan, _ in results)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"one power flow: {flow_s * 1e3:.0f} ms; the plans serve {share:.1%} of reachable load")
    middle_s = median(seconds)
    text = f"median {middle_s:.2f} s ({middle_s / flow_s:.0f} flows), most {max(seconds):.2f} s (1)"
    met = [
        verdict(text, max(seconds) <= 1),
        verdict(f"{megabytes:.0f} MB (1,000)", megabytes < 1000),
    ]
    sys.exit(not all(met))
