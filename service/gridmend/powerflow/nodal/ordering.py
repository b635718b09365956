"""The order in which conductors are eliminated, and the entries that this order fills.

The order has three parts, so that little work is repeated:

- Passive conductors have no load at or behind them. They are solved for once, at the end. These
  are most of a feeder: the spans between junctions, and the inside of each service.
- Loaded conductors take part in each iteration, but their factors never change.
- Variable conductors lie between a switch, a tap or a source and the end of the order. Only their
  factors are worked out again for a new state.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Indices, Mask
from gridmend.network.topology import Graph


class Ordering(NamedTuple):
    column: Indices  # For each conductor, and last for the ground, which -1 thus finds.
    first_loaded: int
    first_variable: int
    # The entries below the diagonal, by column and then by row.
    columns: Indices
    rows: Indices


def order_conductors(
    graph: Graph, node: Indices, pairs: Indices, loaded: Mask, variable: Mask
) -> Ordering:
    """`node` is each conductor's. `pairs` has two rows: the conductors that an admittance joins."""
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
    # Conductors of one height do not depend on each other, so the processor can overlap them.
    final = np.argsort(np.lexsort((heights, parts)))
    columns = np.repeat(final, [len(rows) for rows in later])
    rows_of = final[np.array([row for rows in later for row in rows], np.int64)]
    order = np.lexsort((rows_of, columns))
    column = np.append(final[rank], count)
    return Ordering(column, parts.count(0), count - parts.count(2), columns[order], rows_of[order])


def _node_ranks(graph: Graph, busy: Mask) -> Indices:
    """Least degree first, except that spans with nothing on them go before all else."""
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
    """For each conductor in turn: the later ones that it is joined to when it is eliminated."""
    later: list[set[int]] = [set() for _ in range(count)]
    for key in np.unique(pairs[0] * count + pairs[1]).tolist():
        later[key // count].add(key % count)
    for at, rows in enumerate(later):
        rows.discard(at)
        if rows:
            later[min(rows)] |= rows
    return later
