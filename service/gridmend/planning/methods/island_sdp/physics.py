"""An island's impedances, shunts and loads, in one form for balanced and unbalanced networks.

Each vector has three slots, one for each phase. A balanced network uses only the first. Neutrals
are taken as grounded, and taps and capacitors stay as the file has them. The checker tests the plan
later without these simplifications.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.conductors import NEUTRAL
from gridmend.network.jit import Complexes, Indices
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree
from gridmend.network.units import BASE_KVA

_FLOATING_PU = 1e3  # An impedance above this means that a winding has no path to ground.
_NOISE_PU = 3e-7  # An impedance or an admittance below this stands for none.


class Feed(NamedTuple):
    """The edge that feeds a node from its parent, as 3-by-3 matrices and ratings.

    With V and I at the node: V = a V_parent - z I, and I_parent = c V_parent + a' I.
    """

    a: Complexes
    z: Complexes
    c: Complexes
    s_max_pu: float
    i_max_pu: float


class IslandPhysics(NamedTuple):
    """The electrical data of one island's tree, by node and phase."""

    tree: Tree
    feeds: dict[int, Feed]  # By the node that is fed.
    slots: dict[int, Indices]  # The phases that each node has.
    idle_v_pu: Complexes  # For each node and slot: the phasor with no current flowing.
    shunt_pu: Complexes  # For each node: an admittance matrix.
    load_pu: Complexes  # For each node and slot.
    shares: Complexes  # For each generator and slot: its part of the generator's output.


def build_physics(grid: Grid, situation: Situation, tree: Tree) -> IslandPhysics:
    """Returns the data of the island `tree`. Generators' outputs are left out of its loads."""
    assert grid.pool is not None
    count, root = len(tree.parent), int(tree.order[0])
    feeds = {node: feed_into(grid, int(tree.via[node]), node) for node in tree.order[1:].tolist()}
    idle_v, shunt = np.zeros((count, 3), complex), _shunts(grid)
    conductors = grid.circuit.nodes["phases"]
    root_conductors = grid.circuit.nodes["conductor"][root, :3]
    idle_v[root] = np.append(grid.circuit.source_v_pu, 0)[root_conductors]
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
    return IslandPhysics(tree, feeds, slots, idle_v, shunt, load, shares[grid.pool.demand])


def _shunts(grid: Grid) -> Complexes:
    legs, y_pu = grid.circuit.shunts, np.zeros((len(grid.node_names), 5, 5), complex)
    legs = legs[np.append(grid.controls.given.closed, True)[legs["capacitor"]]]
    for near, far in ("one", "other"), ("other", "one"):
        np.add.at(y_pu, (legs["node"], legs[near], legs[near]), legs["y"])
        np.add.at(y_pu, (legs["node"], legs[near], legs[far]), -legs["y"])
    return y_pu[:, :3, :3]


def feed_into(grid: Grid, edge: int, node: int) -> Feed:
    """Returns the matrices and ratings of `edge`, in the direction that feeds `node`."""
    backwards, most = bool(grid.ends[0, edge] == node), grid.loading_max[edge]
    s_max, i_max = grid.edges[["s_max", "i_max"]][edge].tolist()
    limits = s_max * most, i_max * most / grid.circuit.two_ports["count"][edge]
    if not grid.balanced:
        a, z, c = _from_admittance(grid, edge, backwards)
        return Feed(a, z, c, *limits)
    # On a radial network a phase shift turns angles and changes no flow.
    row, first = grid.edges[edge], np.diag([1 + 0j, 0, 0])
    tap, a = abs(row["tap"]), 1 / (1 + row["z"] * row["y_half"])
    z, c = a * row["z"], row["y_half"] * (1 + a)
    a, z, c = (a * tap, z * tap**2, c) if backwards else (a / tap, z, c / tap**2)
    return Feed(a * first, z * first, c * first, *limits)


def _from_admittance(grid: Grid, edge: int, backwards: bool) -> Complexes:
    """Returns a `Feed`'s a, z and c, from the primitive admittance matrix of an unbalanced edge."""
    y, slot = grid.circuit.matrix_of(edge), grid.circuit.terminals_of(edge)["slot"]
    at_from = np.arange(len(slot)) < grid.circuit.two_ports["from_size"][edge]
    parent, child = ((at_from == end) & (slot < NEUTRAL) for end in (not backwards, backwards))
    own = y[np.ix_(child, child)]
    a, z = -np.linalg.solve(own, y[np.ix_(child, parent)]), np.linalg.inv(own)
    if abs(z).max() > _FLOATING_PU:
        # No current returns by ground below a delta winding, so its zero sequence is left out.
        centred = np.eye(len(z)) - 1 / len(z)
        z = centred @ z @ centred
    c = y[np.ix_(parent, parent)] + y[np.ix_(parent, child)] @ a
    feed = np.zeros((3, 3, 3), complex)
    places = (child, parent), (child, child), (parent, parent)
    for matrix, part, (rows, columns) in zip(feed, (a, z, c), places, strict=True):
        matrix[np.ix_(slot[rows], slot[columns])] = part * (abs(part).max() > _NOISE_PU)
    return feed


def _shares(grid: Grid, tree: Tree, idle_v: Complexes) -> Complexes:
    """Returns the share of each demand that falls on each phase.

    A load between two phases is split between them as it would be at no-load voltage.
    """
    shares = np.zeros((len(grid.demand_node), 3), complex)
    legs = grid.circuit.legs[tree.live[grid.circuit.legs["node"]]]
    for one, other, share, demand in legs[["one", "other", "share", "demand"]].tolist():
        v = idle_v[grid.demand_node[demand]]
        if other >= NEUTRAL:
            shares[demand, one] += share
        else:
            shares[demand, [one, other]] += (
                share * np.array([v[one], -v[other]]) / (v[one] - v[other])
            )
    return shares
