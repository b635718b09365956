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
    conductors: tuple[Conductor, ...]  # At each end its phases, then its neutral if it has one.
    y_s: Complexes

    @property
    def wound(self) -> bool:
        return any(element.windings for element in self.group.elements)

    @property
    def neutrals(self) -> list[bool]:
        return [
            any(at == bus and node > 3 for at, node in self.conductors) for bus in self.group.ends
        ]

    @property
    def phase_y_s(self) -> Complexes:
        """With the neutrals at zero volts."""
        places = [at for at, (_, node) in enumerate(self.conductors) if node <= 3]
        return self.y_s[np.ix_(places, places)]


def link_of(group: Group, wiring: Wiring) -> Link | None:
    """None if no phase passes through it."""
    working = sorted({c for element in group.elements for c in _working(element, wiring)})
    start, end = (tuple(n for at, n in working if at == bus and n <= 3) for bus in group.ends)
    if not start or not end:
        return None
    kept = tuple(c for bus in group.ends for c in working if c[0] == bus)
    return Link(group, (start, end), kept, reduce(group.elements, kept, wiring))


def _working(element: Element, wiring: Wiring) -> list[Conductor]:
    good = [wiring.has(c) and at not in element.broken for at, c in enumerate(element.conductors)]
    if not element.windings:  # A phase wire needs both of its ends.
        good = [good[at] and good[at - element.width] for at in range(len(good))]
    pairs = zip(element.conductors, good, strict=True)
    return [conductor for conductor, works in pairs if works or wiring.is_neutral(conductor)]


def branch_fields(link: Link, from_kv: float, to_kv: float) -> Fields:
    start, end = link.group.ends
    fields = {"from_bus": start, "to_bus": end, "phases": link.phases[0]}
    at_start, at_end = link.neutrals
    fields["neutral"] = ("none", "from", "to", "both")[at_start + 2 * at_end]
    if not _is_pi_section(link):
        return fields | {"admittance": {"to_phases": link.phases[1], **admittance_fields(link.y_s)}}
    size = len(link.conductors) // 2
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


def _is_pi_section(link: Link) -> bool:
    """Whether it is only lines, whose every wire is the same conductor at both ends."""
    start, end = link.group.ends
    nodes = [[node for at, node in link.conductors if at == bus] for bus in (start, end)]
    lines = link.group.elements
    straight = all(e.kind == "line" and e.nodes_at(0) == e.nodes_at(1) for e in lines)
    return straight and nodes[0] == nodes[1]


def admittance_fields(y_s: Complexes) -> Fields:
    # A regulator's admittance is huge, and what it draws is a small difference: keep digits.
    return {"g_s": matrix(y_s.real, 13), "b_s": matrix(y_s.imag, 13)}
