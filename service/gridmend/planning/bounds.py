"""Quick bounds on the load served and on the operations, from the topology alone.

They take a few passes over the graph. Most plans meet both bounds, which proves them optimal.
"""

import numpy as np

from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import components, reach
from gridmend.planning.zones import Zones


def reachable_weighted_load(grid: Grid, zones: Zones) -> float:
    """Returns the weighted load that sources can reach, which no plan can exceed."""
    return float(grid.weighted_load[zones.reachable].sum())


def unavoidable_operations(grid: Grid, situation: Situation, zones: Zones) -> int:
    """Returns a lower bound on the operations of any plan that serves all reachable load."""
    near, far = grid.ends
    closed = situation.closed
    barred = barrier(grid, situation)
    sound = closed & ~barred
    has_root = np.zeros(len(zones.roots), bool)
    has_root[zones.of_node[zones.roots]] = True
    needed = zones.reachable & ((zones.weighted_load > 0) | has_root)[zones.of_node]

    # Each connected piece that has load and no source needs at least one close.
    piece = components(grid.graph, sound)
    closes = len(np.unique(piece[needed & ~reach(grid.graph, sound, zones.roots)]))

    # Each closed path from a needed node to a fault needs an open. Paths that run through the same
    # patch of unneeded nodes may share one open, so each patch counts once.
    idle = ~needed & ~situation.forbidden
    cut = closed & barred
    direct = cut & (needed[near] | needed[far])
    inside = closed & idle[near] & idle[far]
    patch = components(grid.graph, inside)
    at_fault = patch[grid.ends[:, cut & ~direct]].ravel()
    entries = grid.ends[:, sound & (idle[near] != idle[far]) & (needed[near] | needed[far])].ravel()
    patches = set(at_fault.tolist()) & set(patch[entries[idle[entries]]].tolist())
    return closes + int(direct.sum()) + len(patches)
