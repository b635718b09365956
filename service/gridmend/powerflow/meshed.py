"""The AC power flow on a balanced network with loops, or with substations joined.

The unknowns are the voltages and each branch's series current, so a branch of no impedance needs
no special case. The network is factorised once, and the loads' currents are iterated.
"""

from typing import Any, NamedTuple

import numpy as np

from gridmend.network.jit import Complexes, Floats, Indices, Mask, Records
from gridmend.network.model import Grid
from gridmend.network.topology import Tree

_IDEAL_PU = 1e-9  # Stands for no impedance, so that a loop of such branches shares its current.
_MOST_SHIFT_RAD = np.radians(10)  # Well below the 30 degrees between vector groups.
_SHORT_CIRCUIT_PU = 1e3  # More through such a branch means that it joins unequal voltages.


class MeshedFlow(NamedTuple):
    """As in `gridmend.powerflow.flow.Flow`."""

    v_pu: Floats
    loading: Floats
    loss_pu: float
    inflow_pu: Complexes


def solve_meshed(
    grid: Grid, tree: Tree, power_pu: Complexes, tolerance_pu: float, rounds: int
) -> MeshedFlow | None:
    """The flow over a tree and its chords, or None if there is none. Sources are in phase."""
    live, free = tree.live, tree.parent >= 0
    used = np.concatenate((tree.via[free], tree.chords))
    edges, ends, count = grid.edges[used], grid.ends[:, used], len(live)
    try:
        factors = _factorise(edges, ends, grid.shunt_pu, free)
    except RuntimeError:  # Singular: a loop whose reactances cancel.
        return None
    known = np.zeros(count + len(used), np.complex128)
    known[:count] = grid.source_v_pu * (live & ~free)
    at = free.nonzero()[0]
    state = factors.solve(known)
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            known[at] = -(power_pu[at] / state[at]).conj()
            before, state = state, factors.solve(known)
            if abs(state[:count] - before[:count]).max() < tolerance_pu:
                break
        else:
            return None
    v, series = state[:count], state[count:]
    if (abs(series[edges["z"] == 0]) > _SHORT_CIRCUIT_PU).any():
        return None

    # At each end of the pi section, into the branch. The transformer is at the from end.
    at_ends = np.stack((v[ends[0]] / edges["tap"], v[ends[1]]))
    current = np.stack((series, -series)) + edges["y_half"] * at_ends
    sent = at_ends * current.conj()
    loading = np.zeros(len(grid.edges))
    loading[used] = np.maximum(abs(sent) / edges["s_max"], abs(current) / edges["i_max"]).max(0)
    inflow = (power_pu + grid.shunt_pu * abs(v) ** 2) * live
    np.add.at(inflow, ends, sent)
    inflow[at] = np.where(ends[0, : len(at)] == at, -1, 1) * sent[0, : len(at)]
    loss_pu = float(edges["z"].real @ abs(series) ** 2)
    return MeshedFlow(abs(v) * live, loading, loss_pu, inflow)


def out_of_phase(grid: Grid, tree: Tree) -> Mask:
    """For each chord: whether transformers shift the phase between its two sides."""
    shift = np.angle(grid.edges["tap"])
    lag = np.zeros(len(tree.via))
    for node in tree.order[tree.parent[tree.order] >= 0].tolist() if shift.any() else ():
        edge = tree.via[node]
        lag[node] = lag[tree.parent[node]] + shift[edge] * (1 if grid.ends[1, edge] == node else -1)
    near, far = lag[grid.ends[:, tree.chords]]
    return np.asarray(np.cos(near + shift[tree.chords] - far) < np.cos(_MOST_SHIFT_RAD))


def _factorise(edges: Records, ends: Indices, shunt_pu: Complexes, free: Mask) -> Any:
    """Kirchhoff's law at each free node, a given voltage at the others, and Ohm's law."""
    # Imported late: it takes longer than most commands, which never meet a loop.
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    (near, far), ratio = ends, 1 / edges["tap"]
    nodes, branches = np.arange(len(free)), len(free) + np.arange(len(edges))
    entries = (
        (nodes, nodes, np.where(free, shunt_pu.conj(), 1)),
        (near, near, free[near] * edges["y_half"] * abs(ratio) ** 2),
        (far, far, free[far] * edges["y_half"]),
        (near, branches, free[near] * ratio.conj()),
        (far, branches, -1.0 * free[far]),
        (branches, near, ratio),
        (branches, far, -np.ones(len(edges))),
        (branches, branches, -np.where(edges["z"] == 0, _IDEAL_PU, edges["z"])),
    )
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return splu(csc_array((values, (rows, columns))), relax=1, panel_size=1)
