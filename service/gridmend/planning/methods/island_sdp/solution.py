"""What a solved vector says: limits that bind, the rank of its blocks, phasors and outputs."""

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.units import BASE_KVA
from gridmend.planning.methods.island_sdp.equations import Equations

_BINDING = 1e-5


def at_limit(model: Equations, x: Floats, nodes: Indices) -> Mask:
    """Whether each node's voltage, or the current of a line that meets it, is on a limit."""
    slack = model.slack.matrix(model.width).real @ x
    bound = {home for home, rows in model.limits.items() if slack[rows].min() < _BINDING}
    for node, block in model.blocks.items():
        squared = block.matrix.between(block.to_i, block.to_i).diagonal().at(x).real.max()
        if squared > model.circuit.feeds[node].i_max_pu ** 2 * (1 - _BINDING):
            bound.add(model.home[int(model.circuit.tree.parent[node])])
    return np.array([model.home[node] in bound for node in nodes.tolist()], bool)


def rank_ratio(model: Equations, x: Floats) -> float:
    """The worst block's second eigenvalue over its first: zero where the relaxation is exact."""
    spectra = (np.linalg.eigvalsh(block.matrix.at(x)) for block in model.blocks.values())
    return max((float(abs(values[-2]) / values[-1]) for values in spectra), default=0.0)


def phasors_pu(model: Equations, x: Floats) -> Complexes:
    """For each node and slot, from the reference down: S = v i^H gives i, and Ohm's law v."""
    v = model.circuit.idle_v_pu.copy()
    for node, feed in model.circuit.feeds.items():
        above = v[model.circuit.tree.parent[node]]
        v[node] = feed.a @ above
        if block := model.blocks.get(node):
            seen = above * block.to_v.any(axis=1)
            power = block.matrix.between(block.to_v, block.to_i).at(x)
            v[node] -= feed.z @ power.conj().T @ seen / np.vdot(seen, seen)
    return v


def outputs_kva(model: Equations, x: Floats) -> dict[int, complex]:
    return {unit: complex(power.at(x)[0]) * BASE_KVA for unit, power in model.outputs.items()}
