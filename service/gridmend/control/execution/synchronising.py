"""Checks the close that joins a running island to the grid or to another island.

For a moment after that close, the island's sources still give their set-points. No plan models that
moment, so it is checked here.
"""

from gridmend.checks.checker import Operation, UnsafeError, check_step, judge
from gridmend.control.execution.steps import as_operation
from gridmend.control.site import Site
from gridmend.network.jit import Complexes
from gridmend.network.situation import with_demands
from gridmend.network.units import BASE_KVA


def is_join(site: Site, step: Operation) -> bool:
    """Whether the step closes a synchronising switch between two live sides, with an island up."""
    grid, tree = site.grid, site.model.tree
    checked = step.close and grid.synchronising[step.edge]
    both_live = checked and tree.live[grid.ends[:, step.edge]].all()
    return bool(both_live and (site.switches.states.closed & grid.starts).any())


def next_join(site: Site) -> Operation | None:
    """Returns the plan's next step, if that is such a close."""
    plan = site.state.planning.plan
    steps = plan.steps if plan and plan.state in ("proposed", "running") else ()
    step = next((step for step in steps if step.state == "waiting"), None)
    first = as_operation(site.grid, step) if step and step.switch else None
    return first if first and is_join(site, first) else None


def can_join(site: Site, step: Operation, set_pu: Complexes) -> bool:
    """Whether the close does no harm with these set-points for the pool."""
    situation, grid = site.model.situation.nominal, site.model.live_grid
    assert grid.pool is not None
    kva = situation.demands(grid).copy()
    kva[grid.pool.demand[set_pu != 0]] = -set_pu[set_pu != 0] * BASE_KVA
    held = with_demands(grid, situation, kva)
    try:
        check_step(grid, held, judge(grid, situation, situation.closed), step)
    except UnsafeError:
        return False
    return True
