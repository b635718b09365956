"""Decides which node, if any, is the neutral of each bus.

An OpenDSS bus may have many nodes above 3, but a gridmend bus has at most one neutral.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from gridmend.formats.opendss.groups import SeriesGroup
from gridmend.formats.opendss.solved import Conductor, Element, SolvedModel
from gridmend_contracts import InputError


class Neutrals(NamedTuple):
    """The neutral nodes of a model: those kept, those grounded, and their earthing admittances."""

    kept: dict[str, int]  # For each bus that has a neutral, that neutral's node number.
    grounded: set[Conductor]  # The neutrals that are taken to be at zero volts.
    earthing_s: dict[Conductor, complex]


def is_earthing(element: Element) -> bool:
    """Returns whether the element does nothing but connect a neutral to ground."""
    nodes = [node for _, node in element.conductors if node]
    return element.closed and len(nodes) == 1 and nodes[0] > 3 and element.y_s is not None


def find_neutrals(
    groups: list[SeriesGroup], attached: list[Element], model: SolvedModel
) -> Neutrals:
    """Decides which nodes above 3 are kept as neutrals, and which are taken as grounded.

    A node that only one branch or shunt uses is neither. It is eliminated from that element's
    admittance matrix later.
    """
    users: dict[Conductor, list[Element]] = defaultdict(list)
    earthing_s: dict[Conductor, complex] = defaultdict(complex)
    for elements in (*(group.elements for group in groups), *((e,) for e in attached)):
        for node, element in {c: e for e in elements for c in e.conductors if c[1] > 3}.items():
            if is_earthing(element):
                assert element.y_s is not None
                at = element.conductors.index(node)
                earthing_s[node] += element.y_s[at, at]
            else:
                users[node].append(element)
    grounded = {node for node in users if any(e.kind == "vsource" for e in users[node])}
    shared = {
        node
        for node, sharing in users.items()
        if len(sharing) > 1 or (node in earthing_s and sharing[0].y_s is None)
        if node in earthing_s or not all(_balances_itself(element) for element in sharing)
    }
    kept: dict[str, int] = {}
    candidates = _along_wires(shared - grounded, groups) - grounded
    for node in sorted(candidates, key=lambda node: (-len(users[node]), node)):
        # With no branch and no earth on it, nothing would hold the neutral's voltage.
        held = node in earthing_s or any(len(element.buses) > 1 for element in users[node])
        if held and node[0] not in kept:
            kept[node[0]] = node[1]
        elif node in shared:
            grounded.add(node)
    for bus, number in sorted({*grounded, *kept.items()}):
        if bus in model.buses and number in model.buses[bus].live_nodes:
            raise InputError(
                f"{users[bus, number][0]}: node {number} of bus {bus!r} is live, and only nodes"
                " 1, 2 and 3 can be phases; give each circuit its own buses"
            )
    if grounded:
        names = ", ".join(f"{bus}.{node}" for bus, node in sorted(grounded))
        model.notes.append(f"these neutrals are taken as solidly grounded: {names}")
    return Neutrals(kept, grounded, dict(earthing_s))


def _balances_itself(unit: Element) -> bool:
    """Returns whether the element is a three-phase wye-delta transformer.

    All such banks hold a shared floating star point at the same voltage, so no current flows
    between them there. That point is not kept as a neutral, and the bus's customers are served from
    phase to ground.
    """
    wyes = sum(not winding.delta for winding in unit.windings)
    return unit.phases == 3 and wyes == 1 and not unit.broken and unit.arm is None


def _along_wires(starts: set[Conductor], groups: list[SeriesGroup]) -> set[Conductor]:
    """Adds the far end of each neutral wire that leaves one of the given nodes.

    The far end is a neutral too, even if nothing is connected to it.
    """
    around = defaultdict(set)
    for one, other in _neutral_wires(groups):
        around[one].add(other)
        around[other].add(one)
    return starts.union(*(around[node] for node in starts))


def _neutral_wires(groups: list[SeriesGroup]) -> Iterator[tuple[Conductor, Conductor]]:
    for element in (e for group in groups for e in group.elements if not e.windings):
        for one, other in zip(
            element.conductors, element.conductors[element.width :], strict=False
        ):
            if one[1] > 3 and other[1] > 3:
                yield one, other
