"""The semidefinite constraints that make the optimal power flow convex.

The power flow is linear in W = V V*, the matrix of products of node voltages. A real state makes W
positive semidefinite and of rank one. The relaxation drops the condition on rank.

By the completion theorem of Grone et al., only small blocks of W need be semidefinite: one for each
clique of a chordal extension of the network's graph. A block of two nodes is a second-order cone,
so a radial network needs nothing else.
"""

from collections import Counter
from itertools import combinations

import cvxpy as cp
import networkx as nx
import numpy as np
from networkx.algorithms.approximation import treewidth_min_fill_in
from scipy import sparse

from gridmend.dispatch.opf.model import Constraint, Model, times
from gridmend.network.jit import Floats

_STRETCH = 5.0


class Cones:
    """The entries of W that a model needs, and the cone constraints on them."""

    def __init__(self, model: Model, dense: bool = False) -> None:
        """Builds the constraints. `dense` keeps W whole, as the paper does, to compare speed."""
        self._model, system = model, model.system
        self._lines = list(zip(model.near.tolist(), model.far.tolist(), strict=True))
        taps = system.free_taps
        self._tap_pairs = list(
            zip(system.ends[0, taps].tolist(), model.near[taps].tolist(), strict=True)
        )
        self._graph = nx.Graph(self._lines + self._tap_pairs)
        self._graph.add_nodes_from(range(model.w.size))
        self.cliques = [sorted(self._graph)] if dense else _cliques(self._graph)
        pairs = {pair for clique in self.cliques for pair in combinations(clique, 2)}
        inside = np.array([_ordered(line) in pairs for line in self._lines], bool)
        self._bridges = np.flatnonzero(~inside)
        # Branches in parallel share an entry of W, even where they are in no clique.
        pairs |= {pair for pair, count in Counter(map(_ordered, self._lines)).items() if count > 1}
        self._place = {pair: at for at, pair in enumerate(sorted(pairs))}
        self._real, self._imag = cp.Variable(len(pairs)), cp.Variable(len(pairs))
        self._entries = cp.hstack((model.w, self._real, self._imag))
        self._pickers = [self._picker(clique) for clique in self.cliques]
        self.constraints = [*self._second_order(), *self._ties(), *self._semidefinite()]

    def rank_ratio(self) -> float:
        """Returns the largest ratio of second to first eigenvalue in any block. 0 is rank one."""
        model, ratios = self._model, [0.0]
        for clique, picker in zip(self.cliques, self._pickers, strict=True):
            block = (picker @ self._entries.value).reshape(2 * len(clique), -1)
            values = np.linalg.eigvalsh(block)  # The real form has each of them twice.
            ratios.append(values[-3] / values[-1])
        if len(self._bridges):
            u, w = model.u.value, model.w.value[model.far]
            spread = np.sqrt((u - w) ** 2 + 4 * (model.real.value**2 + model.imag.value**2))
            ratios.append(((u + w - spread) / (u + w + spread))[self._bridges].max())
        return float(max(ratios))

    def angles(self) -> Floats:
        """Returns each node's voltage angle, read from W along a spanning tree."""
        model, system = self._model, self._model.system
        across = dict.fromkeys(self._tap_pairs, 0.0)
        if self._lines:
            product = system.tap * (model.real.value + 1j * model.imag.value)
            across |= zip(self._lines, np.angle(product), strict=True)
        angle = np.zeros(model.w.size)
        for root in system.source_bus[system.references].tolist():
            for i, j in nx.bfs_edges(self._graph, root):
                angle[j] = angle[i] - (across[i, j] if (i, j) in across else -across[j, i])
        return angle

    def _second_order(self) -> list[Constraint]:
        """Returns the cone p^2 + q^2 <= u i2 for each branch that lies in no larger clique."""
        model, at = self._model, self._bridges
        if not len(at):
            return []
        u, i2 = model.u[at], model.i2[at]
        return [cp.SOC(u + i2, cp.vstack((2 * model.p[at], 2 * model.q[at], u - i2)), axis=0)]

    def _ties(self) -> list[Constraint]:
        """Returns the constraints that tie the entries of W to the branch flows and free taps."""
        model, system, ties = self._model, self._model.system, []
        if tied := [k for k, line in enumerate(self._lines) if _ordered(line) in self._place]:
            real, imag = model.product(np.array(tied), system.tap[tied])
            at = [self._place[_ordered(self._lines[k])] for k in tied]
            sign = np.sign(model.far - model.near)[tied]
            ties += [self._real[at] == real, self._imag[at] == times(sign, imag)]
        if tied := [k for k, pair in enumerate(self._tap_pairs) if pair in self._place]:
            at = [self._place[self._tap_pairs[k]] for k in tied]
            bus, behind = np.array(self._tap_pairs)[tied].T
            low, high = system.tap_range[:, tied]
            # (V - low V')(high V' - V) >= 0, which is tighter than the paper's Re W >= 0.
            least = model.w[bus] + times(low * high, model.w[behind])
            ties += [self._imag[at] == 0, times(low + high, self._real[at]) >= least]
        return ties

    def _semidefinite(self) -> list[Constraint]:
        blocks = []
        for clique, picker in zip(self.cliques, self._pickers, strict=True):
            # All voltages are near 1, so W is nearly singular. Each block is therefore written in
            # terms of its first voltage and the others' scaled differences from it. The cone is the
            # same, and the solver gains about two digits.
            basis = _STRETCH * np.eye(len(clique))
            basis[:, 0] = 1, *[-_STRETCH] * (len(clique) - 1)
            both = sparse.csr_matrix(np.kron(np.eye(2), basis))
            cells = (sparse.kron(both, both, "csr") @ picker) @ self._entries
            blocks.append(cp.reshape(cells, both.shape, order="C") >> 0)
        return blocks

    def _picker(self, clique: list[int]) -> sparse.csr_matrix:
        """Returns the matrix that picks a clique's block out of the entries of W.

        The block comes in real form, [[Re, -Im], [Im, Re]], flattened row by row.
        """
        size, nodes, pairs = len(clique), self._model.w.size, len(self._place)
        cells = []
        for a, i in enumerate(clique):
            for b, j in enumerate(clique):
                real = i if i == j else nodes + self._place[_ordered((i, j))]
                cells += [(a, b, real, 1), (size + a, size + b, real, 1)]
                if i != j:
                    sign = 1 if i < j else -1
                    cells += [(size + a, b, real + pairs, sign), (a, size + b, real + pairs, -sign)]
        row, column, entry, value = np.array(cells).T
        shape = 4 * size**2, nodes + 2 * pairs
        return sparse.csr_matrix((value, (row * 2 * size + column, entry)), shape, dtype=float)


def _cliques(graph: nx.Graph) -> list[list[int]]:
    """Returns the maximal cliques of a chordal extension, leaving out those of two nodes."""
    loops = nx.k_core(graph, 2)
    if not loops:
        return []
    bags = [bag for bag in treewidth_min_fill_in(loops)[1] if len(bag) > 2]
    return sorted(sorted(bag) for bag in bags if not any(bag < other for other in bags))


def _ordered(pair: tuple[int, int]) -> tuple[int, int]:
    return min(pair), max(pair)
