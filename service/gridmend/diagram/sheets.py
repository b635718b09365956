"""Turns a network into sheets: lists of the points, lines and symbols to draw.

A sheet does not change as switches move. Each item names its zone, and is styled by whether that
zone is live, dead or faulted at the time.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridmend.diagram.layout import Connection, place
from gridmend.diagram.routes import XY, Route, route, straight
from gridmend.diagram.zones import Zones
from gridmend.network.jit import Floats
from gridmend.network.model import Grid
from gridmend_contracts import Source

MOST_BUSES = 300
"""With more buses than this, the schematic has one point for each zone and not each bus."""
_MOST_GENERATORS = 20  # With more generators than this, only the grid-forming ones are drawn.


@dataclass(frozen=True, slots=True)
class Point:
    element: str
    kind: str  # bus, zone, grid, or a generator's technology.
    zone: int
    at: XY


@dataclass(frozen=True, slots=True)
class Line:
    element: str
    switch: str | None
    zones: tuple[int, int]
    halves: Route


@dataclass(frozen=True, slots=True)
class Load:
    element: str
    switch: str | None
    zone: int
    point: int
    kw: float


@dataclass(frozen=True, slots=True)
class Bank:
    """The regulators of one branch, or the switched capacitors of one bus."""

    element: str  # The name of the first regulator or capacitor in the bank.
    # Positions in a list of the network's regulators followed by its capacitors.
    members: list[int]
    zone: int
    point: int
    branch: str | None


@dataclass(frozen=True)
class Sheet:
    """One drawing of a network: a map, a schematic of its buses, or a schematic of its zones. x
    runs to the right and y downwards.

    A schematic may be stretched, but a map may not.
    """

    kind: Literal["map", "schematic", "zones"]
    points: list[Point]
    lines: list[Line]
    loads: list[Load]
    banks: list[Bank]


def draw(grid: Grid, zones: Zones) -> list[Sheet]:
    """Returns a schematic of the network, and also a map if the buses have coordinates.

    The sheet to show by default comes first. That is the map, unless the network has more than
    `MOST_BUSES` buses.
    """
    by_zones = grid.bus_count > MOST_BUSES
    sheets = [_sheet(grid, zones, "zones" if by_zones else "schematic", None)]
    if (xy := _coordinates(grid)) is not None:
        sheets.insert(int(by_zones), _sheet(grid, zones, "map", xy))
    return sheets


def _sheet(
    grid: Grid, zones: Zones, kind: Literal["map", "schematic", "zones"], xy: Floats | None
) -> Sheet:
    zone_of: list[int] = zones.of_node.tolist()
    groups = zones.of_node if kind == "zones" else np.arange(grid.bus_count)
    _, buses, inverse = np.unique(groups[: grid.bus_count], True, True)
    point_of: list[int] = inverse.tolist()
    symbol = "zone" if kind == "zones" else "bus"
    points = [(grid.node_names[i], symbol, zone_of[i]) for i in buses.tolist()]
    connections, names = [], []
    for k, (i, j) in enumerate(grid.ends[:, : grid.branch_count].T.tolist()):
        if point_of[i] != point_of[j]:
            connections.append(Connection(point_of[i], point_of[j], bool(grid.normally_closed[k])))
            names.append((grid.edge_names[k], grid.switch_at.get(k)))
    sources = _drawn_sources(grid)
    hosts = [point_of[grid.node_of[f"bus:{source.bus}"]] for source in sources]
    for source, host in zip(sources, hosts, strict=True):
        connections.append(Connection(host, len(points), True))
        names.append((f"source:{source.id}", None))
        symbol = "grid" if source.kind == "grid" else source.technology
        points.append((f"source:{source.id}", symbol, points[host][2]))

    if xy is None:
        roots = [at for at, point in enumerate(points) if point[1] == "grid"]
        placed = place(len(points), connections, roots)
        spots, routes = [(x, y) for x, y in placed.cells.tolist()], route(placed, connections)
    else:
        spots = [(x, y) for x, y in xy.tolist()]
        spots += _beside(spots, hosts, connections[: len(connections) - len(hosts)])
        routes = [straight(spots[a], spots[b]) for a, b, _ in connections]
    switch_of = {switch.load: switch.id for switch in grid.network.switches}
    return Sheet(
        kind,
        [Point(*point, spot) for point, spot in zip(points, spots, strict=True)],
        [
            Line(*name, (points[a][2], points[b][2]), halves)
            for name, (a, b, _), halves in zip(names, connections, routes, strict=True)
        ],
        [
            Load(
                f"load:{load.id}",
                switch_of.get(load.id),
                zone_of[grid.node_of[f"load:{load.id}"]],
                point_of[grid.node_of[f"bus:{load.bus}"]],
                round(load.total_kva.real, 1),
            )
            for load in grid.network.loads
            if kind != "zones" or load.id in switch_of
        ],
        _banks(grid, zone_of, point_of),
    )


def _banks(grid: Grid, zone_of: list[int], point_of: list[int]) -> list[Bank]:
    network = grid.network
    to_bus = {branch.id: branch.to_bus for branch in network.branches}
    places: list[tuple[str, str, str | None]] = [
        *(
            (f"regulator:{r.id}", to_bus[r.branch], f"branch:{r.branch}")
            for r in network.regulators
        ),
        *((f"capacitor:{shunt.id}", shunt.bus, None) for shunt in network.capacitors),
    ]
    banks: dict[str, Bank] = {}
    for at, (element, bus, branch) in enumerate(places):
        node = grid.node_of[f"bus:{bus}"]
        bank = Bank(element, [], zone_of[node], point_of[node], branch)
        banks.setdefault(branch or f"bus:{bus}", bank).members.append(at)
    return list(banks.values())


def _drawn_sources(grid: Grid) -> list[Source]:
    sources = grid.network.sources
    few = sum(source.kind == "generator" for source in sources) <= _MOST_GENERATORS
    return [source for source in sources if few or source.kind == "grid" or source.grid_forming]


def _beside(spots: list[XY], hosts: list[int], connections: list[Connection]) -> list[XY]:
    """Returns a position on the map for each source, a short way from its bus in `hosts`."""
    reach = 0.4 * float(
        np.median([math.dist(spots[a], spots[b]) for a, b, _ in connections] or [1000])
    )
    taken: Counter[int] = Counter()
    beside = []
    for host in hosts:
        angle = math.radians(225 + 100 * taken[host])
        taken[host] += 1
        x, y = spots[host]
        beside.append((x + reach * math.cos(angle), y + reach * math.sin(angle)))
    return beside


def _coordinates(grid: Grid) -> Floats | None:
    """Returns each bus's position on the map, scaled to whole numbers up to 100,000.

    A bus with no coordinates takes a neighbour's. The result is None if the coordinates are
    unusable, or fewer than 80% of the buses have them.
    """
    xy = np.array([bus.xy or (math.nan, math.nan) for bus in grid.network.buses])
    known = ~np.isnan(xy[:, 0])
    if known.mean() < 0.8 or abs(xy[known]).max() > 1e100:
        return None
    extent = np.ptp(xy[known], axis=0)
    if not extent.any():
        return None
    near, far = np.hstack([ends := grid.ends[:, : grid.branch_count], ends[::-1]])
    while (spreading := known[near] & ~known[far]).any():
        xy[far[spreading]] = xy[near[spreading]]
        known[far[spreading]] = True
    xy[~known] = xy[known].min(axis=0)
    in_degrees = extent.max() < 5 and (abs(xy) <= (180, 90)).all() and abs(xy).max() > 10
    xy *= (math.cos(math.radians(xy[:, 1].mean())) if in_degrees else 1, -1)
    xy -= xy.min(axis=0)
    return np.asarray((xy / xy.max() * 1e5).round())
