"""Reduces a network to zones and links, which are what the planner switches.

A zone is a set of nodes that no operable switch separates, so they are live or dead together. A
link is an edge with an operable switch.
"""

from dataclasses import dataclass

import numpy as np

from gridmend.checks.radiality import barred_chords, loop_violation
from gridmend.network.jit import Floats, Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import components, reach, span, trace


class NoPlanError(Exception):
    """Raised when no permitted switching leads to a state that the checker accepts."""


@dataclass(frozen=True, eq=False)
class Zones:
    """The zones of a situation, and the links that a plan may use.

    Each zone is numbered by its lowest node, so arrays by zone are as long as arrays by node.
    """

    situation: Situation  # The situation that the zones were found for.
    of_node: Indices
    weighted_load: Floats  # For each zone.
    roots: Mask  # The nodes of sources that are in service.
    usable: Mask  # Links that a plan may feed through.
    reachable: Mask  # Nodes that some plan could feed, if there were no limits.
    conducting: Mask  # Edges that some plan could feed through: usable links, and fixed edges.


def reduce(grid: Grid, situation: Situation) -> Zones:
    """Finds a situation's zones, its usable links, and the nodes that a source can reach."""
    fixed = situation.fixed
    zone = components(grid.graph, fixed)
    roots = grid.sources & ~situation.forbidden
    barred = situation.forbidden
    if fixed.any() and not situation.meshed:
        barred = barred | _looped(grid, fixed, zone, roots)
    near, far = grid.ends
    usable = situation.operable & ~situation.faulted & ~barred[near] & ~barred[far]
    reachable = reach(grid.graph, usable | fixed, roots)
    usable &= reachable[near] & ((zone[near] != zone[far]) | situation.meshed)
    weighted_load = np.bincount(zone, grid.weighted_load, len(zone)).astype(np.float64)
    return Zones(
        situation, zone, weighted_load, roots, usable, reachable, usable | (fixed & reachable[near])
    )


def _looped(grid: Grid, fixed: Mask, zone: Indices, roots: Mask) -> Mask:
    """Marks the zones that may never be fed, because they contain a loop that is not normal.

    Raises `NoPlanError` if such a zone has a source in it, since no switch can then cut it off.
    """
    fed = trace(grid.graph, fixed, roots)
    if len(chords := barred_chords(grid, fed)):
        loop = loop_violation(grid, fed, int(chords[0]))
        raise NoPlanError(f"no operable switch breaks the {loop}")
    chords = barred_chords(grid, span(grid.graph, fixed, roots))
    return np.isin(zone, zone[grid.ends[0, chords]])
