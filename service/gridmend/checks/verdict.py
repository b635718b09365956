"""One state of the switches, judged by the AC power flow."""

from dataclasses import dataclass

import numpy as np

from gridmend.checks.extremes import Worst
from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, loop_of, nearest_above, path_up, trace
from gridmend.powerflow.flow import Flow
from gridmend.powerflow.islands import dispatched_flow
from gridmend.powerflow.meshed import out_of_phase
from gridmend_contracts import Violation

LIMIT_TOLERANCE = 1e-6
"""How far past a limit counts as on it: pu of voltage, or a fraction of a rating."""
ROUNDING = 1e-8
"""A smaller rise in an excess is no rise."""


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
    worst: Worst | None = None  # Where a step to it was checked for demands with ranges.


def judge(grid: Grid, situation: Situation, closed: Mask) -> Verdict:
    """With the demands as they are, whatever their ranges."""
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


def harm_of(grid: Grid, before: Verdict, after: Verdict) -> Violation | None:
    """A defect of `after`, or else the limit whose excess has risen the most, if any has."""
    if after.defects:
        return after.defects[0]
    rise = after.excess - before.excess
    worst = int(rise.argmax())
    return _describe(grid, after, worst) if rise[worst] > ROUNDING else None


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
