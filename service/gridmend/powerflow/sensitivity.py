"""How each demand moves a voltage or a flow, to first order, on a radial network.

Lines and windings are reciprocal. So the voltages that a test current at one node causes everywhere
are also the effects on that node of a current drawn anywhere, and one sweep gives them all.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Indices, kernel
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.powerflow.flow import Flow


class Probes(NamedTuple):
    """Each reads the real part of `by_voltage` V + `by_current` I, summed over the conductors.

    V is the node's voltage, and I the current that its edge brings it.
    """

    node: Indices
    by_voltage: Complexes
    by_current: Complexes


def phasors(flow: Flow) -> Complexes:
    """For each node and conductor. The angles of a balanced network are taken as zero."""
    return flow.v_pu[:, None].astype(np.complex128) if flow.phases is None else flow.phases.v


def slopes(grid: Grid, tree: Tree, flow: Flow, probes: Probes) -> Complexes:
    """For each probe and demand: the reading rises by the real part of this times conj(power)."""
    v = phasors(flow)
    via = tree.via.clip(0)
    backwards = grid.ends[0, via] == np.arange(len(via))
    if grid.phased is None:
        ratio, z = abs(grid.edges["tap"][via]), grid.edges["z"][via]
        a = np.where(backwards, ratio, 1 / ratio).reshape(-1, 1, 1) + 0j
        z = np.where(backwards, z * ratio**2, z).reshape(-1, 1, 1)
    else:
        feeds = grid.phased.feeds[via, backwards.astype(np.int64)]
        a, z = feeds["a"].copy(), feeds["z"].copy()
    demand, node, one, other, share = _legs(grid)
    v = np.column_stack((v, np.zeros(len(v))))  # The last conductor is the ground.
    across = v[node, one] - v[node, other]
    current = np.divide(share, across, out=np.zeros_like(across), where=across != 0).conj()
    found = np.zeros((len(probes.node), len(grid.demand_node)), np.complex128)
    work = np.zeros_like(v), np.zeros_like(v)
    legs = demand, node, one, other, current
    _sweep_probes((tree.order, tree.parent), a, z, probes, legs, work, found)
    return found


def load_kernel() -> None:
    """Compiles it, or loads it from the cache, so that the first check of a range is on time."""
    none, empty = np.zeros(0, np.int64), np.zeros((0, 1), np.complex128)
    matrices, legs = np.zeros((0, 1, 1), np.complex128), (none, none, none, none, empty.ravel())
    probes = Probes(none, empty, empty)
    _sweep_probes((none, none), matrices, matrices, probes, legs, (empty, empty), empty)


def _legs(grid: Grid) -> tuple[Indices, Indices, Indices, Indices, Complexes]:
    """Each one's demand, node, two conductors and share of the demand's power."""
    if grid.phased is None:
        demand = np.arange(len(grid.demand_node))
        return demand, grid.demand_node, demand * 0, demand * 0 + 1, np.ones(len(demand), complex)
    legs = grid.phased.legs
    demand = legs["demand"].copy()
    return demand, grid.demand_node[demand], legs["one"].copy(), legs["other"].copy(), legs["share"]


@kernel
def _sweep_probes(
    tree: tuple[Indices, Indices],
    a: Complexes,
    z: Complexes,
    probes: Probes,
    legs: tuple[Indices, Indices, Indices, Indices, Complexes],
    work: tuple[Complexes, Complexes],
    found: Complexes,
) -> None:
    order, parent = tree
    demand, node, one, other, current = legs
    u, added = work
    width = a.shape[1]
    for row in range(len(probes.node)):
        # Up to the source, `u` is the test current. Down again, it is the voltage.
        i = probes.node[row]
        for p in range(width):
            u[i, p], added[i, p] = probes.by_voltage[row, p], probes.by_current[row, p]
        while parent[i] >= 0:
            for p in range(width):
                above = 0j
                for q in range(width):
                    added[i, p] -= z[i, p, q] * u[i, q]
                    above += a[i, q, p] * u[i, q]
                u[parent[i], p] = above
            i = parent[i]
        for i in order:
            for p in range(width):
                total, added[i, p] = added[i, p], 0j
                for q in range(width if parent[i] >= 0 else 0):
                    total += a[i, p, q] * u[parent[i], q]
                u[i, p] = total
        for k in range(len(demand)):
            found[row, demand[k]] += (u[node[k], one[k]] - u[node[k], other[k]]) * current[k]
