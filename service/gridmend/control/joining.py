"""Sources that join the grid give their set-points until let go, which no plan foresees."""

from gridmend.checks.checker import Operation, UnsafeError, check_step, judge
from gridmend.control.site import Site
from gridmend.control.steps import operation
from gridmend.network.jit import Complexes
from gridmend.network.situation import with_demands
from gridmend.network.units import BASE_KVA


def is_join(site: Site, step: Operation) -> bool:
    grid, tree = site.grid, site.view.tree
    checked = step.close and grid.synchronising[step.edge]
    both_live = checked and tree.live[grid.ends[:, step.edge]].all()
    return bool(both_live and (site.beliefs.closed & grid.starts).any())


def next_join(site: Site) -> Operation | None:
    plan = site.state.plan
    steps = plan.steps if plan and plan.state in ("proposed", "running") else ()
    step = next((step for step in steps if step.state == "waiting"), None)
    first = operation(site.grid, step) if step and step.switch else None
    return first if first and is_join(site, first) else None


def can_join(site: Site, step: Operation, set_pu: Complexes) -> bool:
    """Whether the close does no harm with these set-points for the pool."""
    situation, grid = site.view.situation.nominal, site.view.live_grid
    assert grid.pool is not None
    kva = situation.demands(grid).copy()
    kva[grid.pool.demand[set_pu != 0]] = -set_pu[set_pu != 0] * BASE_KVA
    held = with_demands(grid, situation, kva)
    try:
        check_step(grid, held, judge(grid, situation, situation.closed), step)
    except UnsafeError:
        return False
    return True
