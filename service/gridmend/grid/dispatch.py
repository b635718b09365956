"""The power flow with islands in it, whose sources share the load.

Generation such as PV gives what it has, and is curtailed where that is more than its island takes.
The other sources, the reference among them, share the rest in proportion to their firm power.
"""

import numpy as np

from gridmend.grid.jit import Complexes, Indices
from gridmend.grid.model import Grid
from gridmend.grid.powerflow import Flow, solve_flow
from gridmend.grid.situation import Situation
from gridmend.grid.topology import Tree, nearest_above
from gridmend.grid.units import BASE_KVA

_TOLERANCE_PU = 1e-8
_MAX_ROUNDS = 40


def dispatched_flow(grid: Grid, tree: Tree, situation: Situation) -> Flow | None:
    """The loading of a reference's edge is that of the most loaded source in its island."""
    running = tree.via[:0] if grid.pool is None else tree.via[tree.via >= 0]
    running = running[grid.starts[running]]
    if grid.pool is None or not len(running):
        return solve_flow(grid, tree, situation.power_pu, situation.demand_kva)
    roots, pool = grid.ends[0, running], grid.pool
    island_at = np.full(len(tree.via) + 2, -1)  # Two more, for the negative marks of no root.
    island_at[roots] = np.arange(len(roots))
    island_at = island_at[nearest_above(tree, grid.sources)]
    inside = island_at[grid.demand_node[pool.demand]] >= 0
    demand, firm, s_max = pool.demand[inside], pool.firm_pu[inside], pool.s_max_pu[inside]
    island, follows = island_at[grid.demand_node[demand]], ~np.isin(pool.edge[inside], running)

    def total(values: Complexes, at: Indices = island) -> Complexes:
        sums = np.zeros(len(roots), np.complex128)
        np.add.at(sums, at, values)
        return sums

    kva = situation.demands(grid).copy()
    at_hand = np.where(firm > 0, 0, -kva[demand] / BASE_KVA)
    extra_pu = situation.power_pu - grid.node_power_pu(kva)
    kva[demand] = 0
    need = total((extra_pu + grid.node_power_pu(kva))[island_at >= 0], island_at[island_at >= 0])
    free, capacity = total(at_hand), np.bincount(island, firm, len(roots))
    # The need includes losses, which follow from the shares.
    for _ in range(_MAX_ROUNDS):
        used = (need.real / np.maximum(free.real, 1e-12)).clip(0, 1)
        share = (need - used * free) / capacity
        output = used[island] * at_hand + share[island] * firm
        kva[demand] = -output * follows * BASE_KVA
        flow = solve_flow(grid, tree, extra_pu + grid.node_power_pu(kva), kva)
        if flow is None:
            return None
        assumed, need = need, flow.inflow_pu[roots] + total(output * follows)
        if abs(need - assumed).max() < _TOLERANCE_PU:
            # No source can take power in, so a share below zero is past a limit too.
            worst = np.where(share.real < -_TOLERANCE_PU, 1 - share.real, share.real)
            np.maximum.at(worst, island, abs(output) / s_max)
            flow.loading[running] = worst
            output_kva = np.full(len(pool.demand), np.nan, np.complex128)
            output_kva[inside] = output * BASE_KVA
            return flow._replace(output_kva=output_kva)
    return None
