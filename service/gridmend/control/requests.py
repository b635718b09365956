"""What operators ask for: approve, abort, mode and reset."""

from dataclasses import replace

from gridmend.checks.checker import UnsafeError
from gridmend.control import gate, incident, progress, proposals, quality
from gridmend.control.events import Requested
from gridmend.control.site import Site
from gridmend.control.state import Hold, Progress
from gridmend.control.supply import regain
from gridmend_contracts import Reply, Request

MAX_AGE_S = 60.0
MAX_RECENT = 200
"""Requests taken within twice `MAX_AGE_S`. Each is remembered that long, to refuse its repeats."""


class _RefusedError(Exception):
    pass


def take_request(site: Site, event: Requested) -> None:
    request = event.request
    try:
        _admit(site, event)
        reason, accepted = _ACTIONS[request.action](site, request), True
    except _RefusedError as error:
        reason, accepted = str(error), False
    who = request.operator or "an operator"
    what = {"mode": "set the mode", "reset": f"reset {request.element}"}.get(
        request.action, request.action
    )
    site.note("request", f"{who} asked to {what}: {'' if accepted else 'refused: '}{reason}")
    site.effects.append(Reply(request_id=request.request_id, accepted=accepted, reason=reason))


def _admit(site: Site, event: Requested) -> None:
    memory, request = site.memory, event.request
    recent = memory.requests.items()
    memory.requests = {name: at for name, at in recent if at > site.now - 2 * MAX_AGE_S}
    if event.retained:
        raise _RefusedError("the request was left on the broker as a retained message")
    # The page and a local operator stamp by this machine's clock, even while that is wrong.
    offsets_s = (s for s in (site.state.offset_s, site.state.system_offset_s) if s is not None)
    if all(abs(site.now + s - request.ts.timestamp()) > MAX_AGE_S for s in offsets_s):
        raise _RefusedError(
            f"its time stamp is more than {MAX_AGE_S:.0f} s from the service's clock"
        )
    if request.request_id in memory.requests:
        raise _RefusedError("its request_id was used before")
    # An operator must always be able to stop the switching.
    stopping = request.action == "abort" or request.mode == "off"
    if len(memory.requests) < MAX_RECENT:
        memory.requests[request.request_id] = site.now
    elif not stopping:
        raise _RefusedError("too many requests")


def _named_plan(site: Site, request: Request) -> Progress:
    plan = site.state.plan if site.memory.incident else site.state.proposal
    if plan is None or plan.id != request.plan_id:
        present = f"the present plan is {plan.id}" if plan else "there is no plan"
        raise _RefusedError(f"plan {request.plan_id} is overtaken or unknown: {present}")
    return plan


def _approve(site: Site, request: Request) -> str:
    plan = _named_plan(site, request)
    if plan.revision != site.state.revision:
        raise _RefusedError(f"plan {plan.id} is overtaken: the state has changed")
    steps = [step for step in plan.steps if step.state == "waiting"]
    if plan.state != "proposed" or not steps:
        raise _RefusedError(f"plan {plan.id} is {plan.state}, and does not wait for approval")
    if site.memory.incident:
        if reason := progress.vet(site, steps):
            raise _RefusedError(f"plan {plan.id} is overtaken: {reason}")
    else:
        try:
            gate.check_whole(site, steps, relieving=False)
        except UnsafeError as error:
            site.revise()
            raise _RefusedError(f"plan {plan.id} is overtaken: {error}") from None
        proposals.begin(site, plan)
    plan.approved = True
    return f"plan {plan.id} is approved"


def _abort(site: Site, request: Request) -> str:
    plan = _named_plan(site, request)
    if site.memory.incident is None:
        site.state.proposal, site.state.declined = None, plan.hint
        return f"plan {plan.id} is declined, and will not be proposed again"
    plan.state, plan.approved = "aborted", False
    site.memory.incident.aborted = True
    site.state.asked = None
    return f"plan {plan.id} is aborted; set a mode to get a new one"


def _set_mode(site: Site, request: Request) -> str:
    assert request.mode is not None
    site.memory.mode = request.mode
    if site.memory.incident:
        site.memory.incident.aborted = False
    site.reopen_window()
    site.revise()
    return f"the mode is {request.mode}"


def _reset(site: Site, request: Request) -> str:
    memory, element = site.memory, request.element
    if element == "event":
        if memory.incident is None:
            raise _RefusedError("there is no event")
        if incident.has_trouble(site):
            raise _RefusedError("the event still has a fault, a trip or a lost supply")
        if memory.order:
            raise _RefusedError(f"a command to {memory.order.switch} is not answered yet")
        incident.end(site, "an operator has taken the present state as normal")
        dark_kw = site.grid.load_kw[~site.view.tree.live].sum()
        left = f", with {dark_kw:,.1f} kW left dark" if dark_kw else ""
        if site.beliefs.fleet.islands(site.view.tree):
            left += "; an island still runs, and no load will be shed if it is overloaded"
        return f"the event is closed, and the present state is the normal one{left}"

    def chosen(*names: str) -> bool:
        return element == "all" or element in names

    unsure = [switch for switch, order in memory.unanswered.items() if order.unsure]
    latches = [
        name for name in dict.fromkeys([*memory.latches, *unsure]) if chosen(site.element(name))
    ]
    holds = [
        key
        for key, hold in memory.holds.items()
        if hold.kind != "repaired"
        and chosen(*hold.elements, site.element(key.removeprefix("crew ")))
    ]
    sources = [source for source in memory.supply_lost if element == f"source:{source}"]
    barred = [device for device in site.state.barred if chosen(site.element(device))]
    distrusted = [sender for sender in site.state.distrusted if chosen(sender)]
    if not (latches or holds or sources or barred or distrusted or element == "all"):
        known = element in site.grid.node_of or element in site.grid.edge_of
        raise _RefusedError(f"{'nothing is latched at' if known else 'there is no'} {element}")
    for switch in latches:
        memory.latches.pop(switch, None)
        order, report = memory.unanswered.pop(switch, None), site.beliefs.last_report(switch)
        if order and report and report.position == "unknown":
            # Its position may yet show that it obeyed, and that is no move by hand.
            memory.unanswered[switch] = replace(order, unsure=False)
        if taken := memory.taken.get(switch.removeprefix("source:")):
            taken.trips = 0
        site.refresh(switch)
    quality.unbar(site, barred)
    # Its next readable report is then taken, whatever its clock says.
    site.state.heard |= dict.fromkeys(distrusted)
    for key in holds:
        until = site.now + site.policy.return_delay
        memory.holds[key] = Hold("repaired", memory.holds[key].elements, "reset", until)
    for source in sources:
        regain(site, source)
    if memory.incident and element == "all":
        memory.incident.operations = memory.incident.overloads = 0
    site.reopen_window()
    site.revise()
    devices = len(latches) + len(barred) + len(distrusted)
    return f"released {devices} device(s) and {len(holds) + len(sources)} area(s)"


_ACTIONS = {"approve": _approve, "abort": _abort, "mode": _set_mode, "reset": _reset}
