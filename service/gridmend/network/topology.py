"""Graph algorithms on the network: what is energised, by which path, and where the loops are.

A root is a node that a trace starts from, usually a source. A chord is a closed edge that the trace
does not need, because it makes a loop or joins two roots.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Floats, Indices, Mask, Records, inline_kernel, kernel

ROOT = -1
DEAD = -2
_MOST_SHIFT_RAD = np.radians(10)  # Well below the 30 degrees between vector groups.


class Graph(NamedTuple):
    """The network's adjacency lists, in compressed form.

    The edges at node `i` are `edge[first[i]:first[i + 1]]`. The same slice of `node` has the nodes
    at their other ends.
    """

    first: Indices
    edge: Indices
    node: Indices


class Tree(NamedTuple):
    """A spanning tree of the nodes that the roots reach through closed edges."""

    order: Indices  # Reached nodes, each after its parent.
    parent: Indices  # For each node: its parent, ROOT or DEAD.
    via: Indices  # For each node: the edge from its parent, ROOT or DEAD.
    chords: Indices  # Closed edges left out of the tree. Each makes a loop or joins two roots.

    @property
    def live(self) -> Mask:
        """Marks the nodes that the roots reach."""
        return np.not_equal(self.parent, DEAD)


def build_graph(node_count: int, ends: Indices) -> Graph:
    """Builds the graph whose edge `k` joins the nodes `ends[0, k]` and `ends[1, k]`."""
    near = ends.ravel()
    order = np.argsort(near, kind="stable")
    first = np.zeros(node_count + 1, np.int64)
    np.cumsum(np.bincount(near, minlength=node_count), out=first[1:])
    return Graph(first, order % max(ends.shape[1], 1), ends[::-1].ravel()[order])


def trace(graph: Graph, closed: Mask, roots: Mask) -> Tree:
    """Returns the tree that a breadth-first search from the roots finds over the closed edges."""
    order, parent, via = np.empty((3, len(roots)), np.int64)
    chords = np.empty(len(closed), np.int64)
    reached, loops = _trace(*graph, closed, roots, order, parent, via, chords)
    return Tree(order[:reached], parent, via, chords[:loops])


def reach(graph: Graph, closed: Mask, roots: Mask) -> Mask:
    """Marks the nodes that closed edges connect to a root."""
    return trace(graph, closed, roots).live


def components(graph: Graph, closed: Mask) -> Indices:
    """Labels each node with the lowest-numbered node that closed edges connect it to."""
    label, queue = np.empty((2, len(graph.first) - 1), np.int64)
    _label(*graph, closed, label, queue)
    return label


def path_up(tree: Tree, node: int) -> list[int]:
    """Returns the edges on the path from a node up to its root, the nearest first."""
    edges = []
    while tree.parent[node] >= 0:
        edges.append(int(tree.via[node]))
        node = tree.parent[node]
    return edges


def nearest_above(tree: Tree, marked: Mask) -> Indices:
    """Returns, for each node, the first marked node on the path from it up to its root.

    A marked node gets itself. A node with no marked node on its path gets a negative number.
    """
    nearest = np.where(marked, np.arange(len(marked)), tree.parent)
    while (pending := (nearest >= 0) & ~marked[nearest]).any():
        nearest[pending] = nearest[nearest[pending]]
    return nearest


def below(tree: Tree, edge: int) -> Mask:
    """Marks the nodes that a tree feeds through an edge."""
    return nearest_above(tree, tree.via == edge) >= 0


def loop_of(tree: Tree, ends: Indices, chord: int) -> list[int]:
    """Returns the edges, in order, of the loop (or path between two roots) that a chord makes."""
    one, other = (path_up(tree, node) for node in ends[:, chord])
    shared = set(one) & set(other)
    return [edge for edge in (*reversed(one), chord, *other) if edge not in shared]


def span(graph: Graph, closed: Mask, roots: Mask) -> Tree:
    """Returns a tree that covers every node, dead ones too.

    Each connected part that the given roots do not reach gets a root of its own.
    """
    piece = components(graph, closed)
    unfed = (piece == np.arange(len(piece))) & ~np.isin(piece, piece[roots])
    return trace(graph, closed, roots | unfed)


def on_loops(graph: Graph, ends: Indices, closed: Mask, roots: Mask) -> Mask:
    """Marks the closed edges that are on a loop, live or dead, or on a path between two roots."""
    looped = np.zeros(len(closed), bool)
    tree = span(graph, closed, roots)
    for chord in tree.chords.tolist():
        looped[loop_of(tree, ends, chord)] = True
    return looped


def out_of_phase(tree: Tree, ends: Indices, shift_rad: Floats, chords: Indices) -> Mask:
    """Marks the chords whose two sides are out of phase because of transformers' phase shifts."""
    lag = np.zeros(len(tree.via))
    for node in tree.order[tree.parent[tree.order] >= 0].tolist() if shift_rad.any() else ():
        edge = tree.via[node]
        lag[node] = lag[tree.parent[node]] + shift_rad[edge] * (1 if ends[1, edge] == node else -1)
    near, far = lag[ends[:, chords]]
    return np.asarray(np.cos(near + shift_rad[chords] - far) < np.cos(_MOST_SHIFT_RAD))


def added_chords(tree: Tree, ends: Indices, normal: Mask) -> Indices:
    """Returns the chords whose loops include an edge that is not marked in `normal`."""
    if not len(tree.chords):
        return tree.chords
    entry = np.empty(len(tree.via), np.int64)
    _mark_entries(tree.order, tree.parent, tree.via, normal, entry)
    near, far = entry[ends[:, tree.chords]]
    return np.asarray(tree.chords[(near != far) | ~normal[tree.chords]])


@kernel
def _mark_entries(
    order: Indices, parent: Indices, via: Indices, normal: Mask, entry: Indices
) -> None:
    """Sets each node's `entry` to the nearest edge upstream that is not `normal`, or to ROOT."""
    for i in order:
        entry[i] = ROOT if parent[i] < 0 else entry[parent[i]] if normal[via[i]] else via[i]


@kernel
def feed_phases(
    order: Indices,
    via: Indices,
    chords: Indices,
    nodes: Records,
    two_ports: Records,
    passes: Records,
    fed: Records,
) -> int:
    """Fills `fed` with the phases that reach each node.

    Returns the first live node that lacks one of its phases, or -1 if there is none.
    """
    for i in order:
        fed[i] = nodes[i].phases if via[i] < 0 else 0
    while True:
        gained, lacking = False, -1
        for i in order:
            if via[i] >= 0:
                gained |= _pass_on(two_ports[via[i]], passes[via[i]], fed)
            if lacking < 0 and fed[i] != nodes[i].phases:
                lacking = i
        # A phase that the path from the root does not bring can arrive only through a chord.
        for k in chords:
            gained |= _pass_on(two_ports[k], passes[k], fed)
        if lacking < 0 or not gained or not len(chords):
            return lacking


@inline_kernel
def _pass_on(edge: Records, passes: Records, fed: Records) -> bool:
    """Carries live phases across an edge, both ways. Returns whether either end gained one."""
    near, far = fed[edge.from_node], fed[edge.to_node]
    fed[edge.from_node], fed[edge.to_node] = near | passes[1, far], far | passes[0, near]
    return bool(fed[edge.from_node] != near or fed[edge.to_node] != far)


@kernel
def _trace(
    first: Indices,
    edge: Indices,
    node: Indices,
    closed: Mask,
    roots: Mask,
    order: Indices,
    parent: Indices,
    via: Indices,
    chords: Indices,
) -> tuple[int, int]:
    """Runs the search for `trace`. Returns the number of nodes reached and of chords found."""
    reached = loops = at = 0
    for i in range(len(roots)):
        parent[i] = via[i] = ROOT if roots[i] else DEAD
        if roots[i]:
            order[reached] = i
            reached += 1
    while at < reached:
        i = order[at]
        at += 1
        for slot in range(first[i], first[i + 1]):
            k, j = edge[slot], node[slot]
            if not closed[k] or k == via[i]:
                continue
            if parent[j] == DEAD:
                parent[j], via[j] = i, k
                order[reached] = j
                reached += 1
            elif i < j:  # A chord is met from both of its ends.
                chords[loops] = k
                loops += 1
    return reached, loops


@kernel
def _label(
    first: Indices, edge: Indices, node: Indices, closed: Mask, label: Indices, queue: Indices
) -> None:
    for i in range(len(label)):
        label[i] = DEAD
    for seed in range(len(label)):
        if label[seed] != DEAD:
            continue
        label[seed] = queue[0] = seed
        waiting = 1
        while waiting:
            waiting -= 1
            i = queue[waiting]
            for slot in range(first[i], first[i + 1]):
                if closed[edge[slot]] and label[node[slot]] == DEAD:
                    label[node[slot]] = seed
                    queue[waiting] = node[slot]
                    waiting += 1
