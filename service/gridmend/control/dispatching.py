"""Asks for the islands' best set-points once the switching is over, and takes in the answers."""

import math

from gridmend.checks.checker import LIMIT_TOLERANCE, judge
from gridmend.control.events import AskDispatch, Dispatched
from gridmend.control.site import Site
from gridmend.dispatch.live.answer import DispatchJob, Weights

_ANSWER_S = 90.0


def applies(site: Site) -> bool:
    """Plans count on sources that are loaded alike, so they are while a plan has steps left."""
    plan = site.state.plan
    stepping = plan is not None and plan.state in ("proposed", "running") and bool(plan.steps)
    return site.policy.dispatch == "optimal" and not stepping


def ask(site: Site, references: list[str]) -> None:
    """At most once a tracking interval, and only while something has changed or is on its way."""
    work, policy, view = site.state.dispatch, site.policy, site.view
    if work.awaited and not site.reached(work.asked_at + _ANSWER_S):
        return
    assert view.live_grid.pool is not None
    layout = _layout(site)
    afresh = layout != work.layout or site.reached(work.solved_at + policy.dispatch_interval)
    if not (afresh or work.is_due) or not site.reached(work.asked_at + policy.tracking_interval):
        return
    if layout != work.layout:
        work.targets, work.failures = {}, {}
    work.token += 1
    work.awaited, work.layout, work.asked_at = True, layout, site.now
    # Ramps may keep this answer within the deadband, and not the next.
    work.is_due = site.now - work.moved_at < _longest_ramp_s(site)
    work.solved_at = site.now if afresh else work.solved_at
    job = DispatchJob(
        situation=view.situation,
        pool=view.live_grid.pool,
        references=tuple(references),
        weights=Weights(policy.cost_weight, policy.loss_weight, policy.emission_weight),
        headroom=policy.dispatch_headroom,
        elapsed_s=min(site.now - work.moved_at, _longest_ramp_s(site)),
        afresh=afresh,
    )
    site.effects.append(AskDispatch(work.token, job))


def _longest_ramp_s(site: Site) -> float:
    """The most time that a standing set-point saves up: enough for any to leave its deadband."""
    fleet, policy = site.beliefs.fleet, site.policy
    ramps = {name: unit.ramp_kw_per_min for name, unit in fleet.units.items()}
    whole_s = (60 * fleet.firm_kw(name) / ramp for name, ramp in ramps.items() if ramp)
    return max(2 * policy.tracking_interval, 2 * policy.deadband * max(whole_s, default=0))


def targets(site: Site) -> dict[str, tuple[float, float]]:
    """They are given up once they have let a violation last that even sharing would ease."""
    work, since = site.state.dispatch, site.state.overloaded_at
    lasting = since is not None and site.reached(since + site.policy.overload_delay)
    if lasting and _excess_if_even(site) < site.view.verdict.excess.sum() - LIMIT_TOLERANCE:
        work.targets = {}
    return work.targets if work.layout == _layout(site) else {}


def is_to_blame(site: Site) -> bool:
    """Whether only the set-points break a limit, so that no switching is called for."""
    return applies(site) and not _excess_if_even(site)


def _excess_if_even(site: Site) -> float:
    view = site.view
    verdict = judge(view.grid, view.situation, view.situation.closed)
    return math.inf if verdict.defects else float(verdict.excess.sum())


def take_dispatched(site: Site, event: Dispatched) -> None:
    work = site.state.dispatch
    if event.token != work.token:
        return
    work.awaited = False
    for reference, reason in event.failures.items():
        if work.failures.get(reference) != reason:
            site.note("dispatch_failed", f"no dispatch for the island of {reference}: {reason}")
    for reference in event.outran_ramps:
        site.note("ramp", f"the island of {reference} must move faster than its ramps allow")
    work.targets, work.failures = event.set_points, event.failures
    work.is_due |= bool(event.failures)


def _layout(site: Site) -> tuple[str, ...]:
    """What a slow solve holds for: the open switches, and the sources that share."""
    fleet = site.beliefs.fleet
    sharing = (name for name, report in site.state.sources.items() if report.droop_kw)
    obeying = sorted(f"+{name}" for name in sharing if fleet.interlock(name) is None)
    return (*site.grid.open_switches(site.beliefs.closed), *obeying)
