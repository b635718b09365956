"""Corrects the sensitivities for the loads' own reaction to a change of voltage.

`slopes` holds the other loads' currents still. Really they rise as the voltage falls, which on a
weak feeder more than doubles the effect of a change. Only a few patterns of change move the
voltages enough for that to matter. A power flow for each pattern gives its exact effect.
"""

from typing import NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices
from gridmend.network.model import Grid
from gridmend.network.topology import Tree
from gridmend.network.units import BASE_KVA
from gridmend.powerflow.estimation.steps import Steps
from gridmend.powerflow.flow import Flow
from gridmend.powerflow.sensitivity import Probes, phasors, slopes

_SAMPLES = 24
_NODE_PROBES_A_STEP = 40_000
# A pattern's gain is the pu by which it moves the loads' voltages, if it doubles the loads.
_WEAK_GAIN, _LEAST_GAIN = 0.2, 0.03
_STEP = 0.002


class Patterns(NamedTuple):
    """Small changes of the demands, one in each row, as the kW and kvar of each demand in turn."""

    changes: Floats
    amounts: Floats  # Its product with any change says how much of each pattern that holds.


def some_of(probes: Probes, some: slice) -> Probes:
    return Probes(probes.node[some], probes.by_voltage[some], probes.by_current[some])


def slopes_in_steps(grid: Grid, tree: Tree, flow: Flow, probes: Probes) -> Steps[Complexes]:
    """Returns the probes' `slopes` for each kVA, worked out a few at a time."""
    parts, batch = [], max(_NODE_PROBES_A_STEP // len(grid.node_names), 1)
    for at in range(0, len(probes.node), batch):
        parts.append(slopes(grid, tree, flow, some_of(probes, slice(at, at + batch))))
        yield
    return np.vstack(parts) / BASE_KVA


def weak_patterns(
    grid: Grid, tree: Tree, flow: Flow, kva: Complexes, phase: Indices
) -> Steps[Patterns]:
    """Returns the patterns that move the voltages most, or none if the network is stiff."""
    size = abs(kva) * tree.live[grid.demand_node]
    order = np.lexsort((flow.v_pu[grid.demand_node], phase))
    shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * size.sum()
    node = grid.demand_node[order[np.searchsorted(size[order].cumsum(), shares)]]
    present = phasors(grid, flow)[node] != 0
    first = np.eye(present.shape[1], dtype=np.complex128)[present.argmax(axis=1)]
    found = yield from slopes_in_steps(grid, tree, flow, Probes(node, first, 0 * first))
    found *= np.sqrt(size * size.sum() / _SAMPLES) * (node[:, None] != grid.demand_node)
    squares, mixes = np.linalg.eigh(found @ found.conj().T)
    kept = (squares > _LEAST_GAIN**2) & (squares[-1] > _WEAK_GAIN**2)
    yield
    shapes = mixes[:, kept].conj().T @ found / np.sqrt(squares[kept, None])
    shapes = np.vstack((shapes, 1j * shapes))
    scale = _STEP * np.sqrt(size * size.sum())
    amounts = np.divide(shapes, scale, out=np.zeros_like(shapes), where=scale > 0)
    return Patterns((shapes * scale).view(np.float64), amounts.view(np.float64))
