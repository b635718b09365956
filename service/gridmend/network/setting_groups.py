"""Which setting group each breaker needs, for the direction in which it is fed."""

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


def normal_groups(grid: Grid) -> dict[int, int]:
    """Returns the groups that are taken to be in force until the breakers report theirs.

    Each is the group for the normal state's feed. An open tie has the first that its file lists.
    """
    if not grid.setting_groups:
        return {}
    first = {edge: groups[0].group for edge, groups in grid.setting_groups.items()}
    return first | needed_groups(grid, trace(grid.graph, grid.normally_closed, grid.sources))
