"""Bounds that cost a few passes over the graph, and prove most plans optimal."""

import numpy as np

from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import components, reach
from gridmend.planning.zones import Zones


def reachable_weighted_load(grid: Grid, zones: Zones) -> float:
    """No plan serves more than what a source can reach."""
    return float(grid.weighted_load[zones.reachable].sum())


def unavoidable_operations(grid: Grid, situation: Situation, zones: Zones) -> int:
    """No plan that serves all reachable load takes fewer operations."""
    near, far = grid.ends
    closed = situation.closed
    barred = barrier(grid, situation)
    sound = closed & ~barred
    has_root = np.zeros(len(zones.roots), bool)
    has_root[zones.of_node[zones.roots]] = True
    needed = zones.reachable & ((zones.weighted_load > 0) | has_root)[zones.of_node]

    # Each piece that holds load and no source takes a close of its own.
    piece = components(grid.graph, sound)
    closes = len(np.unique(piece[needed & ~reach(grid.graph, sound, zones.roots)]))

    # Each closed path from a needed node to a fault takes an open. Paths that leave needed nodes
    # into one patch of unneeded ones may share it, so a patch counts once.
    idle = ~needed & ~situation.forbidden
    cut = closed & barred
    direct = cut & (needed[near] | needed[far])
    inside = closed & idle[near] & idle[far]
    patch = components(grid.graph, inside)
    at_fault = patch[grid.ends[:, cut & ~direct]].ravel()
    entries = grid.ends[:, sound & (idle[near] != idle[far]) & (needed[near] | needed[far])].ravel()
    patches = set(at_fault.tolist()) & set(patch[entries[idle[entries]]].tolist())
    return closes + int(direct.sum()) + len(patches)
