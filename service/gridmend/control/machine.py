"""The state machine's entry point: an event and its time go in, and effects come out.

When a report calls for isolation, the first command is made in the same call, if the mode and the
interlocks allow it. All other work waits for the `Tick` that the machine then asks for, so that
nothing slow stands between a fault and that command.
"""

from gridmend.control import events, status
from gridmend.control.events import Effect, Event
from gridmend.control.execution import commands
from gridmend.control.flisr import (
    as_found,
    authority,
    crews,
    dead_pickups,
    fault_distance,
    incident,
    measured_limits,
    parallel,
    plans,
    proposals,
    restoration,
    sequencing,
    trips,
)
from gridmend.control.islands import balancing, horizon, period
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.routing import route
from gridmend.control.site import Site
from gridmend.control.telemetry import measured, supply, taps


def handle(site: Site, now: float, event: Event) -> list[Effect]:
    """Applies one event to `site.state`. Afterwards, `site.wake_at` says when a `Tick` is due."""
    site.now, site.effects = now, []
    if isinstance(event, events.Tick):
        site.wake_at = None
        if site.state.connection.broker == "synced":
            _decide(site)
    elif isinstance(event, events.BrokerConnection) or site.state.connection.broker != "synced":
        route(site, event)
        if site.state.connection.broker == "synced":
            site.wake(now)
    else:
        _react(site, event)
    plans.retire_if_outdated(site)
    proposals.retire_if_outdated(site)
    return site.effects


def _react(site: Site, event: Event) -> None:
    """Takes in an event, isolates at once if it calls for that, and asks for a `Tick`."""
    before = _premises_and_command(site)
    route(site, event)
    # A new fault changes the premises of any plan. A confirmed step ends the command in flight.
    is_urgent = _premises_and_command(site) != before
    if any(isinstance(effect, events.Dropped) for effect in site.effects):
        if is_urgent:  # A report that is dropped as out of order may still show a crew's tag.
            site.wake(site.now)
        return
    if is_urgent and not _standstill(site):
        crews.withdraw_if_stopped(site)
        parallel.end(site)
        if site.state.faulted_elements:
            restoration.isolate(site)
    # Controllers repeat these reports all the time. With no trouble, a repeat needs no decision.
    is_repeat = isinstance(event, events.SwitchReported | events.ControllerReported)
    if is_urgent or not is_repeat or site.effects or site.state.incident or site.state.has_trouble:
        site.wake(site.now)


def _premises_and_command(site: Site) -> tuple[str, str | None]:
    command = site.state.commands.in_flight("switching")
    return site.premises, command.command_id if command else None


def _decide(site: Site) -> None:
    """Does all that is due at a `Tick`, and publishes what has changed."""
    for outcome in commands.expire(site):
        sequencing.take_outcome(site, outcome)
    waits = _standstill(site)
    if not waits:
        waits = _assess(site)
        crews.withdraw_if_unsafe(site)
        parallel.end(site)
        status.note_unserved_load(site)
        period.apply(site)
        balancing.balance(site)
        _end_incident_if_over(site)
        waits += restoration.restore(site, waits)
        horizon.roll(site)
        fault_distance.narrow_down(site)
        proposals.review(site)
    status.publish(site, waits)


def _standstill(site: Site) -> list[Reason]:
    """Returns why no command at all may leave just now, if that is so."""
    connection = site.state.connection
    if connection.journal_problem:
        return [Reason(Cause.JOURNAL_FAILED)]
    is_awaited = any(not site.switches.is_offline(name) for name in site.state.switches.unheard)
    if is_awaited and not site.run_timer(connection.synced_at + site.policy.ack_timeout):
        return [Reason(Cause.AWAITING_REPORTS)]
    return []


def _assess(site: Site) -> list[Reason]:
    """Runs the timers and locates faults. Returns the reasons for which restoration must wait."""
    state = site.state
    if supply.run_timers(site):
        authority.reopen_window(site)
    trips.end_reclosing(site)
    incident.begin_if_needed(site)
    trips.record_topology(site)
    waits = [reason(Cause.VOLTAGE_DOWN, source) for source in state.supply.low_at]
    waits += [reason(Cause.LOCATING, breaker) for breaker in trips.settle(site)]
    waits += [reason(Cause.MAY_RECLOSE, breaker) for breaker in state.protection.reclosing]
    waits += dead_pickups.review(site)
    measured.forget_backfeed_where_live(site)
    as_found.update(site)
    taps.settle_silent_controls(site)
    measured_limits.update(site)
    incident.run_timers(site)
    return waits


def _end_incident_if_over(site: Site) -> None:
    state = site.state
    if (
        state.incident
        and incident.is_back_to_normal(site)
        and site.run_timer(state.commands.hold_until)
    ):
        if plan := plans.current(site):
            sequencing.finish_if_complete(site, plan)
        status.publish_plan(site, [])
        incident.end(site, "the network is in its normal state")
