"""What a source can reach, with ranges that hold in every state that is within limits.

A bound from a relaxation is only as valid as these ranges, so none of them is assumed.
"""

from dataclasses import dataclass

import numpy as np

from gridmend.checks.checker import LIMIT_TOLERANCE
from gridmend.checks.limits import at_the_end
from gridmend.network.jit import Complexes, Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.units import BASE_KVA
from gridmend.planning.zones import Zones

_WHOLE_DEMAND = 5.0  # In the circuit's own per unit, so that the solver's tolerances suit any size.


@dataclass(frozen=True, eq=False)
class Circuit:
    base_kva: float
    # For each node.
    root: Mask
    weighted_load: Floats
    power: Complexes
    shunt: Complexes
    v_min: Floats
    v_max: Floats
    stubs: Floats  # Closed switches here that lead to what must stay dead.
    # For each edge.
    edges: Indices  # Its number in the grid.
    ends: Indices
    fixed: Mask
    closed: Mask
    z: Complexes
    b_half: Floats
    tap: Complexes
    s_rating: Floats  # Infinite where there is none.
    i_rating: Floats
    loading_max: Floats
    current_max: Floats  # Through the series impedance.
    outward: tuple[bool, bool]  # Active, and reactive, power can only flow away from the sources.


def build_circuit(
    grid: Grid, situation: Situation, zones: Zones, loss_max_kw: float = np.inf
) -> Circuit:
    """With `loss_max_kw`, the ranges hold only for states of no more loss."""
    nodes = zones.reachable
    edges = zones.conducting.nonzero()[0]
    ends, table = (nodes.cumsum() - 1)[grid.ends[:, edges]], grid.edges[edges]
    base = abs(situation.power_pu[nodes]).sum() / _WHOLE_DEMAND or 1.0
    power, shunt = situation.power_pu[nodes] / base, grid.shunt_pu[nodes] / base
    z, b_half, root = table["z"] * base, table["y_half"].imag / base, zones.roots[nodes]
    v_min, v_max, loading_max = _limits(grid, situation, zones)
    v_min, v_max, loading_max = v_min[nodes], v_max[nodes], loading_max[edges]

    outward = (
        not situation.meshed and min(map(_least, (power.real, shunt.real, z.real))) >= 0,
        not situation.meshed and min(map(_least, (power.imag, shunt.imag, z.imag, -b_half))) >= 0,
    )
    ratio = abs(table["tap"])
    if all(outward) and (ratio == 1).all():  # Then voltage only falls.
        v_max = np.maximum(np.minimum(v_max, v_max[root].max(initial=0)), v_min)

    low, high = v_min[ends], v_max[ends]
    low[0], high[0] = low[0] / ratio, high[0] / ratio
    s_rating, i_rating = table["s_max"] / base, table["i_max"] / base
    drawn = (abs(power) / v_min + abs(shunt) * v_max)[~root].sum() + (abs(b_half) * high).sum()
    current = np.minimum(i_rating, s_rating / low.max(axis=0)) * loading_max
    current += abs(b_half) * high.max(axis=0)
    if (z.real >= 0).all():
        loss_max = loss_max_kw / BASE_KVA / base
        current = np.minimum(current, np.sqrt(_over(loss_max, z.real)))
    if situation.meshed:
        circulates = (table["tap"] != 1).any() or len(set(v_min[root].tolist())) > 1
        current = np.minimum(current, _meshed_current(z, high, drawn, bool(circulates)))
        ideal = z == 0
        current[ideal] = np.minimum(current[ideal], drawn + 2 * current[~ideal].sum())
    else:
        current = np.minimum(current, drawn * np.maximum(ratio, 1 / ratio).prod())
    cut = situation.closed & situation.operable & ~zones.usable
    # A switch within a zone has two live ends, and opens once.
    cut_ends = np.where(nodes[grid.ends[0, cut]], *grid.ends[:, cut])
    return Circuit(
        base_kva=base * BASE_KVA,
        root=root,
        weighted_load=grid.weighted_load[nodes],
        power=power,
        shunt=shunt,
        v_min=v_min,
        v_max=v_max,
        stubs=np.bincount(cut_ends, minlength=len(nodes))[nodes].astype(np.float64),
        edges=edges,
        ends=ends,
        fixed=situation.fixed[edges],
        closed=situation.closed[edges],
        z=z,
        b_half=b_half,
        tap=table["tap"],
        s_rating=s_rating,
        i_rating=i_rating,
        loading_max=loading_max,
        current_max=current,
        outward=outward,
    )


def _limits(grid: Grid, situation: Situation, zones: Zones) -> tuple[Floats, Floats, Floats]:
    """As the checker has them: with its tolerance, and wider where no switching can meet them."""
    bounds = at_the_end(grid, situation, LIMIT_TOLERANCE)
    v_min, v_max = bounds.v_min_pu * (1 - 2 * LIMIT_TOLERANCE), bounds.v_max_pu + LIMIT_TOLERANCE
    v_min[zones.roots] = v_max[zones.roots] = grid.source_v_pu[zones.roots]
    bus, load = grid.ends[:, grid.load_switches]
    v_min[load], v_max[load] = v_min[bus], v_max[bus]
    return v_min, v_max, bounds.loading_max + LIMIT_TOLERANCE


def _meshed_current(z: Complexes, v_max: Floats, drawn: float, circulates: bool) -> Floats:
    """In a loop, a branch can carry more than all the loads draw.

    Unless taps or unequal sources drive a current round it, the sum of |z| |I|^2 is within a factor
    of that for any tree, which follows from how far apart the impedances' angles are.
    """
    size = np.abs(z)
    by_voltage = _over(v_max.sum(axis=0), size)
    angles = np.angle(z[z != 0])
    if circulates or not len(angles) or np.ptp(angles) > 3:
        return by_voltage
    by_energy = drawn / np.cos(np.ptp(angles) / 2) * np.sqrt(_over(size.sum(), size))
    return np.asarray(np.minimum(by_voltage, by_energy))


def _over(above: Floats | float, below: Floats) -> Floats:
    return np.asarray(np.divide(above, below, out=np.full(len(below), np.inf), where=below > 0))


def _least(values: Floats) -> float:
    return float(values.min(initial=0))
