"""One state of the switches, judged by the AC power flow."""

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
"""How far past a limit counts as on it: pu of voltage, or a fraction of a rating."""
ROUNDING = 1e-6
"""A smaller rise in an excess is no rise."""
_KEPT_FLOWS = 12


class UnsafeError(Exception):
    """A step or a plan that the checker refuses."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """One state of the switches, settled and judged. `flow` is None exactly with `defects`."""

    closed: Mask
    tree: Tree
    defects: tuple[Violation, ...]
    flow: Flow | None
    # How far past its limit each node's voltage is, then each edge's loading, and then on an
    # unbalanced network each node's unbalance. Zero within limits.
    excess: Floats
    unsettled: Mask  # Controls that hunt or run away, and have no allowance for it.
    positions: Positions  # Of taps and capacitors. The next step starts from them.
    worst: Worst | None = None  # Where a step to it was checked for demands with ranges.
    # Where it ends checked steps: each node's lowest and highest voltage just after any of them.
    swing: tuple[Floats, Floats] | None = None

    @property
    def settle_s(self) -> float:
        """How long its controls take to get to `positions`."""
        return self.flow.settling.seconds if self.flow and self.flow.settling else 0.0


def judge(grid: Grid, situation: Situation, closed: Mask, before: Verdict | None = None) -> Verdict:
    """With the demands as they are, whatever their ranges.

    Taps and capacitors start from where `before` has them, or else from the situation's.
    """
    tree = trace(grid.graph, closed, grid.sources & ~situation.forbidden)
    live = tree.live
    chords = barred_chords(grid, tree, situation.meshed)
    defects = [loop_violation(grid, tree, chord) for chord in chords.tolist()]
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
    """The same state and flow, held to this grid's limits."""
    excess, unsettled = _exceeded(grid, verdict.tree, verdict.flow)
    return replace(verdict, excess=excess, unsettled=unsettled, worst=None)


def _flow(
    grid: Grid, situation: Situation, tree: Tree, positions: Positions, near: Flow | None
) -> Flow | None:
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
    """Settling takes many solves, and a plan's states are met when ordered and when checked."""
    return {}


def _exceeded(grid: Grid, tree: Tree, flow: Flow | None) -> tuple[Floats, Mask]:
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
    """Everything that is wrong with a state, the worst first."""
    exceeded = verdict.excess.nonzero()[0]
    worst = exceeded[np.argsort(-verdict.excess[exceeded], kind="stable")][:most]
    return (
        *verdict.defects[:most],
        *(_unsettled(grid, verdict, at) for at in verdict.unsettled.nonzero()[0][:most].tolist()),
        *(_describe(grid, verdict, at) for at in worst.tolist()),
    )


def harm_of(grid: Grid, before: Verdict, after: Verdict) -> Violation | None:
    """A defect of `after`, a control that no longer settles, or the excess that has risen most."""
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
