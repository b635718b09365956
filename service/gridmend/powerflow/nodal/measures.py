"""Computes node voltages, flows, losses and loadings from the solved conductor voltages."""

import math

from gridmend.network.conductors import NEUTRAL, POSITIVE_SEQUENCE
from gridmend.network.jit import Complexes, Floats, Records, inline_kernel, inner_kernel
from gridmend.network.topology import DEAD, ROOT
from gridmend.powerflow.nodal.factors import square
from gridmend.powerflow.nodal.loads import next_phase
from gridmend.powerflow.nodal.solver import Measures, Solver, State

_LAG = complex(POSITIVE_SEQUENCE[1])
# A current above this in a branch with no impedance means that it joins unequal voltages.
_SHORT_CIRCUIT_PU = 1e3


@inline_kernel
def judged_pu(node: Records, slot: int, v: Complexes) -> float:
    """Returns the magnitude of a phase's voltage, measured as the voltage limits mean it.

    The voltage is taken to the neutral or the ground. At a bus with neither, it is taken to the
    next phase and divided by sqrt(3).
    """
    if node.line_to_line:
        other = node.conductor[next_phase(node, slot)]
        return math.sqrt(square(v[node.conductor[slot]] - v[other]) / 3)
    return math.sqrt(square(v[node.conductor[slot]] - v[node.conductor[NEUTRAL]]))


@inner_kernel
def measure_voltages(solver: Solver, state: State, low: Floats, high: Floats, mean: Floats) -> None:
    """Fills in the lowest, the highest and the mean phase voltage of each live node."""
    nodes, v = solver.tables.nodes, solver.work.v
    for i in range(len(nodes)):
        if state.via[i] == DEAD:
            continue
        node, least, most, total = nodes[i], math.inf, 0.0, 0.0
        for slot in range(3):
            if node.phases >> slot & 1:
                size = judged_pu(node, slot, v)
                least, most, total = min(least, size), max(most, size), total + size
        low[i], high[i], mean[i] = least, most, total / node.count


@inline_kernel
def matrix_and_terminals(solver: Solver, edge: Records) -> tuple[Complexes, Records]:
    """Returns an edge's admittance matrix at the present taps, row by row, and its terminals."""
    y_pu, first = (
        solver.work.tapped_y_pu if edge.tapped else solver.tables.y_pu,
        edge.first_terminal,
    )
    return y_pu[edge.first_entry :], solver.tables.terminals[first : first + edge.size]


@inline_kernel
def terminal_current(y: Complexes, terminals: Records, at: int, v: Complexes) -> complex:
    """Returns the current into an edge at terminal `at`, given the edge's matrix and terminals."""
    current, row = 0j, y[at * len(terminals) :]
    for other in range(len(terminals)):
        current += row[other] * v[terminals[other].conductor]
    return current


@inner_kernel
def measure(solver: Solver, state: State, ratings: Records, found: Measures) -> bool:
    """Fills `found` with the results of a solved flow. Returns false if there is a short circuit.

    `ratings` is `Grid.edges`.
    """
    nodes, v, via = solver.tables.nodes, solver.work.v, state.via
    measure_voltages(solver, state, found.v_low_pu, found.v_high_pu, found.v_pu)
    for i in range(len(nodes)):
        found.inflow_pu[i] = 0j
        if nodes[i].count == 3 and via[i] != DEAD:
            at = nodes[i].conductor
            one = square(v[at[0]] + v[at[1]] * _LAG.conjugate() + v[at[2]] * _LAG)
            two = square(v[at[0]] + v[at[1]] * _LAG + v[at[2]] * _LAG.conjugate())
            # The larger of the two is the positive sequence, whatever the phase rotation.
            found.unbalance[i] = math.sqrt(min(one, two) / max(one, two, 1e-24))
    _add_own_demand(solver, state, found.inflow_pu)
    for k in range(len(ratings)):
        edge = solver.tables.two_ports[k]
        near, far = edge.from_node, edge.to_node
        if not state.closed[k] or via[near] == DEAD or via[far] == DEAD:
            continue
        y, terminals = matrix_and_terminals(solver, edge)
        sent, returned, as_current, as_power = 0j, 0j, 0.0, 0.0
        for t in range(len(terminals)):
            terminal, current = terminals[t], terminal_current(y, terminals, t, v)
            power, size = v[terminal.conductor] * current.conjugate(), square(current)
            if t < edge.from_size:
                sent += power
            else:
                returned += power
            as_current = max(as_current, size * terminal.as_current * terminal.as_current)
            as_power = max(as_power, size * terminal.as_power * terminal.as_power)
        if edge.ideal and as_current > _SHORT_CIRCUIT_PU**2:
            return False
        if not edge.by_winding:
            as_power = max(square(sent), square(returned))
        s_max, i_max = ratings[k].s_max, ratings[k].i_max
        found.loading[k] = math.sqrt(max(as_power / (s_max * s_max), as_current / (i_max * i_max)))
        found.loss_pu[k] = sent.real + returned.real
        if via[far] == k:
            found.inflow_pu[far] = sent
        elif via[far] == ROOT:
            found.inflow_pu[far] += returned
        if via[near] == k:
            found.inflow_pu[near] = -sent
        elif via[near] == ROOT:
            found.inflow_pu[near] += sent
    return True


@inner_kernel
def _add_own_demand(solver: Solver, state: State, inflow_pu: Complexes) -> None:
    """Adds to each source's output the power of the loads and shunts at the source's own node."""
    v = solver.work.v
    for draw in solver.work.draws[: solver.work.tally[0].draws]:
        if state.via[draw.node] == ROOT:
            current = draw.current + draw.anchor * draw.across
            inflow_pu[draw.node] += draw.across * current.conjugate()
    for shunt in solver.tables.shunts:
        is_on = shunt.capacitor < 0 or state.positions.closed[shunt.capacitor]
        if is_on and state.via[shunt.node] == ROOT:
            at = solver.tables.nodes[shunt.node].conductor
            across = v[at[shunt.one]] - v[at[shunt.other]]
            inflow_pu[shunt.node] += square(across) * shunt.y.conjugate()
