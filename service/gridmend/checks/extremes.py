"""Finds a state's worst case over the demands' uncertainty ranges and budget.

A scenario is a factor on each demand. A corner is a scenario with every demand at one end of its
range. The two corners of highest and lowest net load show which limits are at risk. Sensitivities
then choose a scenario for each of those limits, and the AC power flow evaluates it.

An excess is how far a value is past its limit. It is negative within the limit.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.checks.probes import FAR, limit_nodes, signed_excess, split
from gridmend.checks.scenarios import feeders_in_turn, stressing_scenarios
from gridmend.network.jit import Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.ranges import corner
from gridmend.network.situation import Situation, with_demands
from gridmend.network.topology import Tree
from gridmend.powerflow.flow import Flow
from gridmend.powerflow.islands import dispatched_flow

COLLAPSED = 10.0
"""The excess given to every limit of the live network in a scenario with no power flow solution."""
# A limit is at risk if this many times its change in the corners would reach it. With coupled
# phases, another scenario can move a value several times as far as the corners do.
_REACH = 4.0
_MOST_SCENARIOS = 32
_NAMED = 8  # How many of the nearest limits are tried, to report which one is the tightest.
_MOST_WORK = 200_000  # Caps the number of limits examined times the number of live nodes.


class Worst(NamedTuple):
    """A state's worst case: the largest excess at each limit, and the scenario that causes it.

    `excess` is a limit vector, as described in `gridmend.checks.probes`.
    """

    excess: Floats
    cause: Indices  # For each limit: its row in `scenarios`. Row 0 is the nominal scenario.
    scenarios: Floats


def in_scenario(grid: Grid, situation: Situation, factors: Floats) -> tuple[Grid, Situation]:
    """Returns the grid and the situation with each demand multiplied by its factor.

    A generator whose factor is below 1 also loses that share of its firm power.
    """
    situation = with_demands(grid, situation.nominal, situation.demands(grid) * factors)
    if (pool := grid.pool) is not None and (left := factors[pool.demand].clip(1e-9, 1)).min() < 1:
        pool = pool._replace(firm_pu=pool.firm_pu * left, droop_pu=pool.droop_pu * left)
        grid = replace(grid, pool=pool)
    return grid, situation


def net_load_gain(grid: Grid, situation: Situation) -> Floats:
    """Returns, for each demand, how much the net load rises with the demand's factor.

    The value is negative for a generator.
    """
    kva = situation.demands(grid)
    drawn = np.where(kva.real != 0, kva.real, kva.imag)
    # An idle source matters too, since an island counts on its firm power.
    if grid.pool is not None:
        at = grid.pool.demand[grid.pool.firm_pu > 0]
        drawn[at[drawn[at] == 0]] = -1e-9
    return drawn


def worst_case(
    grid: Grid, situation: Situation, tree: Tree, flow: Flow, naming: bool = False
) -> Worst:
    """Returns the worst case of a state whose nominal power flow is `flow`.

    With `naming`, the nearest limits are examined even if none is at risk, so that a report can
    name the tightest one.
    """
    assert situation.ranges is not None
    worst, lighter = _worst_around(grid, situation, tree, flow, naming), situation.ranges.lighter
    if lighter is None:
        return worst
    light = with_demands(grid, situation, situation.demands(grid) * lighter)
    if (light_flow := dispatched_flow(grid, tree, light, flow.positions, flow)) is None:
        return extended(grid, situation, tree, flow, worst, [lighter])
    other = _worst_around(grid, light, tree, light_flow, naming)
    return Worst(
        np.maximum(worst.excess, other.excess),
        np.where(other.excess > worst.excess, len(worst.scenarios) + other.cause, worst.cause),
        np.vstack((worst.scenarios, other.scenarios * lighter)),
    )


def _worst_around(grid: Grid, situation: Situation, tree: Tree, flow: Flow, naming: bool) -> Worst:
    """Returns the worst case around the situation's own demands, ignoring the light-load case."""
    ranges, live = situation.ranges, tree.live
    assert ranges is not None
    nominal = signed_excess(grid, live, flow)
    worst = Worst(nominal, np.zeros(len(nominal), np.int64), np.ones((1, len(ranges.low))))
    drawn = net_load_gain(grid, situation) * live[grid.demand_node]
    uncertain = int(((drawn != 0) & (ranges.low < ranges.high)).sum())
    if not uncertain or not ranges.budget:
        return worst
    flows, swing = [], np.zeros(len(nominal))
    for factors in corner(ranges, drawn), corner(ranges, -drawn):
        found, excess = _try(grid, situation, tree, flow, factors, nominal)
        flows.append(found or flow)
        swing = np.maximum(swing, abs(excess - nominal))
        if ranges.budget >= uncertain:
            worst = _including(worst, factors, excess)
    low, high, _, unbalance = split(grid, swing)
    low[:] = high[:] = np.maximum(low, high)
    unbalance[:] = np.maximum(unbalance, low[: len(unbalance)])
    if ranges.budget >= uncertain and _is_monotone(grid, situation, flow):
        low[:] = high[:] = 0
    used = np.where((swing > 1e-9) & (nominal > FAR), swing / np.maximum(-nominal, 1e-9), 0)
    wanted = used > 1 / _REACH
    if naming:
        wanted[np.argsort(-used, kind="stable")[:_NAMED]] = True
    chosen = (wanted & (used > 0)).nonzero()[0]
    most = max(_MOST_WORK // len(tree.order), _MOST_SCENARIOS)
    if len(chosen) > most:
        nodes, score = limit_nodes(grid)[chosen], (nominal + _REACH * swing)[chosen]
        chosen = chosen[feeders_in_turn(grid, situation, tree, nodes, score)[:most]]
    if not len(chosen):
        return worst
    scenarios = stressing_scenarios(grid, situation, tree, flow, flows, chosen, drawn, naming)
    return extended(grid, situation, tree, flow, worst, scenarios)


def extended(
    grid: Grid, situation: Situation, tree: Tree, flow: Flow, worst: Worst, more: Iterable[Floats]
) -> Worst:
    """Returns `worst` updated with the power flows of some more scenarios."""
    nominal = signed_excess(grid, tree.live, flow)
    seen = {factors.tobytes() for factors in worst.scenarios}
    most = len(seen) + _MOST_SCENARIOS
    for factors in more:
        if len(seen) == most:
            break
        if factors.tobytes() not in seen:
            seen.add(factors.tobytes())
            worst = _including(
                worst, factors, _try(grid, situation, tree, flow, factors, nominal)[1]
            )
    return worst


def _try(
    grid: Grid, situation: Situation, tree: Tree, near: Flow, factors: Floats, nominal: Floats
) -> tuple[Flow | None, Floats]:
    """Solves one scenario. Returns its flow, if any, and the excess at each limit."""
    grid, situation = in_scenario(grid, situation, factors)
    if flow := dispatched_flow(grid, tree, situation, near.positions, near):
        return flow, signed_excess(grid, tree.live, flow)
    return None, np.where(nominal > -1, COLLAPSED, nominal)


def _including(worst: Worst, factors: Floats, excess: Floats) -> Worst:
    """Returns `worst` with one more scenario and its excesses included."""
    cause = np.where(excess > worst.excess, len(worst.scenarios), worst.cause)
    return Worst(np.maximum(excess, worst.excess), cause, np.vstack((worst.scenarios, factors)))


def _is_monotone(grid: Grid, situation: Situation, flow: Flow) -> bool:
    """Returns whether more load lowers every voltage, so the corners give the extremes."""
    kva, z = situation.demands(grid), grid.edges["z"]
    plain = grid.plain and flow.output_kva is None
    return plain and min((kva.real * kva.imag).min(), z.real.min(), z.imag.min()) >= 0
