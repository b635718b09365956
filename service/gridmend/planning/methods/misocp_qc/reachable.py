"""The part of the network that the sources can reach, as input to the relaxations.

The relaxations need a range for every voltage and current, and their bound is valid only if those
ranges are. So each range is derived to hold in every state that is within limits.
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

# The total demand in the model's own per unit. This scaling suits the solver's tolerances.
_WHOLE_DEMAND = 5.0


@dataclass(frozen=True, eq=False)
class ReachableNetwork:
    """The reachable nodes and usable edges, renumbered, and in per unit of `base_kva`."""

    base_kva: float
    # For each node.
    root: Mask
    weighted_load: Floats
    power: Complexes
    shunt: Complexes
    v_min: Floats
    v_max: Floats
    # How many closed switches must open if this node is fed, as they can carry no supply.
    stubs: Floats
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
    # Whether active power, and whether reactive power, can flow only away from the sources.
    outward: tuple[bool, bool]


def build_reachable_network(
    grid: Grid, situation: Situation, zones: Zones, loss_max_kw: float = np.inf
) -> ReachableNetwork:
    """Returns the reachable network, with a range for each voltage and current.

    With `loss_max_kw`, the ranges are tighter, and hold only for states with at most that loss.
    """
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
    if all(outward) and (ratio == 1).all():  # Voltage then only falls from a source.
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
    return ReachableNetwork(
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
    """Returns the lowest voltages, highest voltages and highest loadings that the checker accepts.

    These include its tolerance, and are wider where no switching can meet a limit.
    """
    bounds = at_the_end(grid, situation, LIMIT_TOLERANCE)
    v_min, v_max = bounds.v_min_pu * (1 - 2 * LIMIT_TOLERANCE), bounds.v_max_pu + LIMIT_TOLERANCE
    v_min[zones.roots] = v_max[zones.roots] = grid.source_v_pu[zones.roots]
    bus, load = grid.ends[:, grid.load_switches]
    v_min[load], v_max[load] = v_min[bus], v_max[bus]
    return v_min, v_max, bounds.loading_max + LIMIT_TOLERANCE


def _meshed_current(z: Complexes, v_max: Floats, drawn: float, circulates: bool) -> Floats:
    """Returns an upper bound on each branch's current in a meshed network.

    In a loop, a branch can carry more than the total load current, `drawn`. The voltages at its
    ends always give one bound. A second holds unless taps or unequal sources drive a circulating
    current. The sum of |z| |I|^2 is then within a factor of that sum for any tree, and the factor
    follows from the spread of the impedances' angles.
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
