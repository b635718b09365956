"""Divides a network into zones for drawing, and finds the condition of each.

A zone is a connected part of the network with no switch inside it, so it is live or dead as a
whole.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from gridmend.network.jit import Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above

DEAD, KEPT_DEAD, FAULTED, LIVE, ISLAND = range(5)
STRAY = 5  # Only the live page has this: voltage from a back-feed, or on some phases only.


@dataclass(frozen=True, eq=False)
class Zones:
    """The zone of each node, with one node to represent each zone."""

    of_node: Indices
    first_node: Indices  # For each zone, its lowest-numbered node.
    sources: dict[int, str]  # The name of the source at each source node.


def find_zones(grid: Grid) -> Zones:
    near, far = grid.ends[:, ~grid.switched].astype(np.int32)
    joins = coo_array((np.ones(len(near)), (near, far)), (len(grid.node_names),) * 2)
    of_node = csgraph.connected_components(joins, directed=False)[1].astype(np.int64)
    sources = {node: grid.node_names[node] for node in grid.ends[0, grid.starts].tolist()}
    grids = (f"source:{source.id}" for source in grid.network.sources if source.kind == "grid")
    sources |= {grid.node_of[name]: name for name in grids}
    return Zones(of_node, np.unique(of_node, return_index=True)[1], sources)


def feeding(grid: Grid, zones: Zones, tree: Tree) -> Indices:
    """Returns the node of the source that supplies each zone, or a negative number if none does."""
    roots = nearest_above(tree, grid.sources)
    # A grid-forming generator is modelled with an extra source node. That node is always live and
    # is not a real part of the network, so it is not shown as supplied.
    roots[grid.ends[0, grid.starts]] = -1
    return roots[zones.first_node]


def conditions(grid: Grid, zones: Zones, fed_by: Indices, faulted: Mask, kept: Mask) -> Indices:
    """Returns each zone's condition: DEAD, KEPT_DEAD, FAULTED, LIVE or ISLAND.

    `fed_by` comes from `feeding`. `faulted` marks the faulted nodes, and `kept` marks the nodes
    that are kept dead on purpose.
    """
    islanded, first = np.isin(fed_by, grid.ends[0, grid.starts]), zones.first_node
    cases = [islanded, fed_by >= 0, faulted[first], kept[first]]
    return np.select(cases, [ISLAND, LIVE, FAULTED, KEPT_DEAD], DEAD)
