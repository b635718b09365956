"""Reads results from a solved vector x: binding limits, the blocks' rank, phasors and outputs."""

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
        if squared > model.physics.feeds[node].i_max_pu ** 2 * (1 - _BINDING):
            bound.add(model.home[int(model.physics.tree.parent[node])])
    return np.array([model.home[node] in bound for node in nodes.tolist()], bool)


def rank_ratio(model: Equations, x: Floats) -> float:
    """Returns the largest ratio of second to first eigenvalue in any block.

    The ratio is zero when the relaxation is exact.
    """
    spectra = (np.linalg.eigvalsh(block.matrix.at(x)) for block in model.blocks.values())
    return max((float(abs(values[-2]) / values[-1]) for values in spectra), default=0.0)


def phasors_pu(model: Equations, x: Floats) -> Complexes:
    """Returns the voltage phasor of each node and phase, working outwards from the reference.

    A branch's power S = v i^H gives its current, and Ohm's law then gives the next voltage.
    """
    v = model.physics.idle_v_pu.copy()
    for node, feed in model.physics.feeds.items():
        above = v[model.physics.tree.parent[node]]
        v[node] = feed.a @ above
        if block := model.blocks.get(node):
            seen = above * block.to_v.any(axis=1)
            power = block.matrix.between(block.to_v, block.to_i).at(x)
            v[node] -= feed.z @ power.conj().T @ seen / np.vdot(seen, seen)
    return v


def outputs_kva(model: Equations, x: Floats) -> dict[int, complex]:
    return {unit: complex(power.at(x)[0]) * BASE_KVA for unit, power in model.outputs.items()}
