"""Keeps each island's sources on their set-points, and lets the others go.

Droop carries each step of load, and the set-points then follow, which brings the frequency back.
"""

import numpy as np

from gridmend.control import dispatching, joining, sources
from gridmend.control.set_points import Island, gather, move, send
from gridmend.control.site import Site
from gridmend.network.topology import nearest_above
from gridmend.network.units import BASE_KVA

_UNEVEN = 2e-4  # Of a source's firm power.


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
        island = gather(site, inside)
        if _renew_droop(site, island, start) or not _is_known(site, inside, start):
            continue
        if optimal and island.obeys.all():
            ready.append(site.grid.source_at(start))
            _follow_dispatch(site, island, start)
        elif island.obeys.any() and not _prepare_to_join(site, island, start):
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


def _renew_droop(site: Site, island: Island, start: int) -> bool:
    new = island.obeys & ~np.isclose(island.droop_pu, island.firm_pu, rtol=1e-6, atol=0)
    if new.any():
        # Set-points in proportion to droop share evenly, whatever the island really draws.
        shares = np.full(len(new), island.set_pu.sum() / island.droop_pu.sum())
        if dispatching.applies(site):
            np.divide(island.set_pu, island.droop_pu, out=shares, where=island.droop_pu > 0)
        send(site, island, start, new, shares * island.firm_pu)
    return bool(new.any())


def _follow_dispatch(site: Site, island: Island, start: int) -> None:
    """With no answer the last set-points stand, unless a limit is passed."""
    targets, past = dispatching.targets(site), site.view.verdict.excess.any()
    if all(name in targets for name in island.names):
        wanted = np.array([complex(*targets[name]) for name in island.names]) / BASE_KVA
        band = _UNEVEN if past else site.policy.deadband
        move(site, island, start, wanted - island.set_pu, band)
    elif past:
        _share_evenly(site, island, start)


def _prepare_to_join(site: Site, island: Island, start: int) -> bool:
    """Where the grid could not take what the island gives, that is left to droop beforehand."""
    step, pool = joining.next_join(site), site.view.live_grid.pool
    if step is None or pool is None or not island.obeys.all():
        return False
    share, set_pu = island.output_pu.sum() / island.firm_pu.sum(), pool.set_pu.copy()
    for lowered, wanted in enumerate((share, share.real, 0)):
        set_pu[island.at] = wanted * island.firm_pu
        if joining.can_join(site, step, set_pu):
            if not joining.can_join(site, step, pool.set_pu):
                move(site, island, start, set_pu[island.at] - island.set_pu, _UNEVEN)
                return True
            return bool(lowered)
    return False


def _share_evenly(site: Site, island: Island, start: int) -> None:
    obeys = island.obeys
    firm, pinned = island.firm_pu, ~obeys
    # Below any source that is stuck, the reference would take power in when the load falls.
    held = max(island.set_pu[pinned] / firm[pinned], key=np.real, default=None)
    shares = (island.output_pu.sum() / firm.sum(), island.set_pu.sum() / firm.sum())
    uneven = abs(island.output_pu / firm - shares[0]).max() > _UNEVEN
    for share in shares if held is None else (held,):
        share /= max(share.real, 1.0)
        band = _UNEVEN if uneven else site.policy.deadband
        if move(site, island, start, (share * firm - island.set_pu) * obeys, band):
            return
