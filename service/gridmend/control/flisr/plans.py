"""The present plan and the solve that it waits for. Every change to either is made here.

A plan starts as `planning`, with only the isolation in it, so that isolation need not wait for the
solver. The solver's answer makes it `proposed`. It is then `running`, and ends as `done`, `blocked`
or `aborted`. If its premises change at any point, a new plan takes its place.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any, Literal

from gridmend.control.events import Solve
from gridmend.control.execution.steps import isolating_step
from gridmend.control.model.feeders import later_stages
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import ActivePlan, AwaitedSolve, LaterStage, Purpose
from gridmend.control.wording import in_words
from gridmend.planning.problem import Problem
from gridmend_contracts.messages import StepProgress

_MAX_REFUSALS = 3
_LATER_PURPOSES: tuple[Purpose, ...] = ("restore", "relieve", "return", "pick_up")


def current(site: Site) -> ActivePlan | None:
    """Returns the present plan, unless there is none or it is outdated."""
    plan = site.state.planning.plan
    return plan if plan and plan.premises == site.premises else None


def may_return(site: Site) -> bool:
    """Whether the network may be switched back to its normal state."""
    return site.policy.auto_return and site.state.is_repaired


def start(site: Site, purpose: Purpose | None = None, stage: LaterStage | None = None) -> None:
    """Starts a plan for the present state, with the steps that isolate the faults."""
    isolation = (isolating_step(site.grid, k) for k in site.model_at(stage).isolating)
    start_with(site, purpose or ("return" if may_return(site) else "restore"), isolation, stage)
    stop_waiting(site)


def start_with(
    site: Site, purpose: Purpose, steps: Iterable[StepProgress], stage: LaterStage | None
) -> None:
    planning, incident = site.state.planning, site.state.incident
    assert incident is not None
    planning.plans += 1
    plan_id, hint = f"{incident.id}.{planning.plans}", planning.plan.hint if planning.plan else None
    planning.plan = ActivePlan(
        plan_id, site.premises, purpose, "planning", (*steps,), hint=hint, stage=stage
    )


def adopt_proposal(site: Site, proposal: ActivePlan) -> None:
    planning = site.state.planning
    planning.plan, planning.plans, planning.awaited = proposal, 1, None


def change(site: Site, **changes: Any) -> None:
    """Changes fields of the present plan."""
    planning = site.state.planning
    assert planning.plan is not None
    planning.plan = replace(planning.plan, **changes)


def add_reason(site: Site, why: Reason) -> None:
    assert site.state.planning.plan is not None
    change(site, reasons=(*site.state.planning.plan.reasons, why))


def mark_step(site: Site, device: str, outcome: Literal["sent", "done", "failed"]) -> None:
    """Records what became of a device's next step, if the present plan still has that step."""
    plan, was = site.state.planning.plan, "waiting" if outcome == "sent" else "sent"
    steps = list(plan.steps) if plan else []
    for at, step in enumerate(steps):
        if (step.device, step.state) == (device, was):
            steps[at] = step.model_copy(update={"state": outcome})
            change(site, steps=tuple(steps))
            return


def finish(site: Site) -> None:
    change(site, state="done")
    site.state.planning.refusals = 0
    queue_later_stages(site)


def queue_later_stages(site: Site) -> bool:
    """Has each later stage looked at once more. Returns whether there are any."""
    stages = later_stages(site.grid, site.policy, site.state)
    change(site, to_try=tuple(product(stages, _LATER_PURPOSES)))
    if stages:
        site.wake(site.now)
    return bool(stages)


def block(site: Site, why: Reason) -> None:
    """Stops the plan. A new one is tried after the pick-up delay."""
    change(site, state="blocked")
    add_reason(site, why)
    note_answer(site)
    allow_retry(site)
    site.note("blocked", in_words(why))


def refuse(site: Site, objection: str) -> None:
    """Replaces a plan that the interlocks have stopped. After too many in a row, blocks it."""
    planning, refusals, why = (
        site.state.planning,
        site.refusals + 1,
        reason(Cause.REFUSED, objection),
    )
    site.note("refused", in_words(why))
    # A later stage is made only after a first one, which would start the count afresh each time.
    if refusals < _MAX_REFUSALS and not (planning.plan and planning.plan.stage):
        discard(site)
    else:
        block(site, why)
    planning.refusals, planning.refused_premises = refusals, site.premises


def discard(site: Site) -> None:
    """Has a new plan made at once, although the premises are the same."""
    change(site, premises=None)
    site.state.planning.refusals = 0
    site.wake(site.now)


def retire_if_outdated(site: Site) -> None:
    """Marks what rests on earlier premises as outdated for good, even if those should return."""
    planning = site.state.planning
    if planning.plan and planning.plan.premises not in (None, site.premises):
        change(site, premises=None)
    if planning.awaited and planning.awaited.premises not in (None, site.premises):
        planning.awaited = replace(planning.awaited, premises=None)
    planning.refusals = site.refusals


def forget_incident(site: Site) -> None:
    planning = site.state.planning
    planning.plan, planning.awaited, planning.plans, planning.refusals = None, None, 0, 0


def request_solve(
    site: Site,
    purpose: Purpose,
    problem: Problem,
    round_buffers: tuple[str, ...] = (),
    stage: LaterStage | None = None,
    resting: tuple[str, ...] = (),
) -> None:
    planning = site.state.planning
    planning.solves += 1
    planning.awaited = AwaitedSolve(
        planning.solves, purpose, site.premises, round_buffers, stage, resting
    )
    if purpose != "improve" and stage is None:
        planning.worth_retrying = False
    site.effects.append(Solve(planning.solves, problem))


def note_answer(site: Site) -> None:
    """Ends the wait for a solve, and starts the delay before the next one."""
    site.state.planning.awaited, site.state.planning.solved_at = None, site.now


def stop_waiting(site: Site) -> None:
    site.state.planning.awaited = None


def allow_retry(site: Site) -> None:
    """Notes that a new solve may do better than the last, for example because the load fell."""
    site.state.planning.worth_retrying = True


def note_retry(site: Site) -> None:
    """Starts the delay before the next retry, for one that needed no solve in the first stage."""
    site.state.planning.worth_retrying, site.state.planning.solved_at = False, site.now


def note_violation(site: Site, is_violated: bool) -> None:
    """Records whether the present state is past a limit, and since when."""
    planning = site.state.planning
    if not is_violated:
        planning.overloaded_at = None
    elif planning.overloaded_at is None:
        planning.overloaded_at, planning.worth_retrying = site.now, True
