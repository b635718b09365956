"""Smaller problems that keep only a region around the dark load, and still give a valid bound.

Most shortfalls are local, and a region has far fewer states than the whole network. All load
outside the region counts as served and draws no power. Each edge into the region is fed by a line
of its own, at the highest source voltage. That line has the least resistance and the least
reactance of any real path to the edge. Where `tables.only_draws` is true, no real path does better.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gridmend.network.jit import Floats, Mask, Records, kernel
from gridmend.network.model import Grid
from gridmend.planning.proof.tables import Tables, at_start
from gridmend.planning.zones import Zones

_FIRST_NODES, _GROWTH = 8, 1.25
# The largest region, as a share of the nodes. A larger one is no easier than the whole network.
_MOST = 0.75
# An open switch counts as this many hops of distance, so that a region tends to take whole feeders.
_TIE_HOPS = 5.0


def regions(grid: Grid, zones: Zones, whole: Tables, live: Callable[[], Mask]) -> Iterator[Tables]:
    """Yields the tables of ever larger regions.

    Each region is centred on the load that is dark in the best plan so far. `live` returns that
    plan's live nodes.
    """
    arcs = whole.arcs
    usable = whole.edges["banned"][arcs["edge"]] == 0
    r, x = (_distances(arcs, np.where(usable, arcs[part], np.inf), zones.roots) for part in "rx")
    hops = np.where(whole.edges["at_start"][arcs["edge"]], 1.0, _TIE_HOPS)
    hops[~usable | zones.roots[arcs["tail"]]] = np.inf
    size = float(_FIRST_NODES)
    while size < _MOST * zones.reachable.sum():
        dark = zones.reachable & (grid.weighted_load > 0) & ~live()
        inside = zones.roots.copy()
        inside[np.argsort(_distances(arcs, hops, dark), kind="stable")[: int(size)]] = True
        yield _region(grid, zones, whole, zones.reachable & ~inside, (r, x))
        size *= _GROWTH


def _region(
    grid: Grid, zones: Zones, whole: Tables, outside: Mask, least: tuple[Floats, Floats]
) -> Tables:
    """Returns the tables with the `outside` nodes cut away.

    `least` has the least resistance and the least reactance from a source to each node.
    """
    nodes, arcs, edges = whole.nodes.copy(), whole.arcs.copy(), whole.edges.copy()
    tail, head = arcs["tail"], arcs["head"]
    edges["banned"][outside[grid.ends].all(axis=0)] = True
    edges["fixed"][outside[grid.ends].any(axis=0)] = False
    entering = outside[tail] & ~outside[head] & (edges["banned"][arcs["edge"]] == 0)
    for part, to_node in zip("rx", least, strict=True):
        arcs[part][entering] += to_node[tail[entering]]
    entries = np.isin(np.arange(len(nodes)), tail[entering])
    nodes["v"][entries] = nodes["v_min"][entries] = nodes["v"][zones.roots].max()
    region = at_start(grid, nodes, arcs, edges, zones.roots | entries)
    region.tally["outside_load"] = grid.weighted_load[outside & ~entries].sum()
    return region


def _distances(arcs: Records, lengths: Floats, seeds: Mask) -> Floats:
    distances = np.where(seeds, 0.0, np.inf)
    _shorten(arcs, lengths, distances)
    return distances


@kernel
def _shorten(arcs: Records, lengths: Floats, distances: Floats) -> None:
    """Lowers `distances` in place to those of the shortest paths, by the Bellman-Ford method.

    The arcs are scanned forwards and backwards in turn. SciPy has this too, but importing it would
    slow every start.
    """
    is_settled = False
    while not is_settled:
        is_settled = True
        for turn in range(2 * len(arcs)):
            a = min(turn, 2 * len(arcs) - 1 - turn)
            distance = distances[arcs[a].tail] + lengths[a]
            if distance < distances[arcs[a].head]:
                distances[arcs[a].head], is_settled = distance, False
