"""The interlocks on areas: which switches may not move, and which zones must stay dead.

The interlocks on single devices are in `switches`, `fleet` and `loads`. An interlock that reads a
new fact must add that fact to `premises`, so that a change in it outdates the present plan. A new
cause of dead load also needs its entries in `DarkCause` and `DARK_REASONS`, in the contracts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridmend.checks.checker import paralleled
from gridmend.control.model import stray_supply
from gridmend.control.model.feeders import Scope
from gridmend.control.model.stray_supply import touching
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
    backfed: Mask
    partly_live: Mask


def switching_constraints(
    grid: Grid, state: State, switches: SwitchStates, tree: Tree, lost: Mask, scope: Scope
) -> Constraints:
    """Works out what a plan must respect. `lost` marks the grid sources that have no supply."""
    (near, far), closed, live = grid.ends, switches.closed, tree.live
    faults = state.faulted_elements
    fed = tuple(element for element in faults if is_live(grid, closed, live, element))
    backfed = stray_supply.backfed_area(grid, state, switches, live)
    partly_live = stray_supply.partly_live_area(grid, state, switches, live)
    operable = switches.operable | switches.for_crews if scope.crews else switches.operable
    operable = operable & ~scope.withheld_edges & ~_around_fed_faults(grid, closed, live, fed)
    if state.measured.backfed:
        operable &= ~stray_supply.around_backfeed(grid, closed, live, backfed)
    operable &= ~_awaiting_reclose(grid, state, closed, live)
    operable &= ~_onto_unsteady_supply(grid, state, closed)
    operable &= ~_feeding_protected_places(grid, state, switches, tree, scope)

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
    if shed := state.holds.elements("shed"):
        causes["shed"] = dead_zones(shed)[0]
    if state.feeders.modes:
        causes["feeder_mode"] = reach(grid.graph, joined, scope.withheld_nodes & ~live) & ~live
    if state.incident and state.incident.dark_before:
        causes["dark_before"] = dead_zones(state.incident.dark_before)[0]

    isolating = closed & operable & (faulted | (fault_zones[near] != fault_zones[far]))
    isolating &= ~(grid.load_switches & fault_zones[near])  # No supply comes through a load.
    if in_parallel := paralleled(grid, tree):
        isolating[in_parallel] = operable[in_parallel]
    if repaired := state.holds.elements("repaired"):
        causes["return_delay"], edges = dead_zones(repaired)
        faulted = faulted | edges
    if state.relays.open_shares:
        # These opens switch off healthy phases, so they wait for a plan that gains by them.
        isolating &= ~touching(grid, partly_live)
    opening = isolating.nonzero()[0].tolist()
    found = Constraints(operable, faulted, causes, fed, opening, backfed, partly_live)
    return _with_open_poles(grid, state, closed, live, found) if partly_live.any() else found


def _with_open_poles(
    grid: Grid, state: State, closed: Mask, live: Mask, given: Constraints
) -> Constraints:
    """Adds the constraints of an area that is live on some of its phases.

    Only its own breaker may close onto the part that keeps those phases after isolation. If
    isolation would cost more load than it could bring back, the whole area is left as it is.
    """
    area, poles = given.partly_live, stray_supply.partly_open(grid, state)
    kept_dead = np.logical_or.reduce(list(given.causes.values()))
    near, far = kept_dead[grid.ends]
    isolating = given.operable & (given.faulted | (near != far))
    still_fed = reach(grid.graph, (closed & ~isolating) | poles, live) & ~live
    sound = (closed | given.operable) & ~(given.faulted | near | far)
    restorable = reach(grid.graph, sound, live)
    restorable &= ~reach(grid.graph, sound & ~touching(grid, area), live)
    if stray_supply.isolation_pays(grid, state, area, restorable, still_fed):
        return given._replace(
            operable=given.operable & ~(touching(grid, still_fed) & ~closed & ~poles)
        )
    causes: dict[DarkCause, Mask] = {"open_pole": area}
    return given._replace(
        operable=given.operable & ~touching(grid, area), causes=causes | given.causes
    )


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


def _feeding_protected_places(
    grid: Grid, state: State, switches: SwitchStates, tree: Tree, scope: Scope
) -> Mask:
    """Returns the switches that feed a place which, once dead, could not be energised again.

    Such places are the two sides of a hot-line tag or of a switch that may be closed, a feeder that
    is withheld, and any area that should be dead but seems to have supply.
    """
    dark_before = state.incident.dark_before if state.incident else ()
    protected, edges = locate(grid, (*state.holds.elements("crew"), *dark_before))
    protected[grid.ends[:, (switches.doubtful & ~switches.closed) | switches.hot_line]] = True
    if state.feeders.modes:  # It is enough to protect the places at which supply enters it.
        protected |= scope.withheld_nodes & ~scope.withheld_nodes[tree.parent.clip(0)]
    feeding = np.zeros_like(edges)
    for node in (protected & tree.live).nonzero()[0].tolist():
        feeding[path_up(tree, node)] = True
    return feeding
