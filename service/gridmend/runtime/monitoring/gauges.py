"""The metrics that are read from the live state at each scrape."""

import math
from collections.abc import Callable

from gridmend.checks.radiality import barred_chords
from gridmend.control.islands.horizon import critical_hours
from gridmend.dispatch.opf.costs import CurveName
from gridmend.runtime.core import Core

_WEEK_H = 168.0


def _latched(core: Core, kind: str) -> int:
    """Counts the devices of one kind that are held until an operator resets them."""
    return sum(
        core.site.switches.element(name).startswith(kind)
        for name in core.site.state.latches.reasons
    )


def _failed(core: Core) -> int:
    """Counts the devices that are held because they failed, and not for a manual operation."""
    latches = core.site.state.latches
    return sum(not latches.is_by_hand(device) for device in latches.reasons)


def _loss_w(core: Core) -> float:
    flow = core.site.model.verdict.flow
    return flow.loss_kw * 1e3 if flow else 0.0


def _rate(core: Core, name: CurveName) -> float:
    """Returns the cost or emission per second of the running sources that have such a curve."""
    flow, units = core.site.model.verdict.flow, core.site.fleet.units
    if flow is None or flow.output_kva is None:
        return 0.0
    outputs = zip(units.values(), flow.output_kva.real.tolist(), strict=True)
    curves = ((getattr(unit, name), kw) for unit, kw in outputs if not math.isnan(kw))
    return float(sum(curve.at(kw) for curve, kw in curves if curve)) / 3600


def _critical_supply_s(core: Core) -> float:
    hours = critical_hours(core.site)
    return 3600 * min(_WEEK_H, _WEEK_H if hours is None else hours)


# Each gauge's help text and the function that reads it, by its name without `gridmend_`.
GAUGES: dict[str, tuple[str, Callable[[Core], float]]] = {
    "epoch": ("The epoch in this run's commands", lambda core: core.site.state.run.epoch),
    "event_open": ("1 during an incident", lambda core: core.site.state.incident is not None),
    "load_watts": ("Nominal load", lambda core: core.site.grid.load_kw.sum() * 1e3),
    "load_served_watts": (
        "Nominal load with supply",
        lambda core: core.site.grid.load_kw[core.site.model.tree.live].sum() * 1e3,
    ),
    "violations": (
        "Limits exceeded, loops and fed faults in the live state",
        lambda core: (
            (core.site.model.by_normal_limits.excess > 0).sum()
            + len(core.site.model.verdict.defects)
            + len(core.site.model.fed)
        ),
    ),
    "customers": ("Customers in the network", lambda core: core.site.grid.customers.sum()),
    "switches_shed": ("Switches open to shed load", lambda core: len(core.site.state.relays.shed)),
    "elements_backfed": (
        "Elements that read live with no known source",
        lambda core: len(core.site.state.measured.backfed),
    ),
    "parallels": (
        "Closed loops that the network does not allow to stay",
        lambda core: len(
            barred_chords(core.site.grid, core.site.model.tree, core.site.policy.meshed)
        ),
    ),
    "switches_latched": ("Switches held until a reset", lambda core: _latched(core, "switch:")),
    "switches_unknown": (
        "Switches whose position is not known",
        lambda core: core.site.switches.states.doubtful.sum(),
    ),
    "senders_at_fault": (
        "Devices and meters that are named for their bad or older reports",
        lambda core: sum(
            not name.startswith("broker ") for name in core.site.state.senders.problems
        ),
    ),
    "devices_unreached": (
        "Devices whose commands the broker did not pass on",
        lambda core: len(core.site.state.latches.barred),
    ),
    "clock_disputed": (
        "1 while this machine's clock has stepped away from the field's",
        lambda core: core.site.state.connection.system_offset_s is not None,
    ),
    "islands": (
        "Islands that are running",
        lambda core: (core.site.switches.states.closed & core.site.grid.starts).sum(),
    ),
    "sources_latched": ("Sources held until a reset", lambda core: _latched(core, "source:")),
    "devices_failed": ("Devices latched for a failure, and not for a move by hand", _failed),
    "solve_budget_seconds": (
        "The time allowed for one solve",
        lambda core: core.site.policy.budget_s,
    ),
    "loss_watts": ("Loss in the live state, by the power flow", _loss_w),
    "island_cost_per_second": ("The cost of the islands' fuel", lambda core: _rate(core, "cost")),
    "island_emission_per_second": ("The islands' emission", lambda core: _rate(core, "emission")),
    "dispatch_ok": (
        "0 while an island runs on its last good set-points",
        lambda core: not core.site.state.dispatch.failures,
    ),
    "schedule_ok": (
        "0 while the last request for a schedule has failed",
        lambda core: core.site.state.horizon.failure is None,
    ),
    "critical_supply_seconds": (
        "How long the schedule keeps the critical loads on. With no end in sight, a week",
        _critical_supply_s,
    ),
    "journal_ok": (
        "0 while the journal cannot be written",
        lambda core: core.journal_problem is None,
    ),
}
