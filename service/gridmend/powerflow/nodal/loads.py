"""Computes the currents that loads and generators draw at the present voltages."""

import math

from gridmend.network.conductors import NEUTRAL
from gridmend.network.jit import Records, inline_kernel, inner_kernel
from gridmend.network.topology import DEAD
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.nodal.factors import square
from gridmend.powerflow.nodal.solver import Solver, State

_CUT_STEEPNESS = 500.0  # How sharply a load drops out at its cut-off, as in OpenDSS.


@inner_kernel
def list_draws(solver: Solver, state: State) -> None:
    """Fills `work.draws` with the legs of loads and generators that have supply.

    Any power that a node draws in addition to its demands is spread evenly over its phases.
    """
    tables, work = solver.tables, solver.work
    extra, kva, tally = work.extra_pu, state.demand_kva, work.tally[0]
    for i in range(len(extra)):
        extra[i] = state.power_pu[i]
    for d in range(len(kva)):
        extra[tables.demand_node[d]] -= kva[d] * (1 / BASE_KVA)
    tally.draws, tally.first = 0, solver.factors.first_loaded
    for holder in work.holders:
        holder.first_draw = holder.end_draw = 0
    for leg in tables.legs:
        if state.via[leg.node] != DEAD:
            change = (kva[leg.demand] - tables.nominal_kva[leg.demand]) * (1 / BASE_KVA)
            power = leg.power + leg.share * change
            draw = _add(solver, leg.node, leg.one, leg.other, power, leg.v_base, leg.response)
            draw.anchor = leg.anchor
            # A generator with no output has tripped, and does not regulate voltage.
            if leg.holder >= 0 and kva[leg.demand] and not state.islanded[leg.demand]:
                holder = work.holders[leg.holder]
                if not holder.end_draw:
                    holder.first_draw = tally.draws - 1
                holder.end_draw = tally.draws
    for i in range(len(extra)):
        if square(extra[i]) > 1e-24 and state.via[i] != DEAD:
            node = tables.nodes[i]
            for slot in range(3):
                if node.phases >> slot & 1:
                    other = next_phase(node, slot) if node.line_to_line else NEUTRAL
                    draw = _add(solver, i, slot, other, extra[i] * (1.0 / node.count), 1.0, 0)
                    tally.first = min(tally.first, draw.one, draw.other)


@inline_kernel
def next_phase(node: Records, slot: int) -> int:
    """Returns the slot of the node's next phase after `slot`, in the order 1, 2, 3, 1."""
    return (slot + 1) % 3 if node.phases >> (slot + 1) % 3 & 1 else (slot + 2) % 3


@inline_kernel
def _add(
    solver: Solver, node: int, one: int, other: int, power: complex, v_base: float, response: int
) -> Records:
    """Appends a leg between the slots `one` and `other` to `work.draws`, and returns its record."""
    tally, conductor = solver.work.tally[0], solver.tables.nodes[node].conductor
    draw, law = solver.work.draws[tally.draws], solver.tables.responses[response]
    tally.draws += 1
    draw.node, draw.one, draw.other, draw.response = (
        node,
        conductor[one],
        conductor[other],
        response,
    )
    draw.per_base = 1.0 / (v_base * v_base)
    draw.y, draw.anchor = power.conjugate() * draw.per_base, 0j
    # While its squared voltage is between `least` and `most`, the leg draws constant power, which
    # is quick to compute.
    steady = law.power[0] == 1 and law.power[1] == 1 and not law.v_cut
    steady &= not (law.exponent[0] or law.exponent[1] or law.current[0] or law.current[1])
    draw.least, draw.most = law.v_min**2, law.v_max**2 if steady else 0.0
    return draw


@inner_kernel
def draw_currents(solver: Solver, damped: bool) -> float:
    """Subtracts the loads' currents from the injections in `work.j`.

    Returns the square of the largest change in a leg's voltage since the last call.
    """
    v, j, moved = solver.work.v, solver.work.j, 0.0
    draws, responses = solver.work.draws[: solver.work.tally[0].draws], solver.tables.responses
    for at in range(len(draws)):
        draw = draws[at]
        across = v[draw.one] - v[draw.other]
        step, size = square(across - draw.across), square(across) * draw.per_base
        if not step <= moved:  # Written this way so that a NaN voltage is noticed.
            moved = step if step == step else math.inf
        if draw.least < size <= draw.most:
            y = complex(draw.y.real * (1 / size), draw.y.imag * (1 / size))
        else:
            real, imag = admittance(responses[draw.response], math.sqrt(size))
            y = complex(draw.y.real * real, draw.y.imag * imag)
        current = (y - draw.anchor) * across
        if damped:
            current = 0.5 * (current + draw.current)
        draw.across, draw.current = across, current
        j[draw.one] -= current
        j[draw.other] += current
    return moved


@inline_kernel
def admittance(response: Records, v_pu: float) -> tuple[float, float]:
    """Returns a load's conductance and susceptance at `v_pu`, as multiples of rated."""
    if v_pu <= response.v_low:
        return 1.0, 1.0
    if v_pu <= response.v_min:
        # The current is interpolated between that of a constant impedance at `v_low` and that of
        # the load's own model at `v_min`.
        along = (v_pu - response.v_low) / (response.v_min - response.v_low)
        start = response.v_low * (1 - along)
        current, power = (start + along) / v_pu, (start + along / response.v_min) / v_pu
    else:
        current = 1 / min(v_pu, response.v_max)
        power = current * current
    real, imag = response.power[0] * power, response.power[1] * power
    if (response.exponent[0] or response.exponent[1]) and response.v_min < v_pu <= response.v_max:
        real *= v_pu ** response.exponent[0]
        imag *= v_pu ** response.exponent[1]
    real += response.impedance[0] + response.current[0] * current
    imag += response.impedance[1] + response.current[1] * current
    if response.v_cut > 0:
        running = 0.5 + 0.5 * math.tanh(_CUT_STEEPNESS * (v_pu - response.v_cut))
        return real * running, imag * running
    return real, imag
