"""First-order sensitivities of voltages and flows to each demand, with the taps held still.

A probe is one quantity to be watched, such as the voltage of one phase at one bus. Lines and
windings are reciprocal: a current at node A changes the voltage at B as much as the same current at
B changes the voltage at A. So one solve with a test current at the probe's node gives the probe's
sensitivity to every demand.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.conductors import NEUTRAL
from gridmend.network.jit import Complexes, Indices, inner_kernel, kernel
from gridmend.network.model import Grid
from gridmend.network.topology import DEAD, Tree, trace
from gridmend.powerflow.flow import Flow, carrying, solve_flow
from gridmend.powerflow.nodal.factors import solve
from gridmend.powerflow.nodal.measures import matrix_and_terminals
from gridmend.powerflow.nodal.settling import factorise
from gridmend.powerflow.nodal.solver import Solver, State, solver_for


class Probes(NamedTuple):
    """Linear readings of a power flow, one in each row.

    A reading is the real part of `by_voltage * V + by_current * I`, summed over a node's
    conductors. V is the node's voltage, and I is the current that the edge feeding the node brings.
    """

    node: Indices
    by_voltage: Complexes
    by_current: Complexes


def phasors(grid: Grid, flow: Flow) -> Complexes:
    """Returns the phase-to-neutral voltage phasors, by node and phase.

    The radial sweep keeps no angles, so its voltages are returned with an angle of zero.
    """
    if flow.phasors is None:
        return flow.v_pu[:, None].astype(np.complex128)
    v = flow.phasors[solver_for(grid).tables.nodes["conductor"]]
    slots = 1 if grid.balanced else 3
    present = (grid.circuit.nodes["conductor"][:, :slots] >= 0) & (flow.v_pu > 0)[:, None]
    return np.asarray((v[:, :slots] - v[:, [NEUTRAL]]) * present)


def slopes(grid: Grid, tree: Tree, flow: Flow, probes: Probes) -> Complexes:
    """Returns the sensitivity of each probe (rows) to each demand (columns).

    If a demand rises by `s` pu, the probe's reading rises by the real part of `slope * conj(s)`.
    """
    found = np.zeros((len(probes.node), len(grid.demand_node)), np.complex128)
    if flow.phasors is not None:
        demands = grid.node_power_pu(grid.nominal_kva), grid.nominal_kva
        state = State(carrying(grid, tree), tree.via, *demands, flow.positions, np.zeros(0, bool))
        _solve_probes(solver_for(grid), state, flow.phasors, probes, found)
        return found
    via = tree.via.clip(0)
    backwards = grid.ends[0, via] == np.arange(len(via))
    ratio, z = abs(grid.edges["tap"][via]), grid.edges["z"][via]
    a, z = np.where(backwards, ratio, 1 / ratio) + 0j, np.where(backwards, z * ratio**2, z)
    u, added = np.zeros((2, len(via)), np.complex128)
    _sweep_probes((tree.order, tree.parent), a, z, probes, grid.demand_node, (u, added), found)
    v_pu = flow.v_pu[grid.demand_node]
    return np.asarray(found * np.divide(1, v_pu, out=np.zeros_like(v_pu), where=v_pu > 0))


def load_kernel(grid: Grid) -> None:
    """Compiles or loads the sensitivity kernel, so that the first worst-case check is not late."""
    tree = trace(grid.graph, np.zeros(len(grid.edges), bool), grid.sources)
    if flow := solve_flow(grid, tree, grid.node_power_pu(grid.nominal_kva)):
        nothing = np.zeros((0, 1), np.complex128)
        slopes(grid, tree, flow, Probes(np.zeros(0, np.int64), nothing, nothing))


@kernel
def _solve_probes(
    solver: Solver, state: State, v: Complexes, probes: Probes, found: Complexes
) -> None:
    """Fills `found` with the sensitivities of a nodal power flow, by one solve for each probe."""
    tables, u, j = solver.tables, solver.work.u, solver.work.j
    factorise(solver, state)
    for row in range(len(probes.node)):
        for k in range(len(j)):
            j[k] = 0j
        node = probes.node[row]
        conductor = tables.nodes[node].conductor
        for slot in range(probes.by_voltage.shape[1]):
            j[conductor[slot]] += probes.by_voltage[row, slot]
            j[conductor[NEUTRAL]] -= probes.by_voltage[row, slot]
        if state.via[node] >= 0:
            _read_current(solver, state.via[node], node, 1, probes.by_current[row])
        else:  # A source's current is what it sends into all its edges.
            for k in range(len(tables.two_ports)):
                if state.closed[k]:
                    _read_current(solver, k, node, -1, probes.by_current[row])
        solve(solver.factors, 0, j, u)
        for leg in tables.legs:
            at = tables.nodes[leg.node].conductor
            one, other = at[leg.one], at[leg.other]
            if state.via[leg.node] != DEAD and v[one] != v[other]:
                current = (leg.share / (v[one] - v[other])).conjugate()
                found[row, leg.demand] -= (u[one] - u[other]) * current


@inner_kernel
def _read_current(solver: Solver, k: int, node: int, sign: int, weights: Complexes) -> None:
    """Adds to `work.j` the test currents for a probe of the current that edge `k` brings a node.

    The edge's current is its admittance matrix times its terminals' voltages. So a weight on the
    current becomes a weight on each of those voltages.
    """
    edge = solver.tables.two_ports[k]
    y, terminals = matrix_and_terminals(solver, edge)
    for t in range(len(terminals)):
        there = edge.from_node if t < edge.from_size else edge.to_node
        if there == node and terminals[t].slot < len(weights):
            weight = sign * weights[terminals[t].slot]
            for other in range(len(terminals)):
                solver.work.j[terminals[other].conductor] -= weight * y[t * len(terminals) + other]


@kernel
def _sweep_probes(
    tree: tuple[Indices, Indices],
    a: Complexes,
    z: Complexes,
    probes: Probes,
    demand_node: Indices,
    work: tuple[Complexes, Complexes],
    found: Complexes,
) -> None:
    """Fills `found` with the sensitivities of a radial power flow, by one sweep for each probe.

    `a` and `z` are the voltage ratio and the impedance of the edge that feeds each node.
    """
    order, parent = tree
    u, added = work
    for row in range(len(probes.node)):
        # On the way up to the source `u` holds the test current. On the way down it holds voltage.
        i = probes.node[row]
        u[i], added[i] = probes.by_voltage[row, 0], probes.by_current[row, 0]
        while parent[i] >= 0:
            added[i] -= z[i] * u[i]
            u[parent[i]] = a[i] * u[i]
            i = parent[i]
        for i in order:
            u[i] = added[i] + (a[i] * u[parent[i]] if parent[i] >= 0 else 0j)
            added[i] = 0j
        for d in range(len(demand_node)):
            found[row, d] = u[demand_node[d]]
