"""Finds out why a plan leaves load dark, so that the operator can be told."""

from collections.abc import Iterator

from gridmend.checks.shortfall import binding_limits, dark_loads
from gridmend.control.flisr import incident
from gridmend.control.flisr.light_load import with_light_load
from gridmend.control.reasons import Cause, Reason
from gridmend.control.site import Site
from gridmend.network.jit import Mask
from gridmend_contracts import Plan
from gridmend_contracts.plan import Dark, DarkCause

_NAMED_SWITCHES = 12


def why_dark(
    site: Site, plan: Plan, dark: dict[DarkCause, Mask]
) -> tuple[tuple[Dark, ...], tuple[Reason, ...]]:
    """Returns the loads that a plan leaves dark, and the interlocked switches beside them."""
    grid, causes = site.grid, site.model.causes | dark
    near, far = causes["limit"][grid.ends]
    return dark_loads(grid, causes, _limits(site, plan)), _interlocked(site, near | far)


def why_not_normal(site: Site) -> tuple[Reason, ...]:
    """Returns the interlocked switches that are not in their normal positions."""
    return _interlocked(site, incident.normal_state(site) != site.switches.states.closed)


def _limits(site: Site, plan: Plan) -> Iterator[str]:
    """Yields the limits that keep the plan from serving more, as the `plan` message words them."""
    situation = with_light_load(site, site.model.situation)
    yield from binding_limits(site.model.grid, situation, plan)
    if not site.policy.interrupt_healthy:
        yield "no customer who has supply may be interrupted"
    if site.state.commands.operations + plan.operations + 2 > site.max_operations:
        yield f"the cap of {site.max_operations} operations leaves no room for more"


def _interlocked(site: Site, edges: Mask) -> tuple[Reason, ...]:
    grid, switches = site.grid, site.switches
    usable = switches.states.operable | site.model.situation.operable  # With crews, if they count.
    names = grid.switch_names(edges & grid.switched & ~usable)
    reasons = [
        Reason(Cause.NOT_USED, (name,), (interlock,))
        for name in names[:_NAMED_SWITCHES]
        if (interlock := switches.interlock(name))
    ]
    if more := names[_NAMED_SWITCHES:]:
        reasons.append(Reason(Cause.MORE_NOT_USED, more))
    return tuple(reasons)
