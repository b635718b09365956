"""The multiphase branch-flow model of one island, as sparse rows.

Each branch has a Hermitian block, [v; i] [v; i]^H, of its parent's voltage and its own current.
Every voltage, flow and loss is linear in the blocks. Only their rank of one is not convex.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend.planning.methods.island_sdp.algebra import ONE, Linear, Rows, hermitian
from gridmend.planning.methods.island_sdp.circuit import Circuit, Feed, build_circuit
from gridmend.planning.methods.island_sdp.tree import Layout

_IDEAL_PU = 1e-4  # An edge with less impedance is contracted.
_LEAST_R_PU = 1e-3  # Added in the loss term, so that no branch's current is free of cost.
_EYE = np.eye(3, dtype=complex)


class Block(NamedTuple):
    matrix: Linear
    to_v: Complexes  # From the block's vector to the parent's three slots of voltage,
    to_i: Complexes  # and to those of the current into the node.


@dataclass(eq=False)
class Equations:
    """Of a vector that holds a 1, then each switched load's status, then all the rest."""

    circuit: Circuit
    width: int
    blocks: dict[int, Block] = field(default_factory=dict)  # By the node that is fed.
    outputs: dict[int, Linear] = field(default_factory=dict)  # By generator.
    zero: Rows = field(default_factory=Rows)  # Both parts of each row are zero.
    slack: Rows = field(default_factory=Rows)  # The real part is not negative.
    rated: Rows = field(default_factory=Rows)  # The magnitude is at most 1.
    loss: Rows = field(default_factory=Rows)  # The real parts add up to the loss term.
    limits: dict[int, list[int]] = field(default_factory=dict)  # By node: its rows of `slack`.
    home: dict[int, int] = field(default_factory=dict)  # The node that each is contracted into.

    def variable(self, terms: Complexes) -> Linear:
        self.width += terms.shape[-1]
        return Linear(self.width - terms.shape[-1], terms)

    def at_most(self, node: int, value: Linear, limit: float) -> None:
        if math.isfinite(limit) and limit:
            ones = Linear(0, np.full((len(value.terms), 1), np.sign(limit), complex))
            first = self.slack.append(ones, value.times(-1 / abs(limit)))
            self.limits.setdefault(self.home[node], []).extend(range(first, self.slack.count))

    def within(self, power: Linear, rating_pu: float) -> None:
        if math.isfinite(rating_pu):
            self.rated.append(power.times(1 / rating_pu))


def build_equations(grid: Grid, situation: Situation, layout: Layout, linear: bool) -> Equations:
    circuit = build_circuit(grid, situation, layout.tree)
    model = Equations(circuit, 1 + len(layout.loads))
    tree, root = layout.tree, int(layout.tree.order[0])
    held = circuit.idle_v_pu[root]
    voltage = {root: Linear(0, np.outer(held, held.conj())[..., None])}
    status = {node: 1 + at for at, node in enumerate(grid.ends[1, layout.loads].tolist())}
    # Three rows for each node that is not contracted: the power in, less the power out.
    balance = {root: model.zero.append(ONE.times(np.zeros((3, 1), complex)))}
    model.home[root] = root
    carries = _carrying(grid, circuit)
    for node, feed in circuit.feeds.items():
        parent = int(tree.parent[node])
        if not carries[node] or _is_ideal(feed):
            model.home[node], balance[node] = model.home[parent], balance[parent]
            voltage[node] = voltage[parent].between(feed.a, feed.a)
            model.zero.add(balance[parent], voltage[parent].between(-_EYE, feed.c).diagonal())
        else:
            model.home[node] = node
            voltage[node], taken, given = _branch(model, node, voltage[parent], linear)
            model.zero.add(balance[parent], taken.times(-1))
            balance[node] = model.zero.append(given)
        shunt = voltage[node].between(-_EYE, circuit.shunt_pu[node]).diagonal()
        model.zero.add(balance[node], shunt)
        model.zero.add(balance[node], Linear(status.get(node, 0), -circuit.load_pu[node, :, None]))
        _voltage_limits(model, grid, node, voltage[node])
    _generators(model, grid, situation, layout.start, balance)
    return model


def _carrying(grid: Grid, circuit: Circuit) -> Mask:
    """Nodes with something at or below them. The edges to the others drop no voltage."""
    carries = np.asarray(circuit.load_pu.any(axis=1) | circuit.shunt_pu.any(axis=(1, 2)))
    carries[grid.demand_node] = True
    for node in reversed(circuit.feeds):
        carries[circuit.tree.parent[node]] |= carries[node]
    return carries


def _is_ideal(feed: Feed) -> bool:
    """A switch or a regulator: each phase's power passes through it unchanged."""
    return bool(max(abs(feed.z).max(), abs(feed.a * (1 - _EYE)).max()) < _IDEAL_PU)


def _branch(model: Equations, node: int, above: Linear, linear: bool) -> tuple[Linear, ...]:
    """The node's voltage matrix, the power that its edge takes, and the power that it gives."""
    circuit = model.circuit
    feed, own, parent = circuit.feeds[node], circuit.slots[node], circuit.tree.parent[node]
    used = np.flatnonzero(feed.a.any(axis=0))
    # Next to the reference the voltage is known, and a full block would have no interior.
    known = above.first == 0
    basis = circuit.idle_v_pu[parent][:, None] if known else _EYE[:, used]
    split = basis.shape[1]
    to_v = np.hstack((basis, np.zeros((3, len(own)))))
    to_i = np.hstack((np.zeros((3, split)), _EYE[:, own]))
    matrix = model.variable(hermitian(split + len(own)))
    model.blocks[node] = Block(matrix, to_v, to_i)
    corner = ONE if known else above.pick(np.ix_(used, used)).reals()
    model.zero.append(matrix.pick(np.s_[:split, :split]).reals(), corner.times(-1))

    v_out, i_in = feed.a @ to_v - feed.z @ to_i, feed.c @ to_v + feed.a.T @ to_i
    taken, given = matrix.between(to_v, i_in).diagonal(), matrix.between(v_out, to_i).diagonal()
    for power in (taken, given):
        model.within(power.total(), feed.s_max_pu)
    if linear:
        _lossless(model, matrix, None if known else circuit.idle_v_pu[parent, used], split)
        model.within(given.pick(own), feed.i_max_pu)
    else:
        squared = matrix.between(to_i, to_i).diagonal()
        model.at_most(node, squared.pick(own), feed.i_max_pu**2)
        model.loss.append(taken, given.times(-1), squared.times(_LEAST_R_PU))
    return matrix.between(v_out, v_out), taken, given


def _lossless(model: Equations, matrix: Linear, idle_v: Complexes | None, split: int) -> None:
    """The linear form: no squared current, and phases that keep their idle ratios."""
    model.zero.append(matrix.pick(np.s_[split:, split:]).reals())
    if idle_v is not None and split > 1:
        first = matrix.pick(np.s_[:1, split:]).times(-idle_v[1:, None] / idle_v[0])
        model.zero.append(matrix.pick(np.s_[1:split, split:]), first)


def _voltage_limits(model: Equations, grid: Grid, node: int, voltage: Linear) -> None:
    own: Indices = model.circuit.slots[node]
    across = _EYE[own]
    if grid.circuit.nodes["line_to_line"][node]:
        across = (across - np.roll(across, 1, axis=0)) / math.sqrt(3)
    if voltage.first:  # The reference's own voltage is not the solver's to choose.
        squared = voltage.between(across, across).diagonal()
        model.at_most(node, squared, grid.v_max_pu[node] ** 2)
        model.at_most(node, squared.times(-1), -(grid.v_min_pu[node] ** 2))


def _generators(
    model: Equations, grid: Grid, situation: Situation, start: int, balance: dict[int, int]
) -> None:
    """The reference takes up the unbalance. The others spread their output as they are wired."""
    assert grid.pool is not None
    pool, circuit = grid.pool, model.circuit
    for unit, demand in enumerate(pool.demand.tolist()):
        node = int(grid.demand_node[demand])
        if node not in balance:
            continue
        shares = circuit.shares[unit, :, None]
        if pool.edge[unit] == start:
            phases = _EYE[:, circuit.slots[int(grid.ends[0, start])]]
            terms = np.hstack((phases, 1j * phases))
        elif pool.firm_pu[unit] > 0:
            terms = shares * np.array([1, 1j])
        else:
            terms = shares * -situation.demands(grid)[demand] / BASE_KVA
        power = model.variable(terms)
        model.zero.add(balance[node], power)
        model.outputs[unit] = total = power.total()
        model.within(total, pool.s_max_pu[unit])
        # Generation such as PV has one variable: the part of what it has that is used.
        firm = pool.firm_pu[unit] > 0
        used = total.times(1 / pool.firm_pu[unit]) if firm else Linear(power.first, ONE.terms)
        model.slack.append(used)
        model.slack.append(ONE, used.times(-1))
