"""Computes the ratings of a branch from the ratings of its lines and windings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gridmend.formats.fields import UNRATED_SHARE, Fields
from gridmend.formats.opendss.branches import ReducedBranch
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.solved import Element

_SQRT3 = math.sqrt(3)
_WIRE = -1


class _Path(NamedTuple):
    """One path for current into a phase of a bus: a transformer's coil or a line's wire."""

    node: int
    far_node: int  # The node at a coil's other end, or 0 at a star point. `_WIRE` marks a wire.
    rating_a: float
    y_s: complex


def rating_fields(reduced: ReducedBranch, bases_kv: Sequence[float]) -> Fields:
    """Returns a branch's ratings: amperes for lines, and kVA for transformers."""
    units = [element for element in reduced.group.elements if element.windings]
    if not units:
        if not any(element.facts.get("rating_a") for element in reduced.group.elements):
            return {}
        normal_a, emergency_a = (min(_limits_a(reduced, 1, key)) for key in ("rating", "emergency"))
        if math.isinf(normal_a):
            return {}
        return {"rating_a": tidy(normal_a), "emergency_a": tidy(emergency_a)}
    if min(unit.facts["rating_kva"] for unit in units) <= 0:
        return {}
    kva = sum(unit.facts["rating_kva"] for unit in units)
    margin = min(unit.facts["emergency_kva"] / unit.facts["rating_kva"] for unit in units)
    shares = (
        min(limit_a * base_kv / _SQRT3 / kva, UNRATED_SHARE)
        for side, base_kv in enumerate(bases_kv)
        for limit_a in _limits_a(reduced, side, "rating")
    )
    return {
        "rating_kva": tidy(kva),
        "emergency_kva": tidy(kva * max(margin, 1)),
        "winding_shares": [tidy(share, 6) for share in shares],
    }


def _limits_a(reduced: ReducedBranch, side: int, which: str) -> Iterator[float]:
    """Yields the most current that each phase may carry at one end of a branch.

    `which` is "rating" or "emergency".
    """
    parallel: dict[int, dict[int, list[_Path]]] = defaultdict(lambda: defaultdict(list))
    for element in reduced.group.elements:
        for path in _paths(element, reduced.group.ends[side], which):
            parallel[path.node][path.far_node].append(path)
    closed_delta = all({1, 2, 3} - {node} <= parallel[node].keys() for node in (1, 2, 3))
    for node in reduced.phases[side]:
        limits = {far: _parallel_limit_a(paths) for far, paths in parallel[node].items()}
        if closed_delta:  # The currents of two coils are 60 degrees apart in the line.
            one, other = (limits.pop(far) for far in {1, 2, 3} - {node})
            limits[node] = math.sqrt(one**2 + one * other + other**2)
        # The common phase of an open delta gets the sum of both coils' limits. That is enough,
        # because each of the other two phases limits one coil.
        yield sum(limits.values()) or math.inf


def _parallel_limit_a(paths: list[_Path]) -> float:
    """Returns the total current at which the first of several parallel paths hits its rating.

    The paths share the current in proportion to their admittances.
    """
    total_s = abs(sum(path.y_s for path in paths))
    return min((p.rating_a * total_s / abs(p.y_s) for p in paths if p.y_s), default=math.inf)


def _paths(element: Element, bus: str, which: str) -> Iterator[_Path]:
    assert element.y_s is not None
    for terminal in range(element.terminals):
        if element.bus_at(terminal) != bus:
            continue
        nodes, first = element.nodes_at(terminal), terminal * element.width
        if not element.windings:
            rating_a = element.facts.get(f"{which}_a") or math.inf
            for at, node in enumerate(nodes, first):
                yield _Path(node, _WIRE, rating_a, element.y_s[at, at])
            continue
        rating_a = _coil_a(element, terminal)
        for ends in element.coils_at(terminal):
            for near, far in (ends, ends[::-1]):
                far_node = nodes[far] if nodes[far] <= 3 else 0
                yield _Path(nodes[near], far_node, rating_a, element.y_s[(first + near,) * 2])


def _coil_a(unit: Element, terminal: int) -> float:
    """Returns the rated current of one coil of a transformer's winding."""
    winding, primary = unit.windings[terminal], unit.windings[0]
    kva = winding.kva
    if unit.phases == 1 and terminal and _is_half(unit, terminal):
        # Files give each half of a centre-tapped secondary the whole unit's kVA, as the base of
        # its impedance. Its wire is sized for half.
        kva = min(kva, primary.kva / 2)
    return float(
        kva * unit.facts["rating_kva"] / primary.kva / unit.phases / unit.coil_kv(terminal)
    )


def _is_half(unit: Element, terminal: int) -> bool:
    """Returns whether a winding is one half of a centre-tapped secondary."""
    return any(
        unit.bus_at(other) == unit.bus_at(terminal)
        and len({*unit.nodes_at(other)} & {*unit.nodes_at(terminal)}) == 1
        for other in range(1, unit.terminals)
        if other != terminal
    )
