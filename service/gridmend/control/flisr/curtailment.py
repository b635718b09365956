"""Adds to a plan the steps that set and lift the limits of curtailable loads."""

from gridmend.control.model.live import LiveModel
from gridmend.control.site import Site
from gridmend.control.telemetry.loads import ceiling_kw, is_same_limit
from gridmend.network.topology import reach
from gridmend_contracts import Plan
from gridmend_contracts.messages import StepProgress


def fixed_loads(site: Site, model: LiveModel) -> frozenset[str]:
    """Returns the loads whose limits a plan may not change.

    They cannot be commanded, or their feeder is withheld, or they may have supply through a switch
    in doubt.
    """
    grid, reports = site.grid, site.state.loads.current
    fixed = site.loads.uncommandable()
    fixed |= {load for load in reports if model.withheld[grid.node_of[f"load:{load}"]]}
    if not (reports and model.maybe_closed.any()):
        return fixed
    closed = model.situation.closed | model.maybe_closed
    maybe_live = reach(grid.graph, closed, grid.sources & model.tree.live) & ~model.tree.live
    return fixed | {load for load in reports if maybe_live[grid.node_of[f"load:{load}"]]}


def with_load_limits(
    site: Site, model: LiveModel, plan: Plan, switching: list[StepProgress], returning: bool
) -> list[StepProgress]:
    """Returns all the steps. Limits are lowered before the switching, and raised after it."""
    limits_kw: dict[str, float | None] = {**site.loads.limits_kw()}
    fixed = fixed_loads(site, model)

    def steps_to(*wanted: tuple[str, float | None]) -> list[StepProgress]:
        due = [(load, kw) for load, kw in wanted if _needs_command(kw, limits_kw.get(load))]
        limits_kw.update(due)
        return [
            StepProgress(
                load=load, action="limit", p_kw=kw, purpose="return" if returning else "restore"
            )
            for load, kw in due
            if load not in fixed
        ]

    first = (plan.pickup_kw or plan.curtailed).items()
    before = steps_to(*((load, kw) for load, kw in first if kw < ceiling_kw(limits_kw.get(load))))
    raises = [step for each in plan.raises for step in steps_to((each.load, each.p_kw))]
    last = steps_to(*((load, plan.curtailed.get(load)) for load in [*limits_kw]))
    return [*before, *switching, *raises, *last]


def _needs_command(wanted_kw: float | None, in_force_kw: float | None) -> bool:
    """Whether a limit must be changed. Any fall counts, because the plan relies on it."""
    is_lower = ceiling_kw(wanted_kw) < ceiling_kw(in_force_kw) - 1e-6
    return is_lower or not is_same_limit(wanted_kw, in_force_kw)
