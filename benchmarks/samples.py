"""Two independent checks of a radial, balanced plan, which share no code with gridmend.

The first is a backward-forward sweep that solves thousands of demand samples at once. The second is
PYPOWER, which is used to verify the first.
"""

import networkx as nx
import numpy as np
from pypower.api import ppoption, runpf

TOLERANCE = 1e-6


class State:
    """The live part of a network when the switches in `opened` are open.

    Each switch must have the same id as its branch.
    """

    def __init__(self, network, opened):
        graph = nx.Graph()
        self.slacks = {s.bus: s.v_pu for s in network.sources if s.kind == "grid"}
        graph.add_edges_from(("", bus) for bus in self.slacks)
        for branch in network.branches:
            if branch.id not in opened:
                graph.add_edge(branch.from_bus, branch.to_bus, branch=branch)
        feeds = list(nx.bfs_edges(graph, ""))
        assert nx.is_tree(graph.subgraph(nx.node_connected_component(graph, "")))
        at = {bus: i for i, (_, bus) in enumerate(feeds)}
        buses = {bus.id: bus for bus in network.buses}
        self.buses = [buses[name] for name in at]
        self.lines = []  # Parent, child, impedance and rating, in pu on 1 MVA.
        for above, bus in feeds[len(self.slacks) :]:
            line = graph.edges[above, bus]["branch"]
            z = complex(line.r_ohm[0][0], line.x_ohm[0][0]) / buses[bus].base_kv ** 2
            self.lines.append((at[above], at[bus], z, line.rating_kva / 1000))
        units = [source for source in network.sources if source.kind == "generator"]
        parts = [(load, 1) for load in network.loads] + [(unit, -1) for unit in units]
        self.demands = [
            (d, at[part.bus], sign * part.total_kva / 1000)
            for d, (part, sign) in enumerate(parts)
            if part.bus in at
        ]
        self.shunt = np.zeros(len(at), complex)
        for shunt in network.shunts:
            if shunt.bus in at:
                self.shunt[at[shunt.bus]] += shunt.total_kva / 1000

    def _power(self, factors):
        power = np.zeros((len(self.buses), len(factors)), complex)
        for d, i, nominal in self.demands:
            power[i] += nominal * factors[:, d]
        return power

    def _excess(self, v_pu, sent):
        low, high = np.array([[bus.v_min_pu, bus.v_max_pu] for bus in self.buses]).T[..., None]
        ratings = np.array([line[3] for line in self.lines]).reshape(-1, 1)
        return np.vstack((low - v_pu, v_pu - high, sent / ratings - 1)).max(axis=0)

    def excess(self, factors):
        """Returns how far the state is past its worst limit, for each row of demand factors."""
        power = self._power(factors)
        v = np.ones_like(power)
        v[: len(self.slacks)] = [[v_pu] for v_pu in self.slacks.values()]
        for _ in range(100):
            current, before = (power / v).conj() + self.shunt.conj()[:, None] * v, v.copy()
            for above, i, _, _ in reversed(self.lines):
                current[above] += current[i]
            for above, i, z, _ in self.lines:
                v[i] = v[above] - z * current[i]
            if abs(v - before).max() < 1e-8:
                break
        size = abs(v)
        sent = [abs(current[i]) * size[[above, i]].max(axis=0) for above, i, _, _ in self.lines]
        return self._excess(size, np.reshape(sent, (-1, len(factors))))

    def pypower_excess(self, factors):
        power = self._power(factors[None])[:, 0]
        bus, slacks = np.zeros((len(power), 13)), len(self.slacks)
        bus[:, 0], bus[:, [1, 6, 7, 9]], bus[:slacks, 1] = np.arange(len(power)), 1, 3
        bus[:, 2:6] = np.column_stack((power.real, power.imag, self.shunt.real, -self.shunt.imag))
        gen = np.zeros((slacks, 21))
        gen[:, 0], gen[:, 5] = np.arange(slacks), list(self.slacks.values())
        gen[:, [3, 4, 7]] = 1e3, -1e3, 1
        branch = np.zeros((len(self.lines), 13))
        branch[:, :4] = [(above, i, z.real, z.imag) for above, i, z, _ in self.lines]
        branch[:, 10] = 1
        case = {"version": "2", "baseMVA": 1.0, "bus": bus, "gen": gen, "branch": branch}
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        assert converged
        ends = solved["branch"][:, 13:17]
        sent = np.hypot(ends[:, ::2], ends[:, 1::2]).max(axis=1)
        return self._excess(solved["bus"][:, 7:8], sent[:, None])[0]
