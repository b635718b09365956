"""Generators that regulate their voltage with reactive power, within its limits (PV buses)."""

from gridmend.network.jit import inner_kernel
from gridmend.powerflow.nodal.factors import solve, square
from gridmend.powerflow.nodal.measures import judged_pu
from gridmend.powerflow.nodal.solver import Solver

_GAIN = 0.9  # Steps are damped, because `find_rises` ignores how the loads respond to voltage.


@inner_kernel
def find_rises(solver: Solver) -> None:
    """Finds how far each generator's voltage rises when all of them give 1 pu more reactive power.

    `hold_voltages` sizes its steps by this rise, so generators that act together do not overshoot.
    """
    work, first = solver.work, solver.work.tally[0].first
    for k in range(first, len(work.j)):
        work.j[k] = 0j
    for holder in work.holders:
        for draw in work.draws[holder.first_draw : holder.end_draw]:
            across = work.v[draw.one] - work.v[draw.other]
            current = -1j * across * (1 / (square(across) * (holder.end_draw - holder.first_draw)))
            work.j[draw.one] += current
            work.j[draw.other] -= current
    solve(solver.factors, first, work.j, work.u)
    for holder in work.holders:
        holder.rise = 0.0
        for draw in work.draws[holder.first_draw : holder.end_draw]:
            across = work.v[draw.one] - work.v[draw.other]
            change = (work.u[draw.one] - work.u[draw.other]) * across.conjugate()
            holder.rise += change.real / square(across) / (holder.end_draw - holder.first_draw)


@inner_kernel
def hold_voltages(solver: Solver) -> None:
    """Moves each generator's reactive power one step towards the value that holds its voltage."""
    for holder in solver.work.holders:
        draws = solver.work.draws[holder.first_draw : holder.end_draw]
        # The generator is off, or is on a grid source's bus.
        if not len(draws) or not holder.rise > 1e-9:
            continue
        node, v_pu, q_pu = solver.tables.nodes[holder.node], 0.0, 0.0
        for slot in range(3):
            if node.phases >> slot & 1:
                v_pu += judged_pu(node, slot, solver.work.v) / node.count
        for draw in draws:
            q_pu += draw.y.imag / draw.per_base
        q_pu += _GAIN * (holder.v_pu - v_pu) / holder.rise
        q_pu = min(max(q_pu, holder.q_min_pu), holder.q_max_pu)
        for draw in draws:
            draw.y = complex(draw.y.real, q_pu / len(draws) * draw.per_base)
