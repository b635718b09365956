"""Carries out the present plan, one confirmed step at a time."""

from gridmend.checks.checker import UnsafeError
from gridmend.control.execution import interlocks
from gridmend.control.execution.commands import Outcome
from gridmend.control.execution.steps import closes, send_step
from gridmend.control.flisr import authority, parallel, plans, trips
from gridmend.control.reasons import Cause, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import UNFINISHED, ActivePlan
from gridmend.control.telemetry import taps
from gridmend.control.wording import listing
from gridmend_contracts.messages import StepProgress


def advance(site: Site, isolation_only: bool) -> None:
    """Sends the plan's next step, if it is allowed and its time has come."""
    plan, commands = site.state.planning.plan, site.state.commands
    assert plan is not None
    if commands.operation or plan.state not in UNFINISHED:
        return
    if not plan.waiting_steps:
        finish_if_complete(site, plan)
    elif authority.why_approval_is_needed(site, plan):
        if plan.result and not (plan.vetted or isolation_only):
            vet(site, plan)
    elif _is_due(site, plan.waiting_steps[0], isolation_only):
        _send_next(site, plan)


def _is_due(site: Site, step: StepProgress, isolation_only: bool) -> bool:
    commands = site.state.commands
    if step.purpose != "isolate" and (isolation_only or commands.awaits_adjustment):
        return False
    # A source that has just been joined to another system must stop forming with no delay.
    if step.action != "follow" and not site.run_timer(commands.hold_until):
        return False
    return not (closes(step) and commands.in_flight("set_points"))


def _send_next(site: Site, plan: ActivePlan) -> None:
    steps, commands = plan.waiting_steps, site.state.commands
    if commands.operations >= site.max_operations:
        plans.block(site, reason(Cause.CAP_REACHED, site.max_operations))
        return
    state = "running" if plan.result else plan.state
    try:
        picks_up = interlocks.check_next_step(site, steps, plan.purpose == "relieve")
    except UnsafeError as error:
        if isinstance(error, interlocks.TooSoonError) and _wait_for_taps(site, plan):
            plans.change(site, state=state)
        elif not commands.in_flight("set_points"):  # Set-points on their way may make it safe.
            plans.refuse(site, str(error))
        return
    plans.change(site, state=state, taps_due_at=None)
    if closes(steps[0]):
        parallel.note_close(site, steps)
    send_step(site, steps[0], picks_up)
    plans.mark_step(site, steps[0].device, "sent")
    if closes(steps[0]):
        trips.forget_all(site)


def _wait_for_taps(site: Site, plan: ActivePlan) -> bool:
    """Waits for the taps to settle. Returns false once they have had their time."""
    due_at = plan.taps_due_at
    if due_at is None:
        due_at = site.now + site.model.verdict.settle_s + site.policy.ack_timeout
        plans.change(site, taps_due_at=due_at)
        moving = listing(taps.due_to_move(site)) or "the taps"
        site.note("waiting", f"the next step waits for {moving} to settle")
    if not site.run_timer(due_at):
        return True
    taps.mark_stalled(site)
    return False


def finish_if_complete(site: Site, plan: ActivePlan) -> None:
    """Marks the plan as done once every step is answered, and the last close has not tripped."""
    commands = site.state.commands
    is_open = plan.result and plan.state in ("proposed", "running")
    if not is_open or plan.waiting_steps or commands.awaits_adjustment:
        return
    if not site.run_timer(commands.hold_until):
        return
    plans.finish(site)
    site.note("done", f"plan {plan.id} is done")
    if site.policy.dispatch == "optimal" or site.policy.schedule:
        site.wake(site.now)  # The set-points have been waiting for the switching to end.


def vet(site: Site, plan: ActivePlan) -> str | None:
    """Checks a plan that waits for approval. If it fails, replaces it and returns the objection."""
    try:
        interlocks.check_all_steps(site, plan.waiting_steps, plan.purpose == "relieve")
    except UnsafeError as error:
        plans.refuse(site, str(error))
        return str(error)
    plans.change(site, vetted=True)
    return None


def take_outcome(site: Site, outcome: Outcome) -> None:
    """Records in the plan what came of a step's command, and follows up a trip on closing."""
    command = outcome.command
    if command.kind == "set_points":
        return
    if outcome.in_time:
        plans.mark_step(site, command.device, "done" if outcome.result == "done" else "failed")
    if outcome.trip_report:
        trips.take_trip_on_closing(site, command.device, outcome.trip_report)
