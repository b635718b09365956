"""Solves one state's power flow repeatedly, until its taps and capacitors stop moving."""

import math

from gridmend.network.jit import Records, inner_kernel, kernel
from gridmend.network.topology import DEAD, ROOT
from gridmend.powerflow.nodal.controls import act, apply_taps, sample
from gridmend.powerflow.nodal.factors import HELD, eliminate, parts, solve, substitute
from gridmend.powerflow.nodal.generators import find_rises, hold_voltages
from gridmend.powerflow.nodal.loads import draw_currents, list_draws
from gridmend.powerflow.nodal.measures import measure, measure_voltages
from gridmend.powerflow.nodal.solver import Measures, Solver, State

_CONTROL_TOLERANCE_PU = 5e-5  # Enough to decide on a tap step, which is over 100 times larger.
_MAX_ITERATIONS = 300
_SWINGING = 0.8  # Damping starts when the squared change stays above this share of the last one.
# The most iterations in which generators adjust their reactive power. Two generators side by side
# would otherwise trade it for very long.
_MOST_HOLDING = 120
_MAX_ROUNDS = 400


@kernel
def settle(
    solver: Solver, state: State, ratings: Records, tolerance_pu: float, found: Measures
) -> int:
    """Solves the power flow, lets the controls settle, and writes the results to `found`.

    Returns the number of rounds in which controls moved, or -1 if the flow has no solution. The
    first guess is the voltages in `solver.work.v`, which may be zero.
    """
    tally, auto = solver.work.tally[0], False
    tally.work, tally.settle_s = len(state.via), 0.0
    for at in range(len(state.positions.auto)):
        control = solver.work.controls[at]
        control.last_move = control.turnabouts = control.trouble = 0
        auto |= state.positions.auto[at]
    list_draws(solver, state)
    tally.has_rises = False
    last_delay_s = -1.0
    for rounds in range(_MAX_ROUNDS):
        factorise(solver, state)
        delay_s = math.inf
        for tolerance in (_CONTROL_TOLERANCE_PU if auto else tolerance_pu, tolerance_pu):
            if not _iterate(solver, state, tolerance):
                return -1
            delay_s = sample(solver, state) if auto else math.inf
            if delay_s < math.inf or tolerance == tolerance_pu:
                break
        if delay_s == math.inf:
            _solve_passive(solver)
            tally.work += len(solver.tables.y_pu) // 8
            return rounds if measure(solver, state, ratings, found) else -1
        if not rounds:
            _solve_passive(solver)
            measure_voltages(solver, state, found.brief_low_pu, found.brief_high_pu, found.v_pu)
        # Controls with the same delay wait it out together. The total is an overestimate.
        tally.settle_s += act(solver, state, delay_s) + delay_s * (delay_s != last_delay_s)
        last_delay_s = delay_s
    return -1


@kernel
def factorise(solver: Solver, state: State) -> None:
    """Factorises the admittance matrix for the present switches, taps and capacitors.

    Only the variable columns are eliminated. The others were done when the solver was built.
    """
    tables, factors = solver.tables, solver.factors
    values, tapped = factors.values, solver.work.tapped_y_pu
    start, count, entries = factors.first_variable, len(tables.node), len(factors.rows)
    for at in range(start, count):
        values[at] = tables.unswitched[at]
    for at in range(count + factors.first[start], count + entries):
        values[at], values[at + entries] = tables.unswitched[at], tables.unswitched[at + entries]
    apply_taps(solver, state)
    for stamp in tables.edge_stamps:
        if state.closed[stamp.owner]:
            values[stamp.place] += (tapped if stamp.entry < len(tapped) else tables.y_pu)[
                stamp.entry
            ]
    for stamp in tables.capacitor_stamps:
        if state.positions.closed[stamp.owner]:
            values[stamp.place] += tables.capacitor_y_pu[stamp.entry]
    diagonal = parts(factors)[0]
    for k in range(start, count):
        if state.via[tables.node[k]] == DEAD:
            diagonal[k] = HELD**2
        elif state.via[tables.node[k]] == ROOT and tables.source_v_pu[k]:
            diagonal[k] = HELD
    eliminate(factors, start, count)
    solver.work.tally[0].work += (count - start + entries - factors.first[start]) // 2


@inner_kernel
def _iterate(solver: Solver, state: State, tolerance_pu: float) -> bool:
    """Alternates between load currents and voltages. Returns whether the voltages converged."""
    tables, factors, v, j = solver.tables, solver.factors, solver.work.v, solver.work.j
    tally = solver.work.tally[0]
    moved, damped = math.inf, False
    for count in range(_MAX_ITERATIONS):
        for k in range(tally.first, factors.first_variable):
            j[k] = 0j
        for k in range(factors.first_variable, len(tables.node)):
            j[k] = tables.source_v_pu[k] * HELD if state.via[tables.node[k]] == ROOT else 0j
        moved, before = draw_currents(solver, damped), moved
        # Far below their voltage band, loads act as impedances and make the iteration oscillate.
        damped |= count > 3 and moved > _SWINGING * before
        if count and moved < tolerance_pu**2:
            return True
        if count and not moved < 1e6:
            return False
        solve(factors, tally.first, j, v)
        if len(solver.work.holders) and count < _MOST_HOLDING:
            if not tally.has_rises:
                find_rises(solver)
            tally.has_rises = True
            hold_voltages(solver)
        tally.work += 5 + (tally.draws + len(factors.rows) - factors.first[tally.first]) // 6
    return False


@inner_kernel
def _solve_passive(solver: Solver) -> None:
    """Computes the voltages of the passive conductors, which the iteration skips."""
    first, v = solver.work.tally[0].first, solver.work.v
    for k in range(first):
        v[k] = 0j
    substitute(solver.factors, 0, first, v)
