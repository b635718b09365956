"""Checks that need no power flow: loops that are not allowed, and buses that lack a phase."""

import numpy as np

from gridmend.network.jit import Indices
from gridmend.network.model import Grid
from gridmend.network.topology import (
    Tree,
    added_chords,
    feed_phases,
    loop_of,
    nearest_above,
    out_of_phase,
    path_up,
)
from gridmend_contracts import Violation


def barred_chords(grid: Grid, tree: Tree, meshed: bool = False) -> Indices:
    """Returns the chords (edges that close a loop) that are not allowed.

    A loop that the normal state has is always allowed. Meshed operation allows other loops too,
    with two exceptions. Islands must stay radial and separate. A loop across a phase shift is a
    short circuit, even where no rating is there to show it.
    """
    chords = added_chords(tree, grid.ends, grid.looped) if grid.looped.any() else tree.chords
    if not (meshed and grid.balanced and len(chords)):
        return chords
    barred = out_of_phase(tree, grid.ends, np.angle(grid.edges["tap"]), chords)
    if grid.pool is not None:
        roots = nearest_above(tree, grid.sources)[grid.ends[:, chords]]
        barred |= np.isin(roots, grid.ends[0, grid.starts]).any(axis=0)
    return chords[barred]


def loop_violation(grid: Grid, tree: Tree, chord: int) -> Violation:
    edges = loop_of(tree, grid.ends, chord)
    return Violation(kind="loop", elements=tuple(grid.edge_names[k] for k in edges))


def missing_phases(grid: Grid, tree: Tree) -> list[Violation]:
    """Returns a violation for each place where a live bus first lacks one of its phases.

    The violation names the nearest switch upstream, if there is one, and the bus.
    """
    if grid.balanced:
        return []
    circuit, fed = grid.circuit, np.zeros(len(tree.via), np.uint8)
    tables = circuit.nodes, circuit.two_ports, circuit.passes
    if feed_phases(tree.order, tree.via, tree.chords, *tables, fed) < 0:
        return []
    lacks = tree.live & (fed != circuit.nodes["phases"])
    found = []
    for node in (lacks & ~lacks[tree.parent.clip(0)]).nonzero()[0].tolist():
        switches = [f"switch:{grid.switch_at[k]}" for k in path_up(tree, node) if grid.switched[k]]
        elements = (*switches[:1], grid.node_names[node])
        found.append(Violation(kind="missing_phase", elements=elements))
    return found
