"""The three-phase power flow on a radial network.

One pass from the leaves folds everything linear below each node into an admittance. The sweeps
then iterate on the loads alone, so they converge whatever the windings and the grounding.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Indices, Records, inline_kernel, kernel
from gridmend.network.phased.algebra import (
    column,
    dot,
    get,
    inverse_rows,
    largest_square,
    minus,
    plus,
    power,
    put,
    put_column,
    square,
    times,
    transposed_times,
)
from gridmend.network.phased.loads import draw, draw_evenly
from gridmend.network.phased.tables import POSITIVE_SEQUENCE, Phased
from gridmend.network.topology import DEAD, Tree

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 200
_LAG = complex(POSITIVE_SEQUENCE[1])

# One for each live node, in the tree's order, so that a sweep reads memory straight through.
# V = a V_parent - z J, and the parent's J gains transpose(a) J. J is the current of the legs at and
# below the node. All the rest below it is an admittance, y, which is kept in an array of its own.
FOLDED = np.dtype(
    [
        ("a", "c16", (3, 3)),
        ("z", "c16", (3, 3)),
        ("node", "i8"),
        ("above", "i8"),  # The parent's place in the order. Negative at a root.
        ("first_leg", "i8"),
        ("end_leg", "i8"),
    ]
)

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
    order, parent, via, _ = tree
    folded, place = np.empty(len(order), FOLDED), np.empty(len(nodes), np.int64)
    y = np.empty((len(order), 3, 3), np.complex128)
    v, drawn = np.zeros((2, len(order), 3), np.complex128)
    fold(order, parent, via, nodes, edges, feeds, place, folded, y)
    if not sweep(folded, nodes, legs, responses, change_pu, extra_pu[order], v, drawn):
        return None
    flow = PhaseFlow(
        np.zeros((len(nodes), 3), np.complex128),
        np.zeros(len(nodes), NODE_FLOW),
        np.zeros(len(edges), EDGE_FLOW),
    )
    flow.v[order] = v
    measure(folded, place, via, nodes, edges, feeds, y, v, drawn, flow.nodes, flow.edges)
    return flow


@kernel
def fold(
    order: Indices,
    parent: Indices,
    via: Indices,
    nodes: Records,
    edges: Records,
    feeds: Records,
    place: Indices,
    folded: Records,
    y: Complexes,
) -> None:
    """Fills `place` (each node's in the order), `folded` and `y`. They suit any demand."""
    # Gathering first, in a loop with no arithmetic, lets the waits for memory overlap.
    for at in range(len(order)):
        i, own = order[at], folded[at]
        place[i], own.node, own.above = at, i, -1
        own.first_leg, own.end_leg = nodes[i].first_leg, nodes[i].end_leg
        for row in range(3):
            put(y[at, row], get(nodes[i].shunt[row]))
        if parent[i] >= 0:
            feed = feeds[via[i], int(edges[via[i]].from_node == i)]
            own.above = above = place[parent[i]]
            for row in range(3):
                put(own.a[row], get(feed.a[row]))
                put(own.z[row], get(feed.z[row]))
                put(y[above, row], plus(get(y[above, row]), get(feed.c[row])))
    for at in range(len(order) - 1, -1, -1):
        if folded[at].above >= 0:
            _eliminate(folded[at].a, folded[at].z, y[at], y[folded[at].above])


@inline_kernel
def _eliminate(a: Complexes, z: Complexes, y: Complexes, above: Complexes) -> None:
    """Divides `a` and `z` by 1 + z y, and adds to `above` what `y` draws through the edge."""
    first, second, third = inverse_rows(
        plus(times(z, column(y, 0)), (1 + 0j, 0j, 0j)),
        plus(times(z, column(y, 1)), (0j, 1 + 0j, 0j)),
        plus(times(z, column(y, 2)), (0j, 0j, 1 + 0j)),
    )
    before = column(a, 0), column(a, 1), column(a, 2)
    for j in range(3):
        old = column(z, j)
        if largest_square(old):  # An absent conductor's column stays zero.
            put_column(z, j, (dot(first, old), dot(second, old), dot(third, old)))
        old = column(a, j)
        if largest_square(old):
            new = dot(first, old), dot(second, old), dot(third, old)
            put_column(a, j, new)
            current = times(y, new)
            through = dot(before[0], current), dot(before[1], current), dot(before[2], current)
            put_column(above, j, plus(column(above, j), through))


@kernel
def sweep(
    folded: Records,
    nodes: Records,
    legs: Records,
    responses: Records,
    change: Complexes,
    extra: Complexes,
    v: Complexes,
    drawn: Complexes,
) -> int:
    """The number of sweeps that `v` takes to settle, or 0 if it does not.

    `extra`, `v` and `drawn` are in the tree's order. `drawn` is J: zero, or else a warm start.
    """
    for count in range(1, MAX_SWEEPS + 1):
        moved = 0.0
        for at in range(len(folded)):
            own = folded[at]
            if own.above < 0:
                new = get(nodes[own.node].source_v)
            else:
                new = minus(times(own.a, get(v[own.above])), times(own.z, get(drawn[at])))
            step = largest_square(minus(new, get(v[at])))
            if not math.isfinite(step):
                return 0
            moved = max(moved, step)
            put(v[at], new)
            put(drawn[at], (0j, 0j, 0j))
            draw(own, legs, responses, change, v[at], drawn[at])
            if square(extra[at]) > 1e-24:
                draw_evenly(nodes[own.node], extra[at], v[at], drawn[at])
        for at in range(len(folded) - 1, -1, -1):
            own = folded[at]
            if own.above >= 0:
                above = drawn[own.above]
                put(above, plus(get(above), transposed_times(own.a, get(drawn[at]))))
        if moved < TOLERANCE_PU**2:
            return count
    return 0


@kernel
def measure(
    folded: Records,
    place: Indices,
    via: Indices,
    nodes: Records,
    edges: Records,
    feeds: Records,
    y: Complexes,
    v: Complexes,
    drawn: Complexes,
    at_nodes: Records,
    at_edges: Records,
) -> None:
    for i in range(len(nodes)):  # In this order the large tables are read nearly straight through.
        if via[i] == DEAD:
            continue
        at = place[i]
        here = get(v[at])
        _measure_voltage(nodes[i], v[at], at_nodes[i])
        leaving = plus(times(y[at], here), get(drawn[at]))
        at_nodes[i].inflow_pu = delivered = power(here, leaving)
        if folded[at].above < 0:
            continue
        edge, found, above = edges[via[i]], at_edges[via[i]], get(v[folded[at].above])
        backwards = edge.from_node == i
        feed = feeds[via[i], int(backwards)]
        entering = plus(times(feed.c, above), transposed_times(feed.a, leaving))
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


@inline_kernel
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
