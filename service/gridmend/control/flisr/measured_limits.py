"""Makes a measured violation count as the power flow's would.

For example, a meter reads 0.89 pu where the power flow gives 0.92 pu and the limit is 0.90 pu. That
bus is then held to 0.93 pu in the model for the rest of the incident. So the violation is relieved,
and no later plan brings it back. An error is never lowered, because relief itself shrinks it.
"""

import math

from gridmend.checks.limits import with_limits
from gridmend.checks.probes import describe, signed_excess
from gridmend.control.flisr import plans
from gridmend.control.site import Site
from gridmend.control.telemetry.measured import present_excess
from gridmend_contracts import Violation

# What a good meter may be out by. Without this, noise alone would shed load that is at a limit.
_ACCURACY_PU, _ACCURACY_OF_RATING = 0.005, 0.02
_DEADBAND = 0.002


def update(site: Site) -> None:
    """Works out the model's errors from the latest readings."""
    state, errors, excess = site.state, site.state.model_errors, present_excess(site)
    if state.incident is None:
        forget(site)
        if excess is not None and not state.protection.reclosing:
            errors.as_found = tuple(excess)
        return
    for limit in state.measured.disowned:
        errors.by_limit.pop(limit, None)
    if not excess:
        return
    verdict = site.model.verdict
    if verdict.flow is None or verdict.settle_s:  # While taps move, the two are bound to differ.
        return
    in_force = with_limits(site.grid, state.as_found.excess or {}, restoring=True)
    normal, allowed = (
        signed_excess(grid, verdict.tree.live, verdict.flow) for grid in (site.grid, in_force)
    )
    for limit in sorted(excess.keys() - errors.as_found):
        is_voltage = limit < 2 * len(site.grid.node_names)
        accuracy = _ACCURACY_PU if is_voltage else _ACCURACY_OF_RATING
        error, known = float(excess[limit] - accuracy - normal[limit]), errors.by_limit.get(limit)
        is_news = error > (known or 0) + _DEADBAND and allowed[limit] + error > 0
        if is_news and _can_be_met(site, limit, error):
            errors.by_limit[limit] = error
            plans.allow_retry(site)


def forget(site: Site) -> None:
    site.state.model_errors.by_limit = {}


def _can_be_met(site: Site, limit: int, error: float) -> bool:
    """Whether any load at all could be served within the tightened limit.

    If not, the meter or the supply is at fault, and switching customers off would mend nothing.
    """
    grid, nodes = site.grid, len(site.grid.node_names)
    supply_pu = grid.source_v_pu[grid.sources]
    if limit < nodes:
        return bool(grid.emergency.v_min_pu[limit] + error < supply_pu.max(initial=0))
    if limit < 2 * nodes:
        return bool(
            grid.emergency.v_max_pu[limit - nodes] - error > supply_pu.min(initial=math.inf)
        )
    return error < 1


def violations(site: Site, most: int) -> list[Violation]:
    """Returns the worst readings that are past a normal limit."""
    excess = present_excess(site) or {}
    worst = sorted(excess, key=lambda at: -excess[at])
    found = (describe(site.grid, limit, excess[limit]) for limit in worst[:most])
    return [violation.model_copy(update={"measured": True}) for violation in found]
