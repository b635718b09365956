"""Makes plans, asks for solves, and takes in their answers."""

from dataclasses import replace

import numpy as np

from gridmend.checks.shortfall import dark_nodes
from gridmend.control import cold_load, curtailing, gate, incident, proposals, steps
from gridmend.control.events import Proved, Solve, Solved
from gridmend.control.reasons import why_dark, why_not_normal
from gridmend.control.site import Site
from gridmend.control.state import Asked, Progress, Purpose
from gridmend.network.pool import Pool
from gridmend.planning.problem import Problem
from gridmend_contracts import Plan
from gridmend_contracts.messages import StepProgress

_ROOM = 0.015  # Of the firm power.
_REASONS = {
    "return": "the faults are repaired and the supply is steady",
    "relieve": "the load has grown past a limit",
    "pick_up": "there is room for more load",
}


def is_current(site: Site) -> bool:
    return site.state.plan is not None and site.state.plan.revision == site.state.revision


def may_return(site: Site) -> bool:
    return site.policy.auto_return and incident.is_repaired(site)


def start(site: Site, purpose: Purpose | None = None) -> None:
    """A new plan for the present state. It has the isolation, and the rest follows from a solve."""
    isolation = [steps.isolating(site.grid, k) for k in site.view.isolating]
    _adopt(site, purpose or ("return" if may_return(site) else "restore"), isolation)
    site.state.asked = None


def _adopt(site: Site, purpose: Purpose, first: list[StepProgress]) -> Progress:
    event = site.memory.incident
    assert event is not None
    event.plans += 1
    plan = Progress(f"{event.id}.{event.plans}", site.state.revision, purpose, "planning", first)
    plan.hint = site.state.plan.hint if site.state.plan else None
    site.state.plan = plan
    return plan


def ask(site: Site, purpose: Purpose) -> None:
    """Solves from the state that isolation will leave, so that the two go on side by side."""
    grid, state, policy = site.grid, site.state, site.policy
    plan, event = state.plan, site.memory.incident
    assert plan is not None and event is not None
    incident.mark_cold(site)
    fixed_loads = curtailing.fixed_loads(site)
    situation = gate.permitted(site, purpose == "relieve", state.loads.keys() - fixed_loads)
    if purpose == "relieve" and site.is_past_window():  # Only relief itself needs no approval.
        situation = replace(situation, forbidden=situation.forbidden | ~site.view.tree.live)
    closed = situation.closed.copy()
    pending = (step for step in plan.steps if step.state in ("waiting", "sent") and not step.load)
    closed[[steps.operation(grid, step).edge for step in pending]] = False
    guarded = site.view.guards[grid.ends].any(axis=0)
    seals = closed & situation.operable & guarded
    closed &= ~seals
    headroom = 1 + policy.pickup_headroom * (purpose == "pick_up")
    spent = event.operations + int(seals.sum()) + sum(s.state == "waiting" for s in plan.steps)
    problem = Problem(
        replace(situation.scaled(headroom), closed=closed),
        policy.budget_s,
        max_operations=max(site.max_operations - spent, 0),
        hint=None if plan.hint is None else grid.closed_but(plan.hint) & ~grid.starts,
        method=policy.method,
        pool=_pool(site),
        as_found=state.standing or {},
        chance=policy.chance,
        fixed_loads=fixed_loads,
        standby=True,
    )
    if purpose == "return":
        target = np.where(situation.operable, incident.normal_state(site), closed)
        held_up = cold_load.holds_up_return(site, is_first_try=plan.state == "planning")
        problem = replace(problem, target=target, accepts_target=not held_up)
    covered = cold_load.covering_both(site, problem.situation)
    problem = replace(problem, situation=cold_load.covering_less(site, covered, 1 / headroom))
    state.solves += 1
    state.asked = Asked(state.solves, purpose, state.revision, grid.open_switches(~seals))
    state.worth_retrying = False
    site.effects.append(Solve(state.solves, problem))


def _pool(site: Site) -> Pool | None:
    """An island planned to the brim is stopped by each reading, so a refusal leaves some room."""
    pool = site.view.grid.pool
    return pool and pool._replace(firm_pu=pool.firm_pu * (1 - _ROOM * site.state.refusals))


def take_solved(site: Site, event: Solved) -> None:
    state, plan, asked = site.state, site.state.plan, site.state.asked
    if asked and asked.purpose == "improve" and event.token == asked.token:
        proposals.take_solved(site, event)
        return
    if asked is None or plan is None or event.token != asked.token or not is_current(site):
        site.note("outdated", "a solve was dropped, because the state had changed")
        return
    state.asked, state.solved_at = None, site.now
    state.worth_retrying |= event.cut_short
    result, planned = event.plan, []
    if result:
        planned = [steps.planned(step, asked.purpose) for step in result.sequence]
        planned = curtailing.around(site, result, planned, asked.purpose == "return")
    error = event.error or _objection(site, asked.purpose, result, bool(planned))
    if plan.state != "planning":  # A second look at a finished plan, kept only if it finds a step.
        if result is None or error or not planned:
            state.worth_retrying |= plan.state == "blocked"
            if asked.purpose == "pick_up" and may_return(site):
                ask(site, "return")
            return
        plan = _adopt(site, asked.purpose, [])
    elif error and asked.purpose == "return":
        plan.purpose = "restore"
        plan.reasons.append(f"the normal state cannot be reached: {why_not_normal(site) or error}")
        return
    elif error or result is None:
        block(site, f"no plan: {error}")
        return

    if any(step.action in ("close", "start") for step in result.sequence):
        plan.steps += (steps.isolating(site.grid, site.grid.switch_edge(s)) for s in asked.seals)
    plan.steps += planned
    plan.result, plan.hint, plan.state = result, result.open, "proposed"
    # With `interrupt_healthy` off, only a relief may shed.
    state.worth_retrying |= asked.purpose != "relieve" and state.overloaded_at is not None
    dark = dark_nodes(site.grid, site.view.situation, site.grid.end_of(result))
    limited = site.grid.weighted_load[dark["limit"] & ~dark["interlock"]].any()
    plan.token, plan.has_room = event.token, bool(limited or result.curtailed)
    # The way back may yet serve what the ranges keep a restoration from serving.
    state.worth_retrying |= plan.has_room and asked.purpose == "restore" and may_return(site)
    plan.dark, held_back = why_dark(site, result, dark)
    plan.reasons += [*([_REASONS[plan.purpose]] if plan.purpose in _REASONS else []), *held_back]
    plan.reasons += result.method.warnings if result.method else ()
    site.note(
        "solved",
        f"plan {plan.id} serves {result.served_kw:,.1f} kW in {len(plan.steps)} operations",
        seconds=result.solve_ms / 1e3,
    )


def take_proved(site: Site, event: Proved) -> None:
    for plan in (site.state.plan, site.state.proposal):
        if plan and plan.result and plan.token == event.token:
            plan.result = plan.result.with_bound(event.bound)
            if event.better is not None and plan.purpose != "improve":
                plan.hint, site.state.worth_retrying = event.better, True


def _objection(site: Site, purpose: Purpose, result: Plan | None, has_steps: bool) -> str:
    if result is None:
        return "the solver gave no answer"
    last = site.state.plan.result if site.state.plan else None
    served = float(site.grid.weighted_load[site.view.tree.live].sum())
    gain = result.objective - (last.objective if last and last.curtailed else served)
    all_dark = not result.served_kw and site.grid.load_kw.any()  # As at a site with no grid.
    if purpose == "return" and (not result.proven or gain < -1e-6 or all_dark):
        return "load would be left dark"
    if purpose == "return" and not has_steps:
        return "a switch on the way may not be operated"
    return "nothing is gained" if purpose == "pick_up" and gain <= 1e-6 else ""


def block(site: Site, reason: str) -> None:
    plan = site.state.plan
    assert plan is not None
    plan.state = "blocked"
    plan.reasons.append(reason)
    site.state.asked = None
    site.state.solved_at, site.state.worth_retrying = site.now, True
    site.note("blocked", reason)
