"""Each feeder's mode, and the part of the network that those modes keep out of a plan.

A feeder is named by a switch, and is all that the switch feeds in the file's normal state. A feeder
with no mode of its own has the site's. A plan comes in stages. The first uses only the feeders that
have the highest mode. Later stages, which always need approval, add the feeders in `advise`, and
then the manual switches.
"""

from functools import lru_cache
from typing import NamedTuple, get_args

import numpy as np

from gridmend.control.policy import Policy
from gridmend.control.state import State
from gridmend.control.state.flisr import LaterStage
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, nearest_above, trace
from gridmend_contracts.messages import Mode

rank = get_args(Mode).index


class Scope(NamedTuple):
    """What one stage of a plan may use."""

    withheld_nodes: Mask
    withheld_edges: Mask
    crews: bool  # Whether manual switches may be operated.


def highest_mode(state: State) -> Mode:
    """Returns the mode of a plan's first stage. The site's `off` stops every feeder."""
    mode = state.authority.mode
    return mode if mode == "off" else max((mode, *state.feeders.modes.values()), key=rank)


def later_stages(grid: Grid, policy: Policy, state: State) -> list[LaterStage]:
    stages: list[LaterStage] = []
    if {"auto", "advise"} <= {state.authority.mode, *state.feeders.modes.values()}:
        stages.append("advise")
    if policy.crews and grid.manual.any():
        stages.append("crews")
    return stages


def scope_of(grid: Grid, state: State, stage: LaterStage | None) -> Scope:
    """Returns what a later stage may use, or with None what the first stage may."""
    least = "advise" if stage else highest_mode(state)
    modes = tuple(state.feeders.modes.items())
    return Scope(*_withheld(grid, state.authority.mode, modes, least), stage == "crews")


def is_feeder(grid: Grid, switch: str) -> bool:
    """Whether there is such a switch, and it feeds something in the file's normal state."""
    edge = grid.edge_of.get(f"switch:{switch}")
    return edge is not None and edge in _normal_tree(grid).via


def _normal_tree(grid: Grid) -> Tree:
    return trace(grid.graph, grid.normally_closed, grid.sources)


@lru_cache(maxsize=2)
def _withheld(
    grid: Grid, site_mode: Mode, modes: tuple[tuple[str, Mode], ...], least: Mode
) -> tuple[Mask, Mask]:
    """Returns the nodes and the edges whose mode is below `least`."""
    if not modes:
        return np.zeros(len(grid.node_names), bool), np.zeros(len(grid.edge_names), bool)
    tree, heads = _normal_tree(grid), {grid.switch_edge(name): mode for name, mode in modes}
    is_low = np.full(len(tree.via) + 2, rank(site_mode) < rank(least))  # Two for ROOT and DEAD.
    for edge, mode in heads.items():
        is_low[:-2][tree.via == edge] = rank(mode) < rank(least)
    nodes = is_low[nearest_above(tree, np.isin(tree.via, [*heads]))]
    # A tie has the lower mode of its two sides. A feeder's head, and a source's start, have that of
    # the side that they feed.
    edges = nodes[grid.ends[1]] | (nodes[grid.ends[0]] & ~grid.starts)
    edges[[*heads]] = [rank(mode) < rank(least) for mode in heads.values()]
    return nodes, edges
