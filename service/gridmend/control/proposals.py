"""Better configurations in normal operation. Each waits for approval, whatever the mode."""

from dataclasses import replace

from gridmend.checks.checker import UnsafeError, check_plan, judge
from gridmend.checks.limits import with_limits
from gridmend.control import as_found, steps
from gridmend.control.events import Solve, Solved
from gridmend.control.site import Site
from gridmend.control.state import Asked, Incident, Progress
from gridmend.network.situation import Situation
from gridmend.planning.objectives import cost, rated_for_balance
from gridmend.planning.problem import Problem
from gridmend_contracts import Plan


def is_calm(site: Site) -> bool:
    """No event, nothing that is held dark, and a state that has a power flow."""
    memory = site.memory
    busy = memory.incident or memory.holds or memory.reclosing or memory.supply_low_at
    return not busy and memory.mode != "off" and site.view.verdict.flow is not None


def review(site: Site) -> None:
    """Withdraws a proposal that is outdated, and now and then looks for one."""
    state, policy = site.state, site.policy
    if policy.propose == "off":
        return
    if state.proposal and (state.proposal.revision != state.revision or not is_calm(site)):
        state.proposal = None
    if not is_calm(site) or (site.view.situation.closed & site.grid.starts).any():
        return
    if site.reached(max(state.proposed_at, state.synced_at) + policy.propose_interval):
        problem = Problem(
            _as_it_is_fed(site),
            policy.budget_s,
            site.max_operations,
            method=policy.method,
            objective=policy.propose,
            pool=site.view.grid.pool,
            as_found=as_found.at_present(site),
        )
        state.solves += 1
        state.asked, state.proposed_at = (
            Asked(state.solves, "improve", state.revision, ()),
            site.now,
        )
        site.effects.append(Solve(state.solves, problem))
        site.wake(site.now + policy.propose_interval)


def _as_it_is_fed(site: Site) -> Situation:
    """What is dark in normal operation is meant to be."""
    situation, dark = site.view.situation, ~site.view.tree.live
    operable = situation.operable & ~dark[site.grid.ends].any(axis=0) & ~site.grid.load_switches
    return replace(situation, operable=operable)


def take_solved(site: Site, event: Solved) -> None:
    state, result = site.state, event.plan
    asked, state.asked = state.asked, None
    if asked is None or asked.revision != state.revision or not is_calm(site) or result is None:
        return
    reason = _gain(site, result)
    if reason is None or result.open == state.declined:
        state.proposal = None
    elif not (state.proposal and state.proposal.hint == result.open):
        planned = [steps.planned(step, "improve") for step in result.sequence]
        plan = Progress(f"{site.next_id()}.1", state.revision, "improve", "proposed", planned)
        plan.result, plan.hint, plan.reasons = result, result.open, [reason]
        plan.token, state.proposal = event.token, plan
        site.note("proposed", f"plan {plan.id} is proposed: {reason}")


def _gain(site: Site, result: Plan) -> str | None:
    """In words, if it is worth the operations. The figures are the checker's, on the live state."""
    grid = with_limits(site.view.grid, as_found.at_present(site), restoring=False)
    grid, situation = rated_for_balance(grid), _as_it_is_fed(site)
    operations = [steps.operation(grid, steps.planned(s, "improve")) for s in result.sequence]
    try:
        end = check_plan(grid, situation, operations)
    except UnsafeError:
        return None
    before = cost(grid, judge(grid, situation, situation.closed), result.goal)
    after = cost(grid, end, result.goal)
    sheds = grid.load_kw[site.view.tree.live & ~end.tree.live].any()
    if (
        sheds
        or not operations
        or before - after < site.policy.propose_gain * len(operations) * before
    ):
        return None
    if result.goal == "loss":
        return f"the loss would fall from {before:,.1f} to {after:,.1f} kW"
    return f"the highest loading would fall from {before:.1%} to {after:.1%}"


def begin(site: Site, plan: Progress) -> None:
    """Opens an event whose normal state is the proposal's, so that a mishap is mended."""
    assert plan.result is not None
    grid, state = site.grid, site.state
    normal_open, dark = grid.open_switches(grid.end_of(plan.result)), ~site.view.tree.live
    state.standing = as_found.at_present(site)
    event_id = plan.id.removesuffix(".1")
    site.memory.incident = Incident(
        event_id, normal_open, grid.names(dark), site.now, plans=1, repaired=True
    )
    state.plan, state.proposal, state.asked, state.lost_kw = plan, None, None, 0.0
    site.note("begin", f"planned switching begins: {plan.reasons[0]}")
    site.changed()
