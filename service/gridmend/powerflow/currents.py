"""The phase currents at the ends of edges, from the voltages of their terminals."""

from typing import NamedTuple

import numpy as np

from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.network.units import base_a
from gridmend.powerflow.flow import Flow, carrying
from gridmend.powerflow.nodal.solver import solver_for

_TERMINALS = np.arange(8)  # An edge has at most three phases and a neutral at each end.


class Ends(NamedTuple):
    """One end of each of some edges. Absent conductors are -1, and their admittances are zero."""

    terminals: Indices  # By edge: the conductors at both its ends.
    phases: Indices  # By edge and phase: the conductor at this end.
    y_pu: Complexes  # By edge, phase and terminal: gives the current into the edge at this end.

    def currents(self, v_pu: Complexes) -> Complexes:
        """Returns the current by edge and phase, given the voltage of every conductor."""
        return np.asarray((self.y_pu * v_pu[self.terminals][:, None]).sum(axis=2))


def admittances_at(grid: Grid, positions: Positions) -> Complexes:
    """Returns `Circuit.y_pu` with the regulators on these taps."""
    y_pu, terms, regulators = (
        grid.circuit.y_pu.copy(),
        grid.controls.terms,
        grid.controls.regulators,
    )
    turns = regulators["ratio"] + positions.tap * regulators["step"]
    per_turns = np.append(regulators["given_turns"] / turns, 1)
    scaled = terms["y"] * per_turns[terms["row_tap"]] * per_turns[terms["column_tap"]]
    y_pu[terms["entry"]] = 0
    np.add.at(y_pu, terms["entry"], scaled)
    return y_pu


def ends_of(grid: Grid, y_pu: Complexes, edges: Indices, end: int = 0) -> Ends:
    """Returns the from ends of some edges, or their to ends if `end` is 1."""
    own = grid.circuit.two_ports[edges][:, None]
    size = own["size"].astype(np.int64)
    exists = size > _TERMINALS
    terminals = grid.circuit.terminals[own["first_terminal"] + _TERMINALS * exists]
    conductor = np.where(exists, terminals["conductor"], -1).astype(np.int64)
    here = exists & ((own["from_size"] <= _TERMINALS) == end)
    is_phase = here[:, None] & (terminals["slot"][:, None] == np.arange(3)[:, None])
    row, has_phase = is_phase.argmax(axis=2), is_phase.any(axis=2)
    entry = (own["first_entry"] + row * size)[:, :, None] + (_TERMINALS * exists)[:, None]
    phases = np.where(has_phase, np.take_along_axis(conductor, row, 1), -1)
    return Ends(conductor, phases, y_pu[entry] * has_phase[:, :, None] * exists[:, None])


def by_conductor(grid: Grid, phasors: Complexes) -> Complexes:
    """Returns a flow's voltages in the order of the conductors, with the ground's last."""
    column = solver_for(grid).tables.nodes["conductor"][grid.circuit.nodes["conductor"] >= 0]
    return np.append(phasors[column], 0)


def relay_currents_a(grid: Grid, edges: Indices, currents_pu: Complexes) -> Floats:
    """Returns what a relay at each edge's from end reads: its highest phase, and the ground.

    `currents_pu` has the edges on its first axis and the phases on its last. The ground current is
    the sum of the phases'. A balanced network has none.
    """
    ground = abs(currents_pu.sum(axis=-1)) * (not grid.balanced)
    both = np.stack((abs(currents_pu).max(axis=-1), ground), axis=-1)
    return np.asarray((both.T * base_a(grid.base_kv[grid.ends[0, edges]], grid.balanced)).T)


def load_currents_a(grid: Grid, tree: Tree, flow: Flow, edges: Indices) -> Floats:
    """Returns the `relay_currents_a` of some edges in a power flow."""
    if flow.phasors is None:
        near, far = grid.ends[:, edges]
        power_pu = flow.inflow_pu[np.where(tree.via[far] == edges, far, near)]
        currents = (power_pu / flow.v_pu[near].clip(1e-9))[:, None]
    else:
        ends = ends_of(grid, admittances_at(grid, flow.positions), edges)
        currents = ends.currents(by_conductor(grid, flow.phasors))
    return relay_currents_a(grid, edges, currents * carrying(grid, tree)[edges, None])
