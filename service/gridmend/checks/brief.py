"""Checks the brief limits, which apply just after a step, before taps and capacitors move.

For example, a regulator that was boosting when it lost supply is still on that tap when it is
energised again, and may raise the voltage too far until it has stepped down.
"""

import numpy as np

from gridmend.checks.extremes import in_scenario, net_load_gain
from gridmend.checks.verdict import LIMIT_TOLERANCE, UnsafeError, Verdict
from gridmend.network.controls import Positions
from gridmend.network.jit import Floats
from gridmend.network.model import Grid
from gridmend.network.ranges import corner
from gridmend.network.situation import Situation
from gridmend.powerflow.islands import dispatched_flow
from gridmend_contracts import Violation

Swing = tuple[Floats, Floats]  # Each node's lowest voltage, and its highest.


class BriefLimitError(UnsafeError):
    """Raised for a step that is safe once the controls settle, but breaks a limit before then."""

    def __init__(self, subject: str, harm: Violation, node: int) -> None:
        setting = " (the limit is --brief-v-max)" * (harm.kind == "overvoltage")
        super().__init__(f"{subject} {harm}, until the taps have moved{setting}")
        self.node = node


def check_brief_limits(
    grid: Grid, situation: Situation, before: Verdict, after: Verdict, subject: str
) -> Swing | None:
    """Raises `BriefLimitError` if a step breaks a brief limit before the controls move.

    Returns each node's lowest and highest voltage in that moment, or None if no control moves
    afterwards. `subject` is the start of the error's message.
    """
    assert after.flow is not None
    settling, live = after.flow.settling, after.tree.live
    swing = (np.where(live, settling.v_low_pu, np.inf), settling.v_high_pu) if settling else None
    if swing:
        _require_within(grid, before, swing, subject)
        if grid.allowances is None or grid.allowances.strict_ratings:
            _require_rated(grid, situation, before, after, subject)
    if (ranges := situation.ranges) is not None and before.positions.auto.any():
        # The lightest load gives the highest voltage.
        factors = corner(ranges, -net_load_gain(grid, situation))
        factors *= 1 if ranges.lighter is None else ranges.lighter
        light_grid, light = in_scenario(grid, situation, factors)
        if flow := dispatched_flow(
            light_grid, after.tree, light, before.positions.held(), after.flow
        ):
            unlimited = np.full(len(live), np.inf)
            _require_within(grid, before, (unlimited, flow.v_high_pu), f"at light load, {subject}")
    return swing


def is_safe_at(
    grid: Grid, situation: Situation, before: Verdict, after: Verdict, positions: Positions
) -> bool:
    """Returns whether a step keeps the brief voltage limits with the controls at `positions`."""
    flow = dispatched_flow(grid, after.tree, situation, positions.held(), after.flow)
    if flow is None:
        return False
    try:
        lowest = np.where(after.tree.live, flow.v_low_pu, np.inf)
        _require_within(grid, before, (lowest, flow.v_high_pu), "")
    except BriefLimitError:
        return False
    return True


def widest(one: Swing | None, other: Swing | None) -> Swing | None:
    """Returns the range of voltages that covers both of these ranges, node by node."""
    if one is None or other is None:
        return one or other
    return np.minimum(one[0], other[0]), np.maximum(one[1], other[1])


def _require_rated(
    grid: Grid, situation: Situation, before: Verdict, after: Verdict, subject: str
) -> None:
    """Raises `BriefLimitError` if a step adds to an overload before the controls move."""
    if flow := dispatched_flow(grid, after.tree, situation, before.positions.held(), after.flow):
        excess = flow.loading - np.maximum(
            grid.loading_max, before.flow.loading if before.flow else 0
        )
        if excess[edge := int(excess.argmax())] > LIMIT_TOLERANCE:
            figures = {"value": flow.loading[edge], "limit": grid.loading_max[edge]}
            harm = Violation(kind="overload", elements=(grid.edge_names[edge],), **figures)
            raise BriefLimitError(subject, harm, int(grid.ends[1, edge]))


def _require_within(grid: Grid, before: Verdict, swing: Swing, subject: str) -> None:
    """Raises `BriefLimitError` if a voltage in `swing` is outside the brief limits."""
    given = grid.allowances
    least = given.brief_v_min_pu if given else grid.v_min_pu
    most = given.brief_v_max_pu if given else grid.v_max_pu
    floor, ceiling = least, most
    if before.flow is not None:  # A node that was already past a limit may stay as far past it.
        floor = np.minimum(least, np.where(before.tree.live, before.flow.v_low_pu, np.inf))
        ceiling = np.maximum(most, before.flow.v_high_pu)
    for kind, excess, v_pu, limit in (
        ("overvoltage", swing[1] - ceiling, swing[1], most),
        ("undervoltage", floor - swing[0], swing[0], least),
    ):
        if excess[node := int(excess.argmax())] > LIMIT_TOLERANCE:
            figures = {"kind": kind, "value": v_pu[node], "limit": limit[node]}
            harm = Violation.model_validate({"elements": [grid.node_names[node]], **figures})
            raise BriefLimitError(subject, harm, node)
