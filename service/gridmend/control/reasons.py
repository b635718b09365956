"""Why a plan leaves load dark, in words for the operator."""

from gridmend.control.site import Site
from gridmend.control.trips import listing
from gridmend.grid.situation import barrier
from gridmend.grid.topology import reach
from gridmend_contracts import Plan

_NAMED_SWITCHES = 12


def why_dark(site: Site, plan: Plan) -> tuple[dict[str, tuple[str, ...]], list[str]]:
    """The loads that a plan leaves dark by the reason, and the interlocks that bear on them."""
    grid, view = site.grid, site.view
    situation = view.situation
    roots = grid.sources & ~situation.forbidden
    dark = ~reach(grid.graph, grid.end_of(plan), roots)
    sound = ~barrier(grid, situation)
    usable = sound & (situation.operable | situation.closed)
    limits = "it would break a limit" + ", or interrupt a customer" * (
        not site.policy.interrupt_healthy
    )
    event = site.memory.incident
    if event and event.operations + plan.operations + 2 > site.max_operations:
        limits += ", or pass the cap on operations"
    causes = {
        **view.causes,
        "no sound path leads to a source": ~reach(grid.graph, sound, roots),
        "every path needs a switch that may not be operated": ~reach(grid.graph, usable, roots),
        limits: dark,
    }
    bordering = dark[grid.ends].any(axis=0) & grid.switched & ~site.beliefs.operable
    loads: dict[str, list[str]] = {}
    for load in grid.network.loads if dark.any() else ():
        if dark[node := grid.node_of[f"load:{load.id}"]] and load.total_kva.real > 0:
            cause = next(cause for cause, nodes in causes.items() if nodes[node])
            loads.setdefault(cause, []).append(load.id)

    switches = grid.open_switches(~bordering)
    notes = [f"{name} is not used: {site.beliefs.interlock(name)}" for name in switches]
    if len(notes) > _NAMED_SWITCHES:
        notes[_NAMED_SWITCHES:] = [f"nor are {listing(switches[_NAMED_SWITCHES:])}"]
    return {cause: tuple(ids) for cause, ids in loads.items()}, notes
