"""The multiphase branch-flow equations of one island, as sparse rows.

Each branch has a Hermitian matrix of variables, called its block. The block stands for [v; i] [v;
i]^H, where v is the voltage at the parent and i is the branch's current. Every squared voltage,
flow and loss is linear in the blocks. The only condition that is not convex is that each block has
rank one, and the relaxation drops it.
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
from gridmend.planning.methods.island_sdp.physics import Feed, IslandPhysics, build_physics
from gridmend.planning.methods.island_sdp.tree import Layout

_IDEAL_PU = 1e-4  # The two ends of an edge with less impedance are merged into one node.
_LEAST_R_PU = 1e-3  # Added in the loss term, so that no branch's current is free of cost.
_EYE = np.eye(3, dtype=complex)


class Block(NamedTuple):
    """One branch's matrix of variables, and the maps from its [v; i] to the three phases."""

    matrix: Linear
    to_v: Complexes  # Gives the parent's voltage on each phase.
    to_i: Complexes  # Gives the current into the node on each phase.


@dataclass(eq=False)
class Equations:
    """The constraints and loss of one island, as rows over a vector x of `width` variables.

    x holds the constant 1, then each switched load's status, and then the blocks and the
    generators' outputs.
    """

    physics: IslandPhysics
    width: int
    blocks: dict[int, Block] = field(default_factory=dict)  # By the node that is fed.
    outputs: dict[int, Linear] = field(default_factory=dict)  # By generator.
    zero: Rows = field(default_factory=Rows)  # The real and imaginary parts of each row are 0.
    slack: Rows = field(default_factory=Rows)  # The real part is not negative.
    rated: Rows = field(default_factory=Rows)  # The magnitude is at most 1.
    loss: Rows = field(default_factory=Rows)  # The real parts add up to the loss term.
    limits: dict[int, list[int]] = field(default_factory=dict)  # By node: its rows of `slack`.
    home: dict[int, int] = field(default_factory=dict)  # The node that each node is merged into.

    def variable(self, terms: Complexes) -> Linear:
        """Appends new variables to x, and returns the array that `terms` makes of them."""
        self.width += terms.shape[-1]
        return Linear(self.width - terms.shape[-1], terms)

    def at_most(self, node: int, value: Linear, limit: float) -> None:
        """Adds the limit `value <= limit` at a node, unless the limit is zero or infinite."""
        if math.isfinite(limit) and limit:
            ones = Linear(0, np.full((len(value.terms), 1), np.sign(limit), complex))
            first = self.slack.append(ones, value.times(-1 / abs(limit)))
            self.limits.setdefault(self.home[node], []).extend(range(first, self.slack.count))

    def within(self, power: Linear, rating_pu: float) -> None:
        """Limits the magnitude of a complex power to a rating, if the rating is finite."""
        if math.isfinite(rating_pu):
            self.rated.append(power.times(1 / rating_pu))


def build_equations(grid: Grid, situation: Situation, layout: Layout, linear: bool) -> Equations:
    """Returns the island's equations. With `linear`, they are the lossless form for the MILP."""
    physics = build_physics(grid, situation, layout.tree)
    model = Equations(physics, 1 + len(layout.loads))
    tree, root = layout.tree, int(layout.tree.order[0])
    held = physics.idle_v_pu[root]
    voltage = {root: Linear(0, np.outer(held, held.conj())[..., None])}
    status = {node: 1 + at for at, node in enumerate(grid.ends[1, layout.loads].tolist())}
    # Each node that is not merged has a row for each phase: the power in, less the power out.
    balance = {root: model.zero.append(ONE.times(np.zeros((3, 1), complex)))}
    model.home[root] = root
    carries = _carrying(grid, physics)
    for node, feed in physics.feeds.items():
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
        shunt = voltage[node].between(-_EYE, physics.shunt_pu[node]).diagonal()
        model.zero.add(balance[node], shunt)
        model.zero.add(balance[node], Linear(status.get(node, 0), -physics.load_pu[node, :, None]))
        _voltage_limits(model, grid, node, voltage[node])
    _generators(model, grid, situation, layout.start, balance)
    return model


def _carrying(grid: Grid, physics: IslandPhysics) -> Mask:
    """Marks the nodes that have a demand or a shunt at or below them.

    The edge into any other node has no load to carry, so its voltage drop is left out.
    """
    carries = np.asarray(physics.load_pu.any(axis=1) | physics.shunt_pu.any(axis=(1, 2)))
    carries[grid.demand_node] = True
    for node in reversed(physics.feeds):
        carries[physics.tree.parent[node]] |= carries[node]
    return carries


def _is_ideal(feed: Feed) -> bool:
    """Whether each phase's power passes through the edge unchanged, as in a switch or regulator."""
    return bool(max(abs(feed.z).max(), abs(feed.a * (1 - _EYE)).max()) < _IDEAL_PU)


def _branch(model: Equations, node: int, above: Linear, linear: bool) -> tuple[Linear, ...]:
    """Adds the block and limits of the edge into `node`.

    Returns the node's voltage matrix, the power that the edge takes from the parent, and the power
    that it gives to the node. `above` is the parent's voltage matrix.
    """
    physics = model.physics
    feed, own, parent = physics.feeds[node], physics.slots[node], physics.tree.parent[node]
    used = np.flatnonzero(feed.a.any(axis=0))
    # Next to the reference, the parent's voltage is a known phasor. A full block would then leave
    # the solver no strictly feasible point, so the voltage gets a single row.
    known = above.first == 0
    basis = physics.idle_v_pu[parent][:, None] if known else _EYE[:, used]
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
        _lossless(model, matrix, None if known else physics.idle_v_pu[parent, used], split)
        model.within(given.pick(own), feed.i_max_pu)
    else:
        squared = matrix.between(to_i, to_i).diagonal()
        model.at_most(node, squared.pick(own), feed.i_max_pu**2)
        model.loss.append(taken, given.times(-1), squared.times(_LEAST_R_PU))
    return matrix.between(v_out, v_out), taken, given


def _lossless(model: Equations, matrix: Linear, idle_v: Complexes | None, split: int) -> None:
    """Makes a block linear: squared currents are 0, and voltages keep their no-load ratios."""
    model.zero.append(matrix.pick(np.s_[split:, split:]).reals())
    if idle_v is not None and split > 1:
        first = matrix.pick(np.s_[:1, split:]).times(-idle_v[1:, None] / idle_v[0])
        model.zero.append(matrix.pick(np.s_[1:split, split:]), first)


def _voltage_limits(model: Equations, grid: Grid, node: int, voltage: Linear) -> None:
    own: Indices = model.physics.slots[node]
    across = _EYE[own]
    if grid.circuit.nodes["line_to_line"][node]:
        across = (across - np.roll(across, 1, axis=0)) / math.sqrt(3)
    if voltage.first:  # The reference's voltage is a constant, and needs no limit.
        squared = voltage.between(across, across).diagonal()
        model.at_most(node, squared, grid.v_max_pu[node] ** 2)
        model.at_most(node, squared.times(-1), -(grid.v_min_pu[node] ** 2))


def _generators(
    model: Equations, grid: Grid, situation: Situation, start: int, balance: dict[int, int]
) -> None:
    """Adds each generator's output and limits to the equations.

    The reference has a free output on each phase, and so takes up the unbalance. Every other
    generator spreads its output over its phases as it is wired.
    """
    assert grid.pool is not None
    pool, physics = grid.pool, model.physics
    for unit, demand in enumerate(pool.demand.tolist()):
        node = int(grid.demand_node[demand])
        if node not in balance:
            continue
        shares = physics.shares[unit, :, None]
        if pool.edge[unit] == start:
            phases = _EYE[:, physics.slots[int(grid.ends[0, start])]]
            terms = np.hstack((phases, 1j * phases))
        elif pool.firm_pu[unit] > 0:
            terms = shares * np.array([1, 1j])
        else:
            terms = shares * -situation.demands(grid)[demand] / BASE_KVA
        power = model.variable(terms)
        model.zero.add(balance[node], power)
        model.outputs[unit] = total = power.total()
        model.within(total, pool.s_max_pu[unit])
        # A source with no firm power, such as PV, has one variable: the share of its output that is
        # used.
        firm = pool.firm_pu[unit] > 0
        used = total.times(1 / pool.firm_pu[unit]) if firm else Linear(power.first, ONE.terms)
        model.slack.append(used)
        model.slack.append(ONE, used.times(-1))
