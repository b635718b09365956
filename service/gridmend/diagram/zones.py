"""Zones: what has no switch inside it, and so is live or dead as a whole."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from gridmend.network.jit import Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above

DEAD, KEPT_DEAD, FAULTED, LIVE, ISLAND = range(5)


@dataclass(frozen=True, eq=False)
class Zones:
    of_node: Indices
    first_node: Indices  # For each zone.
    sources: dict[int, str]  # The element that each source's node stands for.


def find_zones(grid: Grid) -> Zones:
    near, far = grid.ends[:, ~grid.switched].astype(np.int32)
    joins = coo_array((np.ones(len(near)), (near, far)), (len(grid.node_names),) * 2)
    of_node = csgraph.connected_components(joins, directed=False)[1].astype(np.int64)
    sources = {node: grid.node_names[node] for node in grid.ends[0, grid.starts].tolist()}
    grids = (f"source:{source.id}" for source in grid.network.sources if source.kind == "grid")
    sources |= {grid.node_of[name]: name for name in grids}
    return Zones(of_node, np.unique(of_node, return_index=True)[1], sources)


def feeding(grid: Grid, zones: Zones, tree: Tree) -> Indices:
    """For each zone: the node of the source that holds its voltage, or a negative number."""
    roots = nearest_above(tree, grid.sources)
    roots[grid.ends[0, grid.starts]] = -1  # A start's own node is no place, and is always live.
    return roots[zones.first_node]


def conditions(grid: Grid, zones: Zones, fed_by: Indices, faulted: Mask, kept: Mask) -> Indices:
    """For each zone: DEAD, KEPT_DEAD, FAULTED, LIVE or ISLAND. The masks are of nodes."""
    islanded, first = np.isin(fed_by, grid.ends[0, grid.starts]), zones.first_node
    cases = [islanded, fed_by >= 0, faulted[first], kept[first]]
    return np.select(cases, [ISLAND, LIVE, FAULTED, KEPT_DEAD], DEAD)
