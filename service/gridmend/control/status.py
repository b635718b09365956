"""The `plan` and `status` messages, sent only when they change."""

from gridmend.checks.checker import violations
from gridmend.control import balancing, incident, progress
from gridmend.control.site import Site
from gridmend.control.trips import listing
from gridmend.control.view import all_faults
from gridmend_contracts import PlanStatus, ServiceStatus
from gridmend_contracts.messages import PlanState

_LISTED_VIOLATIONS, _LISTED_SWITCHES, _LISTED_CONCERNS = 10, 20, 20
_FIGURES = {
    "open",
    "served_kw",
    "loss_kw",
    "goal",
    "objective",
    "bound",
    "gap",
    "proven",
    "solve_ms",
    "islands",
    "curtailed",
    "worst_case",
    "leans_on",
}


def show_plan(site: Site, waiting: list[str]) -> None:
    memory = site.memory
    plan = site.state.plan if memory.incident else site.state.proposal
    if plan is None:
        return
    reasons = [hold.reason for hold in memory.holds.values() if hold.kind == "located"]
    reasons += [f"the supply at {source} is lost" for source in memory.supply_lost]
    state: PlanState = plan.state
    if fed := site.view.fed:
        reasons.append(f"{listing(fed)} still has supply, so nothing on its feeder is switched")
        state = "blocked" if state == "done" or incident.awaits_protection(site) else state
    if memory.incident is None:
        reasons.append("waiting for approval: it is a proposal")
    elif state == "aborted":
        reasons.append("no new plan comes until the state changes, or a mode is set")
    elif state == "proposed" and (cause := progress.needs_approval(site)):
        reasons.append(f"waiting for approval: {cause}")
    elif state == "running" and plan.taps_due_at is not None:
        reasons.append("waiting for the taps and capacitors to settle")
    if plan.revision != site.state.revision and state in ("planning", "proposed", "running"):
        state = "overtaken"
    shown = site.state.shown_plan
    status = PlanStatus(
        ts=shown.ts if shown else site.timestamp(),
        plan_id=plan.id,
        event_id=memory.incident.id if memory.incident else None,
        state=state,
        faults=tuple(all_faults(memory)),
        reasons=(*reasons, *plan.reasons, *waiting),
        steps=tuple(plan.steps),
        operations=len(plan.steps),
        dark=plan.dark,
        **(plan.result.model_dump(include=_FIGURES) if plan.result else {}),
    )
    if status != shown:
        site.state.shown_plan = status.model_copy(update={"ts": site.timestamp()})
        site.effects.append(site.state.shown_plan)


def retire_plan(site: Site) -> None:
    """Leaves no plan on the broker that looks as if it could still run."""
    shown = site.state.shown_plan
    if shown and shown.state in ("planning", "proposed", "running", "blocked"):
        finished = shown.steps and all(step.state == "done" for step in shown.steps)
        reasons = tuple(text for text in shown.reasons if not text.startswith("waiting for"))
        state = "done" if finished else "overtaken"
        update = {"state": state, "reasons": reasons, "ts": site.timestamp()}
        site.state.shown_plan = shown.model_copy(update=update)
        site.effects.append(site.state.shown_plan)


def show_status(site: Site) -> None:
    memory, shown = site.memory, site.state.shown_status
    latched = {site.element(name): reason for name, reason in memory.latches.items()}
    for hold in memory.holds.values():
        if hold.kind != "repaired":
            latched[hold.elements[0]] = hold.reason + _with(hold.elements[1:])
    problem = site.state.journal_problem
    problems = [f"the journal cannot be written: {problem}"] if problem else []
    if not memory.incident:
        problems += [f"source:{name} still holds set-points" for name in balancing.unreleased(site)]
        problems += [f"load:{name} is still curtailed" for name in site.beliefs.limits_kw()]
    problems += [f"{name} did not move when it should have" for name in site.state.stalled]
    problems += _wire_problems(site)
    unavailable = _unavailable(site)
    status = ServiceStatus(
        state="ready",
        mode=memory.mode,
        epoch=memory.epoch,
        instance=site.state.instance,
        latched=latched,
        unavailable={
            site.element(name): site.beliefs.interlock(name) or ""
            for name in unavailable[:_LISTED_SWITCHES]
        },
        unavailable_count=len(unavailable),
        violations=violations(site.grid, site.view.by_normal_limits, _LISTED_VIOLATIONS),
        problems=tuple(problems),
    )
    if shown is None or _gist(status) != _gist(shown):
        site.state.shown_status = status
        site.effects.append(status)


def _wire_problems(site: Site) -> list[str]:
    state = site.state
    # Those of the broker come first, so that no number of bad devices hides them.
    subjects = sorted(state.problems, key=lambda subject: not subject.startswith("broker"))
    problems = [state.problems[subject] for subject in subjects[:_LISTED_CONCERNS]]
    if more := len(subjects[_LISTED_CONCERNS:]):
        problems.append(f"there are {more} more such problems, which the log names")
    if state.barred:
        barred = listing([site.element(device) for device in state.barred])
        problems.append(f"the broker did not pass on commands to {barred}: check its access list")
    if state.system_offset_s is not None:
        step_s = state.system_offset_s - state.offset_s
        problems.append(
            f"this machine's clock has stepped by {step_s:+,.0f} s and the field's have not, so"
            " commands keep to the field's time"
        )
    silent = state.unheard and not (state.reports or state.sources)
    if silent and site.reached(state.synced_at + site.policy.ack_timeout):
        problems.append(
            "no switch has reported: check the site's name, and that the broker's access list lets"
            " the service read switch/+/state"
        )
    return problems


def _with(others: tuple[str, ...]) -> str:
    return f"; so too {listing(others)}" if others else ""


def _unavailable(site: Site) -> list[str]:
    grid, beliefs = site.grid, site.beliefs
    held = (grid.switched & grid.controlled & ~beliefs.operable).nonzero()[0].tolist()
    names = (grid.switch_at[k] for k in held)
    return [name for name in names if beliefs.is_expected(name) and name not in site.memory.latches]


def _gist(status: ServiceStatus) -> object:
    """All but the figures, which move with every measurement."""
    places = {(violation.kind, violation.elements) for violation in status.violations}
    return (
        status.mode,
        status.latched,
        status.unavailable,
        status.unavailable_count,
        status.problems,
        places,
    )
