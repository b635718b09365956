"""Moves an island's set-points only as far as is safe if some of the commands get lost.

Droop shares out whatever one source gives too much or too little. So a command that reaches only
some of the sources could push another past its rating.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import UnsafeError, check_dispatch, judge
from gridmend.control.execution.set_points import send_set_points
from gridmend.control.islands import dispatch
from gridmend.control.site import Site
from gridmend.network.islands import charge_kw
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.topology import nearest_above
from gridmend.network.units import BASE_KVA

_SMALLEST_MOVE = 0.01  # Of a source's firm power.
_LEAST_FIRM_PU = 5 / BASE_KVA  # Keeps an empty source from chasing rounding errors.
_SIDES = 64  # Of the polygon that stands for a kVA rating.
_FOR_LOSSES = 1.1  # A move shifts the losses too.


class SharingSources(NamedTuple):
    """The sources that share one island's load, or are about to. The arrays are by source."""

    at: Indices  # Their places in the pool.
    names: list[str]
    obeys: Mask  # Those that can be commanded.
    firm_pu: Floats
    droop_pu: Floats
    set_pu: Complexes
    output_pu: Complexes
    unused_pu: float  # The PV power that is available and is not being given.


def gather(site: Site, inside: list[str]) -> SharingSources:
    """Returns the figures of the sources in one island, from the present power flow."""
    model, units = site.model, [*site.fleet.units]
    planned, actual, flow = model.grid.pool, model.live_grid.pool, model.verdict.flow
    assert planned and actual and flow and flow.output_kva is not None
    at = np.array([units.index(source) for source in inside])
    given_kw = flow.output_kva.real[at]
    at_hand_kw = np.array([site.state.sources.available_kw.get(source, 0.0) for source in inside])
    is_pv = [site.fleet.units[source].technology == "pv" for source in inside]
    unused_kw = (at_hand_kw - given_kw)[(actual.droop_pu[at] == 0) & is_pv].clip(0).sum()
    at = at[(planned.firm_pu[at] > 0) | (actual.droop_pu[at] > 0)]
    names = [units[i] for i in at.tolist()]
    return SharingSources(
        at,
        names,
        np.array([site.fleet.interlock(name) is None for name in names]),
        actual.firm_pu[at],
        actual.droop_pu[at],
        actual.set_pu[at],
        flow.output_kva[at] / BASE_KVA,
        float(unused_kw) / BASE_KVA,
    )


def move(site: Site, island: SharingSources, start: int, change: Complexes, band: float) -> bool:
    """Sends as much of a change of set-points as is safe. Returns whether anything was sent.

    A change within the deadband `band` is not sent. If the sources cannot move together, because
    one is at its rating, then one of them moves alone.
    """
    sizes = abs(change) / island.firm_pu.clip(_LEAST_FIRM_PU)
    if sizes.max() <= band:
        return False
    alone = np.eye(len(change), dtype=bool)[np.argsort(-sizes, kind="stable")]
    for chosen in (island.obeys, *alone[: (sizes > _SMALLEST_MOVE).sum()]):
        part = _safe_part(site, island, change * chosen)
        worthwhile = part == 1 or part * sizes[chosen].max() >= _SMALLEST_MOVE
        if worthwhile and send(site, island, start, chosen, island.set_pu + part * change):
            return True
    return False


def _safe_part(site: Site, island: SharingSources, change: Complexes) -> float:
    """Returns the share of a change that keeps each source in its ratings, whichever obey it."""
    units = [site.fleet.units[name] for name in island.names]
    weight = island.droop_pu / island.droop_pu.sum()
    effect = (np.eye(len(change)) - weight[:, None]) * change  # On each output, of each command.
    # Each limit is a straight side: the most and least kW, and a polygon within the kVA rating.
    facing = np.array([1, -1, *np.exp(2j * np.pi * np.arange(_SIDES) / _SIDES)])
    inner = np.cos(np.pi / _SIDES)
    sides = [
        [
            u.rating_kw or np.inf,
            site.policy.schedule * charge_kw(u),
            *[(u.rating_kva or np.inf) * inner] * _SIDES,
        ]
        for u in units
    ]
    room = np.array(sides) / BASE_KVA - (island.output_pu[:, None] * facing).real
    # PV that was read while curtailed takes up new load first, and leaves the others less.
    room[:, 1] -= weight * island.unused_pu
    room -= weight[:, None] * _unforeseen_pu(site, island, facing)
    swing = (effect[:, :, None] * facing).real.clip(0).sum(axis=1) * _FOR_LOSSES
    return float((room.clip(1e-6) / swing.clip(1e-12)).min(initial=1.0))


def _unforeseen_pu(site: Site, island: SharingSources, facing: Complexes) -> Floats:
    """Returns how far the island's demand may be from its estimate, towards each limit's side."""
    grid, model = site.grid, site.model
    assert grid.pool is not None
    kva, ranges = model.situation.demands(grid), model.situation.ranges
    warm_kva = (
        kva if model.light_kva is None else site.model.at_light_load(model.situation).demands(grid)
    )
    warm_kva = np.where(kva.real > 0, warm_kva, kva)
    low, high = (1.0, 1.0) if ranges is None else (ranges.low, ranges.high)
    roots = nearest_above(model.tree, grid.sources)[grid.demand_node]
    inside = roots == roots[grid.pool.demand[island.at[0]]]
    inside[grid.pool.demand[island.at]] = False
    errors = np.array([warm_kva * low - kva, kva * high - kva])[:, inside, None] / BASE_KVA
    return np.asarray((errors * facing).real.max(axis=0).clip(0).sum(axis=0))


def stop(site: Site, source: str) -> bool:
    """Stops a source that follows. Returns false if the checker does not pass the others alone."""
    model, pool = site.model, site.model.live_grid.pool
    assert pool is not None
    without = pool._replace(running=np.array([name != source for name in site.fleet.units]))
    try:
        check_dispatch(replace(model.grid, pool=without), model.situation, model.verdict)
    except UnsafeError:
        return False
    send_set_points(site, source, "off")
    site.note("set_points", f"source:{source} is stopped, to save fuel")
    return True


def send(site: Site, island: SharingSources, start: int, chosen: Mask, set_pu: Complexes) -> bool:
    """Sends set-points to the chosen sources. Returns false if the checker does not pass them."""
    model, fleet, old = site.model, site.fleet, site.model.live_grid.pool
    assert old is not None
    pool = old._replace(set_pu=old.set_pu.copy(), droop_pu=old.droop_pu.copy())
    pool.set_pu[island.at[chosen]] = set_pu[chosen]
    pool.droop_pu[island.at[chosen]] = island.firm_pu[chosen]
    try:
        check_dispatch(replace(model.grid, pool=pool), model.situation, model.verdict)
        if model.light_kva is not None:
            light = site.model.at_light_load(model.situation)
            before = judge(model.live_grid, light, model.verdict.closed)
            check_dispatch(replace(model.grid, pool=pool), light, before)
        for doubted in fleet.unconfirmed(model.tree):
            if set(compress(island.names, chosen)).isdisjoint(doubted):
                was, then = (
                    replace(model.grid, pool=fleet.as_told(p, doubted)) for p in (old, pool)
                )
                check_dispatch(
                    then, model.situation, judge(was, model.situation, model.verdict.closed)
                )
    except UnsafeError:
        return False
    said = []
    for i in chosen.nonzero()[0].tolist():
        name, set_kva = island.names[i], complex(set_pu[i]) * BASE_KVA
        forming = name == site.grid.source_at(start)
        droop_kw = float(island.firm_pu[i]) * BASE_KVA
        send_set_points(site, name, "forming" if forming else "following", set_kva, droop_kw)
        said.append(f"{name} {set_kva.real:,.1f} kW")
    dispatch.note_move(site)
    site.note("set_points", f"set-points commanded: {', '.join(said)}")
    return True
