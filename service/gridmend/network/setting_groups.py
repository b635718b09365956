"""Which setting group each breaker needs, for the direction in which it is fed."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridmend.network.jit import Floats, Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, loop_of, trace


def needed_groups(grid: Grid, tree: Tree) -> dict[int, int]:
    """Returns the group that each live breaker should have in force, by edge.

    A breaker is left out if the network gives it no group for its present direction of feed.
    """
    needed = {}
    for edge, groups in grid.setting_groups.items():
        near, far = tree.via[grid.ends[:, edge]] == edge
        feed = "forward" if far else "reverse" if near else None
        for each in groups:
            if each.feed == feed:
                needed[edge] = each.group
    return needed


def pickups_a(grid: Grid, tree: Tree, fixed: Mapping[int, int]) -> Floats:
    """Returns each edge's phase and ground pickup in a state, or infinity where it has none.

    `fixed` has the groups that cannot be commanded. A breaker on a loop that is not normal may be
    in either group, so it gets the lower pickups.
    """
    found = grid.protection.pickups_a.copy()
    if not grid.setting_groups:
        return found
    groups = needed_groups(grid, tree) | (fixed := all_fixed_groups(grid, fixed))
    loops = [loop_of(tree, grid.ends, chord) for chord in tree.chords.tolist()]
    either = {k for loop in loops if not grid.looped[loop].all() for k in loop} - fixed.keys()
    for edge, own in grid.setting_groups.items():
        numbers = [each.group for each in own] if edge in either else [groups.get(edge)]
        found[edge] = np.min([group_pickups_a(grid, edge, number) for number in numbers], axis=0)
    return found


def group_pickups_a(grid: Grid, edge: int, group: int | None) -> tuple[float, float]:
    """Returns a breaker's two pickups in one group. The switch's own fill in for any it lacks."""
    phase_a, ground_a = grid.protection.pickups_a[edge].tolist()
    for each in grid.setting_groups[edge]:
        if each.group == group and grid.protection.clears[edge]:
            return each.pickup_a or phase_a, each.ground_pickup_a or ground_a
    return phase_a, ground_a


def all_fixed_groups(grid: Grid, fixed: Mapping[int, int]) -> dict[int, int]:
    """Adds to `fixed` the breakers with no controller, which stay in their normal groups."""
    local = [edge for edge in grid.setting_groups if not grid.controlled[edge]]
    normal = normal_groups(grid) if local else {}
    return {edge: normal[edge] for edge in local} | dict(fixed)


def group_changes(
    grid: Grid, closed: Mask, steps: Sequence[tuple[int, bool]], in_force: Mapping[int, int]
) -> list[dict[int, int]]:
    """Returns the groups to command before each step, and then those to command after the last.

    Each step is an edge, and whether it closes. `in_force` has the groups that can be commanded.
    The groups for the state that follows a parallel come before its close, to keep the loop brief.
    """
    if not in_force:
        return [{}] * (len(steps) + 1)
    closed, groups, trees = closed.copy(), dict(in_force), []
    loops = [len(trace(grid.graph, closed, grid.sources).chords)]
    for edge, close in steps:
        closed[edge] = close
        trees.append(trace(grid.graph, closed, grid.sources))
        loops.append(len(trees[-1].chords))
    trees.append(trace(grid.graph, closed, grid.sources))
    changes = []
    for at, tree in enumerate(trees):
        is_last = at == len(steps)
        is_loop = not is_last and loops[at + 1] > loops[at]
        needed = needed_groups(grid, trees[at + 1] if is_loop else tree)
        is_due = is_last or steps[at][1]
        changes.append({k: g for k, g in needed.items() if is_due and groups.get(k, g) != g})
        groups |= changes[-1]
    return changes


def normal_groups(grid: Grid) -> dict[int, int]:
    """Returns the groups that are taken to be in force until the breakers report theirs.

    Each is the group for the normal state's feed. An open tie has the first that its file lists.
    """
    if not grid.setting_groups:
        return {}
    first = {edge: groups[0].group for edge, groups in grid.setting_groups.items()}
    return first | needed_groups(grid, trace(grid.graph, grid.normally_closed, grid.sources))
