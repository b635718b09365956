"""The restoration state machine: an event and its time in, effects out.

A report is taken in and, if it calls for isolation, answered at once. All other work waits for
the `Tick` that the machine then asks for, so that it never stands between a fault and a command.
"""

from gridmend.control import (
    as_found,
    balancing,
    curtailing,
    dispatching,
    events,
    incident,
    intake,
    moves,
    orders,
    plans,
    progress,
    proposals,
    quality,
    regulation,
    source_intake,
    sources,
    status,
    supply,
    trips,
)
from gridmend.control.events import Effect, Event
from gridmend.control.requests import take_request
from gridmend.control.site import Site
from gridmend.control.view import all_faults


def handle(site: Site, now: float, event: Event) -> list[Effect]:
    """Changes `site.state`. Its `due` says when the machine next needs a `Tick`."""
    site.now, site.effects = now, []
    state, revision, order = site.state, site.state.revision, site.memory.order
    if isinstance(event, events.Tick):
        state.due = None
        if state.link == "synced":
            _decide(site)
        return site.effects
    _take(site, event)
    dropped = any(isinstance(effect, events.Dropped) for effect in site.effects)
    if state.link == "synced" and not dropped:
        urgent = state.revision != revision or site.memory.order is not order
        if urgent and not isinstance(event, events.Link):
            _isolate(site)
        if urgent or site.effects or incident.has_trouble(site) or not _is_routine(site, event):
            site.wake(now)
    return site.effects


def _is_routine(site: Site, event: Event) -> bool:
    repeatable = isinstance(event, events.SwitchReported | events.ControllerReported)
    return repeatable and site.memory.incident is None


def _take(site: Site, event: Event) -> None:
    state = site.state
    match event:
        case events.SwitchReported():
            intake.take_switch(site, event)
        case events.SourceReported():
            source_intake.take_source(site, event)
        case events.LoadReported():
            curtailing.take_load(site, event)
        case events.ControlReported():
            regulation.take_control(site, event)
        case events.Spread():
            state.spread |= event.changes
            if site.beliefs.spread:
                site.beliefs.spread.take(event.changes)
            state.worth_retrying = True
            site.changed()
        case events.Stock():
            sources.take_stock(site, event)
        case events.FaultReported():
            intake.take_fault(site, event)
        case events.ControllerReported():
            intake.take_controller(site, event)
        case events.SupplyReported():
            supply.take_supply(site, event)
        case events.Requested():
            take_request(site, event)
        case events.Solved():
            plans.take_solved(site, event)
        case events.Proved():
            plans.take_proved(site, event)
        case events.Dispatched():
            dispatching.take_dispatched(site, event)
        case events.Demand():
            state.demand |= event.changes
            site.beliefs.set_demand(event.changes)
            state.worth_retrying = state.dispatch.is_due = True
            site.changed()
        case events.Link():
            _take_link(site, event)
        case events.ClockSet():
            _take_clock(site, event)
        case events.Concern():
            quality.take_concern(site, event)
        case events.Undelivered():
            state.undelivered[event.element.removeprefix("switch:")] = None
        case events.AccessGranted():
            quality.unbar(site, list(state.barred))
        case events.JournalHealth():
            state.journal_problem = event.problem
            site.note("journal", f"the journal {event.problem or 'works again'}")
            _disturb(site)


def _disturb(site: Site) -> None:
    """Commands in flight may have been lost, so silence is not their devices' fault."""
    site.state.disturbed_at, site.state.proposal = site.now, None
    if site.memory.order:
        site.memory.order.disturbed = True


def _take_clock(site: Site, event: events.ClockSet) -> None:
    state = site.state
    if abs(event.offset_s - state.offset_s) > site.policy.grace / 2:
        _disturb(site)
    state.offset_s, state.system_offset_s = event.offset_s, event.system_offset_s


def _take_link(site: Site, event: events.Link) -> None:
    state = site.state
    if site.memory.incident and event.state != state.link and event.state != "up":
        back = "the link to the broker is back" if state.synced_at else "the service has restarted"
        site.note(
            "link",
            back if event.state == "synced" else "the service has lost the broker, or is stopping",
        )
    state.link = event.state
    _disturb(site)
    if event.state == "up":
        quality.unbar(site, list(state.barred))
        state.unheard = dict.fromkeys(filter(site.beliefs.is_expected, site.beliefs.switches))
    elif event.state == "synced":
        state.synced_at = site.now
        state.shown_status = None  # A broker that restarts forgets its retained messages.
        if state.shown_plan:
            site.effects.append(state.shown_plan)


def _standstill(site: Site) -> list[str]:
    """Why no command at all may leave just now."""
    state = site.state
    if state.journal_problem:
        return ["the journal cannot be written"]
    awaited = any(not site.beliefs.is_offline(switch) for switch in state.unheard)
    if awaited and not site.reached(state.synced_at + site.policy.ack_timeout):
        return ["waiting for the controllers to report after the link came up"]
    return []


def _prepare(site: Site) -> bool:
    """Sees that the plan is for the present state. Returns whether there is such a plan."""
    incident.begin(site)
    trips.record_topology(site)
    if site.memory.incident is None or site.memory.mode == "off":
        return False
    if not plans.is_current(site) and site.memory.order is None:
        plans.start(site)
    return plans.is_current(site)


def _isolate(site: Site) -> None:
    if all_faults(site.memory) and not _standstill(site) and _prepare(site):
        progress.advance(site, isolation_only=True)


def _decide(site: Site) -> None:
    memory, state = site.memory, site.state
    orders.expire(site)
    curtailing.expire(site)
    waiting = _standstill(site)
    if not waiting:
        waiting += supply.age_supply(site)
        moves.end_reclosing(site)
        incident.begin(site)
        trips.record_topology(site)
        waiting += [f"locating the fault below {name}" for name in trips.settle_trips(site)]
        waiting += [f"{name} may yet reclose" for name in memory.reclosing]
        as_found.update(site)
        regulation.follow_model(site)
        incident.age(site)
        incident.account(site)
        balancing.balance(site)
        if memory.incident and incident.is_over(site):
            if state.plan and plans.is_current(site):
                progress.advance(site, isolation_only=True)
            status.show_plan(site, [])
            incident.end(site, "the network is in its normal state")
        if _prepare(site):
            _work(site, waiting)
        proposals.review(site)
    if (memory.incident or state.proposal) and memory.mode != "off":
        status.show_plan(site, waiting)
    else:
        status.retire_plan(site)
    status.show_status(site)


def _work(site: Site, waiting: list[str]) -> None:
    state, plan = site.state, site.state.plan
    assert plan is not None
    waiting += _loops_by_hand(site)
    progress.advance(site, isolation_only=bool(waiting))
    if waiting or not plans.is_current(site) or incident.awaits_protection(site):
        return
    if plan.state == "planning" and state.asked is None and not site.memory.limiting:
        plans.ask(site, plan.purpose)
    elif progress.is_idle(site):
        progress.review(site)


def _loops_by_hand(site: Site) -> list[str]:
    """Such a loop is someone's make-before-break in progress, and not ours to open."""
    switches = (site.memory.latches.keys() & site.beliefs.switches) - site.beliefs.starts.keys()
    latched = {site.grid.edge_names[site.grid.switch_edge(name)] for name in switches}
    loops = (defect for defect in site.view.verdict.defects if defect.kind == "loop")
    return [f"there is a {loop}" for loop in loops if latched.intersection(loop.elements)]
