"""Evaluates one state of the switches: its topology, its AC power flow and its violations."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gridmend.checks.extremes import Worst
from gridmend.checks.radiality import barred_chords, loop_violation, missing_phases
from gridmend.network.controls import Positions
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, trace
from gridmend.powerflow.flow import Flow, normal_positions
from gridmend.powerflow.islands import dispatched_flow
from gridmend.powerflow.nodal.controls import HUNTING
from gridmend_contracts import Violation

LIMIT_TOLERANCE = 1e-6
"""A value this close to its limit is no violation. In pu of voltage, or as a share of a rating."""
ROUNDING = 1e-6
"""A violation that grows by less than this does not count as having grown."""
_KEPT_FLOWS = 12


class UnsafeError(Exception):
    """Raised when the checker refuses a step or a plan. The message says why."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """The result of evaluating one state of the switches, once taps and capacitors have settled.

    A defect is a loop that is not allowed, a fed fault, a missing phase, or a power flow with no
    solution. `flow` is None if and only if there are `defects`.
    """

    closed: Mask
    tree: Tree
    defects: tuple[Violation, ...]
    flow: Flow | None
    # How far past its limit each node's voltage is, then each edge's loading, and then on an
    # unbalanced network each node's unbalance. Zero within limits.
    excess: Floats
    unsettled: Mask  # Controls that hunt or run away, and have no allowance for it.
    positions: Positions  # Of taps and capacitors. The next step starts from them.
    worst: Worst | None = None  # The worst case, if a step to this state was checked with ranges.
    # Each node's lowest and highest voltage just after any of the checked steps that led here.
    swing: tuple[Floats, Floats] | None = None
    # If the last step made a brief parallel: the edges of its loop, and the state before it.
    parallel: "tuple[tuple[int, ...], Verdict] | None" = None

    @property
    def settle_s(self) -> float:
        """The seconds that the taps and capacitors take to reach `positions`."""
        return self.flow.settling.seconds if self.flow and self.flow.settling else 0.0


def judge(
    grid: Grid,
    situation: Situation,
    closed: Mask,
    before: Verdict | None = None,
    in_parallel: bool = False,
) -> Verdict:
    """Evaluates the state `closed` at the expected demands, ignoring any uncertainty ranges.

    Taps and capacitors start from their positions in `before`, or else from the situation's.
    With `in_parallel`, a loop is no defect.
    """
    tree = trace(grid.graph, closed, grid.sources & ~situation.forbidden)
    live = tree.live
    chords = barred_chords(grid, tree, situation.meshed)
    defects = [loop_violation(grid, tree, chord) for chord in chords.tolist() if not in_parallel]
    fed = [grid.node_names[i] for i in (live & situation.forbidden).nonzero()[0]]
    used = (closed & situation.faulted).nonzero()[0]
    fed += [grid.edge_names[k] for k in used if live[grid.ends[0, k]]]
    if fed:
        defects.append(Violation(kind="fault_fed", elements=tuple(fed)))
    defects += missing_phases(grid, tree)
    positions = before.positions if before else situation.positions or normal_positions(grid)
    near = before.flow if before else None
    flow = None if defects else _flow(grid, situation, tree, positions, near)
    if flow is None and not defects:
        sources = (grid.node_names[i] for i in (grid.sources & live).nonzero()[0])
        defects.append(Violation(kind="no_solution", elements=tuple(sources)))
    positions = flow.positions if flow else positions
    return Verdict(closed, tree, tuple(defects), flow, *_exceeded(grid, tree, flow), positions)


def against(grid: Grid, verdict: Verdict) -> Verdict:
    """Returns the verdict with its violations measured against this grid's limits instead."""
    excess, unsettled = _exceeded(grid, verdict.tree, verdict.flow)
    return replace(verdict, excess=excess, unsettled=unsettled, worst=None)


def _flow(
    grid: Grid, situation: Situation, tree: Tree, positions: Positions, near: Flow | None
) -> Flow | None:
    """Solves a state's power flow, and caches it if the grid has regulators or capacitors."""
    if not grid.controls.names:
        return dispatched_flow(grid, tree, situation, positions, near)
    known = _known_flows(grid, situation)
    key = b"".join(part.tobytes() for part in (tree.via, tree.chords, *positions))
    if key not in known:
        if len(known) >= _KEPT_FLOWS:
            del known[next(iter(known))]
        known[key] = dispatched_flow(grid, tree, situation, positions, near)
    return known[key]


@lru_cache(maxsize=1)
def _known_flows(grid: Grid, situation: Situation) -> dict[bytes, Flow | None]:
    """Returns the cache of power flows for this grid and situation.

    Settling the controls takes many solves, and each state of a plan comes up twice: when the steps
    are ordered, and when they are checked.
    """
    return {}


def _exceeded(grid: Grid, tree: Tree, flow: Flow | None) -> tuple[Floats, Mask]:
    """Returns the `excess` and the `unsettled` fields of a `Verdict`."""
    unsettled = np.zeros(len(grid.controls.names), bool)
    if flow is None:
        return np.zeros(len(tree.via) * (1 if grid.balanced else 2) + len(grid.edges)), unsettled
    voltage = np.maximum(grid.v_min_pu - flow.v_low_pu, flow.v_high_pu - grid.v_max_pu)
    parts = [np.where(tree.live, voltage, 0.0), flow.loading - grid.loading_max]
    if flow.unbalance is not None:
        parts.append(flow.unbalance - grid.unbalance_max)
    excess = np.concatenate(parts)
    if flow.troubles is not None:
        allowed = grid.allowances.unsettled if grid.allowances else unsettled
        unsettled = (flow.troubles > 0) & ~allowed
    return np.where(excess > LIMIT_TOLERANCE, excess, 0.0), unsettled


def violations(grid: Grid, verdict: Verdict, most: int | None = None) -> tuple[Violation, ...]:
    """Returns a state's defects, its unsettled controls, and its exceeded limits, worst first.

    `most` caps the length of each of those three groups.
    """
    exceeded = verdict.excess.nonzero()[0]
    worst = exceeded[np.argsort(-verdict.excess[exceeded], kind="stable")][:most]
    return (
        *verdict.defects[:most],
        *(_unsettled(grid, verdict, at) for at in verdict.unsettled.nonzero()[0][:most].tolist()),
        *(_describe(grid, verdict, at) for at in worst.tolist()),
    )


def harm_of(grid: Grid, before: Verdict, after: Verdict) -> Violation | None:
    """Returns a violation that makes `after` worse than `before`, or None if there is none.

    A defect of `after` comes first, then a control that no longer settles, and then the limit whose
    violation has grown most.
    """
    if after.defects:
        return after.defects[0]
    if (upset := after.unsettled & ~before.unsettled).any():
        return _unsettled(grid, after, int(upset.argmax()))
    rise = after.excess - before.excess
    worst = int(rise.argmax())
    return _describe(grid, after, worst) if rise[worst] > ROUNDING else None


def _unsettled(grid: Grid, verdict: Verdict, at: int) -> Violation:
    assert verdict.flow is not None and verdict.flow.troubles is not None
    hunts = verdict.flow.troubles[at] == HUNTING
    return Violation(kind="hunting" if hunts else "runaway", elements=(grid.controls.names[at],))


def _describe(grid: Grid, verdict: Verdict, at: int) -> Violation:
    """Returns the `Violation` for entry `at` of `verdict.excess`."""
    assert verdict.flow is not None
    if (node := at - len(grid.node_names) - len(grid.edge_names)) >= 0:
        assert verdict.flow.unbalance is not None
        return Violation(
            kind="unbalance",
            elements=(grid.node_names[node],),
            value=verdict.flow.unbalance[node],
            limit=grid.unbalance_max[node],
        )
    if (edge := at - len(grid.node_names)) >= 0:
        return Violation(
            kind="overload",
            elements=(grid.edge_names[edge],),
            value=verdict.flow.loading[edge],
            limit=grid.loading_max[edge],
        )
    lowest, highest = verdict.flow.v_low_pu[at], verdict.flow.v_high_pu[at]
    low = grid.v_min_pu[at] - lowest > highest - grid.v_max_pu[at]
    return Violation(
        kind="undervoltage" if low else "overvoltage",
        elements=(grid.node_names[at],),
        value=lowest if low else highest,
        limit=grid.v_min_pu[at] if low else grid.v_max_pu[at],
    )
