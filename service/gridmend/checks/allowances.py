"""Reports which normal limits a plan exceeds, by how much, and which allowance permits it.

The allowances are emergency limits, as-found violations, service transformers and secondaries, and
the brief limits just after a step. `gridmend.checks.limits` defines them.
"""

import math
from collections.abc import Iterator

import numpy as np

from gridmend.checks.limits import normally
from gridmend.checks.probes import describe, signed_excess, split
from gridmend.checks.verdict import LIMIT_TOLERANCE, Verdict, against, violations
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.ratings import Bounds
from gridmend_contracts import Violation
from gridmend_contracts.plan import Allowance, Leaning


def remaining_violations(grid: Grid, end: Verdict, most: int) -> tuple[Violation, ...]:
    """Returns the violations in a plan's final state, including those from before the incident."""
    if grid.allowances:
        grid = normally(grid).with_bounds(grid.allowances.basis)
        end = against(grid, end)
    return violations(grid, end, most)


def allowances_used(grid: Grid, end: Verdict) -> tuple[Leaning, ...]:
    """Returns the allowances that a plan relies on, each with its worst element."""
    if (given := grid.allowances) is None or end.flow is None:
        return ()
    live, normal = end.tree.live, normally(grid)
    excess = signed_excess(normal, live, end.flow)
    found: list[Leaning] = []
    if (past := excess > LIMIT_TOLERANCE).any():
        within = past & (signed_excess(grid, live, end.flow) <= LIMIT_TOLERANCE)
        beyond = signed_excess(grid.with_bounds(given.basis), live, end.flow) > LIMIT_TOLERANCE
        service = np.zeros(len(past), bool)
        split(grid, service)[2][:] = grid.service
        found += _worst(normal, "emergency", excess, within & ~beyond, given.basis)
        found += _worst(normal, "as_found", excess, within & beyond & ~service, grid.bounds)
        found += _worst(normal, "service", excess, within & beyond & service, grid.bounds)
    if end.swing is not None:
        brief = end.flow._replace(v_low_pu=end.swing[0], v_high_pu=end.swing[1])
        past = signed_excess(grid, np.ones_like(live), brief) > LIMIT_TOLERANCE
        past[2 * len(live) :] = False
        bounds = grid.bounds._replace(v_min_pu=given.brief_v_min_pu, v_max_pu=given.brief_v_max_pu)
        excess = signed_excess(normal, np.ones_like(live), brief)
        found += _worst(normal, "brief", excess, past, bounds)
    return tuple(found)


def _worst(
    normal: Grid, allowance: Allowance, excess: Floats, among: Mask, allowed: Bounds
) -> Iterator[Leaning]:
    """Yields the worst of the limits marked in `among`, for each kind of limit.

    The kinds are undervoltage, overvoltage, overload and unbalance.
    """
    kinds = split(normal, np.arange(len(excess)))
    for kind, limits in zip(kinds, allowed, strict=True):
        if (own := among[kind]).any():
            at = int(np.where(own, excess[kind], 0).argmax())
            yield Leaning(
                allowance=allowance,
                count=int(own.sum()),
                worst=describe(normal, int(kind[at]), float(excess[kind[at]])),
                allowed=limits[at] if math.isfinite(limits[at]) else None,
            )
