"""The course of an incident: isolate, solve, restore, and then keep watch until the repair."""

from gridmend.checks.shortfall import dark_nodes
from gridmend.control.flisr import authority, incident, plans, sequencing, solving, stages, trips
from gridmend.control.islands import dispatch
from gridmend.control.model.feeders import highest_mode
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import ActivePlan


def isolate(site: Site) -> None:
    """Sends the next step of the isolation, and does nothing slower than that."""
    _prepare_plan(site)
    if _is_active(site) and plans.current(site):
        sequencing.advance(site, isolation_only=True)


def restore(site: Site, waits: list[Reason]) -> list[Reason]:
    """Takes the incident one step further. Returns any further reasons to wait.

    While there is a reason to wait, only isolation goes on.
    """
    _prepare_plan(site)
    if not (_is_active(site) and plans.current(site)):
        return []
    loops = _manual_loops(site)
    sequencing.advance(site, isolation_only=bool(waits or loops))
    plan, state = plans.current(site), site.state
    if waits or loops or plan is None or incident.awaits_protection(site):
        return loops
    if plan.state == "planning":
        if not state.planning.awaited and not state.commands.awaits_adjustment:
            solving.ask(site, plan.purpose, plan.stage)
    elif _is_idle(site, plan):
        _keep_watch(site, plan)
    return []


def _prepare_plan(site: Site) -> None:
    """Opens an incident if there is new trouble, and starts a plan if the last one is outdated."""
    incident.begin_if_needed(site)
    trips.record_topology(site)
    is_switching = site.state.commands.in_flight("switching")
    if _is_active(site) and not plans.current(site) and not is_switching:
        plans.start(site)


def _is_active(site: Site) -> bool:
    return site.state.incident is not None and site.state.authority.mode != "off"


def _manual_loops(site: Site) -> list[Reason]:
    """Returns the loops through a latched switch.

    Such a loop may be someone's make-before-break transfer, and is not ours to open.
    """
    grid, switches = site.grid, site.switches
    names = (site.state.latches.reasons.keys() & switches.by_name) - switches.starts.keys()
    latched = {grid.edge_names[grid.switch_edge(name)] for name in names}
    loops = (defect for defect in site.model.verdict.defects if defect.kind == "loop")
    return [reason(Cause.MANUAL_LOOP, loop) for loop in loops if latched & {*loop.elements}]


def _is_idle(site: Site, plan: ActivePlan) -> bool:
    """Whether the plan is over, or waits for an approval that must not hold up overload relief."""
    if plan.stage and plan.state == "proposed":
        return not plan.approved
    is_offered = plan.state == "proposed" and plan.purpose != "relieve"
    if is_offered and authority.why_approval_is_needed(site, plan):
        is_late = highest_mode(site.state) == "auto" and authority.is_past_window(site)
        # With nothing measured, an overload is only the file's, and no reason to skip approval.
        return plan.purpose == "pick_up" or (is_late and bool(site.state.loads.estimates))
    return plan.state in ("done", "blocked")


def _keep_watch(site: Site, plan: ActivePlan) -> None:
    """Relieves a violation that lasts. With none, retries the pick-up or the return to normal.

    A later stage may wait long for its approval, so the first stage goes on with this meanwhile.
    """
    planning, policy, verdict = site.state.planning, site.policy, site.model.verdict
    is_sound = verdict.flow is not None and not (verdict.excess.any() or verdict.unsettled.any())
    plans.note_violation(site, not is_sound)
    if planning.awaited or (plan.to_try and stages.try_next(site, plan)):
        return
    if not planning.worth_retrying:
        return
    is_offered = plan.state == "proposed" and plan.stage is None
    if planning.overloaded_at is not None and plan.state != "blocked":
        since = max(planning.overloaded_at, planning.solved_at)
        if site.run_timer(since + policy.overload_delay) and not dispatch.is_to_blame(site):
            if is_offered:
                plans.start(site, "relieve")
            elif plan.state == "done":
                plans.queue_later_stages(site)
            solving.ask(site, "relieve")
    elif is_offered or not site.run_timer(planning.solved_at + policy.pickup_delay):
        return
    elif plan.state == "blocked":
        plans.discard(site)
    else:
        _retry(site, plan)


def _retry(site: Site, plan: ActivePlan) -> None:
    is_done = plan.state == "done"
    has_later_stages = is_done and plans.queue_later_stages(site)
    if _has_room(site) if plan.stage else plan.has_room:
        solving.ask(site, "pick_up")
    elif is_done and plans.may_return(site):
        solving.ask(site, "return")
    elif has_later_stages:
        plans.note_retry(site)


def _has_room(site: Site) -> bool:
    """Whether only limits keep the first stage from picking up some load."""
    situation = site.model_at(None).situation
    return solving.is_limited(site, dark_nodes(site.grid, situation, situation.closed))
