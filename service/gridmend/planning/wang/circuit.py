"""An island's physics in one form, whether the network is balanced or not.

The matrices are those of `gridmend.network.phased.tables`. A balanced network uses the first slot.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Indices
from gridmend.network.model import Grid
from gridmend.network.phased.tables import GROUND
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree
from gridmend.network.units import BASE_KVA

_FLOATING_PU = 1e3


class Feed(NamedTuple):
    """The edge into a node: V = a V_parent - z I, and I_parent = c V_parent + a' I."""

    a: Complexes
    z: Complexes
    c: Complexes
    s_max_pu: float
    i_max_pu: float


class Circuit(NamedTuple):
    tree: Tree
    feeds: dict[int, Feed]  # By the node that is fed.
    slots: dict[int, Indices]  # Each node's conductors.
    idle_v_pu: Complexes  # For each node and slot: the phasor with no current flowing.
    shunt_pu: Complexes  # For each node: an admittance matrix.
    load_pu: Complexes  # For each node and slot.
    shares: Complexes  # For each generator and slot: its part of the generator's output.


def build_circuit(grid: Grid, situation: Situation, tree: Tree) -> Circuit:
    assert grid.pool is not None
    count, root = len(tree.parent), int(tree.order[0])
    feeds = {node: _feed(grid, int(tree.via[node]), node) for node in tree.order[1:].tolist()}
    idle_v, shunt = np.zeros((count, 3), complex), np.zeros((count, 3, 3), complex)
    if grid.phased is None:
        conductors = np.ones(count, np.uint8)
        idle_v[root, 0], shunt[:, 0, 0] = grid.source_v_pu[root], grid.shunt_pu.conj()
    else:
        conductors = grid.phased.nodes["conductors"]
        idle_v[root], shunt[:] = grid.phased.nodes["source_v"][root], grid.phased.nodes["shunt"]
        for leg in grid.phased.legs[grid.phased.legs["anchor"] != 0]:
            shunt[grid.demand_node[leg["demand"]], leg["one"], leg["one"]] -= leg["anchor"]
    for node, feed in feeds.items():
        idle_v[node] = feed.a @ idle_v[tree.parent[node]]
    slots = {i: (conductors[i] >> np.arange(3) & 1).nonzero()[0] for i in tree.order.tolist()}

    kva, shares = situation.demands(grid).copy(), _shares(grid, tree, idle_v)
    extra_pu = situation.power_pu - grid.node_power_pu(kva)
    kva[grid.pool.demand] = 0
    load = np.zeros((count, 3), complex)
    np.add.at(load, grid.demand_node, shares * kva[:, None] / BASE_KVA)
    for node, own in slots.items():
        load[node, own] += extra_pu[node] / len(own)
    return Circuit(tree, feeds, slots, idle_v, shunt, load, shares[grid.pool.demand])


def _feed(grid: Grid, edge: int, node: int) -> Feed:
    backwards = int(grid.ends[0, edge] == node)
    if grid.phased is not None:
        a, z, c = (grid.phased.feeds[name][edge, backwards] for name in "azc")
        if abs(z).max() > _FLOATING_PU:
            # No current returns by ground below a delta winding, so its zero sequence is left out.
            own = abs(z.diagonal()) > 0
            centred = np.diag(own) - np.outer(own, own) / own.sum()
            z = centred @ z @ centred
        limits = grid.phased.edges[edge]
        return Feed(a, z, c, limits["s_max"], limits["i_max"])
    # On a radial network a phase shift turns angles and changes no flow.
    row, first = grid.edges[edge], np.diag([1 + 0j, 0, 0])
    tap, a = abs(row["tap"]), 1 / (1 + row["z"] * row["y_half"])
    z, c = a * row["z"], row["y_half"] * (1 + a)
    a, z, c = (a * tap, z * tap**2, c) if backwards else (a / tap, z, c / tap**2)
    return Feed(a * first, z * first, c * first, row["s_max"], row["i_max"])


def _shares(grid: Grid, tree: Tree, idle_v: Complexes) -> Complexes:
    """How each demand falls on the slots. A leg between phases is split as at idle voltage."""
    shares = np.zeros((len(grid.demand_node), 3), complex)
    if grid.phased is None:
        shares[:, 0] = 1
        return shares
    legs = grid.phased.legs[tree.live[grid.demand_node[grid.phased.legs["demand"]]]]
    for one, other, share, demand in legs[["one", "other", "share", "demand"]].tolist():
        v = idle_v[grid.demand_node[demand]]
        if other == GROUND:
            shares[demand, one] += share
        else:
            shares[demand, [one, other]] += (
                share * np.array([v[one], -v[other]]) / (v[one] - v[other])
            )
    return shares
