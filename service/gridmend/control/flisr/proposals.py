"""Looks for a configuration with less loss or better balance, in normal operation.

A proposal always waits for an operator's approval, whatever the mode.
"""

from dataclasses import replace

from gridmend.checks.checker import UnsafeError, check_plan, judge
from gridmend.checks.limits import with_limits
from gridmend.control.events import Proved, Solved
from gridmend.control.execution.steps import as_operation, steps_of
from gridmend.control.flisr import as_found, incident, plans
from gridmend.control.reasons import Cause, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import ActivePlan, Incident
from gridmend.control.wording import in_words
from gridmend.network.situation import Situation
from gridmend.planning.objectives import cost, rated_for_balance
from gridmend.planning.problem import Problem
from gridmend_contracts import Plan


def is_calm(site: Site) -> bool:
    """Whether the service is on, no trouble is in sight, and the state has a power flow."""
    state = site.state
    busy = state.incident or state.holds.by_key or state.protection.reclosing or state.supply.low_at
    return not busy and state.authority.mode != "off" and site.model.verdict.flow is not None


def review(site: Site) -> None:
    """Withdraws a proposal that is outdated, and now and then asks for a new one."""
    proposals, policy = site.state.proposals, site.policy
    if policy.propose == "off":
        return
    if proposals.offered and (proposals.offered.premises != site.premises or not is_calm(site)):
        withdraw(site)
    if not is_calm(site) or (site.model.situation.closed & site.grid.starts).any():
        return
    since = max(proposals.sought_at, site.state.connection.synced_at)
    if site.run_timer(since + policy.propose_interval):
        problem = Problem(
            _with_dead_areas_left_alone(site),
            policy.budget_s,
            site.max_operations,
            method=policy.method,
            objective=policy.propose,
            pool=site.model.grid.pool,
            as_found=as_found.at_present(site),
        )
        plans.request_solve(site, "improve", problem)
        proposals.sought_at = site.now
        site.wake(site.now + policy.propose_interval)


def _with_dead_areas_left_alone(site: Site) -> Situation:
    """Returns the situation for a proposal. What is dead in normal operation is meant to be."""
    situation, dead = site.model.situation, ~site.model.tree.live
    operable = situation.operable & ~dead[site.grid.ends].any(axis=0) & ~site.grid.load_switches
    return replace(situation, operable=operable)


def is_answer(site: Site, event: Solved) -> bool:
    """Whether the solve that has ended is the one that looked for a proposal."""
    awaited = site.state.planning.awaited
    return awaited is not None and (awaited.purpose, awaited.token) == ("improve", event.token)


def take_solved(site: Site, event: Solved) -> None:
    proposals, awaited, result = site.state.proposals, site.state.planning.awaited, event.plan
    plans.stop_waiting(site)
    if awaited is None or awaited.premises != site.premises or not is_calm(site) or result is None:
        return
    gain = _gain(site, result)
    if gain is None or result.open == proposals.declined:
        withdraw(site)
    elif not (proposals.offered and proposals.offered.hint == result.open):
        proposals.offered = ActivePlan(
            id=f"{site.take_id()}.1",
            premises=site.premises,
            purpose="improve",
            state="proposed",
            steps=tuple(steps_of(site, result, "improve", site.model.groups)),
            reasons=(reason(Cause.TEXT, gain),),
            result=result,
            token=event.token,
            hint=result.open,
        )
        site.note("proposed", f"plan {proposals.offered.id} is proposed: {gain}")


def take_proved(site: Site, event: Proved) -> None:
    offered = site.state.proposals.offered
    if offered and offered.result and offered.token == event.token:
        result = offered.result.with_bound(event.bound)
        site.state.proposals.offered = replace(offered, result=result)


def _gain(site: Site, result: Plan) -> str | None:
    """Returns what a plan would save, in words, or None if that does not repay its operations.

    The figures are the checker's own, on the live state.
    """
    grid = with_limits(site.model.grid, as_found.at_present(site), restoring=False)
    grid, situation = rated_for_balance(grid), _with_dead_areas_left_alone(site)
    operations = [as_operation(grid, step) for step in steps_of(site, result, "improve", {})]
    try:
        end = check_plan(grid, situation, operations)
    except UnsafeError:
        return None
    before = cost(grid, judge(grid, situation, situation.closed), result.goal)
    after = cost(grid, end, result.goal)
    sheds = grid.load_kw[site.model.tree.live & ~end.tree.live].any()
    least_gain = site.policy.propose_gain * len(operations) * before
    if sheds or not operations or before - after < least_gain:
        return None
    if result.goal == "loss":
        return f"the loss would fall from {before:,.1f} to {after:,.1f} kW"
    return f"the highest loading would fall from {before:.1%} to {after:.1%}"


def accept(site: Site, proposal: ActivePlan) -> None:
    """Starts the planned switching.

    It runs as an incident whose normal state is the proposal's. So a switch that fails on the way
    is handled as it would be in a restoration.
    """
    assert proposal.result is not None
    grid, incident_id = site.grid, proposal.id.removesuffix(".1")
    normal_open, dead = grid.open_switches(grid.end_of(proposal.result)), ~site.model.tree.live
    as_found.take_present(site)
    planned = Incident(incident_id, normal_open, grid.names(dead), repaired=True)
    incident.begin(site, planned, f"planned switching begins: {in_words(proposal.reasons[0])}")
    plans.adopt_proposal(site, proposal)
    withdraw(site)


def decline(site: Site, proposal: ActivePlan) -> None:
    site.state.proposals.offered, site.state.proposals.declined = None, proposal.hint


def withdraw(site: Site) -> None:
    site.state.proposals.offered = None


def retire_if_outdated(site: Site) -> None:
    """Marks a proposal from earlier premises as outdated for good, even if those should return."""
    offered = site.state.proposals.offered
    if offered and offered.premises not in (None, site.premises):
        site.state.proposals.offered = replace(offered, premises=None)
