"""Carries a plan out one confirmed step at a time, and keeps watch after it."""

from gridmend.checks.checker import UnsafeError
from gridmend.control import curtailing, dispatching, gate, orders, regulation, sources
from gridmend.control.plans import ask, block, may_return, start
from gridmend.control.site import Site
from gridmend.control.steps import closes
from gridmend_contracts.messages import StepProgress

_MAX_REFUSALS = 3


def needs_approval(site: Site) -> str | None:
    """Why the present plan may not run by itself, if it may not."""
    plan, event = site.state.plan, site.memory.incident
    assert plan is not None and event is not None
    if plan.approved:
        return None
    if site.memory.mode != "auto":
        return f"the mode is {site.memory.mode}"
    if event.aborted:
        return "an earlier plan was aborted"
    late = site.is_past_window() and plan.state != "running"
    return "the restoration window has closed" if late and plan.purpose != "relieve" else None


def advance(site: Site, isolation_only: bool) -> None:
    """Sends the next step, if it is allowed and its time has come."""
    plan, memory = site.state.plan, site.memory
    assert plan is not None and memory.incident is not None
    if memory.order or plan.state not in ("planning", "proposed", "running"):
        return
    steps = [step for step in plan.steps if step.state == "waiting"]
    if not steps:
        if plan.result and not memory.limiting and site.reached(memory.hold_until):
            plan.state = "done"
            if site.state.refusals:
                site.state.refusals = 0
                site.changed()
            site.note("done", f"plan {plan.id} is done")
            if site.policy.dispatch == "optimal":
                site.wake(site.now)
        return
    isolating = steps[0].purpose == "isolate"
    if needs_approval(site):
        if plan.result and not (plan.vetted or isolation_only):
            vet(site, steps)
        return
    if (isolation_only or memory.limiting) and not isolating:
        return
    # A reference that has just been joined to another system is not left forming.
    if steps[0].action != "follow" and not site.reached(memory.hold_until):
        return
    if closes(steps[0]) and sources.awaited(site):
        return
    if memory.incident.operations >= site.max_operations:
        block(site, f"the cap of {site.max_operations} operations is reached")
        return
    try:
        picks_up = gate.clear(site, steps, plan.purpose == "relieve")
    except UnsafeError as error:
        if isinstance(error, gate.TooSoonError) and regulation.wait_for_taps(site):
            plan.state = "running" if plan.result else plan.state
            return
        if not sources.awaited(site):  # Otherwise the set-points on their way may be what it needs.
            _refuse(site, str(error))
        return
    plan.taps_due_at = None
    if plan.result:
        plan.state = "running"
    if steps[0].load:
        curtailing.send(site, steps[0])
    else:
        orders.send(site, steps[0], picks_up)


def vet(site: Site, steps: list[StepProgress]) -> str | None:
    """Why the gate would stop a plan that waits for approval, if it would. It is then replaced."""
    plan = site.state.plan
    assert plan is not None
    try:
        gate.check_whole(site, steps, plan.purpose == "relieve")
    except UnsafeError as error:
        _refuse(site, str(error))
        return str(error)
    plan.vetted = True
    return None


def _refuse(site: Site, reason: str) -> None:
    """Plans again, unless that has stopped helping."""
    state = site.state
    site.note("refused", f"the checker stopped the plan: {reason}")
    refusals = state.refusals + 1
    if refusals < _MAX_REFUSALS:
        site.revise()
        site.wake(site.now)
    else:
        block(site, f"the checker stopped the plan: {reason}")
    state.refusals = refusals
    site.changed()


def is_idle(site: Site) -> bool:
    """Whether the plan is over, or waits for an approval that must not hold up relief."""
    plan = site.state.plan
    assert plan is not None
    if plan.state == "proposed" and plan.purpose != "relieve" and needs_approval(site):
        # With nothing measured, an overload is only the file's, and no reason to skip approval.
        late = site.memory.mode == "auto" and site.is_past_window() and bool(site.state.demand)
        return plan.purpose == "pick_up" or late
    return plan.state in ("done", "blocked")


def review(site: Site) -> None:
    """After a plan: relieves a violation that lasts, and now and then looks for a better state."""
    state, policy, plan = site.state, site.policy, site.state.plan
    assert plan is not None
    verdict = site.view.verdict
    if verdict.flow is not None and not (verdict.excess.any() or verdict.unsettled.any()):
        state.overloaded_at = None
    elif state.overloaded_at is None:
        state.overloaded_at, state.worth_retrying = site.now, True
    if state.asked or not state.worth_retrying:
        return
    if state.overloaded_at is not None and plan.state != "blocked":
        lasting = site.reached(max(state.overloaded_at, state.solved_at) + policy.overload_delay)
        if lasting and not dispatching.is_to_blame(site):
            if plan.state == "proposed":
                start(site, "relieve")
            ask(site, "relieve")
    elif plan.state == "proposed" or not site.reached(state.solved_at + policy.pickup_delay):
        return
    elif plan.state == "blocked":
        site.revise()
        site.wake(site.now)
    elif plan.has_room:
        ask(site, "pick_up")
    elif may_return(site):
        ask(site, "return")
