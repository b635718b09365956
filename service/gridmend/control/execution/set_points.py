"""Makes the commands to sources and loads, and remembers which of them we have taken over."""

from collections.abc import Container
from dataclasses import replace

from gridmend.control.execution import commands
from gridmend.control.site import Site
from gridmend.control.state.execution import CommandedSource
from gridmend.network.units import BASE_KVA
from gridmend_contracts import LoadCommand, SourceCommand
from gridmend_contracts.messages import Role, StepProgress

_DIGITS = 6  # With fewer, rounding alone makes a source take power in where PV carries the island.


def send_set_points(
    site: Site, source: str, role: Role, set_kva: complex = 0j, droop_kw: float | None = None
) -> None:
    """Commands a source outside any plan. No switch is closed until this is answered or given up.

    With no droop, the command has no set-points either, and the source is left to itself.
    """
    body = _take_over(site, source, role, set_kva, droop_kw)
    commands.send(site, f"source:{source}", body, "set_points")


def source_command(site: Site, step: StepProgress) -> SourceCommand:
    """Takes over the source that a step starts, stops or makes follow. Returns its command."""
    pool, source, taken_over = site.model.grid.pool, step.source, site.state.taken_over
    assert source is not None and pool is not None
    if step.action == "stop":
        taken = taken_over.sources.get(source)
        return _take_over(site, source, taken.own_role if taken else "off")
    droop_kw = float(pool.firm_pu[[*site.fleet.units].index(source)]) * BASE_KVA
    if step.action == "start":
        if taken_over.islanded_at is None:
            taken_over.islanded_at = site.now
        return _take_over(site, source, "forming", 0j, droop_kw)
    report = site.state.sources.current[source]
    set_kva = complex(report.p_kw or 0, report.q_kvar or 0)
    return _take_over(site, source, "following", set_kva, droop_kw)


def load_command(site: Site, step: StepProgress) -> LoadCommand:
    """Takes over the load that a plan's step limits. Returns its command."""
    assert step.load is not None
    site.state.taken_over.loads[step.load] = None
    return LoadCommand(**commands.new_header(site), p_kw=step.p_kw)


def _take_over(
    site: Site, source: str, role: Role, set_kva: complex = 0j, droop_kw: float | None = None
) -> SourceCommand:
    taken, present_role = site.state.taken_over.sources, site.state.sources.current[source].role
    body = SourceCommand(
        **commands.new_header(site),
        role=role,
        # Without this, set-points that arrive just after a trip would start the source again.
        keep_role=role == present_role,
        p_kw=round(set_kva.real, _DIGITS) if droop_kw else None,
        q_kvar=round(set_kva.imag, _DIGITS) if droop_kw else None,
        droop_kw=droop_kw,
        v_pu=site.fleet.units[source].v_pu if role == "forming" else None,
    )
    if source in taken:
        taken[source] = replace(taken[source], last=body)
    else:
        taken[source] = CommandedSource("off" if present_role == "off" else "following", body)
    return body


def count_trip(site: Site, source: str) -> int:
    """Counts a trip of a source that we have taken over. Returns its count, or 0 for any other."""
    taken = site.state.taken_over.sources
    if source not in taken:
        return 0
    taken[source] = replace(taken[source], trips=taken[source].trips + 1)
    return taken[source].trips


def forget_trips(site: Site, source: str) -> None:
    taken = site.state.taken_over.sources
    if source in taken:
        taken[source] = replace(taken[source], trips=0)


def forget_incident(site: Site, in_use: Container[str]) -> None:
    """Forgets the loads, and every source that is in touch and no longer holds our set-points."""
    taken_over, in_touch = site.state.taken_over, site.state.sources.current
    taken = taken_over.sources.items()
    taken_over.sources = {name: s for name, s in taken if name in in_use or name not in in_touch}
    taken_over.loads, taken_over.islanded_at = {}, None
