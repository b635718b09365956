"""Loads held to set-points: the steps that a plan needs, their commands and their answers."""

import math

from gridmend.control import quality
from gridmend.control.events import Command, LoadReported
from gridmend.control.site import Site
from gridmend.control.state import Limiting
from gridmend.control.steps import mark
from gridmend.network.topology import reach
from gridmend_contracts import LoadCommand, Plan
from gridmend_contracts.messages import StepProgress

_ECHO_TOLERANCE = 0.01


def fixed_loads(site: Site) -> frozenset[str]:
    """Those that cannot be commanded, and those that may have supply through a switch in doubt."""
    grid, view, fixed = site.grid, site.view, site.beliefs.fixed_loads()
    if not (site.state.loads and view.maybe_closed.any()):
        return fixed
    closed = view.situation.closed | view.maybe_closed
    unsure = reach(grid.graph, closed, grid.sources & view.tree.live) & ~view.tree.live
    return fixed | {load for load in site.state.loads if unsure[grid.node_of[f"load:{load}"]]}


def around(
    site: Site, plan: Plan, switching: list[StepProgress], returning: bool
) -> list[StepProgress]:
    """Loads come down before the switching, and go up after it."""
    limits: dict[str, float | None] = {**site.beliefs.limits_kw()}
    fixed = fixed_loads(site)

    def steps_to(*wanted: tuple[str, float | None]) -> list[StepProgress]:
        due = [(load, kw) for load, kw in wanted if _is_due(kw, limits.get(load))]
        limits.update(due)
        return [
            StepProgress(
                load=load, action="limit", p_kw=kw, purpose="return" if returning else "restore"
            )
            for load, kw in due
            if load not in fixed
        ]

    first = (plan.pickup_kw or plan.curtailed).items()
    before = steps_to(*((load, kw) for load, kw in first if kw < _or_none(limits.get(load))))
    raises = [step for each in plan.raises for step in steps_to((each.load, each.p_kw))]
    last = steps_to(*((load, plan.curtailed.get(load)) for load in [*limits]))
    return [*before, *switching, *raises, *last]


def send(site: Site, step: StepProgress) -> None:
    assert step.load is not None
    body = LoadCommand(**site.command_header(), p_kw=step.p_kw)
    site.memory.limiting = Limiting(step.load, step.p_kw, site.now)
    if site.memory.incident:
        site.memory.incident.curtailed[step.load] = None
    site.state.undelivered.pop(step.device, None)
    site.effects.append(Command(step.load, body))
    limit = "no limit" if step.p_kw is None else f"{step.p_kw:,.1f} kW"
    site.note("command", f"load:{step.load} commanded to {limit}")
    mark(site.state.plan, step.device, "sent")
    expire(site)


def take_load(site: Site, event: LoadReported) -> None:
    state, order, load, report = site.state, site.memory.limiting, event.load, event.report
    previous = state.loads.get(load)
    if quality.admit(site, f"load:{load}", report, None) == "older":
        return
    if order and order.load == load and _is_same(report.p_kw, order.p_kw):
        site.memory.limiting = None
        site.note("confirmed", f"load:{load} confirmed", seconds=site.now - order.sent_at)
        mark(state.plan, f"load:{load}", "done")
        state.loads[load] = report.model_copy(update={"p_kw": order.p_kw})
        site.changed()
    elif (
        previous is None
        or previous.remote != report.remote
        or not _is_same(report.p_kw, previous.p_kw)
    ):
        state.loads[load] = report
        site.revise()


def expire(site: Site) -> None:
    state, order = site.state, site.memory.limiting
    if order is None:
        return
    if site.is_overdue(order.sent_at):
        site.memory.limiting = None
        mark(state.plan, f"load:{order.load}", "failed")
        if order.sent_at > state.disturbed_at and order.load not in site.memory.offline:
            quality.blame(site, f"load:{order.load}", "it did not take its set-point")
        site.revise()


def _or_none(kw: float | None) -> float:
    return math.inf if kw is None else kw


def _is_due(kw: float | None, in_force_kw: float | None) -> bool:
    """A plan relies on even the least fall."""
    return not _is_same(kw, in_force_kw) or _or_none(kw) < _or_none(in_force_kw) - 1e-6


def _is_same(one: float | None, other: float | None) -> bool:
    return math.isclose(_or_none(one), _or_none(other), rel_tol=_ECHO_TOLERANCE, abs_tol=1e-6)
