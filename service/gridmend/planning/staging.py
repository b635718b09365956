"""Finds halfway states for restoring a dead area that no single feed can carry.

The target feeds such an area from two or more sides at once, but switches close one at a time. So
the area is first picked up in radial parts, and the loops are closed afterwards.
"""

from collections.abc import Iterator

import numpy as np

from gridmend.checks.checker import judge
from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation, barrier
from gridmend.network.topology import Tree, loop_of, path_up, reach, trace


def halfway_states(grid: Grid, situation: Situation, target: Mask) -> Iterator[Mask]:
    """Yields states to pass through on the way to `target`, which has loops.

    Each is `target` with its loops opened inside the dead area, and with more of the laterals left
    off than in the one before. States with worse violations than the target's are skipped.
    """
    end = judge(grid, situation, target)
    if end.flow is None or not len(end.tree.chords):
        return
    roots = grid.sources & ~situation.forbidden
    dark = ~reach(grid.graph, situation.closed & ~barrier(grid, situation), roots)
    cuttable = target & situation.operable & (dark & end.tree.live)[grid.ends].any(axis=0)
    near, far = end.flow.v_pu[grid.ends]
    state = _split(grid, target, roots, cuttable, abs(near - far) / abs(grid.edges["z"]).clip(1e-9))
    if (state == target).all():
        return
    laterals = _laterals(grid, situation, end.tree, cuttable)
    for count in sorted({min(count, len(laterals)) for count in (0, 1, 2, 4, len(laterals))}):
        state = state.copy()
        state[laterals[:count]] = False
        if not (judge(grid, situation, state).excess > end.excess).any():
            yield state


def _split(grid: Grid, target: Mask, roots: Mask, cuttable: Mask, current: Floats) -> Mask:
    """Returns `target` with each loop opened where the least current flows.

    Opening a loop there changes the power flow least.
    """
    state = target.copy()
    while True:
        tree = trace(grid.graph, state, roots)
        edges = [
            k for c in tree.chords.tolist() for k in loop_of(tree, grid.ends, c) if cuttable[k]
        ]
        if not edges:
            return state
        state[min(edges, key=current.__getitem__)] = False


def _laterals(grid: Grid, situation: Situation, tree: Tree, cuttable: Mask) -> list[int]:
    """Returns the switches that feed laterals off the loops or their supply paths, largest load
    first.
    """
    trunk = np.zeros(len(cuttable), bool)
    for node in grid.ends[:, tree.chords].ravel().tolist():
        trunk[path_up(tree, node)] = True
    on_trunk = reach(grid.graph, trunk | situation.fixed, grid.sources & tree.live)
    below, found = situation.power_pu.real.copy(), {}
    for node in tree.order[tree.parent[tree.order] >= 0][::-1].tolist():
        parent, edge = tree.parent[node], int(tree.via[node])
        below[parent] += below[node]
        if cuttable[edge] and on_trunk[parent] and not on_trunk[node] and below[node] > 0:
            found[edge] = below[node]
    return sorted(found, key=found.__getitem__, reverse=True)
