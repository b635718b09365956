"""Chooses the order in which conductors are eliminated, and finds the fill-in that it causes.

The order has three parts, so that little work is repeated:

- Passive conductors have no load at or behind them. They are solved for once, at the end. They are
  most of a feeder: the spans between junctions, and the inside of each service.
- Loaded conductors take part in each iteration, but their factors never change.
- Variable conductors are those that a switch, a tap or a source affects, directly or through an
  earlier conductor. Only their factors are computed again for a new state.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Indices, Mask
from gridmend.network.topology import Graph


class Ordering(NamedTuple):
    """The column of each conductor in the matrix, and the pattern of the factors' entries."""

    column: Indices  # For each conductor. The last entry is the ground's, so index -1 finds it.
    first_loaded: int
    first_variable: int
    # The entries below the diagonal, by column and then by row.
    columns: Indices
    rows: Indices


def order_conductors(
    graph: Graph, node: Indices, pairs: Indices, loaded: Mask, variable: Mask
) -> Ordering:
    """Orders the conductors for elimination: passive ones, then loaded ones, then variable ones.

    `node` has the node of each conductor. Each column of `pairs` has two conductors that an
    admittance joins.
    """
    count = len(node)
    busy = np.bincount(node, loaded | variable, len(graph.first) - 1) > 0
    rank = np.argsort(np.argsort(_node_ranks(graph, busy)[node], stable=True))
    later = _filled(count, np.sort(rank[pairs], axis=0))
    part, height = np.zeros((2, count), np.int64)
    part[rank] = np.where(variable, 2, loaded)
    parts, heights = part.tolist(), height.tolist()
    for at, rows in enumerate(later):
        if rows:
            parent = min(rows)
            parts[parent] = max(parts[parent], parts[at])
            heights[parent] = max(heights[parent], heights[at] + 1)
    # Conductors at the same height in the elimination tree do not depend on each other. Putting
    # them side by side lets the processor overlap their work.
    final = np.argsort(np.lexsort((heights, parts)))
    columns = np.repeat(final, [len(rows) for rows in later])
    rows_of = final[np.array([row for rows in later for row in rows], np.int64)]
    order = np.lexsort((rows_of, columns))
    column = np.append(final[rank], count)
    return Ordering(column, parts.count(0), count - parts.count(2), columns[order], rows_of[order])


def _node_ranks(graph: Graph, busy: Mask) -> Indices:
    """Returns each node's position in a minimum-degree order of elimination.

    Nodes that have at most two neighbours and are not `busy` (with a load, a switch or the like) go
    before all others.
    """
    first, others, is_busy = graph.first.tolist(), graph.node.tolist(), busy.tolist()
    around = [set(others[start:end]) for start, end in pairwise(first)]

    def key(i: int) -> tuple[bool, int, int]:
        return is_busy[i] or len(around[i]) > 2, len(around[i]), i

    waiting = sorted(map(key, range(len(around))))
    ranks, done = [-1] * len(around), 0
    while waiting:
        entry = heapq.heappop(waiting)
        if ranks[i := entry[2]] >= 0 or entry != key(i):
            continue
        ranks[i], done = done, done + 1
        for j in around[i]:
            around[j] |= around[i]
            around[j] -= {i, j}
            is_busy[j] |= is_busy[i]
            heapq.heappush(waiting, key(j))
    return np.array(ranks)


def _filled(count: int, pairs: Indices) -> list[set[int]]:
    """Returns, for each conductor, the later ones that it is joined to when it is eliminated."""
    later: list[set[int]] = [set() for _ in range(count)]
    for key in np.unique(pairs[0] * count + pairs[1]).tolist():
        later[key // count].add(key % count)
    for at, rows in enumerate(later):
        rows.discard(at)
        if rows:
            later[min(rows)] |= rows
    return later
