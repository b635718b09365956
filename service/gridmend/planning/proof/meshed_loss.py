"""A first bound on loss: that of power which may split over every path, at the highest voltage."""

from collections.abc import Iterator

import numpy as np

from gridmend.network.jit import Complexes
from gridmend.network.model import Grid
from gridmend.network.topology import components
from gridmend.network.units import BASE_KVA
from gridmend.planning.proof.tables import Tables
from gridmend.planning.zones import Zones

_IDEAL_PU = 1e-8  # A lower resistance counts as none.
_MAX_ROUNDS, _ROUNDS_A_PAUSE = 3000, 10


def least_loss_kw(grid: Grid, zones: Zones, tables: Tables) -> Iterator[float]:
    """Rising bounds for states that serve all reachable load, where `only_draws` holds.

    By Thomson's principle any potentials give a bound. Conjugate gradients seek the best ones.
    """
    r, usable = grid.edges["z"].real, tables.edges["banned"] == 0
    joint = components(grid.graph, usable & (r < _IDEAL_PU))
    lossy = usable & (r >= _IDEAL_PU)
    (near, far), conductance = joint[grid.ends[:, lossy]], 1 / r[lossy]
    is_free = ~np.isin(np.arange(len(joint)), joint[zones.roots])

    def outflow(potential: Complexes) -> Complexes:
        flow, net = conductance * (potential[near] - potential[far]), np.zeros_like(potential)
        np.add.at(net, near, flow)
        np.subtract.at(net, far, flow)
        return net * is_free

    demand, potential = np.zeros((2, len(joint)), np.complex128)
    served = zones.reachable & (grid.weighted_load > 0)
    np.add.at(demand, joint, (tables.nodes["p"] + 1j * tables.nodes["q"]) * served)
    demand *= is_free
    stiffness = np.bincount(np.r_[near, far], np.tile(conductance, 2), len(joint)) + 1e-9
    highest = grid.source_v_pu.max() ** 2
    left, way = demand, demand / stiffness
    first = size = np.vdot(left, way).real
    for index in range(_MAX_ROUNDS):
        is_settled = size <= 1e-10 * first
        if is_settled or not index % _ROUNDS_A_PAUSE:
            energy = np.vdot(potential, 2 * demand - outflow(potential)).real
            yield float(energy / highest * BASE_KVA)
        if is_settled:
            return
        pushed = outflow(way)
        length = size / np.vdot(way, pushed).real
        potential, left = potential + length * way, left - length * pushed
        before, size = size, np.vdot(left, left / stiffness).real
        way = left / stiffness + size / before * way
