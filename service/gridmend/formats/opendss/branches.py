"""Each group of series elements as one branch."""

from dataclasses import dataclass

import numpy as np

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.circuit import Conductor, Element
from gridmend.formats.opendss.groups import Group
from gridmend.formats.opendss.numbers import matrix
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
        return any(element.windings for element in self.group.elements)

    @property
    def conductors(self) -> list[Conductor]:
        """In the order of `y_s`."""
        ends = zip(self.group.ends, self.phases, strict=True)
        return [(bus, node) for bus, nodes in ends for node in nodes]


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
    if not element.windings:  # A wire needs both of its ends.
        width = len(good) // 2
        good = [good[at] and good[at - width] for at in range(len(good))]
    return [c for c, works in zip(element.conductors, good, strict=True) if works]


def branch_fields(link: Link, from_kv: float, to_kv: float) -> Fields:
    start, end = link.group.ends
    fields = {"from_bus": start, "to_bus": end, "phases": link.phases[0]}
    if not all(map(_is_plain_line, link.group.elements)):
        return fields | {"admittance": {"to_phases": link.phases[1], **admittance_fields(link.y_s)}}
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


def admittance_fields(y_s: Complexes) -> Fields:
    # A regulator's admittance is huge, and what it draws is a small difference: keep digits.
    return {"g_s": matrix(y_s.real, 13), "b_s": matrix(y_s.imag, 13)}
