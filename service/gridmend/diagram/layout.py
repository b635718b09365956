"""Places the points of a schematic in columns and rows.

Feeders run from left to right, and laterals (side branches) take the rows above and below. Subtrees
are packed against each other's outlines, as in Reingold and Tilford's tidy trees. Unlike theirs,
the longest path is kept straight, as is usual in one-line diagrams.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from gridmend.network.jit import Indices

# Limits the search for the best side of each lateral: the number of trials times the number of
# points.
_SEARCH_WORK = 20_000


class Connection(NamedTuple):
    """A line to draw between the points numbered `a` and `b`, normally closed or open."""

    a: int
    b: int
    closed: bool


class Placement(NamedTuple):
    """Where each point is drawn, and its parent in the tree that the layout follows."""

    cells: Indices  # For each point: its column and row.
    parent: list[int]  # For each point. A root has the number of points here.


def place(count: int, connections: Sequence[Connection], roots: Sequence[int]) -> Placement:
    """Places `count` points, with the roots on the left.

    Each lateral is tried on the other side of its feeder, and stays there if that reduces a cost
    made of the drawing's height and the length of its ties.
    """
    order, parent = _spanning_tree(count, connections, roots)
    children: list[list[int]] = [[] for _ in range(count + 1)]
    depth = [0] * (count + 1)
    for point in reversed(order[1:]):
        children[parent[point]].append(point)
        depth[parent[point]] = max(depth[parent[point]], depth[point] + 1)
    for family in children:
        family.sort(key=lambda point: (-depth[point], point))
    ties = [(a, b) for a, b, _ in connections if parent[a] != b and parent[b] != a]
    near, far = np.array(ties, np.int64).reshape(-1, 2).T

    def cost(cells: Indices) -> float:
        return float(2 * np.ptp(cells[:, 1]) + abs(cells[near] - cells[far]).sum())

    flipped: set[int] = set()
    best = _pack(order, children, flipped)
    laterals = [child for point in order for child in children[point][1:]]
    for lateral in (2 * laterals)[: _SEARCH_WORK // count]:
        if cost(cells := _pack(order, children, flipped ^ {lateral})) < cost(best):
            best, flipped = cells, flipped ^ {lateral}
    return Placement(best - best.min(axis=0), parent)


def _spanning_tree(
    count: int, connections: Sequence[Connection], roots: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Returns the breadth-first order and the parents of a tree that spans all the points.

    The tree uses closed connections wherever it can. Its top is an extra point, numbered `count`,
    which is the parent of all the roots.
    """
    weight = {(a, b): 2 * count for a, b, _ in connections}
    weight |= {(a, b): 1 for a, b, closed in connections if closed}
    # A part that no root reaches is attached by its lowest-numbered point.
    weight |= {(count, point): 2 * count**2 + point + 1 for point in range(count)}
    weight |= {(count, root): 1 for root in roots}
    pairs = np.array(list(weight), np.int32).T
    graph = coo_array((list(weight.values()), tuple(pairs)), (count + 1, count + 1), float)
    tree = csgraph.minimum_spanning_tree(graph)
    order, parent = csgraph.breadth_first_order(tree, count, directed=False)
    return order.tolist(), parent.tolist()


def _pack(order: list[int], children: list[list[int]], flipped: set[int]) -> Indices:
    """Returns each point's column and row. Laterals in `flipped` go on the other side."""
    # A subtree's outline: how far it reaches up and down in each column, the last column first.
    outlines: dict[int, dict[int, list[int]]] = {}
    offset = [(0, 0)] * len(order)
    for point in reversed(order):
        family = children[point]
        outline = outlines.pop(family[0]) if family else {-1: [], 1: []}
        for reach in outline.values():
            reach.append(0)
        if family:
            offset[family[0]] = (1, 0)
        for child in reversed(family[1:]):
            theirs = outlines.pop(child)
            # A lateral starts straight above or below its parent (step 0) if no other line needs
            # that column. Otherwise it starts one column to the right (step 1). Two laterals
            # at one point take opposite sides.
            step = int(len(family) > 3 or len(children[child]) > 1)
            step |= point == order[0]
            gaps = {side: _gap(outline[side], theirs[-side], step) for side in (1, -1)}
            side = min(gaps, key=lambda s: (outline[s][-1] > 0, gaps[s] + max(theirs[s])))
            if child in flipped and (len(family) > 3 or not outline[-side][-1]):
                side = -side
            offset[child] = (step, side * gaps[side])
            outline[side][-1] = max(outline[side][-1], gaps[side])
            for at, rows in enumerate(reversed(theirs[side]), 1 + step):
                outline[side][-at] = rows + gaps[side]
        outlines[point] = outline
    cells = [(0, 0)] * len(order)
    for point in order:
        for child in children[point]:
            cells[child] = (cells[point][0] + offset[child][0], cells[point][1] + offset[child][1])
    return np.array(cells[:-1], np.int64)


def _gap(ours: list[int], theirs: list[int], step: int) -> int:
    """Returns how many rows apart two subtrees' roots must be, to keep the subtrees apart."""
    return 1 + max(ours[-at] + rows for at, rows in enumerate(reversed(theirs), 1 + step))
