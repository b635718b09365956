"""The AC power flow. A balanced, radial network takes backward and forward sweeps of current."""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Records, inner_kernel, kernel
from gridmend.network.model import Grid
from gridmend.network.phased.flow import PhaseFlow, solve_phases
from gridmend.network.topology import Tree
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.meshed import solve_meshed

TOLERANCE_PU = 1e-10
MAX_SWEEPS = 200


class Flow(NamedTuple):
    v_pu: Floats  # The mean of the phases. Zero at dead nodes.
    loading: Floats  # The worst of power and current at either end of an edge, over its rating.
    loss_kw: float
    inflow_pu: Complexes  # Towards each node, at the from end of its edge; or out of a source.
    v_low_pu: Floats  # The lowest phase at each node.
    v_high_pu: Floats
    phases: PhaseFlow | None = None  # None on a balanced network.
    output_kva: Complexes | None = None  # With islands: for each generator, or NaN outside them.


def solve_flow(
    grid: Grid, tree: Tree, power_pu: Complexes, demand_kva: Complexes | None = None
) -> Flow | None:
    """The flow over a tree that is rooted at grid sources, or None where the sweeps diverge.

    On a balanced network the tree's chords carry current too.
    """
    if grid.phased is not None:
        return _unbalanced_flow(grid, tree, power_pu, demand_kva)
    if len(tree.chords):
        mesh = solve_meshed(grid, tree, power_pu, TOLERANCE_PU, MAX_SWEEPS)
        if mesh is None:
            return None
        v_pu = mesh.v_pu
        return Flow(v_pu, mesh.loading, mesh.loss_pu * BASE_KVA, mesh.inflow_pu, v_pu, v_pu)
    v, drawn, series, inflow_pu = np.zeros((4, len(power_pu)), np.complex128)
    v_pu, loading = np.zeros(len(power_pu)), np.zeros(len(grid.edges))
    loss_pu = _sweep(
        (tree.order, tree.parent, tree.via),
        (grid.edges, grid.source_v_pu, grid.shunt_pu, power_pu),
        (v, drawn, series, inflow_pu),
        v_pu,
        loading,
    )
    if math.isnan(loss_pu):
        return None
    return Flow(v_pu, loading, loss_pu * BASE_KVA, inflow_pu, v_pu, v_pu)


def _unbalanced_flow(
    grid: Grid, tree: Tree, power_pu: Complexes, demand_kva: Complexes | None
) -> Flow | None:
    assert grid.phased is not None
    kva = grid.nominal_kva if demand_kva is None else demand_kva
    change_pu = (kva - grid.nominal_kva) / BASE_KVA
    solved = solve_phases(grid.phased, tree, change_pu, power_pu - grid.node_power_pu(kva))
    if solved is None:
        return None
    nodes, edges = solved.nodes, solved.edges
    return Flow(
        v_pu=nodes["v_mean_pu"],
        loading=edges["loading"],
        loss_kw=float(edges["loss_pu"][: grid.branch_count].sum()) * BASE_KVA,
        inflow_pu=nodes["inflow_pu"],
        v_low_pu=nodes["v_low_pu"],
        v_high_pu=nodes["v_high_pu"],
        phases=solved,
    )


@kernel
def _sweep(
    tree: tuple[Indices, Indices, Indices],
    data: tuple[Records, Floats, Complexes, Complexes],
    work: tuple[Complexes, Complexes, Complexes, Complexes],
    v_pu: Floats,
    loading: Floats,
) -> float:
    order, parent, via = tree
    edges, source_v, shunt, power = data
    v, drawn, series, inflow = work
    for _ in range(MAX_SWEEPS):
        settled = True
        for i in order:
            if parent[i] < 0:
                new = complex(source_v[i])
            else:
                edge = edges[via[i]]
                if edge.from_node == i:
                    new = (v[parent[i]] - edge.z * series[i]) * edge.tap
                else:
                    new = v[parent[i]] * _inverse(edge.tap) - edge.z * series[i]
            step = new - v[i]
            settled &= abs(step.real) + abs(step.imag) < TOLERANCE_PU
            v[i] = new
            drawn[i] = (power[i] * _inverse(new)).conjugate() + shunt[i].conjugate() * new

        loss = 0.0
        for at in range(len(order) - 1, -1, -1):
            i = order[at]
            v_pu[i] = _size(v[i]) if settled else 0.0
            inflow[i] = v[i] * drawn[i].conjugate()
            if parent[i] < 0:
                continue
            edge = edges[via[i]]
            # The transformer is at the from end. `near` and `far` are the pi section's ends.
            tap_near, tap_far = (edge.tap, 1 + 0j) if edge.from_node == i else (1 + 0j, edge.tap)
            near, far = v[i] * _inverse(tap_near), v[parent[i]] * _inverse(tap_far)
            leaving = drawn[i] * tap_near.conjugate()
            series[i] = leaving + edge.y_half * near
            entering = series[i] + edge.y_half * far
            drawn[parent[i]] += entering * _inverse(tap_far).conjugate()
            if settled:
                if edge.from_node != i:
                    inflow[i] = far * entering.conjugate()
                power_pu = max(_size(near * leaving), _size(far * entering))
                current_pu = max(_size(leaving), _size(entering))
                loading[via[i]] = max(power_pu / edge.s_max, current_pu / edge.i_max)
                loss += edge.z.real * _size(series[i]) ** 2
        if settled:
            return loss
    return math.nan


@inner_kernel
def _inverse(value: complex) -> complex:
    # Numba's complex division raises at zero, where a collapsed voltage should only diverge.
    return value.conjugate() * (1.0 / (value.real * value.real + value.imag * value.imag))


@inner_kernel
def _size(value: complex) -> float:
    return math.sqrt(value.real * value.real + value.imag * value.imag)
