"""Areas that the topology calls dead, but that have voltage. Nothing may simply close onto them.

An area is back-fed if a meter in it reads live. An area is partly live if the breaker above it has
opened only some of its poles.
"""

import numpy as np

from gridmend.control.model.switches import SwitchStates
from gridmend.control.state import State
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import locate
from gridmend.network.topology import reach


def touching(grid: Grid, nodes: Mask) -> Mask:
    """Returns the edges that have an end at one of these nodes."""
    return np.asarray(nodes[grid.ends[0]] | nodes[grid.ends[1]])


def metered_nodes(grid: Grid, element: str) -> list[int]:
    """Returns the nodes whose voltage a meter at this element may be reading.

    A meter at a switch may be on either side, and a load's meter may be above the load's switch.
    """
    if (k := grid.edge_of.get(element)) is not None:
        return [*grid.ends[:, k].tolist()]
    node = grid.node_of[element]
    has_switch = element.startswith("load:") and node >= grid.bus_count
    return [int(grid.graph.node[grid.graph.first[node]]) if has_switch else node]


def backfed_area(grid: Grid, state: State, switches: SwitchStates, live: Mask) -> Mask:
    """Returns the dead nodes that are connected to a meter that reads live, or that may be."""
    seeds = np.zeros_like(live)
    for element in state.measured.backfed:
        nodes = metered_nodes(grid, element)
        seeds[nodes] |= not live[nodes].any()
    return _spread(grid, switches, live, seeds) if state.measured.backfed else seeds


def around_backfeed(grid: Grid, closed: Mask, live: Mask, backfed: Mask) -> Mask:
    """Returns the switches that a back-fed area puts out of use.

    The unknown source may be anywhere in the area, so opening a switch makes no part of it safe.
    """
    may_synchronise = grid.synchronising & ~closed & touching(grid, live)
    return touching(grid, backfed) & ~may_synchronise


def partly_open(grid: Grid, state: State) -> Mask:
    return locate(grid, (f"switch:{name}" for name in state.relays.open_shares))[1]


def partly_live_area(grid: Grid, state: State, switches: SwitchStates, live: Mask) -> Mask:
    """Returns the nodes that have supply only through the closed poles of a partly open breaker."""
    if not state.relays.open_shares:
        return np.zeros_like(live)
    fed = reach(grid.graph, switches.closed | partly_open(grid, state), live) & ~live
    return _spread(grid, switches, live, fed)


def isolation_pays(grid: Grid, state: State, area: Mask, restorable: Mask, still_fed: Mask) -> bool:
    """Whether isolating in a partly live area brings back more load than it switches off.

    The load is taken to be shared evenly among the phases. `restorable` is what has a sound path to
    a source, but only in or through the area. `still_fed` is what keeps its live phases once the
    fault is isolated.
    """
    open_share = max(state.relays.open_shares.values())
    gained = open_share * grid.weighted_load[area & restorable].sum()
    gained += grid.weighted_load[~area & restorable].sum()
    lost = (1 - open_share) * grid.weighted_load[area & ~restorable & ~still_fed].sum()
    return bool(gained >= lost)


def _spread(grid: Grid, switches: SwitchStates, live: Mask, seeds: Mask) -> Mask:
    """Returns the dead nodes that closed switches, or those in doubt, join to the seeds."""
    joined = (switches.closed | switches.doubtful) & ~touching(grid, live)
    return reach(grid.graph, joined, seeds)
