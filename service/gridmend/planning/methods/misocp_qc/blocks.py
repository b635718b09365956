"""The variables of the two relaxations, and their constraints in named blocks.

Numbers in parentheses are the paper's equations. A branch is on when it is closed and live. While
it is off, all of its variables are 0.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from gridmend.planning.methods.misocp_qc import hulls
from gridmend.planning.methods.misocp_qc.hulls import Block, Ranged, cone, switched, times, within
from gridmend.planning.methods.misocp_qc.reachable import ReachableNetwork


class Model:
    """The cvxpy variables of the branch-flow model, and the expressions that blocks share."""

    def __init__(self, net: ReachableNetwork) -> None:
        self.net = net
        nodes, edges = len(net.root), len(net.edges)
        self.fed = cp.Variable(nodes, boolean=True)
        self.on = cp.Variable(edges, boolean=True)  # Closed and live.
        self.w = Ranged(cp.Variable(nodes), net.v_min**2, net.v_max**2)  # Squared voltage.
        # The squared voltage at each end of a branch's pi section, which lies behind its tap.
        self.w_from, self.w_to = cp.Variable(edges), cp.Variable(edges)
        # The power into the series impedance at its from end, and the squared current in it.
        self.p, self.q, self.i2 = (cp.Variable(edges) for _ in range(3))
        self.s_max = net.current_max * net.v_max[net.ends[0]] / abs(net.tap)
        self.at_from, self.at_to = (
            csr_array((np.ones(edges), (end, np.arange(edges))), (nodes, edges)) for end in net.ends
        )
        # For each end of a branch: the active and reactive power into it, and the squared voltage.
        p_back, q_back = times(net.z.real, self.i2) - self.p, times(net.z.imag, self.i2) - self.q
        self.terminals = (
            (self.p, self.q - times(net.b_half, self.w_from), self.w_from),
            (p_back, q_back - times(net.b_half, self.w_to), self.w_to),
        )
        self.served = net.weighted_load @ self.fed
        self.loss_kw = (net.z.real * net.base_kva) @ self.i2


def supply(m: Model) -> Block:
    """Ties the nodes' supply to the branches' status, as in (14).

    A branch that is on has both ends fed. A branch that cannot be opened is on if either end is
    fed.
    """
    net = m.net
    block = [m.fed >= net.root * 1.0, m.fed <= net.root + (m.at_from + m.at_to) @ m.on]
    for end in net.ends:
        block += [m.on <= m.fed[end], m.on >= times(net.fixed * 1.0, m.fed[end])]
    return block


def operations(m: Model) -> tuple[Any, Block]:
    """Returns the count of switch operations, and the constraints that define it.

    A switch between two dead nodes stays as it is, and does not count.
    """
    net = m.net
    opened = cp.Variable(len(net.edges), nonneg=True)
    block = [opened >= times(net.closed * 1.0, m.fed[end] - m.on) for end in net.ends]
    return cp.sum(opened) + ~net.closed * 1.0 @ m.on + net.stubs @ m.fed, block


def power_balance(m: Model) -> Block:
    """Balances power at each node but the sources: (11a), (11b), (12h) and (12i), with shunts."""
    net, free = m.net, ~m.net.root * 1.0
    (p_from, q_from, _), (p_to, q_to, _) = m.terminals
    p = m.at_from @ p_from + m.at_to @ p_to + times(net.power.real, m.fed)
    q = m.at_from @ q_from + m.at_to @ q_to + times(net.power.imag, m.fed)
    block = []
    if net.shunt.any():
        w_fed = cp.Variable(len(free))
        p, q = p + times(net.shunt.real, w_fed), q + times(net.shunt.imag, w_fed)
        block = switched(w_fed, m.w, m.fed)
    return [*block, times(free, p) == 0, times(free, q) == 0]


def voltage_drop(m: Model) -> Block:
    """Sets the voltage limits, and the drop along each branch: (11c), (11d), (12c) and (12d).

    The on/off condition is written as its whole convex hull (9), which is tighter than big-M.
    """
    net = m.net
    drop = 2 * (times(net.z.real, m.p) + times(net.z.imag, m.q)) - times(abs(net.z) ** 2, m.i2)
    return [
        *within(m.w, np.ones(len(net.root))),
        *switched(m.w_from, m.w.at(net.ends[0], abs(net.tap) ** -2), m.on),
        *switched(m.w_to, m.w.at(net.ends[1]), m.on),
        m.w_to == m.w_from - drop,
    ]


def branch_current(m: Model) -> Block:
    """Relaxes each branch's current equation to a cone: (11f), (11g), (5i) and (12j).

    One cone covers both on and off, because `w_from` is itself 0 while the branch is off.
    """
    return [
        *cone([m.p, m.q], m.i2, m.w_from),
        m.i2 <= times(m.net.current_max**2, m.on),
        *within(Ranged(m.p, -m.s_max, m.s_max), m.on),
        *within(Ranged(m.q, -m.s_max, m.s_max), m.on),
    ]


def ratings(m: Model, squared: Any, scale: float = 1.0) -> Block:
    """Limits the loading at both ends of each branch: (11h), (12k) and (13).

    The square of the loading times `scale` may be at most `squared`.
    """
    net, block = m.net, []
    for p, q, w in m.terminals:
        for rating, factor in ((net.s_rating / scale, m.on), (net.i_rating / scale, w)):
            if len(at := np.isfinite(rating).nonzero()[0]):
                sides = [times(1 / rating[at], part[at]) for part in (p, q)]
                block += cone(sides, squared[at], factor[at])
    return block


def radiality(m: Model) -> Block:
    """Gives each fed node exactly one parent: (11i) to (11k).

    If nothing in the network generates, power may also flow only from parent to child.
    """
    net = m.net
    forward, backward = (cp.Variable(len(net.edges), boolean=True) for _ in range(2))
    block = [
        forward + backward == m.on,
        m.at_to @ forward + m.at_from @ backward == times(~net.root * 1.0, m.fed),
    ]
    for flow, outward in zip((m.p, m.q), net.outward, strict=True):
        if outward:
            block += [flow <= times(m.s_max, forward), flow >= -times(m.s_max, backward)]
    return block


def connection(m: Model) -> Block:
    """Connects every fed node to a source, by sending it one unit of a fictitious flow.

    With (11k) alone, a generator could feed a loop that no source reaches. A network with no
    generation needs no such constraint.
    """
    net = m.net
    if min(net.power.real.min(), net.shunt.real.min()) >= 0:
        return []
    tokens, most = cp.Variable(len(net.edges)), np.full(len(net.edges), float(len(net.root)))
    arriving = (m.at_to - m.at_from) @ tokens
    return [
        *within(Ranged(tokens, -most, most), m.on),
        times(~net.root * 1.0, arriving - m.fed) == 0,
    ]


def phase_angles(m: Model) -> Block:
    """Relaxes Kirchhoff's voltage law around loops, by convex envelopes.

    The equations are (5c) to (5h), (12e) to (12g) and (12l) to (12n). The paper limits each
    branch's angle to 15 degrees, but the checker does not. So here the angle's range is derived
    from the branch's highest current.
    """
    net = m.net
    v = Ranged(cp.Variable(len(net.root)), net.v_min, net.v_max)
    near, far = v.at(net.ends[0], 1 / abs(net.tap)), v.at(net.ends[1])
    chord = abs(net.z) * net.current_max / np.sqrt(near.low * far.low)
    widest, shift = 2 * np.arcsin(np.minimum(chord / 2, 1)), np.angle(net.tap)
    theta, across = cp.Variable(len(net.root)), cp.Variable(len(net.edges))
    apart = np.full(len(net.edges), widest.sum() + 2 * abs(shift).sum())
    slip = theta[net.ends[0]] - theta[net.ends[1]] - shift - across
    block = [
        theta[net.root] == 0,
        *within(Ranged(across, -widest, widest), m.on),
        *within(Ranged(slip, -apart, apart), 1 - m.on),
        *hulls.square(m.w.value, v),
    ]
    # The envelopes are valid only up to 90 degrees.
    if not len(at := (widest <= np.pi / 2).nonzero()[0]):
        return block
    on, angle = m.on[at], Ranged(across, -widest, widest).at(at)
    v_from, v_to, both, cos, sin = (cp.Variable(len(at)) for _ in range(5))
    near, far = near.at(at), far.at(at)
    size = Ranged(both, near.low * far.low, near.high * far.high)
    # (12a) and (12b), solved for the two parts of V_from conj(V_to), so that z may be 0.
    real = (m.w_from - times(net.z.real, m.p) - times(net.z.imag, m.q))[at]
    imaginary = (times(net.z.imag, m.p) - times(net.z.real, m.q))[at]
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
