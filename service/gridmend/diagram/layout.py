"""Places a network that has no coordinates: feeders run left to right, with laterals in rows.

Subtrees are packed against each other's outlines, as in Reingold and Tilford's tidy trees, but with
the longest branch kept straight, which is how one-line diagrams are drawn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from gridmend.network.jit import Indices

_SEARCH_WORK = 20_000  # Points placed, over all the trials of which side each lateral takes.


class Link(NamedTuple):
    a: int
    b: int
    closed: bool


class Placed(NamedTuple):
    cells: Indices  # For each point: its column and row.
    parent: list[int]  # For each point. The count of points stands for none.


def place(count: int, links: Sequence[Link], roots: Sequence[int]) -> Placed:
    order, parent = _span(count, links, roots)
    children: list[list[int]] = [[] for _ in range(count + 1)]
    depth = [0] * (count + 1)
    for point in reversed(order[1:]):
        children[parent[point]].append(point)
        depth[parent[point]] = max(depth[parent[point]], depth[point] + 1)
    for family in children:
        family.sort(key=lambda point: (-depth[point], point))
    ties = [(a, b) for a, b, _ in links if parent[a] != b and parent[b] != a]
    near, far = np.array(ties, np.int64).reshape(-1, 2).T

    def cost(cells: Indices) -> float:
        return float(2 * np.ptp(cells[:, 1]) + abs(cells[near] - cells[far]).sum())

    flipped: set[int] = set()
    best = _pack(order, children, flipped)
    laterals = [child for point in order for child in children[point][1:]]
    for lateral in (2 * laterals)[: _SEARCH_WORK // count]:
        if cost(cells := _pack(order, children, flipped ^ {lateral})) < cost(best):
            best, flipped = cells, flipped ^ {lateral}
    return Placed(best - best.min(axis=0), parent)


def _span(count: int, links: Sequence[Link], roots: Sequence[int]) -> tuple[list[int], list[int]]:
    """A tree from one point above all the roots, through closed links wherever it can."""
    weight = {(a, b): 2 * count for a, b, _ in links}
    weight |= {(a, b): 1 for a, b, closed in links if closed}
    # What no root reaches hangs from its first point.
    weight |= {(count, point): 2 * count**2 + point + 1 for point in range(count)}
    weight |= {(count, root): 1 for root in roots}
    pairs = np.array(list(weight), np.int32).T
    graph = coo_array((list(weight.values()), tuple(pairs)), (count + 1, count + 1), float)
    tree = csgraph.minimum_spanning_tree(graph)
    order, parent = csgraph.breadth_first_order(tree, count, directed=False)
    return order.tolist(), parent.tolist()


def _pack(order: list[int], children: list[list[int]], flipped: set[int]) -> Indices:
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
            # Straight above or below, where no other line needs that column: of two laterals,
            # each takes a side of its own.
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
    """The rows between two subtrees' roots that keep them apart."""
    return 1 + max(ours[-at] + rows for at, rows in enumerate(reversed(theirs), 1 + step))
