"""Explains why a state or a plan leaves load without supply."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridmend.checks.checker import Operation, UnsafeError, check_step, judge
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import reach
from gridmend.powerflow.flow import normal_positions
from gridmend_contracts import Plan
from gridmend_contracts.plan import DARK_REASONS, Dark, DarkCause

_TRIED = 3  # Ties to try. Each costs a power flow or two, which delays the first command.


def dark_nodes(grid: Grid, situation: Situation, closed: Mask) -> dict[DarkCause, Mask]:
    """Marks the dead nodes, by the cause of their being dead.

    - `no_path`: every path to a source passes a fault or a forbidden node.
    - `interlock`: there is no path without closing a switch that may not be operated.
    - `limit`: all dead nodes.

    Each mask includes the one before it, so a node's cause is the first that marks it.
    """
    roots, sound = grid.sources & ~situation.forbidden, ~barrier(grid, situation)
    usable = sound & (situation.operable | situation.closed)
    dark = ~reach(grid.graph, closed, roots)
    return {
        "no_path": dark & ~reach(grid.graph, sound, roots),
        "interlock": dark & ~reach(grid.graph, usable, roots),
        "limit": dark,
    }


def dark_loads(
    grid: Grid, causes: dict[DarkCause, Mask], limits: Iterable[str]
) -> tuple[Dark, ...]:
    """Groups the loads without supply by their cause, given the masks from `dark_nodes`.

    `limits` is costly to iterate, so it is read only if some load is dead because of a limit.
    """
    loads: dict[DarkCause, list[str]] = {}
    for load in grid.network.loads if causes["limit"].any() else ():
        if causes["limit"][node := grid.node_of[f"load:{load.id}"]] and load.total_kva.real > 0:
            bus = grid.node_of[f"bus:{load.bus}"]  # Another node, if the load has a switch.
            cause = next(cause for cause, nodes in causes.items() if nodes[node] or nodes[bus])
            loads.setdefault(cause, []).append(load.id)
    return tuple(
        Dark(
            cause=cause,
            reason=DARK_REASONS[cause],
            loads=tuple(ids),
            notes=tuple(limits) if cause == "limit" else (),
        )
        for cause, ids in loads.items()
    )


def binding_limits(grid: Grid, situation: Situation, plan: Plan) -> Iterator[str]:
    """Yields the checker's reasons for refusing to pick up more load after a plan.

    A few open switches at the border of the dead area are tried. Each is closed onto the first dead
    zone alone, and then onto all the dead zones that are connected to it.
    """
    closed = grid.end_of(plan)
    causes = dark_nodes(grid, situation, closed)
    dark, limited = causes["limit"], causes["limit"] & ~causes["interlock"]
    barred = barrier(grid, situation)
    ways_in = situation.operable & ~closed & ~barred & ~grid.starts
    ways_in &= limited[grid.ends].any(axis=0) & ~dark[grid.ends].all(axis=0)
    within = situation.operable & dark[grid.ends].all(axis=0) & ~grid.load_switches
    if grid.controls.names:
        taps, capacitors = np.array([*plan.taps.values()], np.int64), [*plan.capacitors.values()]
        positions = situation.positions or normal_positions(grid)
        positions = positions._replace(tap=taps, closed=np.array(capacitors, bool))
        situation = replace(situation, positions=positions)
    state = judge(grid, situation, closed)
    befores = [replace(state, closed=closed & ~cut) for cut in (within, within & barred)]
    for edge in ways_in.nonzero()[0][:_TRIED].tolist():
        try:
            for before in befores:
                check_step(grid, situation, before, Operation(edge, True))
        except UnsafeError as error:
            yield str(error)
