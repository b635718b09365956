"""Each group of series elements as one branch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmend.formats.opendss.circuit import Element
from gridmend.formats.opendss.groups import Group
from gridmend.formats.opendss.numbers import matrix, tidy
from gridmend.formats.opendss.wiring import Wiring, reduce
from gridmend.network.jit import Complexes

_NOISE_US = 1e-3


@dataclass(frozen=True, eq=False)
class Link:
    """A group with its admittance between the conductors of its two buses."""

    group: Group
    phases: tuple[tuple[int, ...], tuple[int, ...]]
    y_s: Complexes

    @property
    def wound(self) -> bool:
        return any("kvs" in element.facts for element in self.group.elements)


def link_of(group: Group, wiring: Wiring) -> Link | None:
    """None if no conductor passes through it."""
    working = {c for element in group.elements for c in _working(element, wiring)}
    start, end = (tuple(sorted(n for at, n in working if at == bus)) for bus in group.ends)
    if not start or not end:
        return None
    kept = [(bus, n) for bus, nodes in zip(group.ends, (start, end), strict=True) for n in nodes]
    y_s = reduce(group.elements, kept, wiring)
    for element in group.elements:
        if len(element.buses) > 2 and element.buses[1] not in group.ends:
            # What it draws at no load is already in its branch to the second winding.
            primary = [at for at, (bus, _) in enumerate(kept) if bus == element.buses[0]]
            y_s[np.ix_(primary, primary)] -= reduce([element], [kept[at] for at in primary], wiring)
    return Link(group, (start, end), y_s)


def _working(element: Element, wiring: Wiring) -> list[tuple[str, int]]:
    good = [wiring.has(c) and at not in element.broken for at, c in enumerate(element.conductors)]
    if "kvs" not in element.facts:  # A wire needs both of its ends.
        width = len(good) // 2
        good = [good[at] and good[at - width] for at in range(len(good))]
    return [c for c, works in zip(element.conductors, good, strict=True) if works]


def branch_fields(link: Link, from_kv: float, to_kv: float) -> dict[str, Any]:
    start, end = link.group.ends
    fields = {"from_bus": start, "to_bus": end, "phases": link.phases[0], **_ratings(link)}
    if not all(map(_is_plain_line, link.group.elements)):
        # A regulator's admittance is huge, and what it draws is a small difference: keep digits.
        g_s, b_s = (matrix(part, 13) for part in (link.y_s.real, link.y_s.imag))
        return fields | {"admittance": {"to_phases": link.phases[1], "g_s": g_s, "b_s": b_s}}
    size = len(link.phases[0])
    own, across = link.y_s[:size, :size], link.y_s[:size, size:]
    ohm, b_us = np.linalg.inv(-across), 2e6 * (own + across).imag
    noise_ohm = 1e-9 * abs(ohm).max()
    noise_us = max(_NOISE_US, 1e-8 * abs(own).max())  # What rounding leaves of a switch's.
    return fields | {
        "r_ohm": matrix(ohm.real, 7, noise_ohm),
        "x_ohm": matrix(ohm.imag, 7, noise_ohm),
        "b_us": matrix(b_us, 5, noise_us) if abs(b_us).max() > noise_us else None,
        "tap": to_kv / from_kv,  # Undoes the ratio of the bases, should they differ.
    }


def _is_plain_line(element: Element) -> bool:
    nodes = [node for _, node in element.conductors]
    return element.kind == "line" and nodes[: len(nodes) // 2] == nodes[len(nodes) // 2 :]


def _ratings(link: Link) -> dict[str, float]:
    elements, end = link.group.elements, link.group.ends[1]
    units = [element for element in elements if "kvs" in element.facts]
    if not units:
        amperes = dict.fromkeys(link.phases[1], 0.0)
        for element in elements:
            for node in {n for bus, n in element.conductors if bus == end and n in amperes}:
                amperes[node] += element.facts.get("rating_a") or np.inf
        least = min(amperes.values())
        return {"rating_a": tidy(least)} if least < np.inf else {}
    kva = sum(unit.facts["rating_kva"] for unit in units)
    ratings = {"rating_kva": tidy(kva)} if kva > 0 else {}
    # In a wye bank each unit carries one phase alone, so the total would hide its overload.
    wye = all([node > 0 for _, node in u.conductors] == [True, False] * 2 for u in units)
    if wye and kva > 0 and len(units) == len(link.phases[1]) > 1:
        each = (
            unit.facts["rating_kva"] / unit.facts["kvs"][unit.buses.index(end)] for unit in units
        )
        ratings["rating_a"] = tidy(min(each), 6)
    return ratings
