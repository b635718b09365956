"""Which setting group each breaker needs, for the direction in which it is fed."""

from collections.abc import Mapping, Sequence

from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.topology import Tree, trace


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
