"""Builds the arrays that the kernels of the nodal power flow share.

In these arrays, a conductor's number is its column in the admittance matrix.
"""

import threading
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gridmend.network.circuit import Circuit
from gridmend.network.controls import Controls, Positions
from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records, records
from gridmend.network.legs import HOLDER
from gridmend.network.model import Grid
from gridmend.powerflow.nodal.factors import Factors, eliminate
from gridmend.powerflow.nodal.ordering import Ordering, order_conductors

# An entry that a closed switch, a regulator or a capacitor adds to the matrix. `owner` is the index
# of the edge or the capacitor.
_STAMP = np.dtype([("place", "u4"), ("owner", "u4"), ("entry", "u4")])
# A leg that has supply, with its conductors, and its admittance at its rated voltage.
_DRAW = np.dtype(
    [
        *((name, "u4") for name in ("one", "other", "node", "response")),
        *((name, "f8") for name in ("per_base", "least", "most")),
        *((name, "c16") for name in ("y", "anchor", "across", "current")),
    ]
)
# What a regulator or capacitor measures, the move it wants, and how it has moved in this solve.
_CONTROL = np.dtype(
    [
        ("current", "c16", (5,)),
        *((name, "f8") for name in ("power", "per_turns", "delay_s")),
        *((name, "i8") for name in ("move", "last_move", "turnabouts", "trouble")),
    ]
)
# A generator that regulates its voltage, with the slice of `Work.draws` that has its legs.
_HOLDER = np.dtype([*HOLDER.descr, ("first_draw", "i8"), ("end_draw", "i8"), ("rise", "f8")])
_TALLY = np.dtype(
    [("draws", "i8"), ("first", "i8"), ("work", "i8"), ("settle_s", "f8"), ("has_rises", "i8")]
)


class Tables(NamedTuple):
    """The solver's data that stay the same for every state of a network.

    The fields that `Circuit` or `Controls` also have are described there.
    """

    nodes: Records
    two_ports: Records
    terminals: Records
    y_pu: Complexes
    shunts: Records
    legs: Records
    responses: Records
    regulators: Records
    capacitors: Records
    terms: Records
    node: Indices  # The node of each column.
    source_v_pu: Complexes
    edge_stamps: Records
    capacitor_stamps: Records
    capacitor_y_pu: Complexes
    unswitched: Complexes  # `Factors.values`, with the variable columns not yet eliminated.
    demand_node: Indices
    nominal_kva: Complexes


class Work(NamedTuple):
    """The arrays that the solver overwrites during a solve."""

    v: Complexes  # The voltage of each column and of the ground. It is the next first guess.
    j: Complexes
    u: Complexes  # Voltages for a test current.
    tapped_y_pu: Complexes  # The matrices of the edges with regulators, at the present taps.
    extra_pu: Complexes  # For each node: the power that it draws in addition to its demands.
    draws: Records
    holders: Records
    controls: Records  # The regulators, the capacitors, and a dummy that index -1 finds.
    tally: Records


class Solver(NamedTuple):
    """Everything that the nodal power flow needs for one network."""

    tables: Tables
    factors: Factors
    work: Work


class State(NamedTuple):
    """The inputs of one solve: the closed edges, the demands, and the taps and capacitors."""

    closed: Mask
    via: Indices  # As in a `Tree`. It says which nodes are live, and which are sources.
    power_pu: Complexes
    demand_kva: Complexes
    positions: Positions  # The solve updates these in place.
    islanded: Mask  # Marks the generators whose output is set by their island's load sharing.


class Measures(NamedTuple):
    """The results of one solve. Only the entries of live nodes and edges are filled in."""

    v_pu: Floats  # The mean of each node's phase voltages.
    v_low_pu: Floats  # Each node's lowest phase voltage.
    v_high_pu: Floats  # Each node's highest phase voltage.
    brief_low_pu: Floats  # The lowest and highest before any control moved. Set only if one did.
    brief_high_pu: Floats
    unbalance: Floats
    inflow_pu: Complexes
    loading: Floats  # For each edge.
    loss_pu: Floats


def blank_measures(grid: Grid) -> Measures:
    nodes, edges = len(grid.node_names), len(grid.edge_names)
    mean, low, high, brief_low, brief_high, unbalance = np.zeros((6, nodes))
    loading, loss = np.zeros((2, edges))
    inflow = np.zeros(nodes, np.complex128)
    return Measures(mean, low, high, brief_low, brief_high, unbalance, inflow, loading, loss)


class _Solvers(threading.local):
    """Each thread's own solvers. Threads cannot share one, since a solve overwrites its arrays."""

    def __init__(self) -> None:
        self.by_circuit: WeakKeyDictionary[Circuit, Solver] = WeakKeyDictionary()


_SOLVERS = _Solvers()


def solver_for(grid: Grid) -> Solver:
    """Returns this thread's solver for a grid, and builds it at the first call."""
    if grid.circuit not in _SOLVERS.by_circuit:
        _SOLVERS.by_circuit[grid.circuit] = _build(grid)
    return _SOLVERS.by_circuit[grid.circuit]


def _build(grid: Grid) -> Solver:
    """Orders the conductors, assembles the matrix, and factorises the part that never changes."""
    circuit, controls, holders = grid.circuit, grid.controls, grid.circuit.holders
    edge, rows, columns = edge_entries(circuit)
    entry = np.arange(len(edge))
    moves = (grid.switched | circuit.two_ports["tapped"])[edge]
    used = (circuit.y_pu != 0) | circuit.two_ports["tapped"][edge]
    anchored = circuit.legs[circuit.legs["anchor"] != 0]
    switched = circuit.shunts[circuit.shunts["capacitor"] >= 0]
    unswitched = circuit.shunts[circuit.shunts["capacitor"] < 0]
    fixed = _joined(
        (rows[used & ~moves], columns[used & ~moves], circuit.y_pu[used & ~moves]),
        leg_entries(circuit, unswitched, unswitched["y"]),
        leg_entries(circuit, anchored, anchored["anchor"]),
    )
    by_edges = rows[used & moves], columns[used & moves], entry[used & moves]
    by_capacitors = leg_entries(circuit, switched, switched["y"])
    ordering = _order(grid, fixed, _joined(by_edges, by_capacitors))

    count, column = len(circuit.source_v_pu), ordering.column
    factors = blank_factors(ordering)
    np.add.at(factors.values, places(ordering, *fixed[:2]), fixed[2])
    eliminate(factors, 0, ordering.first_variable)

    by_column = np.argsort(column[:-1])
    nodes, terminals = circuit.nodes.copy(), circuit.terminals.copy()
    nodes["conductor"] = column[nodes["conductor"]]
    terminals["conductor"] = column[terminals["conductor"]]
    edge_stamps = records(len(by_edges[2]), _STAMP, owner=edge[by_edges[2]], entry=by_edges[2])
    edge_stamps["place"] = places(ordering, *by_edges[:2])
    stamps = records(4 * len(switched), _STAMP, owner=np.tile(switched["capacitor"], 4))
    stamps["place"], stamps["entry"] = places(ordering, *by_capacitors[:2]), np.arange(len(stamps))
    tables = Tables(
        nodes,
        circuit.two_ports,
        terminals,
        circuit.y_pu,
        circuit.shunts,
        circuit.legs,
        circuit.responses,
        *_renumbered(controls, column),
        node=(circuit.nodes["conductor"] >= 0).nonzero()[0][by_column],
        source_v_pu=circuit.source_v_pu[by_column],
        edge_stamps=edge_stamps,
        capacitor_stamps=stamps,
        capacitor_y_pu=by_capacitors[2],
        unswitched=factors.values.copy(),
        demand_node=grid.demand_node,
        nominal_kva=grid.nominal_kva,
    )
    work = Work(
        v=np.zeros(count + 1, np.complex128),
        j=np.zeros(count + 1, np.complex128),
        u=np.zeros(count + 1, np.complex128),
        tapped_y_pu=np.zeros(circuit.two_ports["tapped"][edge].sum(), np.complex128),
        extra_pu=np.zeros(len(nodes), np.complex128),
        draws=np.zeros(len(circuit.legs) + count, _DRAW),
        holders=records(
            len(holders), _HOLDER, **{name: holders[name] for name in HOLDER.names or ()}
        ),
        controls=records(len(controls.names) + 1, _CONTROL, per_turns=1.0),
        tally=np.zeros(1, _TALLY),
    )
    return Solver(tables, factors, work)


def blank_factors(ordering: Ordering) -> Factors:
    """Returns a matrix of zeros that has room for the factors in this order of elimination."""
    count = len(ordering.column) - 1
    values = np.zeros(count + 2 * len(ordering.rows) + 1, np.complex128)
    first = np.searchsorted(ordering.columns, np.arange(count + 1)).astype(np.uint32)
    pattern = ordering.columns.astype(np.uint32), ordering.rows.astype(np.uint32)
    return Factors(first, *pattern, values, ordering.first_loaded, ordering.first_variable)


Entries = tuple[Indices, Indices, Records]  # Rows, columns and values, by conductor.


def _joined(*parts: Entries) -> Entries:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def edge_entries(circuit: Circuit) -> tuple[Indices, Indices, Indices]:
    """Returns the edge, the row and the column of each entry of `circuit.y_pu`."""
    two_ports = circuit.two_ports
    order, sizes = np.argsort(two_ports["first_entry"]), two_ports["size"].astype(np.int64)
    edge = np.repeat(order, sizes[order] ** 2)
    within = np.divmod(np.arange(len(edge)) - two_ports["first_entry"][edge], sizes[edge])
    conductor = circuit.terminals["conductor"].astype(np.int64)
    rows, columns = conductor[two_ports["first_terminal"][edge] + np.array(within)]
    return edge, rows, columns


def _leg_ends(circuit: Circuit, legs: Records) -> Indices:
    return np.asarray(circuit.nodes["conductor"][legs["node"], [legs["one"], legs["other"]]])


def leg_entries(circuit: Circuit, legs: Records, y_pu: Complexes) -> Entries:
    """Returns the four matrix entries that each leg's admittance adds."""
    one, other = _leg_ends(circuit, legs)
    return _joined((one, one, y_pu), (other, other, y_pu), (one, other, -y_pu), (other, one, -y_pu))


def _order(grid: Grid, fixed: Entries, moving: Entries) -> Ordering:
    """Marks the loaded and the variable conductors, and returns their order of elimination."""
    circuit, controls = grid.circuit, grid.controls
    conductor = circuit.nodes["conductor"]
    loaded, variable = np.zeros((2, len(circuit.source_v_pu) + 1), bool)
    loaded[_leg_ends(circuit, circuit.legs)] = True
    for table in controls.regulators, controls.capacitors:
        loaded[table["sensor"]["one"]] = loaded[table["sensor"]["other"]] = True
    read = controls.capacitors["edge"]
    loaded[conductor[grid.ends[:, read[read >= 0]]]] = True
    variable[moving[0]] = variable[conductor[grid.sources]] = True
    pairs = np.array(_joined(fixed, moving)[:2])
    node = (conductor >= 0).nonzero()[0]
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    return order_conductors(grid.graph, node, pairs, loaded[:-1], variable[:-1])


def places(ordering: Ordering, rows: Indices, columns: Indices) -> Indices:
    """Returns the index in `Factors.values` of the matrix entry for each pair of conductors.

    Entries in the ground's row or column go to the spare last element.
    """
    count, entries = len(ordering.column) - 1, len(ordering.rows)
    row, column = ordering.column[rows], ordering.column[columns]
    low, high = np.minimum(row, column), np.maximum(row, column)
    entry = np.searchsorted(ordering.columns * count + ordering.rows, low * count + high)
    place = np.where(row == column, row, count + entry + entries * (row < column))
    return np.where(high == count, count + 2 * entries, place)


def _renumbered(controls: Controls, column: Indices) -> tuple[Records, Records, Records]:
    """Returns the controls' tables with each conductor's number replaced by its column."""
    regulators, capacitors = controls.regulators.copy(), controls.capacitors.copy()
    terms = controls.terms.copy()
    for sensor in regulators["sensor"], regulators["own_sensor"], capacitors["sensor"]:
        sensor["one"], sensor["other"] = column[sensor["one"]], column[sensor["other"]]
    terms["row"], terms["column"] = column[terms["row"]], column[terms["column"]]
    return regulators, capacitors, terms
