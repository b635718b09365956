"""Reduces each group of series elements to one branch, with one admittance matrix."""

from dataclasses import dataclass

import numpy as np

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.groups import SeriesGroup
from gridmend.formats.opendss.numbers import matrix
from gridmend.formats.opendss.solved import Conductor, Element
from gridmend.formats.opendss.wiring import Wiring, kron_reduce
from gridmend.network.jit import Complexes

_NOISE_US = 1e-3


@dataclass(frozen=True, eq=False)
class ReducedBranch:
    """A group of series elements, with its admittance between the conductors of two buses."""

    group: SeriesGroup
    phases: tuple[tuple[int, ...], tuple[int, ...]]
    # The rows of `y_s`: for each end, the phases and then the neutral, if there is one.
    conductors: tuple[Conductor, ...]
    y_s: Complexes

    @property
    def has_windings(self) -> bool:
        return any(element.windings for element in self.group.elements)

    @property
    def neutrals(self) -> list[bool]:
        """Whether the branch has a neutral conductor at its from end, and at its to end."""
        return [
            any(at == bus and node > 3 for at, node in self.conductors) for bus in self.group.ends
        ]

    @property
    def phase_y_s(self) -> Complexes:
        """The admittance between the phases alone, with the neutrals taken as grounded."""
        places = [at for at, (_, node) in enumerate(self.conductors) if node <= 3]
        return self.y_s[np.ix_(places, places)]


def reduce_group(group: SeriesGroup, wiring: Wiring) -> ReducedBranch | None:
    """Reduces a group to one branch. Returns None if no phase passes through the group."""
    working = sorted(
        {c for element in group.elements for c in _working_conductors(element, wiring)}
    )
    start, end = (tuple(n for at, n in working if at == bus and n <= 3) for bus in group.ends)
    if not start or not end:
        return None
    kept = tuple(c for bus in group.ends for c in working if c[0] == bus)
    return ReducedBranch(group, (start, end), kept, kron_reduce(group.elements, kept, wiring))


def _working_conductors(element: Element, wiring: Wiring) -> list[Conductor]:
    """Returns the element's neutrals, and its phase conductors that can carry current."""
    good = [wiring.has(c) and at not in element.broken for at, c in enumerate(element.conductors)]
    if not element.windings:  # A line's phase counts only if it exists at both ends.
        good = [good[at] and good[at - element.width] for at in range(len(good))]
    pairs = zip(element.conductors, good, strict=True)
    return [conductor for conductor, works in pairs if works or wiring.is_neutral(conductor)]


def branch_fields(reduced: ReducedBranch, from_kv: float, to_kv: float) -> Fields:
    """Returns a branch's fields: R, X and B for a plain line, or else the admittance matrix."""
    start, end = reduced.group.ends
    fields = {"from_bus": start, "to_bus": end, "phases": reduced.phases[0]}
    at_start, at_end = reduced.neutrals
    fields["neutral"] = ("none", "from", "to", "both")[at_start + 2 * at_end]
    if not _is_pi_section(reduced):
        return fields | {
            "admittance": {"to_phases": reduced.phases[1], **admittance_fields(reduced.y_s)}
        }
    size = len(reduced.conductors) // 2
    own, across = reduced.y_s[:size, :size], reduced.y_s[:size, size:]
    ohm, b_us = np.linalg.inv(-across), 2e6 * (own + across).imag
    noise_ohm = 1e-9 * abs(ohm).max()
    # A switch has a huge admittance, whose rounding error would look like line charging.
    noise_us = max(_NOISE_US, 1e-8 * abs(own).max())
    return fields | {
        "r_ohm": matrix(ohm.real, 7, noise_ohm),
        "x_ohm": matrix(ohm.imag, 7, noise_ohm),
        "b_us": matrix(b_us, 5, noise_us) if abs(b_us).max() > noise_us else None,
        # A line changes no voltage, so this cancels any difference between the two bases.
        "tap": to_kv / from_kv,
    }


def _is_pi_section(reduced: ReducedBranch) -> bool:
    """Returns whether the branch has only lines, each wire on the same node at both ends."""
    start, end = reduced.group.ends
    nodes = [[node for at, node in reduced.conductors if at == bus] for bus in (start, end)]
    lines = reduced.group.elements
    straight = all(e.kind == "line" and e.nodes_at(0) == e.nodes_at(1) for e in lines)
    return straight and nodes[0] == nodes[1]


def admittance_fields(y_s: Complexes) -> Fields:
    # Many digits are kept. A regulator's admittances are huge, and its current is a small
    # difference between them.
    return {"g_s": matrix(y_s.real, 13), "b_s": matrix(y_s.imag, 13)}
