"""The power flow of a state that may have islands, whose sources share the load.

Generation that cannot be dispatched, such as PV, gives all that it has. It is curtailed if that is
more than its island takes. The other sources, including the reference, give their set-points and
share the remaining load by droop. Storage with a negative set-point charges, up to its `charge_pu`.
"""

import numpy as np

from gridmend.network.controls import Positions
from gridmend.network.jit import Complexes, Indices
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, nearest_above
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.flow import Flow, solve_flow

_TOLERANCE_PU = 1e-7
_MAX_ROUNDS = 40


def dispatched_flow(
    grid: Grid,
    tree: Tree,
    situation: Situation,
    positions: Positions | None = None,
    near: Flow | None = None,
) -> Flow | None:
    """Solves the power flow with each island's load shared among its sources.

    Returns None if there is no solution. A generator's loading is reported as that of its start
    edge. A generator with no start edge is reported on the start of its island's reference.

    Taps and capacitors start from `positions`, or else from the situation's. `near` is a similar
    flow to use as the first guess.
    """
    positions = positions or situation.positions
    running = tree.via[:0] if grid.pool is None else tree.via[tree.via >= 0]
    running = running[grid.starts[running]]
    if grid.pool is None or not len(running):
        return solve_flow(grid, tree, situation.power_pu, situation.demand_kva, positions, near)
    roots, pool = grid.ends[0, running], grid.pool
    island_at = np.full(len(tree.via) + 2, -1)  # Two spare entries, for the negative ROOT and DEAD.
    island_at[roots] = np.arange(len(roots))
    island_at = island_at[nearest_above(tree, grid.sources)]
    inside = island_at[grid.demand_node[pool.demand]] >= 0
    demand, firm, s_max = pool.demand[inside], pool.firm_pu[inside], pool.s_max_pu[inside]
    droop, set_pu = (pool.droop_pu * pool.running)[inside], (pool.set_pu * pool.running)[inside]
    charge = (pool.charge_pu * inside)[inside]
    island, follows = island_at[grid.demand_node[demand]], ~np.isin(pool.edge[inside], running)

    def total(values: Complexes, at: Indices = island) -> Complexes:
        """Sums the values by island."""
        sums = np.zeros(len(roots), np.complex128)
        np.add.at(sums, at, values)
        return sums

    kva = situation.demands(grid).copy()
    at_hand = np.where(droop > 0, 0, -kva[demand] / BASE_KVA) * (inside & pool.running)[inside]
    extra_pu = situation.power_pu - grid.node_power_pu(kva)
    kva[demand] = 0
    need = total((extra_pu + grid.node_power_pu(kva))[island_at >= 0], island_at[island_at >= 0])
    free, ordered, stiffness = total(at_hand), total(set_pu), np.bincount(island, droop, len(roots))
    charging = np.bincount(island, (-set_pu.real).clip(0, charge), len(roots))
    if not stiffness.all():  # No source in some island can take up a change of load.
        return None
    settling, islanded = None, np.bincount(demand, minlength=len(kva)) > 0
    # An island's need includes its losses, which depend on the sources' shares, so iterate.
    for _ in range(_MAX_ROUNDS):
        used = ((need.real + charging) / np.maximum(free.real, 1e-12)).clip(0, 1)
        share = (need - used * free - ordered) / stiffness
        output = used[island] * at_hand + set_pu + share[island] * droop
        kva[demand] = -output * follows * BASE_KVA
        flow = solve_flow(
            grid, tree, extra_pu + grid.node_power_pu(kva), kva, positions, near, islanded
        )
        if flow is None:
            return None
        near, positions, settling = flow, flow.positions, settling or flow.settling
        assumed, need = need, flow.inflow_pu[roots] + total(output * follows)
        if abs(need - assumed).max() < _TOLERANCE_PU:
            loading = np.where(droop > 0, output.real / np.maximum(firm, 1e-12), 0)
            # Absorbing active power is an overload, except for storage within its charge limit.
            absorbing = np.where(charge > 0, -output.real / np.maximum(charge, 1e-12), 1 - loading)
            loading = np.where(output.real < -_TOLERANCE_PU, absorbing, loading)
            flow.loading[running] = 0
            edges = np.where(pool.edge[inside] >= 0, pool.edge[inside], running[island])
            np.maximum.at(flow.loading, edges, np.maximum(loading, abs(output) / s_max))
            output_kva = np.full(len(pool.demand), np.nan, np.complex128)
            output_kva[inside] = output * BASE_KVA
            return flow._replace(output_kva=output_kva, settling=settling)
    return None
