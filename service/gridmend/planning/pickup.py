"""Which loads an island's sources can carry: a knapsack, for a first answer and for a bound."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmend.grid.checker import judge, missing_phases
from gridmend.grid.jit import Floats, Indices, Mask
from gridmend.grid.model import Grid
from gridmend.grid.phased.tables import GROUND
from gridmend.grid.situation import Situation
from gridmend.grid.topology import components, path_up, reach, trace
from gridmend.grid.units import BASE_KVA
from gridmend.planning.zones import Zones

_CELLS = 4000
_TRIES = 8
_LOSS_SAVED = 0.5  # The most that another choice of loads is expected to save.


def packings(worth: Floats, power: Floats, room: float) -> Iterator[Mask]:
    """The most worth that fits, then ever less, each in the least power. Rounding errs to fit."""
    sizes = np.floor(power.clip(0) * _CELLS / max(room, 1e-12)).clip(0, _CELLS + 1).astype(int)
    best, taken = np.zeros(_CELLS + 1), np.zeros((len(sizes), _CELLS + 1), bool)
    for item, size in enumerate(sizes.tolist()):
        with_it = best[: _CELLS + 1 - size] + worth[item]
        taken[item, size:] = with_it > best[size:]
        best[size:] = np.maximum(with_it, best[size:])
    cells = _CELLS + 1
    while cells:
        left = cells = int(np.argmax(best >= best[cells - 1] * (1 - 1e-12)))
        chosen = np.zeros(len(sizes), bool)
        for item in reversed(range(len(sizes))):
            chosen[item] = taken[item, left]
            left -= sizes[item] * chosen[item]
        yield chosen


def carried_worth(grid: Grid, situation: Situation, zones: Zones, area: Mask) -> float:
    """No islands in this area serve more, even with no loss and at the lowest voltage allowed."""
    drawn = _load_pu(grid, situation)
    if grid.phased is not None:
        drawn = drawn * _draw_factors(grid, drawn)
    drawn += np.minimum(grid.shunt_pu.real, 0) * grid.v_max_pu.clip(0, 2) ** 2
    piece = components(grid.graph, (zones.usable | situation.fixed) & ~grid.starts)
    power, worth = np.bincount(zones.of_node, drawn, len(piece)).astype(np.float64), 0.0
    for label in np.unique(piece[area]).tolist():
        inside = piece == label
        room = _supply_pu(grid, situation, inside) - power[inside].clip(None, 0).sum()
        items = inside & (zones.worth > 0)
        worth += zones.worth[items][next(packings(zones.worth[items], power[items], room))].sum()
    return worth


def _draw_factors(grid: Grid, drawn: Floats) -> Floats:
    """The least share of its nominal power that each node's load can draw, as its voltage sags."""
    assert grid.phased is not None
    legs, nodes, responses = grid.phased.legs, grid.phased.nodes, grid.phased.responses
    owner = np.repeat(np.arange(len(nodes)), nodes["end_leg"] - nodes["first_leg"])
    # A leg between phases has no voltage limit of its own, so half of its rating is allowed for.
    lowest = np.where(legs["other"] == GROUND, grid.v_min_pu[grid.v_min_pu > 0].min(initial=1), 0.5)
    lowest = (lowest * np.where(legs["other"] == GROUND, 1 / legs["v_base"], 1)).clip(0, 1)
    law = responses[legs["response"]]
    steep = (law["v_cut"] > 0) | (law["exponent"][:, 0] > 2) | (law["impedance"][:, 0] > 1)
    least = np.where(legs["response"] == 0, 1.0, np.where(steep, 0.0, lowest**2))
    factors = np.ones(len(nodes))
    np.minimum.at(factors, owner, least)
    return np.where(drawn > 0, factors, 2 - factors)


class Packing(NamedTuple):
    closed: Mask
    settled: bool  # No limit of the network binds, and no saving in loss would make room for more.


def first_islands(grid: Grid, situation: Situation, zones: Zones) -> Packing:
    """Islands as large as can be, each with the switched loads that its sources best carry."""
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
            grid, situation, closed, starts, edges, zones.worth[loads], power[loads], room
        )
    return Packing(closed, settled)


def _trim(grid: Grid, situation: Situation, closed: Mask, root: Mask) -> bool:
    """Cuts off what is out of its voltage limits before any load is on, as behind a held tap."""
    trimmed = False
    while True:
        tree = trace(grid.graph, closed, root)
        excess = judge(grid, situation, closed).excess[: len(root)] * tree.live
        switches = [k for k in path_up(tree, int(excess.argmax())) if situation.operable[k]]
        if not excess.any() or not switches:
            return trimmed
        closed[switches[0]], trimmed = False, True


def _grow(grid: Grid, situation: Situation, zones: Zones, closed: Mask) -> Iterator[Mask]:
    """Closes a reference and every tie that adds to its area, then the next that is still dark."""
    assert grid.pool is not None
    ties = (zones.usable & ~grid.starts & ~grid.load_switches).nonzero()[0].tolist()
    # The planner opens what it may not use, as around a fault.
    closed &= zones.usable | situation.fixed

    def adds(k: int) -> bool:
        if closed[k]:
            return False
        closed[k] = True
        tree = trace(grid.graph, closed, zones.roots)
        closed[k] = not (len(tree.chords) or missing_phases(grid, tree))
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
    worth: Floats,
    power: Floats,
    room: float,
) -> bool:
    """Packs the island, correcting for losses. Returns whether a search has little to find."""
    settled, most, tries = True, np.inf, 0
    for chosen in packings(worth, power, room):
        if (drawn := power[chosen].sum()) > most and chosen.any():
            continue
        closed[edges], tries = chosen, tries + 1
        verdict = judge(grid, situation, closed)
        if verdict.flow and not verdict.excess.any():
            return settled
        if tries == _TRIES:
            break
        loading = verdict.flow.loading[starts].max() if verdict.flow else 1.5
        if loading <= 1 or not verdict.flow:
            # Some other limit binds, so it is for the search to place the load.
            settled, most = False, 0.85 * drawn
            continue
        assert grid.pool is not None
        over = (loading - 1) * grid.pool.firm_pu[np.isin(grid.pool.edge, starts.nonzero())].sum()
        leeway = _LOSS_SAVED * verdict.flow.loss_kw / BASE_KVA
        settled &= bool(over > leeway)
        most = drawn - over + leeway
    return False


def _load_pu(grid: Grid, situation: Situation) -> Floats:
    """Each node's demand, without its generators."""
    assert grid.pool is not None
    kva = situation.demands(grid).copy()
    kva[: len(kva) - len(grid.pool.demand)] = 0
    return np.asarray((situation.power_pu - grid.node_power_pu(kva)).real)


def _supply_pu(grid: Grid, situation: Situation, area: Mask) -> float:
    assert grid.pool is not None
    at_hand = -situation.demands(grid)[grid.pool.demand].real / BASE_KVA
    supply = np.where(grid.pool.firm_pu > 0, grid.pool.firm_pu, at_hand.clip(0))
    return float(supply[area[grid.demand_node[grid.pool.demand]]].sum())
