"""A quick lower bound on the loss of any radial state.

The bound is the loss of a flow that may split over every usable path, at the highest source
voltage. A radial state confines the same power to one tree, so it cannot lose less.
"""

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
    """Yields rising lower bounds on the loss of states that serve all reachable load.

    The bounds are valid only where `tables.only_draws` is true. By Thomson's principle, any set of
    node potentials gives a bound. The conjugate gradient method looks for the best set.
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
    left, direction = demand, demand / stiffness
    first = size = np.vdot(left, direction).real
    for index in range(_MAX_ROUNDS):
        is_settled = size <= 1e-10 * first
        if is_settled or not index % _ROUNDS_A_PAUSE:
            energy = np.vdot(potential, 2 * demand - outflow(potential)).real
            yield float(energy / highest * BASE_KVA)
        if is_settled:
            return
        pushed = outflow(direction)
        length = size / np.vdot(direction, pushed).real
        potential, left = potential + length * direction, left - length * pushed
        before, size = size, np.vdot(left, left / stiffness).real
        direction = left / stiffness + size / before * direction
