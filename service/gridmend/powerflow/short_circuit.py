"""The currents of bolted faults in one state of the switches, radial or meshed, islands included.

The network is linear: a fault draws the voltage that was there before it, over the impedance that
it sees. Loads are impedances. A generator is a reactance that gives its `fault_pu` into a fault at
its own terminals, so an inverter's current is limited. A balanced network has no zero sequence, so
it has no faults to ground.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.topology import ROOT, Tree, trace
from gridmend.network.units import BASE_KVA, base_a
from gridmend.powerflow.currents import admittances_at, ends_of, relay_currents_a
from gridmend.powerflow.flow import carrying
from gridmend.powerflow.impedances import Matrix, pattern_for
from gridmend.powerflow.nodal.factors import HELD
from gridmend.powerflow.nodal.solver import Entries, leg_entries

# The kinds of fault, in the order of the arrays. Each group of three starts from phase 1.
TO_GROUND, BETWEEN_PHASES, TWO_TO_GROUND, THREE_PHASE = slice(3), slice(3, 6), slice(6, 9), 9
_ONE, _NEXT = np.eye(3, dtype=bool), np.roll(np.eye(3, dtype=bool), 1, axis=1)
FAULTED_PHASES = np.vstack((_ONE, _ONE | _NEXT, _ONE | _NEXT, np.ones(3, bool)))

_SOURCE_ANGLE = complex(1, -10) / abs(complex(1, -10))  # Of an admittance whose X/R is 10.
_TRACE_OF_LOAD = 1e-9  # Keeps a star point from floating where loads are left out.
_UNLIMITED_PU = 1e12


class FaultStudy(NamedTuple):
    """One state of a network, prepared for faults anywhere in it."""

    grid: Grid
    y_pu: (
        Complexes  # `Circuit.y_pu` at the state's taps, and zero for an edge that carries nothing.
    )
    v_pu: Complexes  # Before the fault, for each conductor and then the ground.
    matrix: Matrix


def fault_study(
    grid: Grid, tree: Tree, positions: Positions, demand_kva: Complexes | None = None
) -> FaultStudy:
    """Prepares a state for faults. With no `demand_kva`, loads and capacitors are left out."""
    circuit, pattern = grid.circuit, pattern_for(grid)
    y_pu = _without_shifts(grid, admittances_at(grid, positions))
    y_pu *= carrying(grid, tree)[pattern.edge]
    legs, shunts = circuit.legs, circuit.shunts
    if demand_kva is None:
        power, is_on = legs["power"] * _TRACE_OF_LOAD, shunts["y"].imag <= 0
    else:
        change = (demand_kva - grid.nominal_kva)[legs["demand"]] / BASE_KVA
        power = legs["power"] + legs["share"] * change
        is_on = np.append(positions.closed, True)[shunts["capacitor"]]
    drawn = power.conj() / legs["v_base"] ** 2
    attached = leg_entries(circuit, shunts, shunts["y"] * is_on)
    every = np.arange(len(pattern.node))
    held = (tree.via[pattern.node] == ROOT) & (circuit.source_v_pu != 0)
    to_ground = HELD * held + HELD**2 * ~tree.live[pattern.node]
    before = Matrix(
        pattern, y_pu, attached, leg_entries(circuit, legs, drawn), (every, every, to_ground)
    )
    source_v_pu = abs(circuit.source_v_pu) if grid.balanced else circuit.source_v_pu
    v_pu = before.voltages(every, (HELD * held * source_v_pu)[None], np.append(every, -1))

    source_pu, generator_pu = _short_circuit_powers(grid, tree)
    per_phase = (source_pu / circuit.nodes["count"])[pattern.node]
    to_ground = np.where(held & (per_phase > 0), per_phase * _SOURCE_ANGLE, to_ground)
    by_legs = _in_a_fault(grid, drawn, generator_pu)
    during = Matrix(pattern, y_pu, attached, by_legs, (every, every, to_ground))
    return FaultStudy(grid, y_pu, v_pu[0], during)


def load_fault_kernels(grid: Grid) -> None:
    """Compiles or loads the kernels and builds the tables, so that the first study is on time."""
    tree = trace(grid.graph, grid.normally_closed, grid.sources)
    fault_currents_a(fault_study(grid, tree, grid.controls.given), np.zeros(1, np.int64))


def _without_shifts(grid: Grid, y_pu: Complexes) -> Complexes:
    """Takes out a balanced network's phase shifts, which turn currents but leave their size.

    That makes the matrix symmetric. The sources' angles must be left out too.
    """
    if grid.balanced:
        first, turn = grid.circuit.two_ports["first_entry"], grid.edges["tap"]
        y_pu[first + 1] *= turn.conj() / abs(turn)
        y_pu[first + 2] *= turn / abs(turn)
    return y_pu


def _short_circuit_powers(grid: Grid, tree: Tree) -> tuple[Floats, Floats]:
    """Returns the sources' by node, and the generators' by demand.

    An island's reference counts as a source, and not as a generator too.
    """
    source_pu, generator_pu = grid.protection.source_pu.copy(), grid.protection.generator_pu.copy()
    if (pool := grid.pool) is not None:
        forms = (pool.edge >= 0) & carrying(grid, tree)[pool.edge]
        references = pool.demand[forms]
        source_pu[grid.ends[0, pool.edge[forms]]] = generator_pu[references].clip(_TRACE_OF_LOAD)
        generator_pu[references] = 0
    return source_pu, generator_pu


def _in_a_fault(grid: Grid, drawn: Complexes, generator_pu: Floats) -> Entries:
    """Returns the admittances of the loads and the generators during a fault."""
    legs = grid.circuit.legs
    each = generator_pu[legs["demand"]] / np.bincount(legs["demand"])[legs["demand"]]
    is_load = (grid.protection.generator_pu[legs["demand"]] == 0) & (drawn.real >= 0)
    y_pu = np.where(is_load, drawn, each * _SOURCE_ANGLE / legs["v_base"] ** 2)
    return leg_entries(grid.circuit, legs, y_pu)


def _bolted(study: FaultStudy, phases: Indices) -> Complexes:
    """Returns the current into a fault, by place, kind of fault and phase.

    `phases` has the three conductors of each place. A fault that a place cannot have gives NaN.
    """
    z = study.matrix.impedances(phases[:, :, None], phases[:, None, :])
    v, one, other = study.v_pu[phases], np.arange(3), np.roll(np.arange(3), -1)
    found = np.zeros((len(phases), len(FAULTED_PHASES), 3), np.complex128)
    own, mutual = z[:, one, one], z[:, one, other]
    possible = (v != 0) @ FAULTED_PHASES.T.astype(int) == FAULTED_PHASES.sum(axis=1)
    with np.errstate(all="ignore"):
        if study.grid.balanced:
            found[:, THREE_PHASE, 0] = v[:, 0] / own[:, 0]
            found[:, BETWEEN_PHASES.start] = found[:, THREE_PHASE] * math.sqrt(3) / 2
            live, possible = possible[:, :1], np.zeros_like(possible)
            possible[:, [BETWEEN_PHASES.start, THREE_PHASE]] = live
        else:
            found[:, TO_GROUND][:, one, one] = v / own
            across = (v - v[:, other]) / (own + own[:, other] - 2 * mutual)
            found[:, BETWEEN_PHASES][:, one, one] = across
            found[:, BETWEEN_PHASES][:, one, other] = -across
            determinant, pair = own * own[:, other] - mutual**2, found[:, TWO_TO_GROUND]
            pair[:, one, one] = (v * own[:, other] - v[:, other] * mutual) / determinant
            pair[:, one, other] = (v[:, other] * own - v * mutual) / determinant
            full = possible[:, THREE_PHASE]
            found[full, THREE_PHASE] = np.linalg.solve(z[full], v[full, :, None])[:, :, 0]
    found[~possible] = np.nan
    return found


def fault_currents_a(study: FaultStudy, nodes: Indices) -> Floats:
    """Returns the largest phase current into a fault, by node and kind of fault.

    The current is NaN for a fault that the node cannot have, and infinite at an ideal source.
    """
    grid = study.grid
    pu = abs(_bolted(study, grid.circuit.nodes["conductor"][nodes, :3])).max(axis=2)
    amperes = base_a(grid.base_kv[nodes, None], grid.balanced)
    return np.where(pu > _UNLIMITED_PU, np.inf, pu * amperes)


def seen_currents_a(study: FaultStudy, edges: Indices, nodes: Indices) -> Floats:
    """Returns what the relay on each edge reads during a fault at the node that it is paired with.

    The result is by pair, by kind of fault, and then phase and ground as in `relay_currents_a`.
    """
    grid = study.grid
    relays, of_pair = np.unique(edges, return_inverse=True)
    ends, phases = ends_of(grid, study.y_pu, relays), grid.circuit.nodes["conductor"][nodes, :3]
    # By reciprocity, injecting a row of the edge's matrix gives that row's share of every fault.
    shares = np.zeros((3, len(nodes), 3), np.complex128)
    for at, (terminals, _, y_pu) in enumerate(zip(*ends, strict=True)):
        own, rows = of_pair == at, y_pu.any(axis=1)
        shares[np.ix_(rows, own)] = study.matrix.voltages(terminals, y_pu[rows], phases[own])
    currents = ends.currents(study.v_pu)[of_pair, None]
    currents = currents - _bolted(study, phases) @ shares.transpose(1, 2, 0)
    return relay_currents_a(grid, edges, currents)


def duties_a(study: FaultStudy, edges: Indices) -> Floats:
    """Returns the most current that a device on each edge may have to interrupt.

    The device is taken to be at either end of a line, and at the from end of a transformer. The
    fault is right beside it, on either side.
    """
    grid, found = study.grid, np.zeros(len(edges))
    kv = grid.base_kv[grid.ends[:, edges]]
    for end in 0, 1:
        ends = ends_of(grid, study.y_pu, edges, end)
        into_fault = _bolted(study, ends.phases)
        z = study.matrix.impedances(ends.terminals[:, :, None], ends.phases[:, None, :])
        into_edge = ends.currents(study.v_pu)[:, None] - into_fault @ (ends.y_pu @ z).mT
        pu = np.fmax.reduce(np.maximum(abs(into_edge), abs(into_edge + into_fault)), axis=(1, 2))
        found = np.fmax(found, pu * base_a(kv[0], grid.balanced) * (kv[end] == kv[0]))
    return found
