"""Finds a path for each line of a schematic, once the points are placed.

Lines of the tree have square corners. The other lines, called ties here, take the cheapest path
over a fine lattice, on which turns, crossings and overlaps cost extra.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array, csgraph

from gridmend.diagram.layout import Connection, Placement
from gridmend.network.jit import Floats

XY = tuple[float, float]
Route = tuple[list[XY], list[XY]]
"""A line's path in two halves, which meet where the line's switch would be drawn."""

# The lattice steps in one column or row. A switch is drawn halfway between two points, so with an
# odd number no tie runs through it.
_LANES = 3
_TURN, _CROSSING, _OVERLAP, _POINT = 3.0, 6.0, 30.0, 300.0
# If the lattice points times the ties exceed this, the ties are drawn as straight lines.
_SEARCH_WORK = 500_000


def straight(a: XY, b: XY) -> Route:
    middle = ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2)
    return [a, middle], [middle, b]


def route(placed: Placement, connections: Sequence[Connection]) -> list[Route]:
    """Returns the path of each connection, in the order given."""
    cells: list[XY] = [(x, y) for x, y in placed.cells.tolist()]
    routes: dict[int, Route] = {}
    joined = set()
    # Of two parallel connections, the closed one gets the direct path.
    for k, (a, b, _) in sorted(enumerate(connections), key=lambda item: not item[1].closed):
        upper, lower = (a, b) if placed.parent[b] == a else (b, a)
        if placed.parent[lower] == upper and lower not in joined:
            joined.add(lower)
            corner = (cells[upper][0], cells[lower][1])
            first, second = straight(
                cells[upper] if corner == cells[lower] else corner, cells[lower]
            )
            first = [cells[upper], *first]
            routes[k] = (first, second) if upper == a else (second[::-1], first[::-1])
    ties = {k: (cells[a], cells[b]) for k, (a, b, _) in enumerate(connections) if k not in routes}
    columns, rows = (placed.cells.max(axis=0) + 2) * _LANES + 1
    if not ties or columns * rows * len(ties) > _SEARCH_WORK:
        routes |= {k: straight(*ends) for k, ends in ties.items()}
    else:
        # The cost of passing each lattice point: [0] horizontally, and [1] vertically.
        cost = np.ones((2, columns, rows))
        for first, second in routes.values():
            _occupy(cost, [*first[:-1], *second[1:]])
        cost[:, *((placed.cells + 1) * _LANES).T] = _POINT
        for k in sorted(ties, key=lambda k: abs(np.subtract(*ties[k])).sum()):
            routes[k] = _go_round(cost, *ties[k])
    return [routes[k] for k in range(len(connections))]


def _lattice(xy: XY) -> tuple[int, int]:
    return round((xy[0] + 1) * _LANES), round((xy[1] + 1) * _LANES)


def _occupy(cost: Floats, path: list[XY]) -> None:
    """Raises the cost along a path, so that later ties avoid following or crossing it."""
    for a, b in pairwise(map(_lattice, path)):
        (left, top), (right, bottom) = sorted((a, b))
        along = int(left == right)
        cost[along, left : right + 1, top : bottom + 1] += _OVERLAP * (a != b)
        cost[1 - along, left : right + 1, top : bottom + 1] += _CROSSING * (a != b)


def _go_round(cost: Floats, a: XY, b: XY) -> Route:
    """Returns the cheapest path for a tie from `a` to `b`, and marks it as occupied."""
    index = np.arange(cost.size, dtype=np.int32).reshape(cost.shape)
    moves = [(index[0, :-1], index[0, 1:]), (index[1, :, :-1], index[1, :, 1:]), tuple(index)]
    tails, heads = (np.concatenate([move[end].ravel() for move in moves]) for end in (0, 1))
    weights = (cost.flat[tails] + cost.flat[heads]) / 2
    weights[-index[0].size :] += _TURN
    graph = coo_array((weights, (tails, heads)), (cost.size, cost.size))
    starts, ends = index[:, *_lattice(a)], index[:, *_lattice(b)]
    far, before, _ = csgraph.dijkstra(graph, False, starts, True, min_only=True)
    trail = [ends[far[ends].argmin()]]
    while before[trail[-1]] >= 0:
        trail.append(before[trail[-1]])
    spots = list(dict.fromkeys(np.unravel_index(at, cost.shape)[1:] for at in reversed(trail)))
    path = [(int(x) / _LANES - 1, int(y) / _LANES - 1) for x, y in spots]
    # The switch goes near the middle, clear of other lines.
    crowding = [cost[:, max(x - 1, 0) : x + 2, max(y - 1, 0) : y + 2].sum() for x, y in spots]
    cut = min(range(len(path)), key=lambda at: crowding[at] + abs(at - len(path) / 2))
    first, second = _corners(path[: cut + 1]), _corners(path[cut:])
    _occupy(cost, _corners(path))
    cost[:, *spots[cut]] = _POINT
    return first, second


def _corners(path: list[XY]) -> list[XY]:
    """Reduces a path to its two ends and the points where it turns."""
    triples = zip(path, path[1:], path[2:], strict=False)
    return [path[0], *(b for a, b, c in triples if a[0] != c[0] and a[1] != c[1]), path[-1]]
