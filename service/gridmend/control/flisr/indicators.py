"""Finds where a fault can be, from the fault indicators below a breaker that has locked out.

The fault is taken to be just past the last indicator that saw fault current. If indicators
disagree, the zones that fit the most of them are suspected too.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gridmend.network.jit import Mask
from gridmend.network.topology import Tree


class Location(NamedTuple):
    likeliest: set[int]  # The nodes at which a fault would fit the most indicators.
    trail_ends: dict[int, set[int]]  # The nodes just past each last lit indicator.


def locate_fault(area: Tree, seen: Mapping[int, bool], generating: Mask) -> Location:
    """Locates a fault in a tripped area. `seen` says, by edge, whether each indicator is lit.

    An edge that is not in `seen` has no indicator that can be read.

    Generation feeds a fault from below, so an indicator with generation under it may be lit
    wherever the fault is.
    """
    order, parent, via = area.order.tolist(), area.parent.tolist(), area.via.tolist()
    backfed = {node: bool(generating[node]) for node in order}
    trail_below = dict.fromkeys(order, False)
    for node in reversed(order):
        if parent[node] >= 0:
            backfed[parent[node]] |= backfed[node]
            trail_below[parent[node]] |= trail_below[node] or _lit(seen, via[node], backfed[node])

    wrong: dict[int, int] = {}
    end_of: dict[int, int] = {}
    for node in order:
        lit, dark = _lit(seen, via[node], backfed[node]), seen.get(via[node]) is False
        wrong[node] = wrong.get(parent[node], 0) + dark - lit
        if lit and not trail_below[node]:
            end_of[node] = node
        elif not dark and parent[node] in end_of:
            end_of[node] = end_of[parent[node]]
    trail_ends: dict[int, set[int]] = {}
    for node, end in end_of.items():
        trail_ends.setdefault(end, set()).add(node)
    fewest = min(wrong.values(), default=0)
    return Location({node for node in order if wrong[node] == fewest}, trail_ends)


def _lit(seen: Mapping[int, bool], edge: int, backfed: bool) -> bool:
    return seen.get(edge, False) and not backfed
