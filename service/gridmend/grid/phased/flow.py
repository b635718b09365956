"""The three-phase power flow on a radial network.

One pass from the leaves folds everything linear below each node into an admittance. The sweeps
then iterate on the loads alone, so they converge whatever the windings and the grounding.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmend.grid.jit import Complexes, Indices, Records, inner_kernel, kernel
from gridmend.grid.phased.algebra import (
    column,
    get,
    invert,
    largest_square,
    minus,
    plus,
    power,
    put,
    put_column,
    square,
    times,
)
from gridmend.grid.phased.loads import draw, draw_evenly
from gridmend.grid.phased.tables import POSITIVE_SEQUENCE, Phased
from gridmend.grid.topology import Tree

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 200
_LAG = complex(POSITIVE_SEQUENCE[1])

# For each node: V = a V_parent - z J, and its parent's J gains d J. J is the current of the legs
# at and below it, and y is the admittance of all the rest below it.
FOLDED = np.dtype([(name, "c16", (3, 3)) for name in "azdy"])

NODE_FLOW = np.dtype(
    [
        ("v_pu", "f8", (3,)),  # As judged: to ground, or else from each phase to the next.
        ("v_low_pu", "f8"),
        ("v_mean_pu", "f8"),
        ("v_high_pu", "f8"),
        ("unbalance", "f8"),  # Zero with fewer than three phases.
        ("inflow_pu", "c16"),
    ]
)
EDGE_FLOW = np.dtype([("i_a", "f8", (3,)), ("loading", "f8"), ("loss_pu", "f8")])


class PhaseFlow(NamedTuple):
    """Zero at whatever is dead or absent."""

    v: Complexes  # For each node and slot: the phasor to ground.
    nodes: Records
    edges: Records  # `i_a` is at the from end.


def solve_phases(
    phased: Phased, tree: Tree, change_pu: Complexes, extra_pu: Complexes
) -> PhaseFlow | None:
    """`change_pu` is each demand less its nominal. `extra_pu` is more load at each node."""
    nodes, edges, feeds, legs, responses = phased
    walk = tree.order, tree.parent, tree.via
    folded = np.empty(len(nodes), FOLDED)
    v, drawn = np.zeros((2, len(nodes), 3), np.complex128)
    fold(walk, nodes, edges, feeds, folded)
    if not sweep(walk, nodes, legs, responses, folded, change_pu, extra_pu, v, drawn):
        return None
    flow = PhaseFlow(v, np.zeros(len(nodes), NODE_FLOW), np.zeros(len(edges), EDGE_FLOW))
    measure(walk, nodes, edges, feeds, folded, drawn, *flow)
    return flow


@kernel
def fold(
    walk: tuple[Indices, Indices, Indices],
    nodes: Records,
    edges: Records,
    feeds: Records,
    folded: Records,
) -> None:
    order, parent, via = walk
    for i in order:
        for j in range(3):
            put_column(folded[i].y, j, column(nodes[i].shunt, j))
    for at in range(len(order) - 1, -1, -1):
        i = order[at]
        if parent[i] < 0:
            continue
        feed = feeds[via[i], int(edges[via[i]].from_node == i)]
        own, above = folded[i], folded[parent[i]].y
        relief = own.d  # Borrowed, to hold the inverse of 1 + z y.
        for j in range(3):
            put_column(relief, j, times(feed.z, column(own.y, j)))
            relief[j, j] += 1
        invert(relief)
        for j in range(3):
            put_column(own.a, j, times(relief, column(feed.a, j)))
            put_column(own.z, j, times(relief, column(feed.z, j)))
        for j in range(3):
            through = times(feed.d, times(own.y, column(own.a, j)))
            put_column(above, j, plus(column(above, j), plus(column(feed.c, j), through)))
            diverted = times(feed.d, times(own.y, column(own.z, j)))
            put_column(own.d, j, minus(column(feed.d, j), diverted))


@kernel
def sweep(
    walk: tuple[Indices, Indices, Indices],
    nodes: Records,
    legs: Records,
    responses: Records,
    folded: Records,
    change: Complexes,
    extra: Complexes,
    v: Complexes,
    drawn: Complexes,
) -> bool:
    """Whether `v` settles. `drawn` is each node's J: zero for a cold start, or an earlier one."""
    order, parent, _ = walk
    for _round in range(MAX_SWEEPS):
        moved = 0.0
        for i in order:
            if parent[i] < 0:
                new = get(nodes[i].source_v)
            else:
                own = folded[i]
                new = minus(times(own.a, get(v[parent[i]])), times(own.z, get(drawn[i])))
            step = largest_square(minus(new, get(v[i])))
            if not math.isfinite(step):
                return False
            moved = max(moved, step)
            put(v[i], new)
            put(drawn[i], (0j, 0j, 0j))
            draw(nodes[i], legs, responses, change, v[i], drawn[i])
            if square(extra[i]) > 1e-24:
                draw_evenly(nodes[i], extra[i], v[i], drawn[i])
        for at in range(len(order) - 1, -1, -1):
            i = order[at]
            if parent[i] >= 0:
                above = drawn[parent[i]]
                put(above, plus(get(above), times(folded[i].d, get(drawn[i]))))
        if moved < TOLERANCE_PU**2:
            return True
    return False


@kernel
def measure(
    walk: tuple[Indices, Indices, Indices],
    nodes: Records,
    edges: Records,
    feeds: Records,
    folded: Records,
    drawn: Complexes,
    v: Complexes,
    at_nodes: Records,
    at_edges: Records,
) -> None:
    order, parent, via = walk
    for i in order:
        _measure_voltage(nodes[i], v[i], at_nodes[i])
        leaving = plus(times(folded[i].y, get(v[i])), get(drawn[i]))
        at_nodes[i].inflow_pu = delivered = power(get(v[i]), leaving)
        if parent[i] < 0:
            continue
        edge, found, above = edges[via[i]], at_edges[via[i]], get(v[parent[i]])
        backwards = edge.from_node == i
        feed = feeds[via[i], int(backwards)]
        entering = plus(times(feed.c, above), times(feed.d, leaving))
        taken = power(above, entering)
        if not backwards:
            at_nodes[i].inflow_pu = taken
        at_from = leaving if backwards else entering
        for slot in range(3):
            found.i_a[slot] = math.sqrt(square(at_from[slot])) * edge.base_a
        kva = math.sqrt(max(square(taken), square(delivered)))
        current = math.sqrt(max(largest_square(entering), largest_square(leaving)))
        found.loading = max(kva / edge.s_max, current / edge.i_max)
        found.loss_pu = taken.real - delivered.real


@inner_kernel
def _measure_voltage(node: Records, v: Complexes, found: Records) -> None:
    found.v_low_pu = math.inf
    for slot in range(3):
        if not node.conductors >> slot & 1:
            continue
        size = square(v[slot])
        if node.line_to_line:
            other = (slot + 1) % 3 if node.conductors >> (slot + 1) % 3 & 1 else (slot + 2) % 3
            size = square(v[slot] - v[other]) / 3
        found.v_pu[slot] = size = math.sqrt(size)
        found.v_low_pu, found.v_high_pu = min(found.v_low_pu, size), max(found.v_high_pu, size)
        found.v_mean_pu += size / node.count
    if node.count == 3:
        one = square(v[0] + v[1] * _LAG.conjugate() + v[2] * _LAG)
        two = square(v[0] + v[1] * _LAG + v[2] * _LAG.conjugate())
        # The larger is the positive sequence, whichever way the phases turn.
        found.unbalance = math.sqrt(min(one, two) / max(one, two, 1e-24))
