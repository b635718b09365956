"""Plans the steps to a given target state, such as the return to normal after a repair."""

import contextlib

from gridmend.checks.checker import UnsafeError, check_plan, judge
from gridmend.checks.limits import moved_out
from gridmend.checks.robust import worst_of
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.planning.best_plan import Checked
from gridmend.planning.sequence import order_steps


def to_target(grid: Grid, situation: Situation, target: Mask, accepts_target: bool) -> Checked:
    """Returns the checked steps to `target`. Raises `UnsafeError` if no order of steps is safe.

    With `accepts_target`, uncertainty ranges never block the plan. They only guide the order: if
    possible, no state on the way has a worse worst case than the target itself.
    """
    if situation.ranges is None or not accepts_target:
        return Checked(*order_steps(grid, situation, target))
    if (end := judge(grid, situation, target)).flow is not None:
        with contextlib.suppress(UnsafeError):
            bounds = moved_out(grid, worst_of(grid, situation, end).excess.clip(0))
            steps, _ = order_steps(grid.with_bounds(bounds), situation, target)
            return Checked(steps, check_plan(grid, situation.nominal, steps))
    return Checked(*order_steps(grid, situation.nominal, target))
