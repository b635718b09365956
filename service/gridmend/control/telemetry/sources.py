"""Records what generators and batteries report: their role, and the power that they have."""

import math

from gridmend.control.events import CapacityMeasured, SourceReported, SwitchReported
from gridmend.control.site import Site
from gridmend.network.islands import firm_kw
from gridmend_contracts import SourceState, SwitchState

_FIRM_DEADBAND = 0.03
_SHORTEST_HORIZON = 0.25  # The last of the energy is spread over this share of the endurance.
_EMPTY_SOC = 0.01


def record(site: Site, source: str, report: SourceState, is_retained: bool) -> None:
    # What was said before a controller went offline proves nothing about afterwards.
    if not (is_retained and site.fleet.controller(source) in site.state.out_of_touch.offline):
        site.state.sources.current[source] = report


def forget_reports(site: Site, controller: str) -> None:
    """Drops the reports of the sources whose controller has gone offline."""
    for source in site.fleet.units:
        if site.fleet.controller(source) == controller:
            site.state.sources.current.pop(source, None)


def as_switch_report(site: Site, event: SourceReported) -> SwitchReported:
    """Returns a source's report as the report of its start, which is closed while it forms.

    A trip counts as a lockout only if the source was forming, since no other trip darkens anything.
    """
    start, report, switches = f"source:{event.source}", event.report, site.state.switches
    command = site.state.commands.switching_at(start)
    was_starting = command is not None and command.close and command.command_id == report.command_id
    was_forming = switches.closed.get(start, False) or was_starting or start in switches.locked_out
    tripped = bool(report.trip) and report.role == "off" and was_forming
    state = SwitchState(
        ts=report.ts,
        boot=report.boot,
        seq=report.seq,
        position="closed" if report.role == "forming" else "open",
        lockout=tripped,
        fault_seen=tripped and report.trip == "fault",
        command_id=report.command_id,
    )
    return SwitchReported(start, state, event.retained, event.held_s)


def take_capacity(site: Site, event: CapacityMeasured) -> bool:
    """Works out a source's firm power from a measurement. Returns whether that has changed."""
    sources, unit = site.state.sources, site.fleet.units[event.source]
    if event.available_kw is not None:
        sources.available_kw[event.source] = event.available_kw
    if event.soc is not None and site.policy.schedule:
        sources.soc[event.source] = event.soc
    now_kw = firm_kw(site.grid.network, unit, event.available_kw, _sustained_kw(site, event))
    was_kw = site.fleet.firm_kw(event.source)
    # A fall in the power that is available counts at once. Stored energy runs down slowly.
    is_short = event.available_kw is not None and was_kw > max(now_kw, event.available_kw)
    if not is_short and math.isclose(now_kw, was_kw, rel_tol=_FIRM_DEADBAND):
        return False
    sources.firm_kw[event.source] = now_kw
    return True


def _sustained_kw(site: Site, event: CapacityMeasured) -> float | None:
    """Returns the power at which the stored energy lasts for the rest of the network's endurance.

    The endurance counts from the start of the incident's first island.
    """
    unit, endurance_h = site.fleet.units[event.source], site.grid.network.endurance_h
    full_kwh = unit.capacity_kwh or unit.energy_kwh
    if event.soc is not None and event.soc < _EMPTY_SOC:
        return 0.0
    if event.soc is None or not full_kwh or not endurance_h:
        return None
    islanded_at = site.state.taken_over.islanded_at
    spent_h = 0.0 if islanded_at is None else (site.now - islanded_at) / 3600
    return (
        min(event.soc, 1.0) * full_kwh / max(endurance_h - spent_h, _SHORTEST_HORIZON * endurance_h)
    )
