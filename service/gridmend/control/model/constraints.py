"""The interlocks on areas: which switches may not move, and which zones must stay dead.

The interlocks on single devices are in `switches`, `fleet` and `loads`. An interlock that reads a
new fact must add that fact to `premises`, so that a change in it outdates the present plan. A new
cause of dead load also needs its entries in `DarkCause` and `DARK_REASONS`, in the contracts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import paralleled
from gridmend.control.model.switches import SwitchStates
from gridmend.control.state import State
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.situation import locate, spread
from gridmend.network.topology import Tree, path_up, reach
from gridmend_contracts.plan import DarkCause


class Constraints(NamedTuple):
    operable: Mask  # The edges that a plan may switch.
    faulted: Mask  # The edges that a plan may not use.
    causes: dict[DarkCause, Mask]  # The nodes that must stay dead, by cause.
    fed: tuple[str, ...]  # The faults that still have supply.
    isolating: list[int]  # Closed switches round the dead faults, and references left in parallel.


def switching_constraints(
    grid: Grid, state: State, switches: SwitchStates, tree: Tree, lost: Mask
) -> Constraints:
    """Works out what a plan must respect. `lost` marks the grid sources that have no supply."""
    (near, far), closed, live = grid.ends, switches.closed, tree.live
    faults = state.faulted_elements
    fed = tuple(element for element in faults if is_live(grid, closed, live, element))
    operable = switches.operable & ~_around_fed_faults(grid, closed, live, fed)
    operable &= ~_awaiting_reclose(grid, state, closed, live)
    operable &= ~_onto_unsteady_supply(grid, state, closed)
    operable &= ~_feeding_protected_places(grid, state, switches, tree)

    # A dead zone reaches across every switch that cannot be opened, or that may be closed.
    joined = (closed & ~operable) | (switches.doubtful & ~closed & ~live[near] & ~live[far])
    dead_edges = ~(closed & live[near])

    def dead_zones(elements: Iterable[str]) -> tuple[Mask, Mask]:
        nodes, edges = locate(grid, elements)
        edges &= dead_edges
        return spread(grid, joined, nodes & ~live, edges), edges

    fault_zones, faulted = dead_zones(faults)
    causes: dict[DarkCause, Mask] = {"fault": fault_zones}
    if lost.any():
        causes["supply_lost"] = reach(grid.graph, joined, lost) & ~live
    if switches.hot_line.any():
        tagged = (f"switch:{grid.switch_at[k]}" for k in switches.hot_line.nonzero()[0].tolist())
        causes["hot_line"] = dead_zones(tagged)[0]
    if crew := state.holds.elements("crew"):
        causes["by_hand"] = dead_zones(crew)[0]
    if state.incident and state.incident.dark_before:
        causes["dark_before"] = dead_zones(state.incident.dark_before)[0]

    isolating = closed & operable & (faulted | (fault_zones[near] != fault_zones[far]))
    isolating &= ~(grid.load_switches & fault_zones[near])  # No supply comes through a load.
    if in_parallel := paralleled(grid, tree):
        isolating[in_parallel] = operable[in_parallel]
    if repaired := state.holds.elements("repaired"):
        causes["return_delay"], edges = dead_zones(repaired)
        faulted = faulted | edges
    return Constraints(operable, faulted, causes, fed, isolating.nonzero()[0].tolist())


def lost_sources(grid: Grid, state: State) -> Mask:
    """Returns the nodes of the grid sources that have no supply.

    Upstream protection clears a fault on a source's own bus, so such a fault counts as a loss too.
    """
    lost = [f"source:{source}" for source in state.supply.lost]
    return locate(grid, [*lost, *state.faults.active_elements])[0] & grid.sources


def is_live(grid: Grid, closed: Mask, live: Mask, element: str) -> bool:
    """Whether an element has voltage on it. An open switch has, if either of its sides is live."""
    if (k := grid.edge_of.get(element)) is None:
        return bool(live[grid.node_of[element]])
    exposed = closed[k] or element.startswith("switch:")
    return bool(exposed and live[grid.ends[:, k]].any())


def touching(grid: Grid, nodes: Mask) -> Mask:
    """Returns the edges that have an end at one of these nodes."""
    return np.asarray(nodes[grid.ends[0]] | nodes[grid.ends[1]])


def _around_fed_faults(grid: Grid, closed: Mask, live: Mask, fed: tuple[str, ...]) -> Mask:
    """Returns the switches on each feeder that still feeds a fault. Protection must clear it."""
    nodes, edges = locate(grid, fed)
    if not fed:
        return edges
    nodes[grid.ends[:, edges]] = True
    inside = closed & ~touching(grid, grid.sources)
    return touching(grid, reach(grid.graph, inside, nodes & live & ~grid.sources))


def _awaiting_reclose(grid: Grid, state: State, closed: Mask, live: Mask) -> Mask:
    """Returns the switches in each area that a breaker may yet reclose onto."""
    reclosing = state.protection.reclosing
    nodes, edges = locate(grid, (f"switch:{switch}" for switch in reclosing))
    if not reclosing:
        return edges
    return edges | touching(grid, reach(grid.graph, closed, nodes & ~live))


def _onto_unsteady_supply(grid: Grid, state: State, closed: Mask) -> Mask:
    """Returns the open switches that would add load to a supply that has only just come back."""
    nodes, edges = locate(grid, (f"source:{source}" for source in state.supply.back_at))
    if not state.supply.back_at:
        return edges
    return ~closed & touching(grid, reach(grid.graph, closed, nodes))


def _feeding_protected_places(grid: Grid, state: State, switches: SwitchStates, tree: Tree) -> Mask:
    """Returns the switches that feed a place which, once dead, could not be energised again.

    Such places are the two sides of a hot-line tag or of a switch that may be closed, and any area
    that should be dead but seems to have supply.
    """
    dark_before = state.incident.dark_before if state.incident else ()
    protected, edges = locate(grid, (*state.holds.elements("crew"), *dark_before))
    protected[grid.ends[:, (switches.doubtful & ~switches.closed) | switches.hot_line]] = True
    feeding = np.zeros_like(edges)
    for node in (protected & tree.live).nonzero()[0].tolist():
        feeding[path_up(tree, node)] = True
    return feeding
