"""Makes the search plan round the protection check.

The search learns from each best state that fails the check. It is given a cut: a few links that
must not all feed their zones at once, such as the path to a bus that is out of reach. Most pickups
need no cut, because `gridmend.planning.pickup_ratings` makes them ratings.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gridmend.checks.checker import Verdict, judge
from gridmend.checks.protection import Breach, breaches
from gridmend.network.jit import Indices, Mask
from gridmend.network.model import Grid
from gridmend.network.situation import Situation
from gridmend.network.topology import Tree, below, nearest_above, path_up
from gridmend.planning.search.walk import Walk, add_cut


def admits(grid: Grid, situation: Situation, walk: Walk, closed: Mask) -> bool:
    """Returns whether a state passes the protection check. If not, gives the search its cuts."""
    state = judge(grid, situation, closed)
    found = [*breaches(grid, situation, state)]
    zone_of, tree = walk.nodes["zone"], state.tree
    for breach in found:
        for nodes in _causes(grid, situation, state, breach, zone_of):
            # Each zone is fed through the link at its first node. The cut starts at the far end.
            links = dict.fromkeys(k for node in nodes for k in path_up(tree, node))
            fed = _fed_ends(grid, tree, np.array([*links], np.int64)).tolist()
            firsts = [i for i in fed if zone_of[i] != zone_of[tree.parent[i]]]
            if firsts:
                add_cut(walk, zone_of[firsts], tree.via[firsts])
    return not found


def doomed_nodes(grid: Grid, state: Verdict, found: Iterable[Breach]) -> Mask:
    """Marks the nodes that break a rule in every radial state that feeds them by the same path.

    That is certain only where nothing off the path changes a fault current. A generator, a reactor
    and line charging all do.
    """
    doomed = np.zeros(len(grid.node_names), bool)
    for breach in (breach for breach in found if breach.rule != "pickup"):
        is_reach = breach.rule == "reach"
        doomed[breach.places if is_reach else _fed_ends(grid, state.tree, breach.places)] = True
    shunts = grid.circuit.shunts["y"].imag <= 0
    off_path = grid.protection.generator_pu.any() or grid.edges["y_half"].any() or shunts.any()
    return doomed & (not off_path)


def _fed_ends(grid: Grid, tree: Tree, edges: Indices) -> Indices:
    near, far = grid.ends[:, edges]
    return np.asarray(np.where(tree.via[far] == edges, far, near))


def _causes(
    grid: Grid, situation: Situation, state: Verdict, breach: Breach, zone_of: Indices
) -> Iterator[list[int]]:
    """Yields sets of nodes that break the rule together, as long as each is fed by its path."""
    tree = state.tree
    if breach.rule == "pickup":
        for edge in breach.places.tolist():
            fed = tree.order[below(tree, edge)[tree.order]][::-1]
            yield fed[np.sort(np.unique(zone_of[fed], return_index=True)[1])].tolist()
        return
    if breach.rule == "reach":
        # A zone that is fed through another one out of reach needs no cut of its own.
        is_out = np.isin(zone_of, zone_of[breach.places])
        first = tree.live & is_out & (zone_of != zone_of[tree.parent])
        nodes = (first & (nearest_above(tree, is_out)[tree.parent] < 0)).nonzero()[0]
    else:
        nodes = _fed_ends(grid, tree, breach.places)
    root_of = nearest_above(tree, grid.sources)
    units = np.unique(grid.demand_node[grid.protection.generator_pu > 0])
    for node in nodes.tolist():
        beside = units[root_of[units] == root_of[node]].tolist()
        by_path = not beside or _breaks_alone(grid, situation, state, breach, node)
        yield [node] if by_path else [node, *beside]


def _breaks_alone(
    grid: Grid, situation: Situation, state: Verdict, breach: Breach, node: int
) -> bool:
    """Returns whether the path to a node breaks the rule without the generators off that path."""
    closed = situation.fixed | (state.closed & grid.looped)
    closed[path_up(state.tree, node)] = True
    alone = breaches(grid, situation, judge(grid, situation, closed), (breach.rule,))
    return any(np.isin(each.places, breach.places).any() for each in alone)
