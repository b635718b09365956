"""Orders a plan's switching steps, and the changes of set-point that follow them."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Operation, UnsafeError, check_plan
from gridmend.network.curtailment import curtail
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import reach
from gridmend.network.units import BASE_KVA
from gridmend.planning.islands.stages import islands_of
from gridmend.planning.methods.chance.clock import left_s
from gridmend.planning.methods.chance.transport import Transport
from gridmend.planning.methods.chance.trial import holds
from gridmend.planning.problem import Limit
from gridmend.planning.sequence import order_steps
from gridmend_contracts.plan import LoadStep

_RAISES = (1, 2, 4, 8, 16)  # In how many moves each load may be raised.


class Ordered(NamedTuple):
    """A safe sequence that leads to a state and its set-points."""

    steps: tuple[Operation, ...]
    pickup_kw: dict[str, float]  # Lower set-points that hold during the steps, if needed.
    raises: tuple[LoadStep, ...]  # The moves from `pickup_kw` to the final set-points.


def order(transport: Transport, closed: Mask, load_kw: Floats, limit: Limit) -> Ordered | None:
    """Returns a safe sequence to this state and these set-points, or None if none is found.

    If no order is safe at the final set-points, the loads are picked up at their lowest power and
    raised afterwards.
    """
    grid, situation, loads = transport.grid, transport.situation, transport.loads
    live = reach(grid.graph, closed, transport.zones.roots)
    final = curtail(grid, situation, loads.set_points(load_kw, live))
    with contextlib.suppress(UnsafeError):
        return Ordered(_switch(grid, final, closed), {}, ())
    if not (live[loads.node] & (load_kw > loads.least_kw)).any() or not left_s(limit):
        return None
    # Flows that offset each other in the final state may overload a line while only some of the
    # loads are on.
    pickup_kw = loads.set_points(loads.least_kw, live)
    try:
        steps = _switch(grid, curtail(grid, situation, pickup_kw), closed)
    except UnsafeError:
        return None
    for moves in _RAISES:
        if raises := _raise(transport, closed, load_kw, moves, limit):
            return Ordered(steps, pickup_kw, raises)
    return None


def _switch(grid: Grid, situation: Situation, closed: Mask) -> tuple[Operation, ...]:
    """Returns checked switching steps to the state `closed`, or raises `UnsafeError`.

    The switched loads of a new island are opened before it starts, unless they are running in an
    island already.
    """
    before = situation.closed
    new = islands_of(grid, closed, closed & grid.starts & ~before)
    new &= ~islands_of(grid, before & closed, before & closed & grid.starts)
    off = before & situation.operable & grid.load_switches & new[grid.ends[0]]
    if not off.any():
        return order_steps(grid, situation, closed)[0]
    own, _ = order_steps(grid, replace(situation, closed=before & ~off), closed)
    opens = next((at for at, step in enumerate(own) if step.close), len(own))
    steps = (*own[:opens], *(Operation(k, False) for k in off.nonzero()[0].tolist()), *own[opens:])
    check_plan(grid, situation, steps)
    return steps


def _raise(
    transport: Transport, closed: Mask, load_kw: Floats, moves: int, limit: Limit
) -> tuple[LoadStep, ...]:
    """Returns the steps that raise each load from its lowest power in `moves` equal moves.

    The loads take turns, one move at a time. The result is empty if a state on the way fails the AC
    check, a move is too large for an island's reference, or time runs out.
    """
    grid, loads = transport.grid, transport.loads
    live = reach(grid.graph, closed, transport.zones.roots)
    rise_kw = (load_kw - loads.least_kw) * live[loads.node]
    if (pool := grid.pool) is not None:
        forming = np.isin(pool.edge, (closed & grid.starts).nonzero()[0])
        if rise_kw.max() / moves > pool.step_pu[forming].min(initial=np.inf) * BASE_KVA:
            return ()
    kw, raises = loads.least_kw.copy(), []
    for left in reversed(range(moves)):
        for at in rise_kw.nonzero()[0].tolist():
            kw[at] = load_kw[at] - rise_kw[at] * left / moves
            set_points = loads.set_points(kw, live)
            if not left_s(limit):
                return ()
            if not holds(grid, curtail(grid, transport.situation, set_points), closed):
                return ()
            raises.append(LoadStep(load=loads.ids[at], p_kw=set_points.get(loads.ids[at])))
    return tuple(raises)
