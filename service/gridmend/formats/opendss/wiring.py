"""Finds the phases and neutral of each bus, and eliminates all other nodes from admittances."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmend.formats.opendss.groups import SeriesGroup
from gridmend.formats.opendss.neutrals import Neutrals, find_neutrals
from gridmend.formats.opendss.solved import Conductor, Element, SolvedModel
from gridmend.network.jit import Complexes


@dataclass(frozen=True)
class Wiring:
    """The conductors that each bus has in the gridmend network."""

    phases: dict[str, tuple[int, ...]]  # For each bus.
    neutrals: Neutrals

    def has(self, conductor: Conductor) -> bool:
        """Returns whether the conductor is one of its bus's phases."""
        return conductor[1] in self.phases.get(conductor[0], ())

    def is_neutral(self, conductor: Conductor) -> bool:
        return self.neutrals.kept.get(conductor[0]) == conductor[1]

    def is_ground(self, conductor: Conductor) -> bool:
        return conductor[1] == 0 or conductor in self.neutrals.grounded


def find_wiring(model: SolvedModel, groups: list[SeriesGroup]) -> Wiring:
    others = [e for e in model.passive if len(e.buses) == 1 and (e.closed or e.steps)]
    attached = [*others, *(e for e in (*model.demands, *model.grids) if e.closed)]
    return Wiring(_bus_phases(model, groups, attached), find_neutrals(groups, attached, model))


def kron_reduce(
    elements: Iterable[Element], kept: Sequence[Conductor], wiring: Wiring
) -> Complexes:
    """Returns the combined admittance of some elements, between the `kept` conductors.

    Every other ungrounded conductor is eliminated by Kron reduction, which assumes that no outside
    current enters it.
    """
    slot: dict[Any, int] = {conductor: at for at, conductor in enumerate(kept)}
    stamps = []
    for element in elements:
        places = [at for at, c in enumerate(element.conductors) if not wiring.is_ground(c)]
        keys = [(element, at) if at in element.broken else element.conductors[at] for at in places]
        slots = [slot.setdefault(key, len(slot)) for key in keys]
        assert element.y_s is not None
        stamps.append((slots, element.y_s[np.ix_(places, places)]))
    y = np.zeros((len(slot), len(slot)), np.complex128)
    for slots, stamp in stamps:
        np.add.at(y, np.ix_(slots, slots), stamp)
    if len(slot) == (size := len(kept)):
        return y
    for key, at in list(slot.items())[size:]:
        y[at, at] += wiring.neutrals.earthing_s.get(key, 0)
    inner = np.linalg.lstsq(y[size:, size:], y[size:, :size], rcond=1e-14)[0]
    return np.asarray(y[:size, :size] - y[:size, size:] @ inner)


def _bus_phases(
    model: SolvedModel, groups: list[SeriesGroup], attached: list[Element]
) -> dict[str, tuple[int, ...]]:
    """Returns the phases of each bus.

    A phase counts if some switching could supply it from the grid, and a closed element uses it. A
    bus that only open elements meet takes their phases.
    """
    used: dict[str, set[int]] = defaultdict(set)
    tied: dict[str, set[int]] = defaultdict(set)
    series = [element for group in groups for element in group.elements]
    for element in (*model.grids, *series, *attached):
        for bus, node in element.conductors if element.closed or element.kind != "vsource" else ():
            if 1 <= node <= 3:
                (used if element.closed else tied)[bus].add(node)
    feeds = defaultdict(list)
    for element in series:
        for one, other in _coupled_conductors(element):
            feeds[one].append(other)
            feeds[other].append(one)
    waiting = [c for grid in model.grids if grid.closed for c in grid.conductors if c[1]]
    fed = set(waiting)
    while waiting:
        fresh = set(feeds[waiting.pop()]) - fed
        fed |= fresh
        waiting += fresh
    phases = {}
    for bus, nodes in (used | {bus: tied[bus] for bus in tied if bus not in used}).items():
        # A bus that the grid cannot reach may be part of an island, so it keeps all its phases.
        phases[bus] = tuple(sorted({node for node in nodes if (bus, node) in fed} or nodes))
    return phases


def _coupled_conductors(element: Element) -> Iterator[tuple[Conductor, Conductor]]:
    """Yields the pairs of phase conductors between which an element can carry power."""
    ends = [(at, c) for at, c in enumerate(element.conductors) if at not in element.broken]
    ends = [(at, c) for at, c in ends if 1 <= c[1] <= 3]
    width, has_windings = element.width, bool(element.windings)
    assert element.y_s is not None
    for i, one in ends:
        for j, other in ends:
            if j == i + width if not has_windings else one[0] != other[0] and element.y_s[i, j]:
                yield one, other
