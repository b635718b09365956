"""Prepares the sparse admittance matrix that the search's meshed power flow factorises.

Every set of switch positions uses some of the same edges. So the order in which the matrix's rows
are eliminated is worked out once, and serves for all of them.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Indices, Mask, Records, records
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.planning.zones import Zones

_IDEAL_PU = 1e-8  # The impedance given to an edge that has none.

# `forward` and `backward` are the indices in `Mesh.values` of the edge's off-diagonal entries.
BRANCH = np.dtype(
    [("y", "c16"), ("ratio", "c16"), ("forward", "i8"), ("backward", "i8"), ("conducts", "?")],
    align=True,
)
PIVOT = np.dtype([(name, "i8") for name in ("node", "first", "last", "last_update")])


class Mesh(NamedTuple):
    """The sparse admittance matrix and the work arrays of the meshed power flow.

    `values` holds the matrix, which is then factorised in place. It starts with the diagonal, by
    node. Pairs of entries follow: pair `e` joins a pivot to the node `others[e]`, and has the entry
    in the pivot's row and then the one in its column.
    """

    branches: Records  # For each edge.
    pivots: Records  # In the order of elimination.
    others: Indices
    # Rows (a, b, c), for the elimination step `values[a] -= values[b] * values[c]`.
    updates: Indices
    values: Complexes
    v: Complexes  # The last solution, as the next one's first guess.
    right: Complexes
    roots: Mask
    live: Mask
    links: Indices  # The edges with an operable switch.


def build_mesh(grid: Grid, situation: Situation, zones: Zones) -> Mesh:
    count = len(zones.roots)
    conducts = zones.conducting
    pairs = grid.ends[:, conducts].T.tolist()
    order = _eliminate(zones.reachable.nonzero()[0].tolist(), pairs)
    place = {(node, node): node for node, _ in order}
    others: list[int] = []
    for node, later in order:
        for other in later:
            place[node, other] = count + 2 * len(others)
            place[other, node] = place[node, other] + 1
            others.append(other)
    updates = [
        (place[i, j], place[i, node], place[node, j])
        for node, later in order
        for i, j in itertools.product(later, repeat=2)
    ]
    sizes = np.array([len(later) for _, later in order], np.int64)
    z = np.where(grid.edges["z"] == 0, _IDEAL_PU, grid.edges["z"])
    branches = records(len(z), BRANCH, y=1 / z, ratio=1 / grid.edges["tap"], conducts=conducts)
    branches["forward"][conducts] = [place[i, j] for i, j in pairs]
    branches["backward"][conducts] = [place[j, i] for i, j in pairs]
    return Mesh(
        branches=branches,
        pivots=records(
            len(order),
            PIVOT,
            node=[node for node, _ in order],
            first=sizes.cumsum() - sizes,
            last=sizes.cumsum(),
            last_update=(sizes**2).cumsum(),
        ),
        others=np.array(others, np.int64),
        updates=np.array(updates, np.int64).reshape(-1, 3),
        values=np.zeros(count + 2 * len(others), np.complex128),
        v=np.zeros(count, np.complex128),
        right=np.zeros(count, np.complex128),
        roots=zones.roots,
        live=np.zeros(count, bool),
        links=situation.operable.nonzero()[0].copy(),
    )


def _eliminate(nodes: list[int], pairs: list[list[int]]) -> list[tuple[int, list[int]]]:
    """Returns the nodes in minimum-degree order of elimination.

    Each node comes with the later nodes that it is joined to when it is eliminated.
    """
    joined: dict[int, set[int]] = {node: set() for node in nodes}
    for i, j in pairs:
        joined[i].add(j)
        joined[j].add(i)
    heap = sorted((len(near), node) for node, near in joined.items())
    order = []
    while heap:
        degree, node = heapq.heappop(heap)
        if node not in joined or degree != len(joined[node]):
            continue
        later = joined.pop(node)
        order.append((node, sorted(later)))
        for other in later:
            joined[other] |= later
            joined[other] -= {node, other}
            heapq.heappush(heap, (len(joined[other]), other))
    return order
