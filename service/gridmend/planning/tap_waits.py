"""Finds the points in a plan where it must wait for regulators and capacitors to settle."""

from dataclasses import replace

from gridmend.checks.brief import is_safe_at
from gridmend.checks.checker import judge
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.powerflow.flow import normal_positions
from gridmend_contracts import Plan, Step
from gridmend_contracts.plan import Wait


def with_waits(grid: Grid, situation: Situation, plan: Plan) -> Plan:
    """Returns the plan with its `waits` filled in.

    A wait is put before a step only if the step would break a brief limit with the taps still where
    they were after the previous wait.
    """
    if not plan.steps or not grid.controls.names:
        return plan
    state = judge(grid, situation, situation.closed)
    earliest, pending_s = situation.positions or normal_positions(grid), state.settle_s
    waits, switched = [], 0
    for step in plan.sequence:
        closed = state.closed.copy()
        edge = grid.switch_edge(step.switch if isinstance(step, Step) else f"source:{step.source}")
        closed[edge] = step.action in ("close", "start")
        if state.defects or state.tree.live[grid.ends[:, edge]].any():
            before, state = state, judge(grid, situation, closed, state)
            if (
                pending_s
                and state.flow
                and not is_safe_at(grid, situation, before, state, earliest)
            ):
                waits.append(Wait(after_steps=switched, seconds=pending_s))
                earliest, pending_s = before.positions, 0.0
            pending_s += state.settle_s
        else:
            state = replace(state, closed=closed)
        switched += isinstance(step, Step)
    return plan.model_copy(update={"waits": tuple(waits)})
