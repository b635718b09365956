"""The variables, and the named constraint blocks that the two relaxations are made of.

Numbers in brackets are the paper's equations. All that belongs to a branch is 0 while it is off.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from gridmend.planning.methods.misocp_qc import hulls
from gridmend.planning.methods.misocp_qc.circuit import Circuit
from gridmend.planning.methods.misocp_qc.hulls import Block, Ranged, cone, switched, times, within


class Model:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = c = circuit
        nodes, edges = len(c.root), len(c.edges)
        self.fed = cp.Variable(nodes, boolean=True)
        self.on = cp.Variable(edges, boolean=True)  # Closed and live.
        self.w = Ranged(cp.Variable(nodes), c.v_min**2, c.v_max**2)  # Squared voltage.
        # The same at each end of the pi section, which is past the transformer.
        self.w_from, self.w_to = cp.Variable(edges), cp.Variable(edges)
        # Into the series impedance at its from end, and its squared current.
        self.p, self.q, self.i2 = (cp.Variable(edges) for _ in range(3))
        self.s_max = c.current_max * c.v_max[c.ends[0]] / abs(c.tap)
        self.at_from, self.at_to = (
            csr_array((np.ones(edges), (end, np.arange(edges))), (nodes, edges)) for end in c.ends
        )
        # Into the branch at each end: active and reactive power, and the squared voltage there.
        p_back, q_back = times(c.z.real, self.i2) - self.p, times(c.z.imag, self.i2) - self.q
        self.terminals = (
            (self.p, self.q - times(c.b_half, self.w_from), self.w_from),
            (p_back, q_back - times(c.b_half, self.w_to), self.w_to),
        )
        self.served = c.weighted_load @ self.fed
        self.loss_kw = (c.z.real * c.base_kva) @ self.i2


def supply(m: Model) -> Block:
    """(14): a branch that is on has both ends fed, and one with no switch follows its ends."""
    c = m.circuit
    block = [m.fed >= c.root * 1.0, m.fed <= c.root + (m.at_from + m.at_to) @ m.on]
    for end in c.ends:
        block += [m.on <= m.fed[end], m.on >= times(c.fixed * 1.0, m.fed[end])]
    return block


def operations(m: Model) -> tuple[Any, Block]:
    """Their count. A switch between dead nodes stays as it is."""
    c = m.circuit
    opened = cp.Variable(len(c.edges), nonneg=True)
    block = [opened >= times(c.closed * 1.0, m.fed[end] - m.on) for end in c.ends]
    return cp.sum(opened) + ~c.closed * 1.0 @ m.on + c.stubs @ m.fed, block


def power_balance(m: Model) -> Block:
    """(11a), (11b), (12h) and (12i), with shunts."""
    c, free = m.circuit, ~m.circuit.root * 1.0
    (p_from, q_from, _), (p_to, q_to, _) = m.terminals
    p = m.at_from @ p_from + m.at_to @ p_to + times(c.power.real, m.fed)
    q = m.at_from @ q_from + m.at_to @ q_to + times(c.power.imag, m.fed)
    block = []
    if c.shunt.any():
        w_fed = cp.Variable(len(free))
        p, q = p + times(c.shunt.real, w_fed), q + times(c.shunt.imag, w_fed)
        block = switched(w_fed, m.w, m.fed)
    return [*block, times(free, p) == 0, times(free, q) == 0]


def voltage_drop(m: Model) -> Block:
    """(11c), (11d), (12c) and (12d), as their whole hull (9) and not only its big-M face."""
    c = m.circuit
    drop = 2 * (times(c.z.real, m.p) + times(c.z.imag, m.q)) - times(abs(c.z) ** 2, m.i2)
    return [
        *within(m.w, np.ones(len(c.root))),
        *switched(m.w_from, m.w.at(c.ends[0], abs(c.tap) ** -2), m.on),
        *switched(m.w_to, m.w.at(c.ends[1]), m.on),
        m.w_to == m.w_from - drop,
    ]


def branch_current(m: Model) -> Block:
    """(11f), (11g), (5i) and (12j) in one cone, since `w_from` is itself switched."""
    return [
        *cone([m.p, m.q], m.i2, m.w_from),
        m.i2 <= times(m.circuit.current_max**2, m.on),
        *within(Ranged(m.p, -m.s_max, m.s_max), m.on),
        *within(Ranged(m.q, -m.s_max, m.s_max), m.on),
    ]


def ratings(m: Model, squared: Any, scale: float = 1.0) -> Block:
    """(11h), (12k) and (13): each edge's loading, times `scale`, has at most this square."""
    c, block = m.circuit, []
    for p, q, w in m.terminals:
        for rating, factor in ((c.s_rating / scale, m.on), (c.i_rating / scale, w)):
            if len(at := np.isfinite(rating).nonzero()[0]):
                sides = [times(1 / rating[at], part[at]) for part in (p, q)]
                block += cone(sides, squared[at], factor[at])
    return block


def radiality(m: Model) -> Block:
    """(11i) to (11k): each fed node has one parent. Power leaves it where nothing generates."""
    c = m.circuit
    forward, backward = (cp.Variable(len(c.edges), boolean=True) for _ in range(2))
    block = [
        forward + backward == m.on,
        m.at_to @ forward + m.at_from @ backward == times(~c.root * 1.0, m.fed),
    ]
    for flow, outward in zip((m.p, m.q), c.outward, strict=True):
        if outward:
            block += [flow <= times(m.s_max, forward), flow >= -times(m.s_max, backward)]
    return block


def connection(m: Model) -> Block:
    """A token from a source to each fed node: (11k) alone lets generation feed a loop by itself."""
    c = m.circuit
    if min(c.power.real.min(), c.shunt.real.min()) >= 0:
        return []
    tokens, most = cp.Variable(len(c.edges)), np.full(len(c.edges), float(len(c.root)))
    arriving = (m.at_to - m.at_from) @ tokens
    return [*within(Ranged(tokens, -most, most), m.on), times(~c.root * 1.0, arriving - m.fed) == 0]


def phase_angles(m: Model) -> Block:
    """(5c) to (5h), (12e) to (12g) and (12l) to (12n): Kirchhoff's voltage law, by envelopes.

    The paper's limit of 15 degrees is not the checker's, so each range follows from the current.
    """
    c = m.circuit
    v = Ranged(cp.Variable(len(c.root)), c.v_min, c.v_max)
    near, far = v.at(c.ends[0], 1 / abs(c.tap)), v.at(c.ends[1])
    chord = abs(c.z) * c.current_max / np.sqrt(near.low * far.low)
    widest, shift = 2 * np.arcsin(np.minimum(chord / 2, 1)), np.angle(c.tap)
    theta, across = cp.Variable(len(c.root)), cp.Variable(len(c.edges))
    apart = np.full(len(c.edges), widest.sum() + 2 * abs(shift).sum())
    slip = theta[c.ends[0]] - theta[c.ends[1]] - shift - across
    block = [
        theta[c.root] == 0,
        *within(Ranged(across, -widest, widest), m.on),
        *within(Ranged(slip, -apart, apart), 1 - m.on),
        *hulls.square(m.w.value, v),
    ]
    if not len(at := (widest <= np.pi / 2).nonzero()[0]):  # The envelopes hold no further.
        return block
    on, angle = m.on[at], Ranged(across, -widest, widest).at(at)
    v_from, v_to, both, cos, sin = (cp.Variable(len(at)) for _ in range(5))
    near, far = near.at(at), far.at(at)
    size = Ranged(both, near.low * far.low, near.high * far.high)
    # (12a) and (12b), solved for the two parts of V_from conj(V_to), so that z may be 0.
    real = (m.w_from - times(c.z.real, m.p) - times(c.z.imag, m.q))[at]
    imaginary = (times(c.z.imag, m.p) - times(c.z.real, m.q))[at]
    return [
        *block,
        *switched(v_from, near, on),
        *switched(v_to, far, on),
        *hulls.product(both, near._replace(value=v_from), far._replace(value=v_to), on),
        *hulls.cosine(cos, angle, on),
        *hulls.sine(sin, angle, on),
        *hulls.product(real, size, Ranged(cos, np.cos(angle.high), np.ones(len(at))), on),
        *hulls.product(imaginary, size, Ranged(sin, np.sin(angle.low), np.sin(angle.high)), on),
    ]
