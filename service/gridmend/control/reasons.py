"""Why a plan leaves load dark, in words for the operator."""

from collections.abc import Iterator

from gridmend.checks.shortfall import binding_limits, dark_loads
from gridmend.control import incident
from gridmend.control.cold_load import covering_both
from gridmend.control.site import Site
from gridmend.control.trips import listing
from gridmend.network.jit import Mask
from gridmend_contracts import Plan
from gridmend_contracts.plan import Dark, DarkCause

_NAMED_SWITCHES = 12


def why_dark(
    site: Site, plan: Plan, dark: dict[DarkCause, Mask]
) -> tuple[tuple[Dark, ...], list[str]]:
    """The loads that a plan leaves dark, and the interlocks that bear on them."""
    grid, causes = site.grid, site.view.causes | dark
    near, far = causes["limit"][grid.ends]
    return dark_loads(grid, causes, _limits(site, plan)), _unused(site, near | far)


def _limits(site: Site, plan: Plan) -> Iterator[str]:
    view, event = site.view, site.memory.incident
    situation = covering_both(site, view.situation)
    yield from binding_limits(view.grid, situation, plan)
    if not site.policy.interrupt_healthy:
        yield "no customer who has supply may be interrupted"
    if event and event.operations + plan.operations + 2 > site.max_operations:
        yield f"the cap of {site.max_operations} operations leaves no room for more"


def why_not_normal(site: Site) -> str | None:
    """The switches that are off normal and may not be operated, if any."""
    return "; ".join(_unused(site, incident.normal_state(site) != site.beliefs.closed)) or None


def _unused(site: Site, edges: Mask) -> list[str]:
    switches = site.grid.open_switches(~(edges & site.grid.switched & ~site.beliefs.operable))
    named = switches[:_NAMED_SWITCHES]
    notes = [f"{name} is not used: {site.beliefs.interlock(name)}" for name in named]
    return notes + [f"nor are {listing(switches[_NAMED_SWITCHES:])}"] * (len(switches) > len(named))
