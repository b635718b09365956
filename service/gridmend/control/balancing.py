"""Keeps each island's sources on their set-points, and lets the others go.

Droop carries each step of load, and the set-points then follow, which brings the frequency back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.control import dispatching, sources
from gridmend.control.site import Site
from gridmend.grid.checker import UnsafeError, check_dispatch
from gridmend.grid.jit import Complexes, Floats, Indices, Mask
from gridmend.grid.topology import nearest_above
from gridmend.grid.units import BASE_KVA

# As shares of a source's firm power:
_UNEVEN = 2e-4
_SMALLEST_MOVE = 0.01

_SIDES = 64


class _Island(NamedTuple):
    """The sources that share its load, or are about to."""

    at: Indices  # In the pool.
    names: list[str]
    obeys: Mask
    firm_pu: Floats
    droop_pu: Floats
    set_pu: Complexes
    output_pu: Complexes
    unused_pu: float  # What its PV has to give, beyond what it is taken to give.


def balance(site: Site) -> None:
    memory = site.memory
    if not (memory.taken or site.state.sources) or sources.awaited(site) or memory.order:
        return
    if not _is_allowed(site) or site.view.verdict.flow is None or site.view.fed:
        return
    starts = site.beliefs.fleet.islands(site.view.tree)
    for source in unreleased(site):
        if site.beliefs.fleet.interlock(source) is None:
            sources.order(site, source, memory.taken[source].rest)
            site.note("set_points", f"source:{source} is let go")
    if not starts:
        site.state.dispatch.failures = {}
    optimal, ready = dispatching.applies(site), []
    for start in dict.fromkeys(starts.values()):
        inside = [source for source, own in starts.items() if own == start]
        if not (memory.incident or optimal or memory.taken.keys() & inside):
            continue
        island = _gather(site, inside)
        if _renew_droop(site, island, start) or not _is_known(site, inside, start):
            continue
        if optimal and island.obeys.all():
            ready.append(site.grid.source_at(start))
            _follow_dispatch(site, island, start)
        elif island.obeys.any():
            _share_evenly(site, island, start)
    if not sources.awaited(site) and ready:
        dispatching.ask(site, ready)


def unreleased(site: Site) -> list[str]:
    """Sources that are in no island, and are still as we set them."""
    if not site.memory.taken:
        return []
    starts = site.beliefs.fleet.islands(site.view.tree)
    return [
        source
        for source, taken in site.memory.taken.items()
        if source not in starts and (report := site.state.sources.get(source))
        if not report.trip and report.role != "forming"
        if (report.droop_kw or report.role != taken.rest)
    ]


def _is_known(site: Site, inside: list[str], start: int) -> bool:
    """Whether we know what the island draws and what each source was told. Droop needs neither."""
    grid, view = site.grid, site.view
    if any(source in site.memory.taken and source not in site.state.sources for source in inside):
        return False
    island = nearest_above(view.tree, grid.sources) == grid.ends[0, start]
    return not (site.beliefs.doubtful & ~grid.starts & island[grid.ends].any(axis=0)).any()


def _is_allowed(site: Site) -> bool:
    memory, plan = site.memory, site.state.plan
    if memory.mode == "auto" and not (memory.incident and memory.incident.aborted):
        return True
    return memory.mode != "off" and plan is not None and plan.approved


def _gather(site: Site, inside: list[str]) -> _Island:
    view, units = site.view, [*site.beliefs.fleet.units]
    planned, actual, flow = view.grid.pool, view.live_grid.pool, view.verdict.flow
    assert planned and actual and flow and flow.output_kva is not None
    at = np.array([units.index(source) for source in inside])
    given_kw = flow.output_kva.real[at]
    at_hand_kw = np.array([site.state.available_kw.get(source, 0.0) for source in inside])
    is_pv = [site.beliefs.fleet.units[source].technology == "pv" for source in inside]
    unused_kw = (at_hand_kw - given_kw)[(actual.droop_pu[at] == 0) & is_pv].clip(0).sum()
    at = at[(planned.firm_pu[at] > 0) | (actual.droop_pu[at] > 0)]
    names = [units[i] for i in at.tolist()]
    return _Island(
        at,
        names,
        np.array([site.beliefs.fleet.interlock(name) is None for name in names]),
        actual.firm_pu[at],
        actual.droop_pu[at],
        actual.set_pu[at],
        flow.output_kva[at] / BASE_KVA,
        float(unused_kw) / BASE_KVA,
    )


def _renew_droop(site: Site, island: _Island, start: int) -> bool:
    new = island.obeys & ~np.isclose(island.droop_pu, island.firm_pu, rtol=1e-6, atol=0)
    if new.any():
        # Set-points in proportion to droop share evenly, whatever the island really draws.
        shares = np.full(len(new), island.set_pu.sum() / island.droop_pu.sum())
        if dispatching.applies(site):
            np.divide(island.set_pu, island.droop_pu, out=shares, where=island.droop_pu > 0)
        _send(site, island, start, new, shares * island.firm_pu)
    return bool(new.any())


def _follow_dispatch(site: Site, island: _Island, start: int) -> None:
    """With no answer the last set-points stand, unless a limit is passed."""
    targets, past = dispatching.targets(site), site.view.verdict.excess.any()
    if all(name in targets for name in island.names):
        wanted = np.array([complex(*targets[name]) for name in island.names]) / BASE_KVA
        band = _UNEVEN if past else site.policy.deadband
        _move(site, island, start, wanted - island.set_pu, band)
    elif past:
        _share_evenly(site, island, start)


def _share_evenly(site: Site, island: _Island, start: int) -> None:
    obeys = island.obeys
    firm, pinned = island.firm_pu, ~obeys
    # Below any source that is stuck, the reference would take power in when the load falls.
    held = max(island.set_pu[pinned] / firm[pinned], key=np.real, default=None)
    shares = (island.output_pu.sum() / firm.sum(), island.set_pu.sum() / firm.sum())
    uneven = abs(island.output_pu / firm - shares[0]).max() > _UNEVEN
    for share in shares if held is None else (held,):
        share /= max(share.real, 1.0)
        band = _UNEVEN if uneven else site.policy.deadband
        if _move(site, island, start, (share * firm - island.set_pu) * obeys, band):
            return


def _move(site: Site, island: _Island, start: int, change: Complexes, band: float) -> bool:
    """All together, or if a source at a rating leaves no room for that, one that can go alone."""
    sizes = abs(change / island.firm_pu)
    if sizes.max() <= band:
        return False
    alone = np.eye(len(change), dtype=bool)[np.argsort(-sizes, kind="stable")]
    for chosen in (island.obeys, *alone[: (sizes > _SMALLEST_MOVE).sum()]):
        part = _safe_part(site, island, change * chosen)
        worthwhile = part == 1 or part * sizes[chosen].max() >= _SMALLEST_MOVE
        if worthwhile and _send(site, island, start, chosen, island.set_pu + part * change):
            return True
    return False


def _safe_part(site: Site, island: _Island, change: Complexes) -> float:
    """How much of a change keeps every source within its ratings, whichever of them obey it."""
    units = [site.beliefs.fleet.units[name] for name in island.names]
    weight = island.droop_pu / island.droop_pu.sum()
    effect = (np.eye(len(change)) - weight[:, None]) * change  # On each output, of each command.
    # Each limit is a straight side: the most and least kW, and a polygon within the kVA rating.
    facing = np.array([1, -1, *np.exp(2j * np.pi * np.arange(_SIDES) / _SIDES)])
    inner = np.cos(np.pi / _SIDES)
    sides = [
        [u.rating_kw or np.inf, 0, *[(u.rating_kva or np.inf) * inner] * _SIDES] for u in units
    ]
    room = np.array(sides) / BASE_KVA - (island.output_pu[:, None] * facing).real
    # PV that was read while curtailed takes up new load first, and leaves the others less.
    room[:, 1] -= weight * island.unused_pu
    swing = (effect[:, :, None] * facing).real.clip(0).sum(axis=1)
    return float((room.clip(1e-6) / swing.clip(1e-12)).min(initial=1.0))


def _send(site: Site, island: _Island, start: int, chosen: Mask, set_pu: Complexes) -> bool:
    view, pool = site.view, site.view.live_grid.pool
    assert pool is not None
    pool = pool._replace(set_pu=pool.set_pu.copy(), droop_pu=pool.droop_pu.copy())
    pool.set_pu[island.at[chosen]] = set_pu[chosen]
    pool.droop_pu[island.at[chosen]] = island.firm_pu[chosen]
    try:
        check_dispatch(replace(view.grid, pool=pool), view.situation, view.verdict)
    except UnsafeError:
        return False
    said = []
    for i in chosen.nonzero()[0].tolist():
        name, set_kva = island.names[i], complex(set_pu[i]) * BASE_KVA
        forming = name == site.grid.source_at(start)
        droop_kw = float(island.firm_pu[i]) * BASE_KVA
        sources.order(site, name, "forming" if forming else "following", set_kva, droop_kw)
        said.append(f"{name} {set_kva.real:,.1f} kW")
    site.state.dispatch.moved_at, site.state.dispatch.is_due = site.now, True
    site.note("set_points", f"set-points commanded: {', '.join(said)}")
    return True
