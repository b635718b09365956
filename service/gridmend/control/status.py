"""Makes the `plan`, `schedule` and `status` messages. Each is sent only when it has changed."""

from gridmend.checks.checker import violations
from gridmend.control.flisr import authority, crews, incident, measured_limits, parallel
from gridmend.control.flisr.interruptions import interrupted_customers, unserved_kw
from gridmend.control.islands import balancing
from gridmend.control.reasons import Reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import UNFINISHED, ActivePlan
from gridmend.control.wording import in_words, listing
from gridmend_contracts import PlanStatus, ServiceStatus
from gridmend_contracts.messages import PlanState
from gridmend_contracts.schedule import Schedule

_LISTED_VIOLATIONS, _LISTED_SWITCHES, _LISTED_PROBLEMS = 10, 20, 20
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


def publish(site: Site, waits: list[Reason]) -> None:
    """Publishes the plan and the status. `waits` are the reasons that hold the switching up."""
    state = site.state
    if (state.incident or state.proposals.offered) and state.authority.mode != "off":
        publish_plan(site, waits)
    else:
        _retire_plan(site)
    if site.policy.schedule:
        _publish_schedule(site)
    _publish_status(site)


def publish_again(site: Site) -> None:
    """Has the messages sent again, because a broker that restarts forgets what it retained."""
    published = site.state.published
    published.status = published.schedule_token = None
    if published.plan:
        site.effects.append(published.plan)


def publish_plan(site: Site, waits: list[Reason]) -> None:
    state, plan, last = site.state, site.state.shown_plan, site.state.published.plan
    if plan is None:
        return
    shown_state, remarks = _as_shown(site, plan)
    message = PlanStatus(
        ts=last.ts if last else site.timestamp(),
        plan_id=plan.id,
        event_id=state.incident.id if state.incident else None,
        state=shown_state,
        faults=tuple(state.faulted_elements),
        fault_places=tuple(name for hold in state.holds.by_key.values() for name in hold.places),
        reasons=(*remarks, *map(in_words, (*plan.reasons, *waits))),
        steps=plan.steps,
        operations=len(plan.steps),
        dark=plan.dark,
        **(plan.result.model_dump(include=_FIGURES) if plan.result else {}),
    )
    if message != last:
        _send_plan(site, message)


def _as_shown(site: Site, plan: ActivePlan) -> tuple[PlanState, list[str]]:
    """Returns the plan's state as operators see it, and the remarks that explain that state."""
    state, shown = site.state, plan.state
    remarks = [in_words(h.reason) for h in state.holds.by_key.values() if h.kind == "located"]
    remarks += [
        f"the fault current points to {listing(h.places)}"
        for h in state.holds.by_key.values()
        if h.places
    ]
    remarks += [f"the supply at {source} is lost" for source in state.supply.lost]
    remarks += [
        f"{name} has tripped on some phases, and the others stay on"
        for name in state.relays.open_shares
    ]
    if fed := site.model.fed:
        remarks.append(f"{listing(fed)} still has supply, so nothing on its feeder is switched")
        shown = "blocked" if shown == "done" or incident.awaits_protection(site) else shown
    if state.incident is None:
        remarks.append("waiting for approval: it is a proposal")
    elif shown == "aborted":
        remarks.append("no new plan comes until the state changes, or a mode is set")
    elif shown == "proposed" and (why := authority.why_approval_is_needed(site, plan)):
        remarks.append(f"waiting for approval: {in_words(why)}")
    elif order := state.commands.in_flight("order"):
        remarks.append(
            f"waiting for an operator to confirm that a crew has operated {order.device}"
        )
    elif shown == "running" and plan.taps_due_at is not None:
        remarks.append("waiting for the taps and capacitors to settle")
    if plan.premises != site.premises and shown in UNFINISHED:
        shown = "overtaken"
    return shown, remarks


def _retire_plan(site: Site) -> None:
    """Ends the last published plan, so that none on the broker looks as if it could still run."""
    last = site.state.published.plan
    if last and last.state in (*UNFINISHED, "blocked"):
        is_done = last.steps and all(step.state == "done" for step in last.steps)
        reasons = tuple(text for text in last.reasons if not text.startswith("waiting for"))
        update = {"state": "done" if is_done else "overtaken", "reasons": reasons}
        _send_plan(site, last.model_copy(update=update))


def _send_plan(site: Site, message: PlanStatus) -> None:
    site.state.published.plan = message.model_copy(update={"ts": site.timestamp()})
    site.effects.append(site.state.published.plan)


def _publish_schedule(site: Site) -> None:
    """Publishes each new schedule. One with no periods says that none is followed."""
    horizon, published = site.state.horizon, site.state.published
    token = horizon.token - bool(horizon.awaited) if horizon.schedule else 0
    if token != published.schedule_token:
        published.schedule_token = token
        period_min = site.policy.schedule_period / 60
        none = Schedule(solve_ms=0, objective=0, bound=0, gap=0, period_min=period_min, periods=())
        site.effects.append(horizon.schedule or none)


def note_unserved_load(site: Site) -> None:
    """Notes each change in the load and the customers without supply. The report sums them."""
    published, open_incident = site.state.published, site.state.incident
    if open_incident is None:
        return
    kw, customers = unserved_kw(site), interrupted_customers(site)
    is_first = published.unserved_in != open_incident.id
    if (kw, customers) != (
        (0, (0, 0)) if is_first else (published.unserved_kw, published.customers)
    ):
        published.unserved_kw, published.customers = kw, customers
        published.unserved_in = open_incident.id
        text = f"{kw:,.1f} kW and {customers[0]:,} customer(s) without supply"
        site.note(
            "unserved", text, kw=kw, customers=customers[0], customers_without_scheme=customers[1]
        )


def _publish_status(site: Site) -> None:
    state, switches, unavailable = site.state, site.switches, _unavailable(site)
    message = ServiceStatus(
        state="ready",
        mode=state.authority.mode,
        feeder_modes=state.feeders.modes,
        epoch=state.run.epoch,
        instance=state.run.instance,
        latched=_latched(site),
        shed=state.relays.shed,
        backfed=tuple(state.measured.backfed),
        unavailable={
            switches.element(name): in_words(switches.interlock(name))
            for name in unavailable[:_LISTED_SWITCHES]
        },
        unavailable_count=len(unavailable),
        violations=(
            *violations(site.grid, site.model.by_normal_limits, _LISTED_VIOLATIONS),
            *measured_limits.violations(site, _LISTED_VIOLATIONS),
        ),
        problems=(*_control_problems(site), *_wire_problems(site)),
    )
    if state.published.status is None or _gist(message) != _gist(state.published.status):
        state.published.status = message
        site.effects.append(message)


def _latched(site: Site) -> dict[str, str]:
    """Returns what waits for an operator's reset, with the reasons: devices, and held areas."""
    reasons = site.state.latches.reasons.items()
    latched = {site.switches.element(device): in_words(why) for device, why in reasons}
    for hold in site.state.holds.by_key.values():
        if hold.needs_reset:
            first, *others = hold.elements
            latched[first] = in_words(hold.reason) + (
                f"; so too {listing(others)}" if others else ""
            )
    return latched


def _unavailable(site: Site) -> list[str]:
    """Returns the controlled switches that an interlock other than a latch keeps out of use."""
    grid, switches, latched = site.grid, site.switches, site.state.latches.reasons
    edges = (grid.switched & grid.controlled & ~switches.states.operable).nonzero()[0].tolist()
    names = (grid.switch_at[k] for k in edges)
    return [name for name in names if switches.is_expected(name) and name not in latched]


def _control_problems(site: Site) -> list[str]:
    state, problems = site.state, []
    if problem := state.connection.journal_problem:
        problems.append(f"the journal cannot be written: {problem}")
    if backfed := [*state.measured.backfed]:
        problems.append(
            f"back-feed: there is voltage at {listing(backfed)}, from a source that is not known."
            " Treat that area as live"
        )
    if failure := state.horizon.failure:
        problems.append(f"the schedule could not be made: {failure}")
    problems += [*parallel.problems(site), *crews.problems(site)]
    if not state.incident:
        problems += [f"source:{name} still holds set-points" for name in balancing.unreleased(site)]
        problems += [f"load:{name} is still curtailed" for name in site.loads.limits_kw()]
    return problems + [f"{name} did not move when it should have" for name in state.taps.stalled]


def _wire_problems(site: Site) -> list[str]:
    state, connection, texts = site.state, site.state.connection, site.state.senders.problems
    # The broker's problems come first, so that no number of bad devices hides them.
    subjects = sorted(texts, key=lambda subject: not subject.startswith("broker"))
    problems = [texts[subject] for subject in subjects[:_LISTED_PROBLEMS]]
    if more := len(subjects[_LISTED_PROBLEMS:]):
        problems.append(f"there are {more} more such problems, which the log names")
    if state.latches.barred:
        barred = listing([site.switches.element(device) for device in state.latches.barred])
        problems.append(f"the broker did not pass on commands to {barred}: check its access list")
    if connection.system_offset_s is not None:
        step_s = connection.system_offset_s - connection.offset_s
        problems.append(
            f"this machine's clock has stepped by {step_s:+,.0f} s and the field's have not, so"
            " commands keep to the field's time"
        )
    is_silent = state.switches.unheard and not (state.switches.current or state.sources.current)
    if is_silent and site.run_timer(connection.synced_at + site.policy.ack_timeout):
        problems.append(
            "no switch has reported: check the site's name, and that the broker's access list lets"
            " the service read switch/+/state"
        )
    return problems


def _gist(status: ServiceStatus) -> object:
    """Returns a status without its figures, which change with every measurement."""
    places = {(each.kind, each.elements, each.measured) for each in status.violations}
    return (
        status.mode,
        status.feeder_modes,
        status.latched,
        status.shed,
        status.unavailable,
        status.unavailable_count,
        status.problems,
        places,
    )
