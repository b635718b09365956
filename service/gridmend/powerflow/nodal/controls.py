"""Moves regulators' taps and switches capacitors, in response to a solved power flow.

The order of the moves is that of OpenDSS's static control mode. Of the controls that want to move,
those with the shortest delay go first. A regulator makes most of the tap steps that it needs at
once.

A control is hunting if it keeps reversing its own moves. A regulator has run away if it reaches its
last tap while it tries to regulate its source side, which no tap can change.
"""

import math

from gridmend.network.controls import (
    COGENERATION,
    HIGHEST,
    LOWEST,
    MEAN,
    NEVER,
    REGULATE,
    TO_NEUTRAL,
)
from gridmend.network.jit import Complexes, Records, inline_kernel, inner_kernel
from gridmend.network.topology import DEAD
from gridmend.powerflow.nodal.factors import square
from gridmend.powerflow.nodal.measures import matrix_and_terminals, terminal_current
from gridmend.powerflow.nodal.solver import Solver, State

HUNTING, RUNAWAY = 1, 2
_CHANGE_MODE = 1 << 20  # A special move: the regulator changes between forward and reverse mode.
_SHARE_AT_ONCE = 0.7  # Regulators in series move together, so each makes only part of its steps.
_MOST_AT_ONCE = 16
_MOST_TURNABOUTS = 8
# A file's own solution may leave a regulator right on the edge of its band. This tolerance keeps
# such a regulator from moving.
_EDGE_PU = 3e-5


@inner_kernel
def apply_taps(solver: Solver, state: State) -> None:
    """Rebuilds the admittance matrices of the edges with regulators, for the present taps."""
    regulators, controls, y = (
        solver.tables.regulators,
        solver.work.controls,
        solver.work.tapped_y_pu,
    )
    for r in range(len(regulators)):
        controls[r].per_turns = regulators[r].given_turns / _turns(regulators[r], state, r)
    for at in range(len(y)):
        y[at] = 0j
    for term in solver.tables.terms:
        y[term.entry] += _scaled(term, controls)


@inline_kernel
def _turns(regulator: Records, state: State, r: int) -> float:
    return float(regulator.ratio + state.positions.tap[r] * regulator.step)


@inline_kernel
def _scaled(term: Records, controls: Records) -> complex:
    """Returns the admittance of a `TAP_TERM` at the present taps."""
    return complex(
        term.y * (controls[term.row_tap].per_turns * controls[term.column_tap].per_turns)
    )


@inner_kernel
def sample(solver: Solver, state: State) -> float:
    """Records the move that each control wants to make.

    Returns the shortest delay among those moves, or infinity if no control wants to move.
    """
    tables, controls, v = solver.tables, solver.work.controls, solver.work.v
    count, soonest = len(tables.regulators), math.inf
    for control in controls:
        control.power, control.move, control.delay_s = 0.0, 0, math.inf
        for slot in range(5):
            control.current[slot] = 0j
    for term in tables.terms:
        current = _scaled(term, controls) * v[term.column]
        controls[term.reader].current[term.slot] += current
        controls[term.reader].power -= (v[term.row] * current.conjugate()).real
    for at in range(len(controls) - 1):
        control = controls[at]
        if not state.positions.auto[at] or control.trouble == HUNTING:
            continue
        if at < count:
            _sample_regulator(tables.regulators[at], control, state, at, v)
        else:
            _sample_capacitor(solver, tables.capacitors[at - count], control, state, at - count)
        if control.move and control.turnabouts > _MOST_TURNABOUTS:
            control.trouble, control.move, control.delay_s = HUNTING, 0, math.inf
        soonest = min(soonest, control.delay_s)
    return soonest


@inner_kernel
def act(solver: Solver, state: State, delay_s: float) -> float:
    """Makes the moves that are due after `delay_s`. Returns the seconds that the tap steps take."""
    regulators, positions, longest_s = solver.tables.regulators, state.positions, 0.0
    for at in range(len(positions.auto)):
        control = solver.work.controls[at]
        if control.delay_s > delay_s:
            continue
        if at >= len(regulators):
            positions.closed[at - len(regulators)] = control.move > 0
        elif control.move == _CHANGE_MODE:
            positions.reversed[at] = not positions.reversed[at]
            control.turnabouts += 1
            continue
        else:
            regulator, was = regulators[at], positions.tap[at]
            taps = min(max(int(_SHARE_AT_ONCE * abs(control.move)), 1), _MOST_AT_ONCE)
            tap = was + (taps if control.move > 0 else -taps)
            positions.tap[at] = min(max(tap, regulator.tap_min), regulator.tap_max)
            longest_s = max(longest_s, abs(positions.tap[at] - was) * regulator.tap_delay_s)
        control.turnabouts += control.move * control.last_move < 0
        control.last_move = control.move
    return longest_s


@inline_kernel
def _combine(choose: int, so_far: float, value: float, at: int) -> float:
    """Adds reading number `at` to a running mean, maximum or minimum, as `choose` says."""
    if at and choose == HIGHEST:
        return max(so_far, value)
    if at and choose == LOWEST:
        return min(so_far, value)
    return so_far + (value - so_far) / (at + 1)


@inner_kernel
def _read(sensor: Records, v: Complexes) -> tuple[float, int]:
    """Returns the voltage that a sensor reports, and the index of the reading that gave it."""
    figure, chosen = 0.0, 0
    for at in range(sensor.count):
        size = abs(v[sensor.one[at]] - v[sensor.other[at]]) * sensor.scale
        figure = _combine(sensor.choose, figure, size, at)
        if sensor.choose != MEAN and figure == size:
            chosen = at
    return figure, chosen


@inner_kernel
def _sample_regulator(
    regulator: Records, control: Records, state: State, r: int, v: Complexes
) -> None:
    """Decides how many tap steps regulator `r` wants, or whether it changes direction mode."""
    control.trouble = 0
    sensor, tap, is_reversed = regulator.sensor, state.positions.tap[r], state.positions.reversed[r]
    size, at = _read(sensor, v)
    # A regulator cannot move while it is dead, and does not move if the bus it senses is dead.
    if not state.closed[regulator.edge] or state.via[regulator.other_node] == DEAD or size < 1e-3:
        return
    mode = regulator.reverse_mode if is_reversed else NEVER
    target = regulator.reverse if is_reversed else regulator.forward
    phasor, current = v[sensor.one[at]] - v[sensor.other[at]], control.current[sensor.slot[at]]
    phasor *= size / math.sqrt(max(square(phasor), 1e-24))
    sensed = abs(phasor + target.drop * current) - target.size_drop * abs(current)
    lifts = regulator.lifts
    if mode == REGULATE:
        turns = _turns(regulator, state, r)
        sensed, lifts = sensed / turns if lifts > 0 else sensed * turns, -lifts
    boost = target.v_pu - sensed if abs(target.v_pu - sensed) > target.half_band + _EDGE_PU else 0.0
    own, _ = _read(regulator.own_sensor, v)
    if own > regulator.v_limit:
        boost = regulator.v_limit - own
    move = -tap if mode == TO_NEUTRAL else round(lifts * boost / regulator.step)
    if (move > 0 and tap >= regulator.tap_max) or (move < 0 and tap <= regulator.tap_min):
        from_behind = state.via[regulator.other_node] == regulator.edge
        # No tap can change the voltage on the source side, so regulating that side is a runaway.
        if from_behind == (mode in (NEVER, COGENERATION)):
            control.trouble = RUNAWAY
    elif move:
        control.move, control.delay_s = move, regulator.delay_s
    outwards = control.power if is_reversed else -control.power
    changes = regulator.reverse_mode != NEVER and outwards > regulator.threshold
    if changes and regulator.reverse_delay_s < control.delay_s:
        control.move, control.delay_s = _CHANGE_MODE, regulator.reverse_delay_s


@inner_kernel
def _sample_capacitor(
    solver: Solver, capacitor: Records, control: Records, state: State, c: int
) -> None:
    """Decides whether capacitor `c` wants to switch on or off."""
    if state.via[capacitor.node] == DEAD:
        return
    v, flow = solver.work.v, 0.0
    if capacitor.edge >= 0 and state.closed[capacitor.edge]:
        edge = solver.tables.two_ports[capacitor.edge]
        y, terminals = matrix_and_terminals(solver, edge)
        for at in range(capacitor.count):
            current = terminal_current(y, terminals, capacitor.terminal[at], v)
            if capacitor.by_current:
                flow = _combine(capacitor.choose, flow, abs(current), at)
            else:
                flow += (v[terminals[capacitor.terminal[at]].conductor] * current.conjugate()).imag
    size, _ = _read(capacitor.sensor, v)
    if state.positions.closed[c]:
        if size > capacitor.high_v or flow < capacitor.low_flow:
            control.move, control.delay_s = -1, capacitor.off_delay_s
    elif size < capacitor.low_v or flow > capacitor.high_flow:
        control.move = 1
        control.delay_s = capacitor.on_delay_s + capacitor.dead_time_s * (control.last_move < 0)
