"""Carries out what operators ask for: approve, abort, set a mode, reset, and confirm."""

from gridmend.checks.checker import UnsafeError
from gridmend.control.events import Requested
from gridmend.control.execution import commands, interlocks, latches, set_points
from gridmend.control.flisr import (
    authority,
    crews,
    holds,
    incident,
    measured_limits,
    plans,
    proposals,
    sequencing,
)
from gridmend.control.model.feeders import is_feeder
from gridmend.control.site import Site
from gridmend.control.state.flisr import ActivePlan
from gridmend.control.telemetry import measured, quality, supply
from gridmend_contracts import Reply, Request

MAX_AGE_S = 60.0
MAX_RECENT = 200
"""The most requests within twice `MAX_AGE_S`. Each is remembered that long, to refuse a repeat."""


class _RefusedError(Exception):
    """The request is refused. The message tells the operator why."""


def take_request(site: Site, event: Requested) -> None:
    request = event.request
    try:
        _admit(site, event)
        text, accepted = _ACTIONS[request.action](site, request), True
    except _RefusedError as error:
        text, accepted = str(error), False
    who = request.operator or "an operator"
    what = f"{request.action} {request.element}" if request.element else request.action
    what = "set the mode" if request.action == "mode" else what
    site.note("request", f"{who} asked to {what}: {'' if accepted else 'refused: '}{text}")
    site.effects.append(Reply(request_id=request.request_id, accepted=accepted, reason=text))


def _admit(site: Site, event: Requested) -> None:
    """Refuses a request that is retained, old, repeated, or one too many."""
    requests, connection, request = site.state.requests, site.state.connection, event.request
    since = site.now - 2 * MAX_AGE_S
    requests.seen_at = {name: at for name, at in requests.seen_at.items() if at > since}
    if event.retained:
        raise _RefusedError("the request was left on the broker as a retained message")
    # The page and a local operator stamp by this machine's clock, even while that is wrong.
    offsets_s = (s for s in (connection.offset_s, connection.system_offset_s) if s is not None)
    if all(abs(site.now + s - request.ts.timestamp()) > MAX_AGE_S for s in offsets_s):
        raise _RefusedError(
            f"its time stamp is more than {MAX_AGE_S:.0f} s from the service's clock"
        )
    if request.request_id in requests.seen_at:
        raise _RefusedError("its request_id was used before")
    # An operator must always be able to stop the switching.
    is_stop = request.action == "abort" or request.mode == "off"
    if len(requests.seen_at) < MAX_RECENT:
        requests.seen_at[request.request_id] = site.now
    elif not is_stop:
        raise _RefusedError("too many requests")


def _named_plan(site: Site, request: Request) -> ActivePlan:
    plan = site.state.shown_plan
    if plan is None or plan.id != request.plan_id:
        present = f"the present plan is {plan.id}" if plan else "there is no plan"
        raise _RefusedError(f"plan {request.plan_id} is overtaken or unknown: {present}")
    return plan


def _approve(site: Site, request: Request) -> str:
    plan = _named_plan(site, request)
    if plan.premises != site.premises:
        raise _RefusedError(f"plan {plan.id} is overtaken: the state has changed")
    if plan.state != "proposed" or not plan.waiting_steps:
        raise _RefusedError(f"plan {plan.id} is {plan.state}, and does not wait for approval")
    if site.state.incident:
        if objection := sequencing.vet(site, plan):
            raise _RefusedError(f"plan {plan.id} is overtaken: {objection}")
    else:
        try:
            interlocks.check_all_steps(site, plan.waiting_steps, relieving=False)
        except UnsafeError as error:
            proposals.withdraw(site)
            raise _RefusedError(f"plan {plan.id} is overtaken: {error}") from None
        proposals.accept(site, plan)
    if plan.stage:  # The first stage may have gone on looking for more to do.
        plans.stop_waiting(site)
    plans.change(site, approved=True)
    return f"plan {plan.id} is approved"


def _abort(site: Site, request: Request) -> str:
    plan = _named_plan(site, request)
    if site.state.incident is None:
        proposals.decline(site, plan)
        return f"plan {plan.id} is declined, and will not be proposed again"
    plans.change(site, state="aborted", approved=False)
    plans.stop_waiting(site)
    authority.note_abort(site)
    return f"plan {plan.id} is aborted; set a mode to get a new one"


def _set_mode(site: Site, request: Request) -> str:
    if request.feeder is not None:
        if not is_feeder(site.grid, request.feeder):
            raise _RefusedError(f"{request.feeder} is not a switch that normally feeds an area")
        authority.set_feeder_mode(site, request.feeder, request.mode)
        return f"the mode of feeder {request.feeder} is {request.mode or 'that of the site'}"
    assert request.mode is not None
    authority.set_mode(site, request.mode)
    return f"the mode is {request.mode}"


def _confirm(site: Site, request: Request) -> str:
    assert request.element is not None and request.position is not None
    name = request.element.removeprefix("switch:")
    if site.switches.element(name) != request.element or name not in site.switches.by_name:
        raise _RefusedError(f"there is no switch {name}")
    if site.switches.by_name[name].controlled:
        raise _RefusedError(f"{name} has a controller, which reports its position")
    crews.confirm(site, name, request.position)
    return f"{name} is {request.position}"


def _reset(site: Site, request: Request) -> str:
    """Releases the latches and holds at one element, or at `all` of them."""
    state, element = site.state, request.element
    assert element is not None
    if element == "event":
        return _close_incident(site)

    def is_chosen(device: str) -> bool:
        return element in ("all", site.switches.element(device))

    # Only a confirmation says what a crew has done.
    unsure = (command.device for command in state.commands.unsure if command.kind != "order")
    latched = list(filter(is_chosen, dict.fromkeys([*state.latches.reasons, *unsure])))
    barred = list(filter(is_chosen, state.latches.barred))
    distrusted = [name for name in state.out_of_touch.distrusted if element in ("all", name)]
    lost = [source for source in state.supply.lost if element == f"source:{source}"]
    devices = len(latched) + len(barred) + len(distrusted)
    areas = holds.reset(site, element) + len(lost) + measured.overrule(site, element)
    if not (devices or areas or element == "all"):
        is_known = element in site.grid.node_of or element in site.grid.edge_of
        raise _RefusedError(f"{'nothing is latched at' if is_known else 'there is no'} {element}")

    for device in latched:
        latches.release(site, device)
        commands.reset_unanswered(site, device)
        set_points.forget_trips(site, device.removeprefix("source:"))
    latches.unbar(site, barred)
    quality.take_next_report(site, distrusted)
    for source in lost:
        supply.regain(site, source)
    if element == "all":
        commands.restart_count(site)
        incident.forget_overloads(site)
        measured_limits.forget(site)
    authority.renew(site)
    return f"released {devices} device(s) and {areas} area(s)"


def _close_incident(site: Site) -> str:
    """Ends the incident, and takes the present switch positions as the normal ones."""
    if site.state.incident is None:
        raise _RefusedError("there is no event")
    if site.state.has_trouble:
        raise _RefusedError("the event still has a fault, a trip or a lost supply")
    if command := site.state.commands.operation:
        raise _RefusedError(f"a command to {command.device} is not answered yet")
    incident.end(site, "an operator has taken the present state as normal")
    dark_kw = site.grid.load_kw[~site.model.tree.live].sum()
    left = f", with {dark_kw:,.1f} kW left dark" if dark_kw else ""
    if site.fleet.islands(site.model.tree):
        left += "; an island still runs, and no load will be shed if it is overloaded"
    return f"the event is closed, and the present state is the normal one{left}"


_ACTIONS = {
    "approve": _approve,
    "abort": _abort,
    "mode": _set_mode,
    "reset": _reset,
    "confirm": _confirm,
}
