"""Uses sensitivities to choose the demands, within their ranges, that stress each limit most.

A scenario is a factor on each demand.
"""

from collections.abc import Iterator

import numpy as np

from gridmend.checks.probes import readings
from gridmend.network.jit import Complexes, Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.ranges import Ranges, vertices
from gridmend.network.situation import Situation
from gridmend.network.topology import ROOT, Tree, nearest_above, reach
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.flow import Flow
from gridmend.powerflow.sensitivity import slopes

_CURVATURE = 1.5  # Losses and sagging voltage make a change larger than its slope says.
_NEAR_TIE = 0.25  # Two demands whose effects differ by less than this share are both tried.
_NAMING = 4  # The number of extra scenarios that are tried, to report the tightest limit.


def stressing_scenarios(
    grid: Grid,
    situation: Situation,
    tree: Tree,
    flow: Flow,
    corners: list[Flow],
    chosen: Indices,
    drawn: Floats,
    naming: bool,
) -> Iterator[Floats]:
    """Yields the scenarios that are most likely to break the limits in `chosen`.

    `corners` has the flows at the highest and the lowest net load. `drawn` is the result of
    `gridmend.checks.extremes.net_load_gain`, with zero for the demands that have no supply.
    """
    assert situation.ranges is not None
    probes, start = readings(grid, tree, flow, corners, chosen)
    slope, kva = slopes(grid, tree, flow, probes), situation.demands(grid)
    if flow.output_kva is not None:
        kva = _allow_for_droop(grid, tree, flow, probes.node, slope, kva)
    gain = (slope * kva.conj()).real / BASE_KVA * (drawn != 0)
    # A demand with no effect on a probe moves in the same direction as the others, so that many
    # limits end up with the same scenario.
    unfelt = 1e-12 * np.sign(gain @ drawn)[:, None] * drawn
    scenarios = vertices(situation.ranges, np.where(abs(gain) > 1e-12, gain, unfelt))
    rise = _CURVATURE * (gain * (scenarios - 1)).sum(axis=1)
    if naming:
        yield from scenarios[np.argsort(rise / np.minimum(start, -1e-9))[:_NAMING]]
    rows = (start + rise > 0).nonzero()[0]
    if len(rows):
        rows = rows[feeders_in_turn(grid, situation, tree, probes.node[rows], (start + rise)[rows])]
        yield from scenarios[rows]
        yield from _second_choices(situation.ranges, gain[rows], scenarios[rows])


def _second_choices(ranges: Ranges, gain: Floats, scenarios: Floats) -> Floats:
    """Returns second-choice scenarios, which spend the last of the budget on the next demand.

    One is returned only where the two demands have nearly the same effect. Sensitivities cannot
    then tell which is worse, so the AC power flow tries both.
    """
    effect = gain * (scenarios - 1)
    last = np.arange(len(gain)), np.where(effect > 0, effect, np.inf).argmin(axis=1)
    without = gain.copy()
    without[last] = 0
    others = vertices(ranges, without)
    lost = (effect - gain * (others - 1)).sum(axis=1)
    return np.asarray(others[lost < _NEAR_TIE * effect[last]])


def feeders_in_turn(
    grid: Grid, situation: Situation, tree: Tree, nodes: Indices, score: Floats
) -> Indices:
    """Returns an order for `nodes`: each feeder's highest score, then each one's second, and so on.

    Only the first few are examined, and this keeps one feeder at risk from hiding another.
    """
    near_source = reach(grid.graph, situation.fixed, tree.parent == ROOT)
    feeder = nearest_above(
        tree, (tree.parent >= 0) & ~near_source & near_source[tree.parent.clip(0)]
    )[nodes]
    grouped = np.lexsort((-score, feeder))
    turn = np.arange(len(nodes)) - np.searchsorted(feeder[grouped], feeder[grouped])
    return np.asarray(grouped[np.lexsort((-score[grouped], turn))])


def _allow_for_droop(
    grid: Grid, tree: Tree, flow: Flow, read_at: Indices, slope: Complexes, kva: Complexes
) -> Complexes:
    """Corrects `slope` in place for an island's sources, which share each change of load by droop.

    Returns the demands' kVA, with those sources at their present outputs.
    """
    assert grid.pool is not None and flow.output_kva is not None
    root_of = nearest_above(tree, grid.sources)
    island, kva = root_of[grid.demand_node], kva.copy()
    sharing = ~np.isnan(flow.output_kva) & (grid.pool.droop_pu > 0)
    units, droop = grid.pool.demand[sharing], grid.pool.droop_pu[sharing]
    kva[units] = -flow.output_kva[sharing]
    for root in np.unique(island[units]).tolist():
        weights, rows = droop * (island[units] == root), read_at != root
        shared = slope[rows][:, units] @ (weights / weights.sum())
        slope[np.ix_(rows, island == root)] -= shared[:, None]
    return kva
