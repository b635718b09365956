"""Passes each event to the owners of the state that it bears on.

A device's report always goes the same way. Telemetry records it, execution sees whether it answers
a command, and FLISR responds to what is left.
"""

from gridmend.control import events, requests, status
from gridmend.control.execution import answers, commands, latches
from gridmend.control.flisr import (
    authority,
    holds,
    plans,
    proposals,
    sequencing,
    shedding,
    solving,
    uncommanded,
)
from gridmend.control.islands import dispatch, horizon
from gridmend.control.site import Site
from gridmend.control.telemetry import (
    connection,
    faults,
    forecasts,
    loads,
    measured,
    quality,
    relays,
    sources,
    supply,
    switches,
    taps,
)


def route(site: Site, event: events.Event) -> None:
    match event:
        case events.SwitchReported():
            _take_switch(site, relays.with_one_position(site, event))
        case events.SourceReported():
            _take_source(site, event)
        case events.LoadReported():
            _take_load(site, event)
        case events.FaultReported():
            # Isolation follows in `machine`, once the fault is in the state.
            if news := faults.record(site, event):
                holds.take_fault(site, news)
        case events.ControlReported():
            if taps.take_report(site, event):
                plans.allow_retry(site)
        case events.ControllerReported():
            _take_controller(site, event)
        case events.SupplyReported():
            if supply.take_report(site, event):
                authority.reopen_window(site)
        case events.LoadsEstimated():
            loads.take_estimates(site, event)
            plans.allow_retry(site)
            dispatch.mark_due(site)
        case events.ExtremesMeasured():
            loads.take_extremes(site, event)
            plans.allow_retry(site)
        case events.CapacityMeasured():
            if sources.take_capacity(site, event):
                plans.allow_retry(site)
                dispatch.mark_due(site)
        case events.BackfeedMeasured():
            measured.take_backfeed(site, event)
        case events.PickupMeasured():
            measured.take_pickup(site, event)
        case events.LimitsMeasured():
            measured.take_limits(site, event)
        case events.Requested():
            requests.take_request(site, event)
        case events.Solved() if proposals.is_answer(site, event):
            proposals.take_solved(site, event)
        case events.Solved():
            solving.take_solved(site, event)
        case events.Proved():
            solving.take_proved(site, event)
            proposals.take_proved(site, event)
        case events.Dispatched():
            dispatch.take_dispatched(site, event)
        case events.ForecastReceived():
            forecasts.record(site, event)
        case events.Scheduled():
            horizon.take_scheduled(site, event)
        case events.BrokerConnection():
            _take_broker(site, event)
        case events.ClockSet():
            if connection.take_clock(site, event):
                _disturb(site)
        case events.JournalHealth():
            connection.take_journal_health(site, event)
            _disturb(site)
        case events.WireProblem():
            quality.take_problem(site, event)
        case events.Undelivered():
            commands.note_undelivered(site, event.element)
        case events.AccessGranted():
            latches.unbar(site, site.state.latches.barred)


def _take_switch(site: Site, event: events.SwitchReported) -> None:
    switch, report = event.switch, event.report
    is_answer = answers.names_switching(site, switch, report)
    order = quality.admit(site, f"switch:{switch}", report, quality.held_s(event), is_answer)
    if order != "older":
        switches.forget_dropped_tags(site, switch)
        _take_position(site, event, order == "newer")
        return
    # An old report that shows what we have just asked for may come from a clock that stepped back.
    if report.command_id is None and answers.shows_commanded_position(site, switch, report):
        quality.set_lagging(site, switch, True)
    switches.keep_dropped_tags(site, event)


def _take_position(site: Site, event: events.SwitchReported, is_newer: bool) -> None:
    relay = relays.record(site, event)
    news = switches.record(site, event, is_newer)
    if news.moved:
        taps.restart_delays(site)
    if outcome := answers.take_group(site, event.switch, event.report):
        sequencing.take_outcome(site, outcome)
    elif relay.group_changed:
        uncommanded.count(site)
    if relay.shed == "released":
        shedding.release(site, news)
    if relay.shed == "began":
        uncommanded.take_shed(site, news)
    elif outcome := answers.take_switch(site, news):
        sequencing.take_outcome(site, outcome)
    else:
        uncommanded.take_switch(site, news)
    if event.report.position == "closed":
        shedding.take_close(site, event.switch)


def _take_source(site: Site, event: events.SourceReported) -> None:
    source, report, device = event.source, event.report, f"source:{event.source}"
    is_answer = answers.names_new_set_points(site, source, report)
    is_answer |= answers.names_switching(site, device, report)
    order = quality.admit(site, device, report, quality.held_s(event), is_answer)
    if order == "older":
        return
    previous = site.state.sources.current.get(source)
    obeyed = answers.take_source(site, source, report)
    sources.record(site, source, obeyed or report, event.retained)
    if device in site.switches.starts:  # A source's start is confirmed like a switch's close.
        _take_position(site, sources.as_switch_report(site, event), order == "newer")
    if previous and previous.role != "off" and report.role == "off" and not obeyed:
        uncommanded.take_source_stop(site, source, previous, report)


def _take_load(site: Site, event: events.LoadReported) -> None:
    load, report = event.load, event.report
    if quality.admit(site, f"load:{load}", report, None) == "older":
        return
    if outcome := answers.take_load(site, load, report):
        loads.record(site, load, report.model_copy(update={"p_kw": outcome.command.limit_kw}))
        sequencing.take_outcome(site, outcome)
    elif loads.is_news(site, load, report):
        loads.record(site, load, report)
        uncommanded.count(site)


def _take_controller(site: Site, event: events.ControllerReported) -> None:
    has_gone_offline = quality.take_controller(site, event)
    if has_gone_offline:
        its_switches = site.switches.of_controller.get(event.controller, [])
        sources.forget_reports(site, event.controller)
        switches.forget_reports(site, its_switches)
        commands.disturb(site, its_switches)


def _take_broker(site: Site, event: events.BrokerConnection) -> None:
    connection.take_broker(site, event)
    _disturb(site)
    if event.state == "up":
        latches.unbar(site, site.state.latches.barred)
        switches.await_reports(site)
    elif event.state == "synced":
        status.publish_again(site)


def _disturb(site: Site) -> None:
    """Allows for messages lost in a break of the connection, the clock or the journal."""
    commands.disturb(site)
    proposals.withdraw(site)
