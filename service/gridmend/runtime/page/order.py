"""Makes the switching order of the service's present plan."""

from collections.abc import Callable
from datetime import UTC, datetime

from gridmend.control.site import Site
from gridmend.control.state.flisr import UNFINISHED
from gridmend.diagram.switching_order import SwitchingOrder, listed, rows_for
from gridmend.runtime.page.snapshot import stray
from gridmend_contracts import PlanStatus


def order_of(site: Site, name: str, plan: PlanStatus) -> Callable[[], SwitchingOrder]:
    """Takes the live state now, and returns the slow rest of the work for a thread to do.

    A plan that can no longer run is only listed, since readings for it would mislead.
    """
    model, limits_kw = site.model, site.loads.limits_kw()
    facts = {
        "Site": name,
        "Incident": plan.event_id or "none",
        "Faults": ", ".join(plan.faults) or "none",
        "State": f"{plan.state}, at {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
    }
    warning = {
        "running": "",
        "proposed": "This plan has not begun. Take no step until the service orders it.",
        "planning": "This plan is not complete yet. Take no step until the service orders it.",
    }.get(plan.state, f"This plan is {plan.state}. Take no step from it.")

    if stray(site).any():
        warning += " Some lines that this order takes to be dead are back-fed, or partly live."

    def work() -> SwitchingOrder:
        if plan.state in UNFINISHED:
            rows = rows_for(
                model.live_grid, model.unlimited, plan.faults, plan.steps, (), limits_kw
            )
        else:
            rows = (listed(at, step) for at, step in enumerate(plan.steps))
        return SwitchingOrder(
            f"Switching order for plan {plan.plan_id}", facts, (*rows,), warning.strip()
        )

    return work
