"""Stage 1: chooses each island's reference source and its tree of lines.

The tree chosen has the least diameter, which is the impedance of its longest path.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmend.checks.radiality import missing_phases
from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, loop_of, trace
from gridmend.planning.methods.island_sdp.physics import feed_into
from gridmend.planning.zones import Zones

_MOST_TREES = 1000


class Layout(NamedTuple):
    """One island, with every load that it could serve switched on."""

    start: int  # The edge that is closed to make a source the reference.
    tree: Tree
    closed: Mask  # The island's closed edges, and no others.
    loads: Indices  # The edges of the loads that it may switch.


def lay_out(grid: Grid, situation: Situation, zones: Zones) -> Iterator[Layout]:
    """Yields the islands, each as large as it can be.

    The best ranked grid-forming source starts the first island. Each source that is still dark then
    starts another.
    """
    taken = trace(grid.graph, situation.fixed, zones.roots).live
    for start in _references(grid, zones):
        if taken[grid.ends[1, start]]:
            continue
        root = np.arange(len(taken)) == grid.ends[0, start]
        free = zones.usable & ~grid.starts & ~taken[grid.ends].any(axis=0)
        ties = free & ~grid.load_switches
        closed = situation.fixed | (free & grid.load_switches)
        closed[start] = True
        if not _is_radial_with_all_phases(grid, trace(grid.graph, closed, root)):
            continue
        inside = _grow(grid, closed, ties, root)[grid.ends].all(axis=0)
        closed = _least_diameter(grid, closed & inside, ties & inside, root, situation.closed)
        tree = trace(grid.graph, closed, root)
        taken |= tree.live
        yield Layout(start, tree, closed, (closed & free & grid.load_switches).nonzero()[0])


def lengths_pu(grid: Grid) -> Floats:
    """Returns each edge's electrical length: the mean of its phases' self-impedances."""
    if grid.balanced:
        return np.asarray(abs(grid.edges["z"]))
    edges = enumerate(grid.ends[1].tolist())
    own = abs(np.array([feed_into(grid, edge, node).z.diagonal() for edge, node in edges]))
    return np.asarray(own.sum(axis=1) / np.maximum((own > 0).sum(axis=1), 1))


def diameter_pu(tree: Tree, length_pu: Floats) -> float:
    """Returns the length of the longest path between two nodes of the tree."""
    height, longest = [0.0] * len(tree.parent), 0.0
    nodes = tree.order[:0:-1]
    columns = nodes.tolist(), tree.parent[nodes].tolist(), length_pu[tree.via[nodes]].tolist()
    for node, parent, length in zip(*columns, strict=True):
        longest = max(longest, height[parent] + height[node] + length)
        height[parent] = max(height[parent], height[node] + length)
    return longest


def _references(grid: Grid, zones: Zones) -> list[int]:
    """Returns the edges that start the usable references: most phases first, then most power."""
    assert grid.pool is not None
    ranked = grid.pool.edge[np.argsort(grid.pool.rank)]
    return [k for k in ranked.tolist() if k >= 0 and zones.usable[k]]


def _is_radial_with_all_phases(grid: Grid, tree: Tree) -> bool:
    return not (len(tree.chords) or missing_phases(grid, tree))


def _grow(grid: Grid, closed: Mask, ties: Mask, root: Mask) -> Mask:
    """Closes each tie that feeds a new area on all of its phases, and returns the nodes reached."""
    while True:
        live = trace(grid.graph, closed, root).live
        for k in (ties & (live[grid.ends].sum(axis=0) == 1)).nonzero()[0]:
            closed[k] = True
            if _is_radial_with_all_phases(grid, trace(grid.graph, closed, root)):
                break
            closed[k] = False
        else:
            return live


def _least_diameter(grid: Grid, first: Mask, ties: Mask, root: Mask, present: Mask) -> Mask:
    """Returns the closed edges of the tree of least diameter, by best-first branch exchange.

    Every tree is tried, up to about `_MOST_TREES`. Of equal trees, the one nearest to the `present`
    state wins. The textbook algorithm, which starts from the graph's absolute centre, is not used
    because it would open lines that have no switch.
    """
    length_pu = lengths_pu(grid)

    def ranked(closed: Mask) -> tuple[float, int, bytes]:
        tree = trace(grid.graph, closed, root)
        is_valid = _is_radial_with_all_phases(grid, tree)
        size = round(diameter_pu(tree, length_pu), 12) if is_valid else math.inf
        return size, int((ties & (closed != present)).sum()), closed.tobytes()

    best = ranked(first)
    waiting, seen = [best], {best[2]}
    while waiting and len(seen) < _MOST_TREES:
        for closed in _exchanges(grid, np.frombuffer(heapq.heappop(waiting)[2], bool), ties, root):
            if closed.tobytes() not in seen:
                seen.add(closed.tobytes())
                heapq.heappush(waiting, entry := ranked(closed))
                best = min(best, entry)
    return np.frombuffer(best[2], bool).copy()


def _exchanges(grid: Grid, closed: Mask, ties: Mask, root: Mask) -> Iterator[Mask]:
    """Yields each tree that results from closing one tie and opening another switch in its loop."""
    tree = trace(grid.graph, closed.copy(), root)
    for tie in (ties & ~closed).nonzero()[0].tolist():
        for edge in loop_of(tree, grid.ends, tie):
            if ties[edge] and edge != tie:
                other = closed.copy()
                other[[tie, edge]] = True, False
                yield other
