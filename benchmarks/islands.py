"""Compares the default planner with the method `sdp`, on random blackouts of ieee123-microgrids.

Both plans are replayed in OpenDSS. The default's plan is also compared with its plan when the
microgrids must stay separate, to show the gain from pooling their sources.
"""

import argparse
import random
import sys
import time
from dataclasses import replace
from statistics import mean, median

import numpy as np

from common import verdict
from gridmend.api.networks import read_network
from gridmend.network.islands import build_island_grid
from gridmend.network.situation import from_file
from gridmend.planning.methods.registry import load_method
from gridmend.planning.planner import solve
from gridmend.planning.problem import Problem
from gridmend.planning.warmup import warm_up
from gridmend_sim.plant import Plant
from support.dss_oracle import replay_plan

FAULTS = ["source:source", "branch:23-25", "branch:35-40", "branch:47-49", "branch:97-98"]


def drawn(network, seed):
    """Returns a random variant of the network.

    The load priorities are shuffled, and each grid-forming source gets 50 to 150% of its rating.
    """
    draw = random.Random(seed)
    priorities = draw.sample([load.priority for load in network.loads], len(network.loads))
    loads = tuple(
        load.model_copy(update={"priority": priority})
        for load, priority in zip(network.loads, priorities, strict=True)
    )

    def rerated(unit):
        scale = draw.uniform(0.5, 1.5)
        ratings = {"rating_kw": unit.rating_kw * scale, "rating_kva": unit.rating_kva * scale}
        return unit.model_copy(update=ratings)

    sources = tuple(rerated(unit) if unit.grid_forming else unit for unit in network.sources)
    return network.model_copy(update={"loads": loads, "sources": sources})


def separate(grid, situation):
    """Returns the situation with every switch at a microgrid's border open and inoperable."""
    microgrid = {bus.id: bus.microgrid for bus in grid.network.buses}
    inside = np.ones_like(situation.closed)
    for branch in grid.network.branches:
        if microgrid[branch.from_bus] != microgrid[branch.to_bus]:
            inside[grid.edge_of[f"branch:{branch.id}"]] = False
    return replace(
        situation, closed=situation.closed & inside, operable=situation.operable & inside
    )


def timed(grid, problem):
    """Solves a problem, and puts the processor time in the plan's `solve_ms`.

    Both methods use one core, so this is the time that they would take on an idle machine.
    """
    began = time.process_time()
    plan = solve(grid, problem)
    return plan.model_copy(update={"solve_ms": (time.process_time() - began) * 1e3})


def compare(network, seed):
    grid = build_island_grid(drawn(network, seed))
    situation = from_file(grid, FAULTS)
    default = timed(grid, Problem(situation, 1.0))
    sdp = timed(grid, Problem(situation, 60.0, method="sdp"))
    apart = solve(grid, Problem(separate(grid, situation), 1.0))
    plant, failed = Plant(grid.network), 0
    for name, plan in (("default", default), ("sdp", sdp)):
        if problem := next(replay_plan(plant, FAULTS, plan), None):
            print(f"seed {seed}: {name} fails in OpenDSS: {problem}")
            failed += 1
    print(
        f"seed {seed}: default {default.objective:.1f} in {default.solve_ms:.0f} ms, "
        f"sdp {sdp.objective:.1f} in {sdp.solve_ms:.0f} ms "
        f"({sum(len(island.objectives) for island in sdp.method.islands)} iterations), "
        f"separate {apart.objective:.1f}",
        flush=True,
    )
    return (default, sdp), apart, failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="?", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    cases, seeds = args.cases, range(args.first, args.first + args.cases)
    network = read_network("ieee123-microgrids")
    load_method("sdp")
    warm_up(plain=False)
    pairs, separately, failed = zip(*(compare(network, seed) for seed in seeds), strict=True)
    pooled, apart = mean(plan.objective for plan, _ in pairs), mean(p.objective for p in separately)
    print(
        f"pooling gains {pooled / apart - 1:.1%}: a mean objective of {pooled:.1f} to {apart:.1f}"
    )
    share = mean(default.objective >= sdp.objective - 1e-6 for default, sdp in pairs)
    speed = median(sdp.solve_ms / default.solve_ms for default, sdp in pairs)
    sdp_s = mean(sdp.solve_ms for _, sdp in pairs) / 1e3
    met = [
        verdict(f"the default serves at least as much in {share:.1%} (99%)", share >= 0.99),
        verdict(f"the default is a median {speed:.1f} times faster (25)", speed >= 25),
        verdict(f"sdp takes a mean {sdp_s:.2f} s (2.6)", sdp_s <= 2.6),
        verdict(f"{sum(failed)} of {2 * cases} plans fail in OpenDSS (0)", not any(failed)),
    ]
    sys.exit(not all(met))
