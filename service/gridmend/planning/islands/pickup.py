"""Chooses the loads that an island's sources can carry, by treating the choice as a knapsack.

This gives the search its first plan, and an upper bound on what islands can serve.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import Verdict, judge
from gridmend.checks.radiality import barred_chords, missing_phases
from gridmend.network.conductors import NEUTRAL
from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import components, path_up, reach, trace
from gridmend.network.units import BASE_KVA
from gridmend.planning.islands.knapsack import packings
from gridmend.planning.zones import Zones

_TRIES = 8
_CANDIDATES = 60
_BACK_OFF = 0.9  # When a network limit is broken, the next try takes this share of the load.
_LOSS_SAVED = 0.5  # The largest share of the loss that another choice of loads is expected to save.


def carried_weighted_load(grid: Grid, situation: Situation, zones: Zones, area: Mask) -> float:
    """Returns an upper bound on the weighted load that islands can serve in `area`.

    The bound assumes no losses, and that loads draw as little as the lowest allowed voltage lets
    them.
    """
    drawn = _load_pu(grid, situation)
    if not grid.balanced:
        drawn = drawn * _draw_factors(grid, drawn)
    drawn += np.minimum(grid.shunt_pu.real, 0) * grid.v_max_pu.clip(0, 2) ** 2
    piece = components(grid.graph, (zones.usable | situation.fixed) & ~grid.starts)
    power, carried = np.bincount(zones.of_node, drawn, len(piece)).astype(np.float64), 0.0
    for label in np.unique(piece[area]).tolist():
        inside = piece == label
        room = _supply_pu(grid, situation, inside) - power[inside].clip(None, 0).sum()
        items = inside & (zones.weighted_load > 0)
        weights = zones.weighted_load[items]
        carried += weights[next(packings(weights, power[items], room))].sum()
    return carried


def _draw_factors(grid: Grid, drawn: Floats) -> Floats:
    """Returns the least share of its nominal power that each node's load draws as voltage sags."""
    legs, responses = grid.circuit.legs, grid.circuit.responses
    # A load between two phases has no voltage limit of its own, so assume that it may fall to half
    # its rated voltage.
    lowest = np.where(
        legs["other"] >= NEUTRAL, grid.v_min_pu[grid.v_min_pu > 0].min(initial=1), 0.5
    )
    lowest = (lowest * np.where(legs["other"] >= NEUTRAL, 1 / legs["v_base"], 1)).clip(0, 1)
    law = responses[legs["response"]]
    steep = (law["v_cut"] > 0) | (law["exponent"][:, 0] > 2) | (law["impedance"][:, 0] > 1)
    least = np.where(legs["response"] == 0, 1.0, np.where(steep, 0.0, lowest**2))
    factors = np.ones(len(drawn))
    np.minimum.at(factors, legs["node"], least)
    return np.where(drawn > 0, factors, 2 - factors)


class Packing(NamedTuple):
    """A first state for the islands, and whether a search is likely to improve on it."""

    closed: Mask
    settled: bool  # True if no network limit binds, and no saving in loss would make room for more.


def first_islands(grid: Grid, situation: Situation, zones: Zones) -> Packing:
    """Builds the largest islands possible, and fills each with the best loads that it can carry."""
    closed, drawn = situation.closed.copy(), _load_pu(grid, situation)
    at_loads = grid.load_switches & zones.usable
    power, settled = np.bincount(zones.of_node, drawn, len(drawn)), True
    for root in _grow(grid, situation, zones, closed):
        settled &= not _trim(grid, situation, closed, root)
        island = reach(grid.graph, closed, root)
        edges = (at_loads & island[grid.ends[0]]).nonzero()[0]
        loads = grid.ends[1, edges]
        room = _supply_pu(grid, situation, island) - drawn[island].sum()
        starts = grid.starts & island[grid.ends[1]]
        settled &= bool(len(edges)) and _fill(
            grid, situation, closed, starts, edges, zones.weighted_load[loads], power[loads], room
        )
    return Packing(closed, settled)


def _trim(grid: Grid, situation: Situation, closed: Mask, root: Mask) -> bool:
    """Cuts off the parts of an island that break a voltage limit before switched loads are added.

    A regulator stuck on a high tap is one cause. Changes `closed` in place, and returns whether
    anything was cut off.
    """
    trimmed = False
    while True:
        tree = trace(grid.graph, closed, root)
        excess = judge(grid, situation, closed).excess[: len(root)] * tree.live
        switches = [k for k in path_up(tree, int(excess.argmax())) if situation.operable[k]]
        if not excess.any() or not switches:
            return trimmed
        closed[switches[0]], trimmed = False, True


def _grow(grid: Grid, situation: Situation, zones: Zones, closed: Mask) -> Iterator[Mask]:
    """Grows islands in `closed`, one at a time, and yields a mask of each one's source node.

    The best-ranked source that is still dead starts, and every tie that extends its island closes.
    """
    assert grid.pool is not None
    ties = (zones.usable & ~grid.starts & ~grid.load_switches).nonzero()[0].tolist()
    # The planner opens what it may not use, as around a fault.
    closed &= zones.usable | situation.fixed

    def adds(k: int) -> bool:
        """Closes edge `k` unless that makes a loop or a missing phase. Returns whether it did."""
        if closed[k]:
            return False
        closed[k] = True
        tree = trace(grid.graph, closed, zones.roots)
        closed[k] = not (len(barred_chords(grid, tree)) or missing_phases(grid, tree))
        return bool(closed[k])

    for start in grid.pool.edge[np.argsort(grid.pool.rank)]:
        if start < 0 or not zones.usable[start] or not adds(start):
            continue
        root, grown = np.arange(len(zones.roots)) == grid.ends[0, start], True
        while grown:
            island = reach(grid.graph, closed, root)
            grown = any(adds(k) for k in ties if island[grid.ends[:, k]].sum() == 1)
        yield root


def _fill(
    grid: Grid,
    situation: Situation,
    closed: Mask,
    starts: Mask,
    edges: Indices,
    weighted_load: Floats,
    power: Floats,
    room: float,
) -> bool:
    """Closes the best set of an island's load switches that the AC power flow accepts.

    The knapsack's selections are tried in turn, and each flow corrects the estimate of how much
    load fits. Returns true if a further search is unlikely to find a better set.
    """
    assert grid.pool is not None
    able = np.isin(grid.pool.edge, starts.nonzero())
    firm_pu = grid.pool.firm_pu[able].sum()
    ranked = list(itertools.islice(packings(weighted_load, power, room), _CANDIDATES))
    best, tried, near_misses, most = len(ranked), set[int](), list[int](), np.inf

    def attempt(chosen: Mask) -> Verdict:
        closed[edges] = chosen
        return judge(grid, situation, closed)

    for _ in range(_TRIES):
        fitting = (i for i in range(best) if i not in tried and power[ranked[i]].sum() <= most)
        if (at := next(fitting, None)) is None:
            break
        tried.add(at)
        verdict, drawn = attempt(ranked[at]), power[ranked[at]].sum()
        if (flow := verdict.flow) is None:
            near_misses, most = [*near_misses, at], _BACK_OFF * drawn
            continue
        spare = (1 - flow.loading[starts].max()) * firm_pu
        most = drawn + spare + _LOSS_SAVED * flow.loss_kw / BASE_KVA
        assert flow.output_kva is not None
        if spare < 0 and flow.output_kva[able].real.sum() / BASE_KVA < firm_pu:
            near_misses.append(at)  # A kVA rating binds, which a knapsack in kW cannot foresee.
        elif verdict.excess.any() and most >= drawn:
            # Try the same weighted load at buses of higher voltage, which causes less loss and less
            # sag.
            cost = power * (2 - flow.v_low_pu[grid.ends[0, edges]]) ** 2
            other = next(packings(weighted_load, cost, cost[ranked[at]].sum()))
            if weighted_load[other].sum() >= weighted_load[ranked[at]].sum() * (1 - 1e-12):
                verdict, ranked[at] = attempt(other), other
            if verdict.defects or verdict.excess.any():
                near_misses.append(at)
                most = most if spare < 0 else _BACK_OFF * drawn
        if not (verdict.defects or verdict.excess.any()):
            best = at
    closed[edges] = ranked[best] if best < len(ranked) else False
    return best < len(ranked) and not any(at < best for at in near_misses)


def _load_pu(grid: Grid, situation: Situation) -> Floats:
    """Returns the active power of each node's loads, leaving out its generators."""
    assert grid.pool is not None
    kva = situation.demands(grid).copy()
    kva[: len(kva) - len(grid.pool.demand)] = 0
    return np.asarray((situation.power_pu - grid.node_power_pu(kva)).real)


def _supply_pu(grid: Grid, situation: Situation, area: Mask) -> float:
    """Returns the active power that the generators in `area` can supply together."""
    assert grid.pool is not None
    at_hand = -situation.demands(grid)[grid.pool.demand].real / BASE_KVA
    supply = np.where(grid.pool.firm_pu > 0, grid.pool.firm_pu, at_hand.clip(0))
    return float(supply[area[grid.demand_node[grid.pool.demand]]].sum())
