"""Counts who is without supply in an incident, and who would be if only protection had acted."""

import numpy as np

from gridmend.control.model.constraints import lost_sources
from gridmend.control.site import Site
from gridmend.network.jit import Floats, Mask
from gridmend.network.situation import locate
from gridmend.network.topology import nearest_above, reach, trace


def unserved_kw(site: Site) -> float:
    average_kw = site.loads.average_kva.real.clip(0)
    return round(float(average_kw @ _dark_shares(site)[site.grid.demand_node]), 3)


def interrupted_customers(site: Site) -> tuple[int, int]:
    """Returns the customers without supply, and those who would be with no scheme.

    Customers who were already off before the incident are left out.
    """
    assert site.state.incident is not None
    counted = site.grid.customers * ~locate(site.grid, site.state.incident.dark_before)[0]
    without_scheme = _open_share(site) * counted[_dark_without_scheme(site)].sum()
    return round(float(counted @ _dark_shares(site))), round(float(without_scheme))


def _open_share(site: Site) -> float:
    """Returns the share of the phases that the trip has taken out."""
    return max(site.state.relays.open_shares.values(), default=1.0)


def _dark_shares(site: Site) -> Floats:
    return np.where(site.model.partly_live, _open_share(site), ~site.model.tree.live)


def _dark_without_scheme(site: Site) -> Mask:
    """Returns the nodes that would be dark with no switching but that of protection and by hand.

    The nearest breaker or fuse above each fault stays open until the fault is repaired and the
    return delay has passed.
    """
    grid, state = site.grid, site.state
    assert state.incident is not None
    closed = grid.closed_but(state.incident.normal_open)
    roots = grid.sources & ~lost_sources(grid, state)
    tree = trace(grid.graph, closed, roots)
    faults = (*state.faulted_elements, *state.holds.elements("repaired"))
    nodes, edges = locate(grid, (fault for fault in faults if fault not in site.model.fed))
    has_edge, via = tree.via >= 0, tree.via.clip(0)
    nodes |= has_edge & edges[via]
    tops = nearest_above(tree, (has_edge & site.switches.protective[via]) | roots)[
        nodes & tree.live
    ]
    closed[via[tops[has_edge[tops]]]] = False
    roots[tops] = False
    opened = (*state.protection.trips, *state.relays.shed)
    closed[[grid.switch_edge(switch) for switch in opened]] = False
    return ~reach(grid.graph, closed, roots) | locate(grid, state.holds.elements("crew"))[0]
