"""Commands to sources, and what comes of them."""

import math

from gridmend.control import quality
from gridmend.control.events import Command, Stock
from gridmend.control.site import Site
from gridmend.control.state import Taken
from gridmend.network.islands import firm_kw
from gridmend.network.units import BASE_KVA
from gridmend_contracts import SourceCommand, SourceState
from gridmend_contracts.messages import Role, StepProgress

_ECHO_TOLERANCE = 0.01  # Of the droop: how far a controller may round its set-points.
_DIGITS = 6  # With fewer, rounding alone has a source take power in where PV carries the island.
_FIRM_DEADBAND = 0.03
_SHORTEST_HORIZON = 0.25  # Of the endurance. The last of the energy is spread over this much time.
_EMPTY = 0.01


def command(
    site: Site, source: str, role: Role, set_kva: complex = 0j, droop_kw: float | None = None
) -> SourceCommand:
    """Without droop it has no set-points either, and the source is left to itself."""
    body = SourceCommand(
        **site.command_header(),
        role=role,
        # Or set-points that arrive just after a trip would start the source again.
        keep_role=role == site.state.sources[source].role,
        p_kw=round(set_kva.real, _DIGITS) if droop_kw else None,
        q_kvar=round(set_kva.imag, _DIGITS) if droop_kw else None,
        droop_kw=droop_kw,
        v_pu=site.beliefs.fleet.units[source].v_pu if role == "forming" else None,
    )
    was_off = site.state.sources[source].role == "off"
    first = Taken("off" if was_off else "following", body)
    site.memory.taken.setdefault(source, first).last = body
    site.state.undelivered.pop(f"source:{source}", None)
    site.effects.append(Command(source, body))
    return body


def command_step(site: Site, step: StepProgress) -> SourceCommand:
    assert step.source is not None and site.view.grid.pool is not None
    source, taken = step.source, site.memory.taken.get(step.source)
    if step.action == "stop":
        return command(site, source, taken.rest if taken else "off")
    at = [*site.beliefs.fleet.units].index(source)
    droop_kw = float(site.view.grid.pool.firm_pu[at]) * BASE_KVA
    if step.action == "start":
        incident = site.memory.incident
        if incident and incident.islanded_at is None:
            incident.islanded_at = site.now
        return command(site, source, "forming", 0j, droop_kw)
    report = site.state.sources[source]
    set_kva = complex(report.p_kw or 0, report.q_kvar or 0)
    return command(site, source, "following", set_kva, droop_kw)


def order(
    site: Site, source: str, role: Role, set_kva: complex = 0j, droop_kw: float | None = None
) -> None:
    """A command outside a plan's steps. No switch is closed until it is answered or given up."""
    command(site, source, role, set_kva, droop_kw)
    site.memory.taken[source].sent_at = site.now


def as_ordered(site: Site, source: str, report: SourceState) -> SourceState | None:
    """The report with our own figures, if it shows that our last command is in force."""
    taken = site.memory.taken.get(source)
    if taken is None or report.role != taken.last.role:
        return None
    wanted = taken.last.model_dump(include={"p_kw", "q_kvar", "droop_kw"})
    if taken.last.droop_kw is None:
        return report if report.droop_kw is None else None
    slack_kw = _ECHO_TOLERANCE * max(taken.last.droop_kw, 1.0)
    shown = {name: getattr(report, name) for name in wanted}
    if any(kw is None or abs(kw - wanted[name]) > slack_kw for name, kw in shown.items()):
        return None
    return report.model_copy(update=wanted)


def awaited(site: Site) -> list[str]:
    """The sources whose answer may still come. One that has not obeyed in time is latched."""
    state, waiting = site.state, []
    for source, taken in site.memory.taken.items():
        if taken.sent_at is None:
            continue
        if not site.is_overdue(taken.sent_at):
            waiting.append(source)
            continue
        if taken.sent_at > state.disturbed_at and source in state.sources:
            quality.blame(site, f"source:{source}", "it did not take its set-points")
        taken.sent_at = None
    return waiting


def take_stock(site: Site, event: Stock) -> None:
    """Energy must last for what is left of the endurance since the first island started."""
    network, unit = site.grid.network, site.beliefs.fleet.units[event.source]
    if event.available_kw is not None:
        site.state.available_kw[event.source] = event.available_kw
    full_kwh, sustained_kw = unit.capacity_kwh or unit.energy_kwh, None
    if event.soc is not None and event.soc < _EMPTY:
        sustained_kw = 0.0
    elif event.soc is not None and full_kwh and network.endurance_h:
        incident = site.memory.incident
        since = site.now if not incident or incident.islanded_at is None else incident.islanded_at
        left_h = network.endurance_h - (site.now - since) / 3600
        left_h = max(left_h, _SHORTEST_HORIZON * network.endurance_h)
        sustained_kw = min(event.soc, 1.0) * full_kwh / left_h
    now_kw = firm_kw(network, unit, event.available_kw, sustained_kw)
    was_kw = site.beliefs.fleet.firm_kw(event.source)
    # A fall in what it can give at this moment always counts. Energy runs down slowly.
    short = event.available_kw is not None and was_kw > max(now_kw, event.available_kw)
    if short or not math.isclose(now_kw, was_kw, rel_tol=_FIRM_DEADBAND):
        site.state.firm_kw[event.source] = now_kw
        site.state.worth_retrying = site.state.dispatch.is_due = True
        site.changed()
