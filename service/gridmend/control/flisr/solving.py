"""Asks the solver for a restoration or a return to normal, and puts its answer into the plan."""

from dataclasses import replace

import numpy as np

from gridmend.checks.shortfall import dark_nodes
from gridmend.control.events import Proved, Solved
from gridmend.control.execution import interlocks
from gridmend.control.execution.steps import as_operation, isolating_step, steps_of
from gridmend.control.flisr import authority, curtailment, dark_load, incident, light_load, plans
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import AwaitedSolve, LaterStage, Purpose
from gridmend.network.jit import Mask
from gridmend.network.pool import Pool
from gridmend.planning.problem import Problem
from gridmend_contracts import Plan
from gridmend_contracts.messages import StepProgress
from gridmend_contracts.plan import DarkCause

_SPARE_AFTER_REFUSAL = 0.015  # The share of the firm power that each refusal leaves unplanned.
_MOTIVES = {"return": Cause.RETURNING, "relieve": Cause.RELIEVING, "pick_up": Cause.PICKING_UP}


def ask(site: Site, purpose: Purpose, stage: LaterStage | None = None) -> None:
    """Asks for a solve from the state that isolation will leave, so that the two can overlap."""
    grid, state, policy, plan = site.grid, site.state, site.policy, site.state.planning.plan
    assert plan is not None
    incident.mark_dead_load_cold(site)
    model = site.model_at(stage)
    fixed_loads = curtailment.fixed_loads(site, model)
    free_loads = state.loads.current.keys() - fixed_loads
    situation = interlocks.permitted(
        site, model, purpose == "relieve", free_loads, purpose == "return"
    )
    # Past the window, relief needs no approval. So it may not pick up any dead load on the way.
    if purpose == "relieve" and authority.is_past_window(site):
        situation = replace(situation, forbidden=situation.forbidden | ~site.model.tree.live)
    closed = situation.closed.copy()
    isolation = plan.steps if plan.state == "planning" else ()
    opening = [step for step in isolation if step.state in ("waiting", "sent")]
    closed[[as_operation(grid, step).edge for step in opening]] = False
    # The switches round the buffer zones open before any close, so the solve takes them as open.
    round_buffers = closed & situation.operable & model.buffers[grid.ends].any(axis=0)
    # So do those of the loads that the schedule rests, and the solve may not close them again.
    resting = closed & situation.operable & model.resting_switches
    situation = replace(situation, operable=situation.operable & ~resting)
    closed &= ~round_buffers & ~resting
    headroom = 1 + policy.pickup_headroom * (purpose == "pick_up" and stage is None)
    spent = state.commands.operations + int((round_buffers | resting).sum())
    spent += sum(step.state == "waiting" for step in opening)
    problem = Problem(
        replace(situation.scaled(headroom), closed=closed),
        policy.budget_s,
        max_operations=max(site.max_operations - spent, 0),
        hint=None if plan.hint is None else grid.closed_but(plan.hint) & ~grid.starts,
        method=policy.method,
        pool=_pool(site),
        as_found=state.as_found.excess or {},
        model_errors={} if purpose == "return" else {**state.model_errors.by_limit},
        crews=stage == "crews",
        chance=policy.chance,
        fixed_loads=fixed_loads,
        standby=True,
    )
    if purpose == "return":
        target = np.where(situation.operable, incident.normal_state(site), closed)
        must_hold = light_load.cold_load_holds_up_return(site, plan.state == "planning")
        problem = replace(problem, target=target, accepts_target=not must_hold)
    covered = light_load.with_light_load(site, problem.situation)
    problem = replace(problem, situation=light_load.with_share(site, covered, 1 / headroom))
    plans.request_solve(
        site,
        purpose,
        problem,
        grid.switch_names(round_buffers),
        stage,
        grid.switch_names(resting & ~round_buffers),
    )


def _pool(site: Site) -> Pool | None:
    """Returns the sources to plan with. After a refusal, some of their power is kept spare.

    If an island is planned right up to its limit, the next load reading stops the plan again.
    """
    pool, share = site.model.grid.pool, 1 - _SPARE_AFTER_REFUSAL * site.refusals
    return pool and pool._replace(firm_pu=pool.firm_pu * share)


def take_solved(site: Site, event: Solved) -> None:
    plan, awaited = plans.current(site), site.state.planning.awaited
    if awaited is None or plan is None or event.token != awaited.token:
        site.note("outdated", "a solve was dropped, because the state had changed")
        return
    plans.note_answer(site)
    if event.cut_short:
        plans.allow_retry(site)
    result, purpose, steps = event.plan, awaited.purpose, []
    if result:
        model = site.model_at(awaited.stage)
        switching = [
            StepProgress(switch=name, action="open", purpose="restore") for name in awaited.resting
        ]
        switching += steps_of(site, result, purpose, model.groups)
        steps = curtailment.with_load_limits(site, model, result, switching, purpose == "return")
    objection = _objection(site, purpose, event, bool(steps))
    if awaited.stage == "crews" and not any(step.manual for step in steps):
        objection = Reason(Cause.NO_GAIN)

    if plan.state != "planning":  # The plan had ended. This solve only looked for more to do.
        if result and steps and not objection:
            plans.start_with(site, purpose, (), awaited.stage)
            _complete_plan(site, awaited, result, steps)
            return
        if plan.state == "blocked":
            plans.allow_retry(site)
        if (
            purpose == "pick_up"
            and not awaited.stage
            and plan.state != "proposed"
            and plans.may_return(site)
        ):
            ask(site, "return")
    elif objection and purpose == "return":
        because = dark_load.why_not_normal(site) or (objection,)
        plans.change(site, purpose="restore")
        plans.add_reason(site, Reason(Cause.NO_WAY_BACK, because=because))
    elif objection:
        plans.block(site, Reason(Cause.NO_PLAN, because=(objection,)))
    elif result:
        _complete_plan(site, awaited, result, steps)


def _objection(site: Site, purpose: Purpose, event: Solved, has_steps: bool) -> Reason | None:
    """Returns why the solver's answer is of no use, or None if it can be used."""
    result, plan = event.plan, site.state.planning.plan
    if event.error:
        return reason(Cause.TEXT, event.error)
    if result is None:
        return Reason(Cause.NO_ANSWER)
    last = plan.result if plan and plan.state != "proposed" else None
    served = float(site.grid.weighted_load[site.model.tree.live].sum())
    gain = result.objective - (last.objective if last and last.curtailed else served)
    all_dark = not result.served_kw and site.grid.load_kw.any()  # As at a site with no grid.
    if purpose == "return" and (not result.proven or gain < -1e-6 or all_dark):
        return Reason(Cause.LEAVES_LOAD_DARK)
    if purpose == "return" and not has_steps:
        return Reason(Cause.NO_OPERABLE_PATH)
    # A return that the cap stopped halfway would leave load dark.
    operations = site.state.commands.operations + result.operations
    if purpose == "return" and operations > site.max_operations:
        return reason(Cause.CAP_REACHED, site.max_operations)
    return Reason(Cause.NO_GAIN) if purpose == "pick_up" and gain <= 1e-6 else None


def _complete_plan(
    site: Site, solve: AwaitedSolve, result: Plan, steps: list[StepProgress]
) -> None:
    """Adds the solver's steps to the present plan, and says why any load stays dark."""
    grid, planning, plan = site.grid, site.state.planning, site.state.planning.plan
    assert plan is not None
    if any(step.action in ("close", "start") for step in result.sequence):
        steps = [
            *(isolating_step(grid, grid.switch_edge(name)) for name in solve.round_buffers),
            *steps,
        ]
    dark = dark_nodes(grid, site.model.situation, grid.end_of(result))
    has_room = is_limited(site, dark) or bool(result.curtailed)
    dark_loads, unused = dark_load.why_dark(site, result, dark)
    has_motive = plan.purpose in _MOTIVES and not (plan.stage and plan.purpose == "pick_up")
    motive = [Reason(_MOTIVES[plan.purpose])] if has_motive else []
    warnings = (reason(Cause.TEXT, w) for w in (result.method.warnings if result.method else ()))
    plans.change(
        site,
        state="proposed",
        steps=(*plan.steps, *steps),
        reasons=(*plan.reasons, *motive, *unused, *warnings),
        result=result,
        token=solve.token,
        hint=result.open,
        dark=dark_loads,
        has_room=has_room,
    )
    # With `interrupt_healthy` off, only a solve for relief may shed load.
    needs_relief = solve.purpose != "relieve" and planning.overloaded_at is not None
    # The return to normal may yet serve load that the ranges keep a restoration from serving.
    if needs_relief or (has_room and solve.purpose == "restore" and plans.may_return(site)):
        plans.allow_retry(site)
    operations = len(plan.steps) + len(steps)
    text = f"plan {plan.id} serves {result.served_kw:,.1f} kW in {operations} operations"
    site.note("solved", text, seconds=result.solve_ms / 1e3)


def is_limited(site: Site, dark: dict[DarkCause, Mask]) -> bool:
    """Whether any of the load that `dark_nodes` has marked is dark only because of a limit."""
    return bool(site.grid.weighted_load[dark["limit"] & ~dark["interlock"]].any())


def take_proved(site: Site, event: Proved) -> None:
    """Tightens the plan's bound. If the proof found a better state, the next solve starts there."""
    plan = site.state.planning.plan
    if plan and plan.result and plan.token == event.token:
        plans.change(site, result=plan.result.with_bound(event.bound))
        if event.better is not None and plan.purpose != "improve":
            plans.change(site, hint=event.better)
            plans.allow_retry(site)
