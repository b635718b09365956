"""Asks for the islands' best set-points once the switching is over, and takes in the answers."""

import math

from gridmend.checks.checker import LIMIT_TOLERANCE, judge
from gridmend.control.events import AskDispatch, Dispatched
from gridmend.control.site import Site
from gridmend.dispatch.live.answer import DispatchJob, Weights

_ANSWER_S = 90.0  # After this long, a request is taken to be lost.


def applies(site: Site) -> bool:
    """Whether the optimal dispatch, or a schedule's, is in use now.

    Neither is while a plan has steps left, because plans count on sources that are loaded alike.
    """
    plan = site.state.planning.plan
    stepping = plan is not None and plan.state in ("proposed", "running") and bool(plan.steps)
    is_scheduled = site.state.period.start_s is not None and plan and plan.state != "planning"
    return bool(site.policy.dispatch == "optimal" or is_scheduled) and not stepping


def ask(site: Site, references: list[str]) -> None:
    """Asks for new set-points, at most once a tracking interval, if anything has changed."""
    work, policy, model = site.state.dispatch, site.policy, site.model
    if work.awaited and not site.run_timer(work.asked_at + _ANSWER_S):
        return
    assert model.live_grid.pool is not None
    layout = _layout(site)
    afresh = layout != work.layout or site.run_timer(work.solved_at + policy.dispatch_interval)
    if not (afresh or work.is_due) or not site.run_timer(work.asked_at + policy.tracking_interval):
        return
    if layout != work.layout:
        work.targets, work.failures = {}, {}
    work.token += 1
    work.awaited, work.layout, work.asked_at = True, layout, site.now
    # Ramps may keep this answer within the deadband, and not the next.
    work.is_due = site.now - work.moved_at < _longest_ramp_s(site)
    work.solved_at = site.now if afresh else work.solved_at
    job = DispatchJob(
        situation=model.situation,
        pool=model.live_grid.pool,
        references=tuple(references),
        weights=Weights(policy.cost_weight, policy.loss_weight, policy.emission_weight),
        headroom=policy.dispatch_headroom,
        elapsed_s=min(site.now - work.moved_at, _longest_ramp_s(site)),
        afresh=afresh,
    )
    site.effects.append(AskDispatch(work.token, job))


def _longest_ramp_s(site: Site) -> float:
    """Returns the most ramping time that one move may use.

    It is long enough for the slowest source to move by more than the deadband.
    """
    fleet, policy = site.fleet, site.policy
    ramps = {name: unit.ramp_kw_per_min for name, unit in fleet.units.items()}
    whole_s = (60 * fleet.firm_kw(name) / ramp for name, ramp in ramps.items() if ramp)
    return max(2 * policy.tracking_interval, 2 * policy.deadband * max(whole_s, default=0))


def targets(site: Site) -> dict[str, tuple[float, float]]:
    """Returns the best kW and kvar of each source, if they were found for the present layout."""
    work = site.state.dispatch
    return work.targets if work.layout == _layout(site) else {}


def drop_harmful_targets(site: Site) -> None:
    """Gives up the targets if a violation has lasted, and even sharing would ease it."""
    since = site.state.planning.overloaded_at
    lasting = since is not None and site.run_timer(since + site.policy.overload_delay)
    if lasting and _excess_if_even(site) < site.model.verdict.excess.sum() - LIMIT_TOLERANCE:
        site.state.dispatch.targets = {}


def mark_due(site: Site) -> None:
    site.state.dispatch.is_due = True


def note_move(site: Site) -> None:
    site.state.dispatch.moved_at, site.state.dispatch.is_due = site.now, True


def forget_failures(site: Site) -> None:
    site.state.dispatch.failures = {}


def is_to_blame(site: Site) -> bool:
    """Whether only the set-points break a limit, so that no switching is called for."""
    return applies(site) and not _excess_if_even(site)


def _excess_if_even(site: Site) -> float:
    """Returns the sum of the violations if the sources shared the load evenly."""
    model = site.model
    verdict = judge(model.grid, model.situation, model.situation.closed)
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
    """Returns what a full solve is valid for: the open switches, and the sources that share."""
    fleet = site.fleet
    sharing = (name for name, report in site.state.sources.current.items() if report.droop_kw)
    obeying = sorted(f"+{name}" for name in sharing if fleet.interlock(name) is None)
    return (*site.grid.open_switches(site.switches.states.closed), *obeying)
