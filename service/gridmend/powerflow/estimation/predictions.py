"""What the meters would read in a given power flow, and how that changes with the demands."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gridmend.network.conductors import NEUTRAL
from gridmend.network.jit import Complexes, Floats, Indices, Records
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.powerflow.estimation.readings import ACTIVE, CURRENT, REACTIVE, VOLTAGE
from gridmend.powerflow.estimation.steps import Steps
from gridmend.powerflow.flow import Flow, carrying
from gridmend.powerflow.nodal.solver import solver_for
from gridmend.powerflow.sensitivity import Probes, phasors

_MOST_TERMINALS = 8


class Prediction(NamedTuple):
    """For each row: its value in the power flow, its size, and the probe of its sensitivity."""

    value: Floats
    size: Floats  # For active and reactive power, this is the apparent power.
    probes: Probes


def predict(grid: Grid, tree: Tree, flow: Flow, rows: Records) -> Steps[Prediction]:
    """Reads the rows off a flow. It must be the last flow solved, whose taps the solver holds."""
    tapped_y_pu = None if grid.balanced else solver_for(grid).work.tapped_y_pu.copy()
    yield
    node, slot, quantity = rows["node"].copy(), rows["slot"], rows["quantity"]
    v, is_voltage, via = phasors(grid, flow), quantity == VOLTAGE, tree.via[node]
    at = np.where(is_voltage | (via < 0), node, grid.ends[0, via])
    power = flow.inflow_pu[node, None]
    if tapped_y_pu is not None:
        power = _inflows(grid, tree, flow, partial(_entering, grid, flow, v, tapped_y_pu), node)

    chosen = (slot[:, None] < 0) | (slot[:, None] == np.arange(v.shape[1]))
    carries = chosen & np.where(is_voltage[:, None], v[at] != 0, power != 0)
    mean = carries / carries.sum(axis=1, keepdims=True).clip(1)
    judging = _judging(grid, v, node)
    judged = np.einsum("rpq,rq->rp", judging, v[node])
    total = (power * chosen).sum(axis=1)
    per_volt = mean / abs(v[at]).clip(1e-3)
    kinds = [is_voltage, quantity == ACTIVE, quantity == REACTIVE, quantity == CURRENT]
    values = (abs(judged) * mean).sum(1), total.real, total.imag, (abs(power) * per_volt).sum(1)
    value = np.select(kinds, values)

    # Loads take more current as their voltage falls, which `slopes` leaves out. The voltage's own
    # effect on a flow would be cancelled by that, so it is left out too.
    along = _unit(np.where(slot[:, None] < 0, total[:, None], power))
    along *= np.where(slot[:, None] < 0, per_volt.max(axis=1, keepdims=True), per_volt)
    weights = np.select([kind[:, None] for kind in kinds[1:]], [chosen + 0j, chosen * 1j, along])
    by_voltage = np.einsum("rp,rpq->rq", mean * _unit(judged).conj() * is_voltage[:, None], judging)
    probes = Probes(node, np.ascontiguousarray(by_voltage), weights * v[node].conj())
    return Prediction(value, np.where(kinds[1] | kinds[2], abs(total), value), probes)


def _unit(values: Complexes) -> Complexes:
    return np.asarray(np.exp(1j * np.angle(values)))


def _judging(grid: Grid, v: Complexes, nodes: Indices) -> Floats:
    """Returns the matrices that turn phase voltages into those that meters read and limits mean."""
    matrices = np.tile(np.eye(v.shape[1]), (len(nodes), 1, 1))
    between = grid.circuit.nodes["line_to_line"][nodes]
    if not grid.balanced and between.any():
        other = np.where(v[nodes[between]][:, [1, 2, 0]] != 0, [1, 2, 0], [2, 0, 1])
        matrices[between] = (np.eye(3) - np.eye(3)[other]) / np.sqrt(3)
    return matrices


def _inflows(
    grid: Grid, tree: Tree, flow: Flow, entering: Callable[[Indices], Complexes], nodes: Indices
) -> Complexes:
    """Returns `Flow.inflow_pu` of some nodes, by phase."""
    unique, place = np.unique(nodes, return_inverse=True)
    power, via = np.zeros((len(unique), 3), np.complex128), tree.via[unique]
    sent = entering(via[via >= 0])[:, 0]
    power[via >= 0] = np.where((grid.ends[0, via] == unique)[via >= 0, None], -sent, sent)
    for at in (via < 0).nonzero()[0].tolist():
        root = unique[at]
        ends, edges = ((grid.ends == root) & carrying(grid, tree)).nonzero()
        power[at] = entering(edges)[np.arange(len(edges)), ends].sum(axis=0)
        # The loads at the source's own bus are spread over its phases.
        has = grid.circuit.nodes["conductor"][root, :3] >= 0
        power[at, has] += (flow.inflow_pu[root] - power[at].sum()) / has.sum()
    return power[place]


def _entering(
    grid: Grid, flow: Flow, v: Complexes, tapped_y_pu: Complexes, edges: Indices
) -> Complexes:
    """Returns the power into some edges, by edge, end and phase."""
    assert flow.phasors is not None
    tables = solver_for(grid).tables
    ports, each = tables.two_ports[edges], np.arange(_MOST_TERMINALS)
    size = ports["size"].astype(np.int64)[:, None]
    used, within = each < size, np.minimum(each, size - 1)
    terminals = tables.terminals[ports["first_terminal"][:, None] + within]
    entry = ports["first_entry"][:, None, None] + (within * size)[:, :, None] + within[:, None, :]
    y = tables.y_pu[entry]
    y[ports["tapped"]] = tapped_y_pu[entry[ports["tapped"]]]
    current = np.einsum("etu,eu->et", y, flow.phasors[terminals["conductor"]] * used)
    edge, terminal = (used & (terminals["slot"] < NEUTRAL)).nonzero()
    end, slot = (terminal >= ports["from_size"][edge]) * 1, terminals["slot"][edge, terminal]
    power = np.zeros((len(edges), 2, 3), np.complex128)
    power[edge, end, slot] = v[grid.ends[end, edges[edge]], slot] * current[edge, terminal].conj()
    return power
