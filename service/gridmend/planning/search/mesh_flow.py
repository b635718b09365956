"""The search's AC power flow for a balanced meshed network.

It factorises the admittance matrix once for a state, and then iterates the loads' currents.
"""

import math

from gridmend.network.jit import inner_kernel
from gridmend.planning.search.costs import Figures
from gridmend.planning.search.mesh import Mesh
from gridmend.planning.search.walk import DIVERGED, OVERLOAD_WEIGHT, Walk

_MAX_ROUNDS = 40
_SETTLED_PU = 3e-8


@inner_kernel
def mesh_flow(walk: Walk, mesh: Mesh) -> Figures:
    """Solves the nodes marked in `mesh.live`, and returns their loss, loadings and violations."""
    _assemble(walk, mesh)
    _factorise(mesh)
    walk.tally[0].work += len(walk.edges) + len(mesh.updates) // 4
    for _ in range(_MAX_ROUNDS):
        walk.tally[0].work += len(mesh.pivots)
        change = _substitute(walk, mesh)
        if change < _SETTLED_PU:
            return _measure(walk, mesh)
        if not change < 10:
            break
    violation = DIVERGED
    for i in range(len(mesh.v)):
        mesh.v[i] = 0j
        # Larger networks score worse, so shedding still looks like progress.
        violation += mesh.live[i]
    return Figures(0.0, 0.0, 0.0, violation)


@inner_kernel
def _assemble(walk: Walk, mesh: Mesh) -> None:
    """Fills in the admittance matrix for the present state.

    The row of a source or of a dead node is an identity row, which just fixes its voltage.
    """
    values = mesh.values
    for at in range(len(values)):
        values[at] = 0j
    for i in range(len(walk.nodes)):
        free = mesh.live[i] and not mesh.roots[i]
        values[i] = complex(walk.nodes[i].g, -walk.nodes[i].b) if free else 1 + 0j
    for k in range(len(walk.edges)):
        edge, branch = walk.edges[k], mesh.branches[k]
        if not (edge.closed and mesh.live[edge.from_node]):
            continue
        own = branch.y + 1j * edge.b_half
        if not mesh.roots[edge.from_node]:
            values[edge.from_node] += own * (1 / edge.ratio2)
            values[branch.forward] -= branch.y * branch.ratio.conjugate()
        if not mesh.roots[edge.to_node]:
            values[edge.to_node] += own
            values[branch.backward] -= branch.y * branch.ratio


@inner_kernel
def _factorise(mesh: Mesh) -> None:
    """Replaces the admittance matrix with its LU factors, with the pivots inverted."""
    values, count, done = mesh.values, len(mesh.v), 0
    for pivot in mesh.pivots:
        inverse = values[pivot.node].conjugate() * (1 / _square(values[pivot.node]))
        values[pivot.node] = inverse
        for e in range(pivot.first, pivot.last):
            values[count + 2 * e + 1] *= inverse
        for at in range(done, pivot.last_update):
            values[mesh.updates[at, 0]] -= values[mesh.updates[at, 1]] * values[mesh.updates[at, 2]]
        done = pivot.last_update


@inner_kernel
def _substitute(walk: Walk, mesh: Mesh) -> float:
    """Updates the voltages once from the loads' currents. Returns the largest change, or NaN."""
    values, v, right, count = mesh.values, mesh.v, mesh.right, len(mesh.v)
    for i in range(count):
        node, size2 = walk.nodes[i], _square(v[i])
        right[i] = 0j
        if mesh.roots[i]:
            right[i] = math.sqrt(node.w)
        elif mesh.live[i] and size2 > 0:
            right[i] = complex(-node.p, node.q) * v[i] * (1 / size2)
    for pivot in mesh.pivots:
        for e in range(pivot.first, pivot.last):
            right[mesh.others[e]] -= values[count + 2 * e + 1] * right[pivot.node]
    change = 0.0
    for at in range(len(mesh.pivots) - 1, -1, -1):
        pivot = mesh.pivots[at]
        new = right[pivot.node]
        for e in range(pivot.first, pivot.last):
            new -= values[count + 2 * e] * v[mesh.others[e]]
        new *= values[pivot.node]
        step = _square(new - v[pivot.node])
        change = change if step <= change else step
        v[pivot.node] = new
    return math.sqrt(change)


@inner_kernel
def _measure(walk: Walk, mesh: Mesh) -> Figures:
    """Returns the loss, the loadings and the sum of violations at the solved voltages."""
    loss = peak = powers = violation = 0.0
    for i in range(len(mesh.v)):
        node, w = walk.nodes[i], _square(mesh.v[i])
        excess = max(node.w_min - w, w - node.w_max)
        if mesh.live[i] and not mesh.roots[i] and excess > 1e-7:
            violation += excess
    for k in range(len(walk.edges)):
        edge, branch = walk.edges[k], mesh.branches[k]
        if not (edge.closed and mesh.live[edge.from_node]):
            continue
        near, far = mesh.v[edge.from_node] * branch.ratio, mesh.v[edge.to_node]
        series = (near - far) * branch.y
        loss += edge.r * _square(series)
        if edge.s_max < math.inf or edge.i_max < math.inf:
            sent2 = _square(series + 1j * edge.b_half * near)
            taken2 = _square(series - 1j * edge.b_half * far)
            by_power = max(sent2 * _square(near), taken2 * _square(far)) / edge.s_max**2
            loading = math.sqrt(max(by_power, max(sent2, taken2) / edge.i_max**2))
            peak = max(peak, loading)
            powers += loading**8
            if loading > edge.loading_max + 1e-7:
                violation += OVERLOAD_WEIGHT * (loading - edge.loading_max)
    return Figures(loss, peak, powers**0.125, violation)


@inner_kernel
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
