"""Buffer zones, which make a plan safe whichever way a switch in doubt really stands.

Suppose that a tie was last seen open, and its controller has gone offline. If a plan energised
both of its sides, it might join two sources. So the zone on one side is kept dead, as a buffer.
"""

import numpy as np

from gridmend.control.model.stray_supply import touching
from gridmend.network.controls import COGENERATION, NEVER
from gridmend.network.jit import Complexes, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, trace


def choose_buffers(
    grid: Grid,
    fixed: Mask,
    maybe_closed: Mask,
    live: Mask,
    kept_dead: Mask,
    power_pu: Complexes,
    load_factor: float,
) -> Mask:
    """Returns the nodes of one dead zone beside each switch that may be closed.

    If the switch is closed after all, its other end feeds the buffer. So the buffer's load is added
    to `power_pu` at that end, and a zone that the other end could not feed properly is avoided.
    Adding the load there leaves out the voltage drop within the zone. To make up for that, the
    caller raises `load_factor` each time the checker refuses a plan.

    `fixed` marks the closed switches that cannot be opened.
    """
    buffers = np.zeros(len(live), bool)
    both_sides_dead = maybe_closed & ~touching(grid, live)
    for k in sorted(maybe_closed.nonzero()[0].tolist(), key=lambda k: both_sides_dead[k]):
        ends = grid.ends[:, k].tolist()
        if live[ends].all() or kept_dead[ends].any():
            continue
        joined = fixed | both_sides_dead
        joined[k] = False
        trees = {
            end: trace(grid.graph, joined, np.arange(len(live)) == end)
            for end in ends
            if not live[end]
        }
        zones = {end: tree.live for end, tree in trees.items()}
        unfit = {
            end: _lacks_a_phase(grid, end, sum(ends) - end) or fed_from_behind(grid, tree).any()
            for end, tree in trees.items()
        }
        load = {end: grid.weighted_load[zone].sum() for end, zone in zones.items()}
        end = min(zones, key=lambda e: (unfit[e], not buffers[e], load[e]))
        if not buffers[other := sum(ends) - end]:
            power_pu[other] += load_factor * power_pu[zones[end]].sum()
        buffers |= zones[end]
    return buffers


def fed_from_behind(grid: Grid, tree: Tree) -> Mask:
    """Returns the nodes fed backwards through a regulator that would then run to its last tap."""
    regulators = grid.controls.regulators
    backwards = tree.via[regulators["other_node"]] == regulators["edge"]
    nodes = np.zeros(len(tree.via), bool)
    one_way = np.isin(regulators["reverse_mode"], (NEVER, COGENERATION))
    nodes[regulators["other_node"][backwards & one_way]] = True
    return nodes


def _lacks_a_phase(grid: Grid, node: int, fed_from: int) -> bool:
    if grid.balanced:
        return False
    phases = grid.circuit.nodes["phases"]
    return bool(phases[node] & ~phases[fed_from])
