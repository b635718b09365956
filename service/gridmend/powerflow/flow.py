"""The AC power flow of one state, once its taps and capacitors have settled."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridmend.network.circuit import Circuit
from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records, kernel
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, trace
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.nodal.measures import judged_pu
from gridmend.powerflow.nodal.settling import settle
from gridmend.powerflow.nodal.solver import State, blank_measures, solver_for
from gridmend.powerflow.radial import TOLERANCE_PU, sweep

_UNBALANCED_TOLERANCE_PU = 1e-8  # Looser, because a floating neutral never fully converges.


class Settling(NamedTuple):
    """How long the taps and capacitors took to settle, and the voltages before they moved."""

    seconds: float
    v_low_pu: Floats  # For each node: the lowest phase voltage before any control moved.
    v_high_pu: Floats


class Flow(NamedTuple):
    """A solved power flow: voltages by node, loadings by edge, and the settled positions."""

    v_pu: Floats  # For each node: the mean of its phase voltages, or zero if it is dead.
    loading: Floats  # For each edge: power or current over its rating, whichever is worst.
    loss_kw: float
    # For each node: the power towards it, measured at the from end of the edge that feeds it. For a
    # source's node: the source's output.
    inflow_pu: Complexes
    v_low_pu: Floats  # The lowest phase at each node.
    v_high_pu: Floats
    positions: Positions
    # The rest are None where they do not apply.
    unbalance: Floats | None = None
    phasors: Complexes | None = None  # Conductor voltages, in the nodal solver's order.
    settling: Settling | None = None
    troubles: Indices | None = None  # For each control: HUNTING, RUNAWAY or 0.
    output_kva: Complexes | None = None  # For each generator: its output if in an island, else NaN.


def solve_flow(
    grid: Grid,
    tree: Tree,
    power_pu: Complexes,
    demand_kva: Complexes | None = None,
    positions: Positions | None = None,
    near: Flow | None = None,
    islanded: Mask | None = None,
) -> Flow | None:
    """Solves the power flow over a tree and its chords. Returns None if there is no solution.

    Taps and capacitors start from `positions`, or else from their normal positions. `near` is a
    similar flow to use as the first guess. `islanded` marks the demands that are generators in an
    island.
    """
    if grid.plain and not len(tree.chords):
        return _radial_flow(grid, tree, power_pu)
    solver, found = solver_for(grid), blank_measures(grid)
    solver.work.v[:] = 0 if near is None or near.phasors is None else near.phasors
    kva = grid.nominal_kva if demand_kva is None else demand_kva
    positions = (positions or normal_positions(grid)).copy()
    islanded = np.zeros(len(kva), bool) if islanded is None else islanded
    state = State(carrying(grid, tree), tree.via, power_pu, kva, positions, islanded)
    tolerance_pu = TOLERANCE_PU if grid.balanced else _UNBALANCED_TOLERANCE_PU
    if (rounds := settle(solver, state, grid.edges, tolerance_pu, found)) < 0:
        return None
    settle_s = float(solver.work.tally["settle_s"][0])
    return Flow(
        v_pu=found.v_pu,
        loading=found.loading,
        loss_kw=float(found.loss_pu[: grid.branch_count].sum()) * BASE_KVA,
        inflow_pu=found.inflow_pu,
        v_low_pu=found.v_low_pu,
        v_high_pu=found.v_high_pu,
        positions=positions,
        unbalance=None if grid.balanced else found.unbalance,
        phasors=solver.work.v.copy(),
        settling=Settling(settle_s, found.brief_low_pu, found.brief_high_pu) if rounds else None,
        troubles=solver.work.controls["trouble"][:-1].copy() if grid.controls.names else None,
    )


def carrying(grid: Grid, tree: Tree) -> Mask:
    """Marks the edges that are closed and live."""
    # The two spare entries absorb the negative indices ROOT and DEAD in `tree.via`.
    edges = np.zeros(len(grid.edge_names) + 2, bool)
    edges[tree.via] = edges[tree.chords] = True
    return edges[:-2]


_NORMAL: WeakKeyDictionary[Circuit, Positions] = WeakKeyDictionary()


def normal_positions(grid: Grid) -> Positions:
    """Returns where taps and capacitors settle in the normal state, starting from the file's."""
    given = grid.controls.given
    if not given.auto.any():
        return given
    if grid.circuit not in _NORMAL:
        tree = trace(grid.graph, grid.normally_closed, grid.sources)
        flow = solve_flow(grid, tree, grid.node_power_pu(grid.nominal_kva), positions=given)
        _NORMAL[grid.circuit] = flow.positions if flow else given
    return _NORMAL[grid.circuit]


def phase_voltages(grid: Grid, flow: Flow) -> Floats:
    """Returns the voltage magnitude of each node and phase, or zero if it is dead or absent.

    These are the voltages that limits apply to: line to neutral, or line to line at an ungrounded
    bus.
    """
    assert flow.phasors is not None
    v_pu = np.zeros((len(grid.node_names), 3))
    _by_phase(solver_for(grid).tables.nodes, flow.phasors, v_pu)
    return v_pu * (flow.v_pu > 0)[:, None]


@kernel
def _by_phase(nodes: Records, v: Complexes, v_pu: Floats) -> None:
    for i in range(len(nodes)):
        for slot in range(3):
            if nodes[i].phases >> slot & 1:
                v_pu[i, slot] = judged_pu(nodes[i], slot, v)


def _radial_flow(grid: Grid, tree: Tree, power_pu: Complexes) -> Flow | None:
    v, drawn, series, inflow_pu = np.zeros((4, len(power_pu)), np.complex128)
    v_pu, loading = np.zeros(len(power_pu)), np.zeros(len(grid.edges))
    loss_pu = sweep(
        (tree.order, tree.parent, tree.via),
        (grid.edges, grid.source_v_pu, grid.shunt_pu, power_pu),
        (v, drawn, series, inflow_pu),
        v_pu,
        loading,
    )
    if math.isnan(loss_pu):
        return None
    return Flow(v_pu, loading, loss_pu * BASE_KVA, inflow_pu, v_pu, v_pu, grid.controls.given)
