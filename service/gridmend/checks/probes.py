"""Lays out all the limits of a state as one vector, and builds linear probes for them.

The limit vector has four parts: each node's lower voltage limit, each node's upper voltage limit,
each edge's loading limit, and on an unbalanced network each node's unbalance limit.

A probe is a linear function of a node's voltages and currents that approximates a limited quantity
near the present power flow. `gridmend.powerflow.sensitivity` finds how each demand moves it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmend.network.conductors import POSITIVE_SEQUENCE
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above
from gridmend.powerflow.flow import Flow
from gridmend.powerflow.sensitivity import Probes, phasors
from gridmend_contracts import Violation

FAR = -1e3
"""The excess given to a limit that does not apply, such as the voltage limit of a dead node."""
_LOSS_SHARE = 0.1  # Roughly the rise in power sent, from higher losses, per unit of voltage sag.
_TURNS = np.exp(2j * np.pi / 12 * np.arange(12))

# The probes' nodes, their weights on voltage and on current, and their present excesses.
_Rows = tuple[Indices, Complexes, Complexes, Floats]


class Readings(NamedTuple):
    """Probes for some limits, with the excess that each probe starts from in the present flow."""

    probes: Probes
    start: Floats


def split(grid: Grid, limits: NDArray[Any]) -> list[NDArray[Any]]:
    """Returns views of a limit vector's parts: low voltage, high voltage, loading and unbalance."""
    count = len(grid.node_names)
    edges_end = 2 * count + len(grid.edge_names)
    return [
        limits[:count],
        limits[count : 2 * count],
        limits[2 * count : edges_end],
        limits[edges_end:],
    ]


def limit_nodes(grid: Grid) -> Indices:
    """Returns a node for each entry of the limit vector. An edge's limit gets its to node."""
    nodes = np.arange(len(grid.node_names))
    return np.concatenate((nodes, nodes, grid.ends[1], nodes[: 0 if grid.balanced else None]))


def signed_excess(grid: Grid, live: Mask, flow: Flow) -> Floats:
    """Returns how far the flow is past each limit, as a limit vector. Negative means within it."""
    parts = [
        np.where(live, grid.v_min_pu - flow.v_low_pu, FAR),
        np.where(live, flow.v_high_pu - grid.v_max_pu, FAR),
        flow.loading - grid.loading_max,
    ]
    if flow.unbalance is not None:
        parts.append(flow.unbalance - grid.unbalance_max)
    return np.concatenate(parts).clip(FAR)


def describe(grid: Grid, at: int, excess: float) -> Violation:
    """Returns the `Violation` for being `excess` past entry `at` of the limit vector."""
    count = len(grid.node_names)
    if at < 2 * count:
        low, node = at < count, at % count
        limit = (grid.v_min_pu if low else grid.v_max_pu)[node]
        return Violation(
            kind="undervoltage" if low else "overvoltage",
            elements=(grid.node_names[node],),
            value=limit - excess if low else limit + excess,
            limit=limit,
        )
    if (node := at - 2 * count - len(grid.edge_names)) < 0:
        limit, elements = grid.loading_max[at - 2 * count], (grid.edge_names[at - 2 * count],)
        return Violation(kind="overload", elements=elements, value=limit + excess, limit=limit)
    limit, elements = grid.unbalance_max[node], (grid.node_names[node],)
    return Violation(kind="unbalance", elements=elements, value=limit + excess, limit=limit)


def readings(
    grid: Grid, tree: Tree, flow: Flow, corners: Sequence[Flow], chosen: Indices
) -> Readings:
    """Builds the probes for the limits whose indices are in `chosen`.

    Power may reverse within the ranges, so an edge's loading is probed in the direction that it has
    in each of the `corners`, the flows at the highest and the lowest net load.
    """
    marked = np.zeros(3 * len(grid.node_names) + len(grid.edge_names))
    marked[chosen] = 1
    low, high, edges, unbalanced = (part.nonzero()[0] for part in split(grid, marked))
    rows = [
        _voltages(grid, flow, low, -1),
        _voltages(grid, flow, high, 1),
        *_loadings(grid, tree, flow, corners, edges[~grid.starts[edges]]),
        *_islands(grid, tree, flow, edges[grid.starts[edges]]),
        *_unbalances(grid, flow, unbalanced),
    ]
    node, by_voltage, by_current, start = map(np.concatenate, zip(*rows, strict=True))
    return Readings(Probes(node, by_voltage, by_current), start)


def _unit(values: Complexes) -> Complexes:
    """Scales complex numbers to a magnitude of 1."""
    return np.asarray(values / np.maximum(abs(values), 1e-12))


def _voltages(grid: Grid, flow: Flow, nodes: Indices, sign: int) -> _Rows:
    """Builds a probe for each phase voltage at these nodes. `sign` is -1 for the lower limit."""
    v = phasors(grid, flow)
    at, slot = (v[nodes] != 0).nonzero()
    nodes, weights = nodes[at], np.eye(v.shape[1], dtype=np.complex128)[slot]
    if not grid.balanced:
        other = np.where(v[nodes, (slot + 1) % 3] != 0, slot + 1, slot + 2) % 3
        between = grid.circuit.nodes["line_to_line"][nodes]
        weights[between] = (weights - np.eye(3)[other])[between] / np.sqrt(3)
    judged = (weights * v[nodes]).sum(axis=1)
    weights *= sign * _unit(judged).conj()[:, None]
    limit = (grid.v_max_pu if sign > 0 else grid.v_min_pu)[nodes]
    return nodes, weights, 0 * weights, sign * (abs(judged) - limit)


def _loadings(
    grid: Grid, tree: Tree, flow: Flow, corners: Sequence[Flow], edges: Indices
) -> Iterator[_Rows]:
    """Yields probes for the power and the phase currents of these edges, relative to ratings."""
    if not len(edges):
        return
    near, far = grid.ends[:, edges]
    nodes = np.where(tree.via[far] == edges, far, near)
    table, most = grid.edges[edges], grid.loading_max[edges]
    table["i_max"] /= grid.circuit.two_ports["count"][edges]
    v, loading = phasors(grid, flow)[nodes], flow.loading[edges]
    sag = -_unit(v).conj() * loading[:, None]  # Constant power draws more current as voltage sags.
    turns = [_unit(corner.inflow_pu[nodes]) for corner in corners]
    # One phase can export while the others import.
    for turn in turns if grid.balanced else [*turns, -turns[0]]:
        along = (turn * _unit(flow.inflow_pu[nodes]).conj()).real if grid.balanced else 1
        start, weights = loading * along - most, turn[:, None] * _unit(v).conj()
        at = np.isfinite(table["s_max"]).nonzero()[0]
        by_power = weights[at] * abs(v[at]) / table["s_max"][at, None]
        yield nodes[at], _LOSS_SHARE * sag[at], by_power, start[at]
        at, slot = ((v != 0) & np.isfinite(table["i_max"])[:, None]).nonzero()
        one = np.eye(v.shape[1])[slot]
        yield nodes[at], sag[at] * one, weights[at] * one / table["i_max"][at, None], start[at]


def _islands(grid: Grid, tree: Tree, flow: Flow, starts: Indices) -> Iterator[_Rows]:
    """Yields probes for the active and the apparent power of each island, at its reference."""
    if not len(starts):
        return
    assert grid.pool is not None and flow.output_kva is not None
    root_of = nearest_above(tree, grid.sources)
    for root in np.unique(root_of[grid.ends[1, starts]]).tolist():
        units = (root_of[grid.demand_node[grid.pool.demand]] == root) & (grid.pool.droop_pu > 0)
        turns = np.array([1, _unit(flow.output_kva[units].sum())]) / grid.pool.firm_pu[units].sum()
        weights = turns[:, None] * phasors(grid, flow)[root].conj()
        peak = flow.loading[starts[root_of[grid.ends[1, starts]] == root]].max()
        yield np.full(2, root), 0 * weights, weights, np.full(2, peak - 1)


def _unbalances(grid: Grid, flow: Flow, nodes: Indices) -> Iterator[_Rows]:
    """Yields probes for the voltage unbalance at these nodes.

    The negative-sequence voltage can grow at any angle, so each node is probed at twelve angles.
    """
    if not len(nodes):
        return
    v, both = phasors(grid, flow)[nodes], np.array([POSITIVE_SEQUENCE, POSITIVE_SEQUENCE.conj()])
    sizes = abs(v @ both.T)
    negative = both[sizes.argmin(axis=1)] / sizes.max(axis=1, keepdims=True)
    now = (negative * v).sum(axis=1)
    for turn in _TURNS:
        weights = negative * turn * _unit(now).conj()[:, None]
        start = abs(now) * turn.real - grid.unbalance_max[nodes]
        yield nodes, weights, 0 * weights, start
