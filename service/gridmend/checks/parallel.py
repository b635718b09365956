"""Checks a brief parallel: a close between two live feeds, which the very next step ends.

A transfer that closes before it opens interrupts nobody. The network allows that with `parallel_s`
at a tie. The loop lasts only for seconds, so it is judged with the taps and capacitors held still.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridmend.checks.extremes import in_scenario, net_load_gain
from gridmend.checks.protection import protection_harm
from gridmend.checks.radiality import barred_chords
from gridmend.checks.verdict import UnsafeError, Verdict, harm_of, judge
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.ranges import corner
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, loop_of, nearest_above, trace
from gridmend.powerflow.flow import solve_flow
from gridmend.powerflow.sensitivity import phasors
from gridmend_contracts import Violation


def allowed_loop(grid: Grid, situation: Situation, tree: Tree, edge: int) -> tuple[int, ...]:
    """Returns the loop that closing `edge` makes in a live tree, if that may be a brief parallel.

    The switch must be a remote one, neither side may be an island, and every tie on the loop must
    allow a parallel. Otherwise the result is empty.
    """
    ends = grid.ends[:, edge]
    if not (grid.parallel_s.any() and grid.controlled[edge] and tree.live[ends].all()):
        return ()
    if np.isin(nearest_above(tree, grid.sources)[ends], grid.ends[0, grid.starts]).any():
        return ()
    loop = tuple(loop_of(tree, grid.ends, edge))
    return loop if 0 < longest_s(grid, loop) >= situation.least_parallel_s else ()


def longest_s(grid: Grid, loop: tuple[int, ...]) -> float:
    """Returns for how long a loop may stay closed, which is zero if any tie on it allows none."""
    limits_s = [
        grid.parallel_s[k] for k in loop if grid.parallel_s[k] or not grid.normally_closed[k]
    ]
    return float(min(limits_s, default=0))


def check_parallel(
    grid: Grid, situation: Situation, before: Verdict, edge: int, loop: tuple[int, ...]
) -> Verdict:
    """Returns the verdict on the state with the loop closed. Raises `UnsafeError` if it is unsafe.

    Where demands have ranges, the loop must also hold with all of them at their heaviest.
    """
    closed = before.closed.copy()
    closed[edge] = True
    held = replace(before, positions=before.positions.held())
    after = judge(grid, situation, closed, held, in_parallel=True)
    harm = _too_wide(grid, situation, held, edge) or harm_of(grid, before, after)
    if harm is None and situation.ranges is not None:
        heavy = in_scenario(
            grid, situation, corner(situation.ranges, net_load_gain(grid, situation))
        )
        radial = judge(*heavy, before.closed, held)
        looped = judge(*heavy, closed, held, in_parallel=True)
        harm = _too_wide(*heavy, radial, edge) or harm_of(grid, radial, looped)
    if harm := harm or protection_harm(grid, situation, after, ("pickup", "interrupting")):
        raise UnsafeError(f"a parallel at {grid.switch_at[edge]} would cause {harm}")
    return replace(after, positions=before.positions, parallel=(loop, before), swing=before.swing)


def before_parallel(grid: Grid, state: Verdict, edge: int, close: bool) -> Verdict:
    """Returns the verdict to compare the step after a parallel with: that of the last radial state.

    Raises `UnsafeError` unless the step opens a remote switch on the loop.
    """
    assert state.parallel is not None
    loop, radial = state.parallel
    if close or edge not in loop or not grid.controlled[edge]:
        raise UnsafeError("the step after a parallel must open a remote switch on its loop")
    return replace(radial, closed=state.closed)


def paralleling_steps(grid: Grid, closed: Mask, steps: Iterable[tuple[int, bool]]) -> list[bool]:
    """Returns whether each step of a checked radial plan makes a brief parallel."""
    closed, found = closed.copy(), []
    for edge, close in steps:
        closed[edge] = close
        tree = trace(grid.graph, closed, grid.sources) if close and grid.parallel_s.any() else None
        chords = barred_chords(grid, tree).tolist() if tree else []
        loops = (loop_of(tree, grid.ends, chord) for chord in chords if tree)
        found.append(any(edge in loop and not grid.starts[loop].any() for loop in loops))
    return found


def _too_wide(grid: Grid, situation: Situation, before: Verdict, edge: int) -> Violation | None:
    """Returns the violation if the angle across an open switch is too wide for a parallel."""
    flow = before.flow
    if flow is not None and flow.phasors is None:
        # The radial power flow keeps no angles. A grid that has loops takes the nodal one.
        nodal = replace(grid, looped=np.ones_like(grid.looped))
        flow = solve_flow(nodal, before.tree, situation.power_pu, situation.demand_kva)
    if flow is None:
        return Violation(kind="no_solution", elements=(grid.edge_names[edge],))
    near, far = phasors(grid, flow)[grid.ends[:, edge]]
    across = near * np.conj(far * grid.edges["tap"][edge])
    angle_deg = float(abs(np.angle(across[across != 0], deg=True)).max(initial=0))
    if angle_deg <= (limit_deg := grid.parallel_angle_deg[edge]):
        return None
    element = f"switch:{grid.switch_at[edge]}"
    return Violation(kind="angle", elements=(element,), value=angle_deg, limit=limit_deg)
