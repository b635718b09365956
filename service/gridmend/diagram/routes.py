"""The lines between placed points: square corners, and ties that go round what is in their way."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array, csgraph

from gridmend.diagram.layout import Link, Placed
from gridmend.network.jit import Floats

XY = tuple[float, float]
Route = tuple[list[XY], list[XY]]
"""From one end to where a switch would be drawn, and from there to the other end."""

_LANES = 3  # To a cell. A switch is drawn halfway along one, so no lane runs through it.
_TURN, _CROSSING, _OVERLAP, _POINT = 3.0, 6.0, 30.0, 300.0
_SEARCH_WORK = 500_000  # Lattice points, over all the ties. Past it they are drawn straight.


def straight(a: XY, b: XY) -> Route:
    middle = ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2)
    return [a, middle], [middle, b]


def route(placed: Placed, links: Sequence[Link]) -> list[Route]:
    cells: list[XY] = [(x, y) for x, y in placed.cells.tolist()]
    routes: dict[int, Route] = {}
    joined = set()
    # Of two in parallel, the closed one takes the direct way.
    for k, (a, b, _) in sorted(enumerate(links), key=lambda item: not item[1].closed):
        upper, lower = (a, b) if placed.parent[b] == a else (b, a)
        if placed.parent[lower] == upper and lower not in joined:
            joined.add(lower)
            corner = (cells[upper][0], cells[lower][1])
            first, second = straight(
                cells[upper] if corner == cells[lower] else corner, cells[lower]
            )
            first = [cells[upper], *first]
            routes[k] = (first, second) if upper == a else (second[::-1], first[::-1])
    ties = {k: (cells[a], cells[b]) for k, (a, b, _) in enumerate(links) if k not in routes}
    columns, rows = (placed.cells.max(axis=0) + 2) * _LANES + 1
    if not ties or columns * rows * len(ties) > _SEARCH_WORK:
        routes |= {k: straight(*ends) for k, ends in ties.items()}
    else:
        cost = np.ones((2, columns, rows))  # Of a step across, and of one down.
        for first, second in routes.values():
            _occupy(cost, [*first[:-1], *second[1:]])
        cost[:, *((placed.cells + 1) * _LANES).T] = _POINT
        for k in sorted(ties, key=lambda k: abs(np.subtract(*ties[k])).sum()):
            routes[k] = _go_round(cost, *ties[k])
    return [routes[k] for k in range(len(links))]


def _lattice(xy: XY) -> tuple[int, int]:
    return round((xy[0] + 1) * _LANES), round((xy[1] + 1) * _LANES)


def _occupy(cost: Floats, path: list[XY]) -> None:
    for a, b in pairwise(map(_lattice, path)):
        (left, top), (right, bottom) = sorted((a, b))
        along = int(left == right)
        cost[along, left : right + 1, top : bottom + 1] += _OVERLAP * (a != b)
        cost[1 - along, left : right + 1, top : bottom + 1] += _CROSSING * (a != b)


def _go_round(cost: Floats, a: XY, b: XY) -> Route:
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
    triples = zip(path, path[1:], path[2:], strict=False)
    return [path[0], *(b for a, b, c in triples if a[0] != c[0] and a[1] != c[1]), path[-1]]
