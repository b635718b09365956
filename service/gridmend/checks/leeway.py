"""Limits moved out to where the network has been standing past them."""

from dataclasses import replace

import numpy as np

from gridmend.checks.checker import Verdict
from gridmend.network.model import Grid

Leeway = dict[int, float]
"""By place in `Verdict.excess`. It is negative for a voltage that is too low."""

# Any switching moves the voltage a little, and the current with it.
_SLACK_PU, _SLACK_RATING = 0.005, 0.03


def leeway_of(grid: Grid, state: Verdict) -> Leeway:
    """What it takes to admit this state. A source gets none: it would trip."""
    nodes, edges, found = len(grid.node_names), len(grid.edge_names), {}
    for at in state.excess.nonzero()[0].tolist():
        assert state.flow is not None
        if not nodes <= at < nodes + edges:
            low = at < nodes and state.flow.v_low_pu[at] < grid.v_min_pu[at]
            found[at] = (-1 if low else 1) * float(state.excess[at] + _SLACK_PU)
        elif not grid.starts[at - nodes]:
            found[at] = float((1 + state.excess[at]) * (1 + _SLACK_RATING) - 1)
    return found


def widened(grid: Grid, leeway: Leeway) -> Grid:
    if not leeway:
        return grid
    nodes, edges = len(grid.node_names), len(grid.edge_names)
    room = np.zeros(2 * nodes + edges)
    room[list(leeway)] = list(leeway.values())
    voltage, loading, unbalance = np.split(room, [nodes, nodes + edges])
    tables, phased = [grid.edges.copy()], grid.phased
    if phased is not None:
        phased = phased._replace(edges=phased.edges.copy(), nodes=phased.nodes.copy())
        phased.nodes["unbalance_max"] += unbalance
        tables.append(phased.edges)
    for table in tables:
        table["s_max"] *= 1 + loading
        table["i_max"] *= 1 + loading
    return replace(
        grid,
        edges=tables[0],
        phased=phased,
        v_min_pu=(grid.v_min_pu + voltage.clip(None, 0)).clip(0),
        v_max_pu=grid.v_max_pu + voltage.clip(0),
    )
