"""The one judge of states and plans. It shares no code with the search or with any solver.

A step is safe when the state after it is radial, feeds no fault, brings every live bus all its
phases, has a power flow solution, and exceeds no limit by more than the state before it did.
Where the situation is meshed, what the grid feeds need not be radial.
A step that loads an island must be carried by the sources that run already. A switch with
synchronism check may join an island to another system, if its reference can then follow.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.dispatch import dispatched_flow
from gridmend.grid.jit import Floats, Indices, Mask
from gridmend.grid.meshed import out_of_phase
from gridmend.grid.model import Grid
from gridmend.grid.powerflow import Flow
from gridmend.grid.situation import Situation
from gridmend.grid.topology import Tree, loop_of, nearest_above, path_up, trace
from gridmend.grid.units import BASE_KVA
from gridmend_contracts import Violation

LIMIT_TOLERANCE = 1e-6
"""How far past a limit counts as on it: pu of voltage, or a fraction of a rating."""
_ROUNDING = 1e-8


class Operation(NamedTuple):
    edge: int
    close: bool


class UnsafeError(Exception):
    """A step or a plan that the checker refuses."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """One state of the switches, judged. `flow` is None exactly when there are `defects`."""

    closed: Mask
    tree: Tree
    defects: tuple[Violation, ...]
    flow: Flow | None
    # How far past its limit each node's voltage is, then each edge's loading, and then on an
    # unbalanced network each node's unbalance. Zero within limits.
    excess: Floats


def judge(grid: Grid, situation: Situation, closed: Mask) -> Verdict:
    tree = trace(grid.graph, closed, grid.sources & ~situation.forbidden)
    live = tree.live
    chords = _barred_chords(grid, tree) if situation.meshed else tree.chords
    defects = [loop_violation(grid, tree, chord) for chord in chords.tolist()]
    fed = [grid.node_names[i] for i in (live & situation.forbidden).nonzero()[0]]
    used = (closed & situation.faulted).nonzero()[0]
    fed += [grid.edge_names[k] for k in used if live[grid.ends[0, k]]]
    if fed:
        defects.append(Violation(kind="fault_fed", elements=tuple(fed)))
    defects += missing_phases(grid, tree)
    flow = None if defects else dispatched_flow(grid, tree, situation)
    if flow is None:
        if not defects:
            sources = (grid.node_names[i] for i in (grid.sources & live).nonzero()[0])
            defects.append(Violation(kind="no_solution", elements=tuple(sources)))
        limits = len(live) * (1 if grid.phased is None else 2) + len(closed)
        return Verdict(closed, tree, tuple(defects), None, np.zeros(limits))
    voltage = np.maximum(grid.v_min_pu - flow.v_low_pu, flow.v_high_pu - grid.v_max_pu)
    excess = np.concatenate((np.where(live, voltage, 0.0), flow.loading - 1))
    if grid.phased is not None and flow.phases is not None:
        unbalance = flow.phases.nodes["unbalance"] - grid.phased.nodes["unbalance_max"]
        excess = np.concatenate((excess, unbalance))
    excess[excess <= LIMIT_TOLERANCE] = 0
    return Verdict(closed, tree, (), flow, excess)


def _barred_chords(grid: Grid, tree: Tree) -> Indices:
    """Islands stay radial and apart, and there is no meshed flow for an unbalanced network.

    A loop across a phase shift is a short circuit, even where no rating is there to show it.
    """
    if grid.phased is not None:
        return tree.chords
    barred = out_of_phase(grid, tree)
    if grid.pool is not None:
        roots = nearest_above(tree, grid.sources)[grid.ends[:, tree.chords]]
        barred |= np.isin(roots, grid.ends[0, grid.starts]).any(axis=0)
    return tree.chords[barred]


def missing_phases(grid: Grid, tree: Tree) -> list[Violation]:
    """Each names the nearest switch on the way, if any, and the first bus that lacks a phase."""
    if grid.phased is None:
        return []
    fed = (tree.via >= 0).nonzero()[0]
    via = tree.via[fed]
    whole = grid.phased.edges["whole"][via, (grid.ends[0, via] == fed).astype(np.int64)]
    found = []
    for node in fed[whole == 0].tolist():
        switches = [f"switch:{grid.switch_at[k]}" for k in path_up(tree, node) if grid.switched[k]]
        elements = (*switches[:1], grid.node_names[node])
        found.append(Violation(kind="missing_phase", elements=elements))
    return found


def loop_violation(grid: Grid, tree: Tree, chord: int) -> Violation:
    edges = loop_of(tree, grid.ends, chord)
    return Violation(kind="loop", elements=tuple(grid.edge_names[k] for k in edges))


def violations(grid: Grid, verdict: Verdict, most: int | None = None) -> tuple[Violation, ...]:
    """Everything that is wrong with a state, the worst first."""
    exceeded = verdict.excess.nonzero()[0]
    worst = exceeded[np.argsort(-verdict.excess[exceeded], kind="stable")][:most]
    return (*verdict.defects[:most], *(_describe(grid, verdict, at) for at in worst.tolist()))


def check_step(grid: Grid, situation: Situation, before: Verdict, step: Operation) -> Verdict:
    """The state after a step, if the step is safe."""
    if not situation.operable[step.edge]:
        raise UnsafeError(f"{grid.edge_names[step.edge]} may not be operated")
    if before.closed[step.edge] == step.close:
        raise UnsafeError(f"{_name(grid, step)} would change nothing")
    closed = before.closed.copy()
    closed[step.edge] = step.close
    if not before.defects and not before.tree.live[grid.ends[:, step.edge]].any():
        return replace(before, closed=closed)  # Nothing live has changed.
    after = judge(grid, situation, closed)
    outcome = after
    may_join = step.close and grid.synchronising[step.edge] and not before.defects
    if may_join and (yielding := paralleled(grid, after.tree)):
        closed = closed.copy()
        closed[yielding] = False
        outcome = judge(grid, situation, closed)
    # Opening is the only way out of a state with a defect, and such a state has no flow to keep.
    harm = _harm(grid, before, outcome) if step.close or not before.defects else None
    if harm or (step.close and (harm := _shock(grid, situation, before, outcome))):
        raise UnsafeError(f"{_name(grid, step)} would cause {harm}")
    return after


def paralleled(grid: Grid, tree: Tree) -> list[int]:
    """The starts of references that are joined to the grid or to a better reference."""
    if grid.pool is None:
        return []
    rank = dict(zip(grid.pool.edge.tolist(), grid.pool.rank.tolist(), strict=True))
    loops = (loop_of(tree, grid.ends, chord) for chord in tree.chords.tolist())
    starts = ([k for k in loop if grid.starts[k]] for loop in loops)
    return [max(both, key=lambda k: rank.get(k, -1)) for both in starts if both]


def _shock(grid: Grid, situation: Situation, before: Verdict, after: Verdict) -> Violation | None:
    """What a close does to an island at once, before the sources that it energises can help."""
    pool, picked = grid.pool, after.tree.live & ~before.tree.live
    if pool is None or not picked.any() or not (after.closed & grid.starts).any():
        return None
    root_of = nearest_above(after.tree, grid.sources)
    root = root_of[picked.argmax()]
    start = int(grid.graph.edge[grid.graph.first[root]])
    if not grid.starts[start]:
        return None
    nodes = grid.demand_node[pool.demand]
    late = picked[nodes] & (pool.edge != start)
    kva = situation.demands(grid).copy()
    kva[pool.demand[picked[nodes]]] = 0
    power_pu = situation.power_pu + grid.node_power_pu(kva - situation.demands(grid))
    step_pu = power_pu[picked].real.sum()
    most_pu = pool.step_pu[(root_of[nodes] == root) & ~late & (pool.droop_pu > 0)].sum()
    if step_pu > most_pu + LIMIT_TOLERANCE:
        value, limit = step_pu * BASE_KVA, most_pu * BASE_KVA
        return Violation(
            kind="load_step", elements=(grid.edge_names[start],), value=value, limit=limit
        )
    if not late.any():
        return None
    alone = pool._replace(set_pu=pool.set_pu * ~late, droop_pu=pool.droop_pu * ~late)
    at_once = replace(situation, power_pu=power_pu, demand_kva=kva)
    return _harm(grid, before, judge(replace(grid, pool=alone), at_once, after.closed))


def check_plan(grid: Grid, situation: Situation, steps: Iterable[Operation]) -> Verdict:
    """The last state of a plan, if every step is safe and that state is within limits.

    The last state may exceed a limit only as far as it does with every operable switch open.
    """
    state = judge(grid, situation, situation.closed)
    for step in steps:
        state = check_step(grid, situation, state, step)
    if state.defects or state.excess.any():
        harm = _harm(grid, judge(grid, situation, situation.fixed), state)
        if harm:
            raise UnsafeError(f"the plan would leave {harm}")
    return state


def check_dispatch(grid: Grid, situation: Situation, before: Verdict) -> Verdict:
    """The same state with the set-points that `grid` has, if they do no harm."""
    after = judge(grid, situation, before.closed)
    if harm := _harm(grid, before, after):
        raise UnsafeError(f"the set-points would cause {harm}")
    return after


def _harm(grid: Grid, before: Verdict, after: Verdict) -> Violation | None:
    if after.defects:
        return after.defects[0]
    rise = after.excess - before.excess
    worst = int(rise.argmax())
    return _describe(grid, after, worst) if rise[worst] > _ROUNDING else None


def _describe(grid: Grid, verdict: Verdict, at: int) -> Violation:
    assert verdict.flow is not None
    if (node := at - len(grid.node_names) - len(grid.edge_names)) >= 0:
        assert grid.phased is not None and verdict.flow.phases is not None
        return Violation(
            kind="unbalance",
            elements=(grid.node_names[node],),
            value=verdict.flow.phases.nodes["unbalance"][node],
            limit=grid.phased.nodes["unbalance_max"][node],
        )
    if (edge := at - len(grid.node_names)) >= 0:
        loading = verdict.flow.loading[edge]
        return Violation(kind="overload", elements=(grid.edge_names[edge],), value=loading, limit=1)
    lowest, highest = verdict.flow.v_low_pu[at], verdict.flow.v_high_pu[at]
    low = grid.v_min_pu[at] - lowest > highest - grid.v_max_pu[at]
    return Violation(
        kind="undervoltage" if low else "overvoltage",
        elements=(grid.node_names[at],),
        value=lowest if low else highest,
        limit=grid.v_min_pu[at] if low else grid.v_max_pu[at],
    )


def _name(grid: Grid, step: Operation) -> str:
    verbs = ("stopping", "starting") if grid.starts[step.edge] else ("opening", "closing")
    return f"{verbs[step.close]} {grid.switch_at[step.edge]}"
