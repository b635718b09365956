"""Keeps each island's sources on their set-points, and gives the other sources back.

When the load changes, droop carries the change at first. The set-points then follow the load, which
brings the frequency back.
"""

import numpy as np

from gridmend.control.execution import synchronising
from gridmend.control.execution.set_points import send_set_points
from gridmend.control.islands import dispatch, period
from gridmend.control.islands.safe_moves import SharingSources, gather, move, send
from gridmend.control.model.feeders import highest_mode
from gridmend.control.site import Site
from gridmend.network.topology import nearest_above
from gridmend.network.units import BASE_KVA

_UNEVEN = 2e-4  # Of a source's firm power.


def balance(site: Site) -> None:
    """Sends the set-points that the islands need now, unless an answer is still awaited."""
    state, commands = site.state, site.state.commands
    is_busy = commands.in_flight("set_points") or commands.in_flight("switching")
    if is_busy or not (state.taken_over.sources or state.sources.current):
        return
    if not _is_allowed(site) or site.model.verdict.flow is None or site.model.fed:
        return
    starts = site.fleet.islands(site.model.tree)
    for source in unreleased(site):
        if site.fleet.interlock(source) is None and not _is_withheld(site, source):
            send_set_points(site, source, state.taken_over.sources[source].own_role)
            site.note("set_points", f"source:{source} is let go")
    if not starts:
        dispatch.forget_failures(site)
    optimal, ready = dispatch.applies(site), []
    for start in dict.fromkeys(starts.values()):
        inside = [source for source, own in starts.items() if own == start]
        if not (state.incident or optimal or state.taken_over.sources.keys() & inside):
            continue
        if any(_is_withheld(site, source) for source in inside):
            continue
        if site.model.verdict.flow is None:  # Commands to another island have changed the model.
            return
        island = gather(site, inside)
        if _renew_droop(site, island, start) or not _is_known(site, inside, start):
            continue
        if optimal and island.obeys.all() and state.period.start_s is not None:
            _follow_schedule(site, island, start)
        elif optimal and island.obeys.all():
            ready.append(site.grid.source_at(start))
            _follow_dispatch(site, island, start)
        elif island.obeys.any() and not _prepare_to_join(site, island, start):
            _share_evenly(site, island, start)
    if not state.commands.in_flight("set_points") and ready:
        dispatch.ask(site, ready)


def unreleased(site: Site) -> list[str]:
    """Returns the sources that are in no island, but still hold our set-points or our role."""
    if not site.state.taken_over.sources:
        return []
    starts = site.fleet.islands(site.model.tree)
    return [
        source
        for source, taken in site.state.taken_over.sources.items()
        if source not in starts and (report := site.state.sources.current.get(source))
        if not report.trip and report.role != "forming"
        if (report.droop_kw or report.role != taken.own_role)
    ]


def _is_known(site: Site, inside: list[str], start: int) -> bool:
    """Whether we know the island's extent and set-points. If not, it is left to its droop."""
    grid, model = site.grid, site.model
    if any(
        source in site.state.taken_over.sources and source not in site.state.sources.current
        for source in inside
    ):
        return False
    island = nearest_above(model.tree, grid.sources) == grid.ends[0, start]
    return not (site.switches.states.doubtful & ~grid.starts & island[grid.ends].any(axis=0)).any()


def _is_allowed(site: Site) -> bool:
    authority, plan = site.state.authority, site.state.planning.plan
    if highest_mode(site.state) == "auto" and not (site.state.incident and authority.aborted):
        return True
    return authority.mode != "off" and plan is not None and plan.approved


def _is_withheld(site: Site, source: str) -> bool:
    """Whether the mode of a source's feeder rules out set-points, given any approval."""
    plan = site.state.planning.plan
    model = site.model_at(plan.stage if plan and plan.approved else None)
    return bool(model.withheld[site.grid.node_of[f"source:{source}"]])


def _renew_droop(site: Site, island: SharingSources, start: int) -> bool:
    """Gives a new droop to each source whose firm power has changed. Returns whether any has."""
    new = island.obeys & ~np.isclose(island.droop_pu, island.firm_pu, rtol=1e-6, atol=0)
    if new.any():
        # Set-points in proportion to droop share evenly, whatever the island really draws.
        shares = np.full(len(new), _giving(island.set_pu.sum() / island.droop_pu.sum()))
        if dispatch.applies(site):
            np.divide(island.set_pu, island.droop_pu, out=shares, where=island.droop_pu > 0)
        send(site, island, start, new, shares * island.firm_pu)
    return bool(new.any())


def _follow_dispatch(site: Site, island: SharingSources, start: int) -> None:
    """Moves towards the optimal dispatch. With none, moves only if a limit is passed."""
    dispatch.drop_harmful_targets(site)
    targets, past = dispatch.targets(site), site.model.verdict.excess.any()
    if all(name in targets for name in island.names):
        wanted = np.array([complex(*targets[name]) for name in island.names]) / BASE_KVA
        band = _UNEVEN if past else site.policy.deadband
        move(site, island, start, wanted - island.set_pu, band)
    elif past:
        _share_evenly(site, island, start)


def _follow_schedule(site: Site, island: SharingSources, start: int) -> None:
    """Moves towards the present period's powers, and stops a source that it does not need."""
    wanted, past = period.targets_pu(site, island, start), site.model.verdict.excess.any()
    band = _UNEVEN if past else site.policy.deadband
    if wanted is not None and move(site, island, start, wanted - island.set_pu, band):
        return
    if past:
        _share_evenly(site, island, start)
    else:
        period.stop_spare_source(site, island, start)


def _giving(share: complex) -> complex:
    """Returns a share that all sources can have alike. Only storage could take power in."""
    return complex(max(share.real, 0.0), share.imag)


def _prepare_to_join(site: Site, island: SharingSources, start: int) -> bool:
    """Lowers the set-points before a join, if the grid could not take what they would then give.

    Droop carries the island meanwhile. Returns whether the set-points are being kept low.
    """
    step, pool = synchronising.next_join(site), site.model.live_grid.pool
    if step is None or pool is None or not island.obeys.all():
        return False
    share, set_pu = _giving(island.output_pu.sum() / island.firm_pu.sum()), pool.set_pu.copy()
    for lowered, wanted in enumerate((share, share.real, 0)):
        set_pu[island.at] = wanted * island.firm_pu
        if synchronising.can_join(site, step, set_pu):
            if not synchronising.can_join(site, step, pool.set_pu):
                move(site, island, start, set_pu[island.at] - island.set_pu, _UNEVEN)
                return True
            return bool(lowered)
    return False


def _share_evenly(site: Site, island: SharingSources, start: int) -> None:
    """Moves the set-points so that each source gives the same share of its firm power."""
    obeys = island.obeys
    firm, pinned = island.firm_pu, ~obeys
    # The others follow a source that cannot be commanded. If they were set lower than it, the
    # reference would take power in when the load falls.
    held = max(island.set_pu[pinned] / firm[pinned], key=np.real, default=None)
    shares = (island.output_pu.sum() / firm.sum(), island.set_pu.sum() / firm.sum())
    uneven = abs(island.output_pu / firm - shares[0]).max() > _UNEVEN
    for share in shares if held is None else (held,):
        share = _giving(share) / max(share.real, 1.0)
        band = _UNEVEN if uneven else site.policy.deadband
        if move(site, island, start, (share * firm - island.set_pu) * obeys, band):
            return
