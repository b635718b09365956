"""The checker: decides by AC power flow whether a switching step or a whole plan is safe.

Every plan must pass it, whatever the search or a solver claims. A step is safe when the state after
it:

- adds no loop, unless the situation is meshed or the loop is a brief parallel
  (`gridmend.checks.parallel`), and never in an island;
- feeds no fault;
- brings every live bus all its phases;
- has a power flow solution;
- exceeds no limit by more than the state before it did;
- leaves the breakers and fuses able to do their job (`gridmend.checks.protection`).

That state is checked twice: with taps and capacitors where they were, and once they have settled.
The limits are those of the grid that is passed in: see `gridmend.checks.limits`.

When a step adds load to an island, the sources that are already running must carry it. A switch
with a synchronism check may join an island to another system, if the island's reference can then
change to grid-following. Where demands have uncertainty ranges, steps and plans must also pass
`gridmend.checks.robust`.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.brief import check_brief_limits, widest
from gridmend.checks.extremes import in_scenario, net_load_gain
from gridmend.checks.limits import unavoidable
from gridmend.checks.parallel import allowed_loop, before_parallel, check_parallel
from gridmend.checks.protection import RULES, protection_harm
from gridmend.checks.radiality import barred_chords
from gridmend.checks.robust import Baseline, baselines, require_no_worse, worst_of
from gridmend.checks.verdict import (
    LIMIT_TOLERANCE,
    UnsafeError,
    Verdict,
    harm_of,
    judge,
    violations,
)
from gridmend.network.model import Grid
from gridmend.network.ranges import vertices
from gridmend.network.situation import Situation, with_demands
from gridmend.network.topology import Tree, loop_of, nearest_above
from gridmend.network.units import BASE_KVA
from gridmend_contracts import Violation

__all__ = [
    "LIMIT_TOLERANCE",
    "Operation",
    "UnsafeError",
    "Verdict",
    "check_dispatch",
    "check_plan",
    "check_step",
    "judge",
    "paralleled",
    "violations",
]


class Operation(NamedTuple):
    """One step of a plan: opening or closing an edge. Closing a start edge starts a generator."""

    edge: int
    close: bool


def check_step(grid: Grid, situation: Situation, before: Verdict, step: Operation) -> Verdict:
    """Returns the verdict on the state after a step. Raises `UnsafeError` if the step is unsafe."""
    if not situation.operable[step.edge]:
        raise UnsafeError(f"{grid.edge_names[step.edge]} may not be operated")
    if before.closed[step.edge] == step.close:
        raise UnsafeError(f"{_name(grid, step)} would change nothing")
    # An open on a radial feeder changes no path to a fault, so only its load can do harm.
    rules = RULES if step.close or len(before.tree.chords) else ("pickup",)
    if before.parallel:
        before = before_parallel(grid, before, *step)
    closed = before.closed.copy()
    closed[step.edge] = step.close
    if not before.defects and not before.tree.live[grid.ends[:, step.edge]].any():
        return replace(before, closed=closed)  # Nothing live has changed.
    after = judge(grid, situation, closed, before)
    if situation.kept_live is not None and (situation.kept_live & ~after.tree.live).any():
        raise UnsafeError(f"{_name(grid, step)} would interrupt customers who have supply")
    is_loop = after.defects and not before.defects and step.close
    if is_loop and (loop := allowed_loop(grid, situation, before.tree, step.edge)):
        return check_parallel(grid, situation, before, step.edge, loop)
    outcome = after
    may_join = step.close and grid.synchronising[step.edge] and not before.defects
    if may_join and (yielding := paralleled(grid, after.tree)):
        closed = closed.copy()
        closed[yielding] = False
        outcome = judge(grid, situation, closed, before)
    # Opening a switch is the only way out of a state with a defect, such as a fed fault. That state
    # has no power flow to compare with, so any open is accepted.
    if before.defects and not step.close:
        return replace(after, swing=before.swing)
    subject, worst, swing = f"{_name(grid, step)} would cause", None, None
    harm = harm_of(grid, before, outcome)
    if harm or (step.close and (harm := _pickup_violation(grid, situation, before, outcome))):
        raise UnsafeError(f"{subject} {harm}")
    if harm := protection_harm(grid, situation, outcome, rules):
        raise UnsafeError(f"{subject} {harm}")
    if grid.controls.names:
        swing = widest(before.swing, check_brief_limits(grid, situation, before, outcome, subject))
    if situation.ranges is not None:
        worst = worst_of(grid, situation, outcome)
        require_no_worse(grid, situation, [Baseline(before)], worst, subject)
        if step.close and (harm := _worst_pickup_violation(grid, situation, before, outcome)):
            raise UnsafeError(f"{subject} {harm}, in the worst case")
    return replace(after, worst=worst if outcome is after else None, swing=swing)


def paralleled(grid: Grid, tree: Tree) -> list[int]:
    """Returns the start edges of the references that must change to grid-following.

    These are the references that the tree joins to a substation, or to a better-ranked reference.
    """
    if grid.pool is None:
        return []
    rank = dict(zip(grid.pool.edge.tolist(), grid.pool.rank.tolist(), strict=True))
    loops = (loop_of(tree, grid.ends, chord) for chord in barred_chords(grid, tree).tolist())
    starts = ([k for k in loop if grid.starts[k]] for loop in loops)
    return [max(both, key=lambda k: rank.get(k, -1)) for both in starts if both]


def _pickup_violation(
    grid: Grid, situation: Situation, before: Verdict, after: Verdict
) -> Violation | None:
    """Returns the violation, if any, that a close causes in an island at the instant of pickup.

    Generators in the area picked up give nothing at first. So the load step must be within the step
    limits of the running sources, and those sources must carry the island alone.
    """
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
    at_once = with_demands(grid, situation, kva)
    step_pu = at_once.power_pu[picked].real.sum()
    most_pu = pool.step_pu[(root_of[nodes] == root) & ~late & (pool.droop_pu > 0)].sum()
    if step_pu > most_pu + LIMIT_TOLERANCE:
        value, limit = step_pu * BASE_KVA, most_pu * BASE_KVA
        return Violation(
            kind="load_step", elements=(grid.edge_names[start],), value=value, limit=limit
        )
    if not late.any():
        return None
    alone = pool._replace(set_pu=pool.set_pu * ~late, droop_pu=pool.droop_pu * ~late)
    return harm_of(grid, before, judge(replace(grid, pool=alone), at_once, after.closed, before))


def _worst_pickup_violation(
    grid: Grid, situation: Situation, before: Verdict, after: Verdict
) -> Violation | None:
    """Returns the violation at the instant of pickup, if any, with uncertain demands at their
    worst.

    Two cases are tried: the largest load step that the ranges allow, and the most load on the whole
    island.
    """
    picked = after.tree.live & ~before.tree.live
    if not picked.any() or not (after.closed & grid.starts).any():
        return None
    assert situation.ranges is not None and grid.pool is not None
    root_of = nearest_above(after.tree, grid.sources)
    areas = np.array([picked, root_of == root_of[picked.argmax()]])[:, grid.demand_node]
    drawn = net_load_gain(grid, situation)
    # Generators that the close energises give nothing at first.
    areas[:, grid.pool.demand] &= ~areas[0, grid.pool.demand]
    for factors in vertices(situation.ranges, drawn * areas):
        if harm := _pickup_violation(*in_scenario(grid, situation, factors), before, after):
            return harm
    return None


def check_plan(
    grid: Grid, situation: Situation, steps: Iterable[Operation], start: Verdict | None = None
) -> Verdict:
    """Checks every step of a plan and its final state, and returns the verdict on that state.

    Raises `UnsafeError` if the plan is unsafe. The final state may exceed a limit only as far as
    the network does with every operable switch open, since no plan can avoid that.

    Taps and capacitors are taken to settle before each step. `start` is the verdict on the first
    state, for a caller that has one with other tap positions than the situation's.
    """
    state = start or judge(grid, situation, situation.closed)
    for step in steps:
        state = check_step(grid, situation, state, step)
    if state.parallel:
        raise UnsafeError("the plan would leave two feeds in parallel")
    if state.defects or state.excess.any() or state.unsettled.any():
        harm = harm_of(grid, unavoidable(grid, situation), state)
        if harm:
            raise UnsafeError(f"the plan would leave {harm}")
    if situation.ranges is not None:
        state = replace(state, worst=(worst := worst_of(grid, situation, state)))
        require_no_worse(grid, situation, baselines(grid, situation), worst, "the plan would leave")
    return state


def check_dispatch(grid: Grid, situation: Situation, before: Verdict) -> Verdict:
    """Checks new generator set-points, which are in `grid.pool`, on an unchanged switching state.

    Returns the new verdict. Raises `UnsafeError` if the set-points cause or worsen a violation.
    """
    after = judge(grid, situation, before.closed, before)
    harm = harm_of(grid, before, after)
    if harm := harm or protection_harm(grid, situation, after, ("pickup",), before):
        raise UnsafeError(f"the set-points would cause {harm}")
    return after


def _name(grid: Grid, step: Operation) -> str:
    verbs = ("stopping", "starting") if grid.starts[step.edge] else ("opening", "closing")
    return f"{verbs[step.close]} {grid.switch_at[step.edge]}"
