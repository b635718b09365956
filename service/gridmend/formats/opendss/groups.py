"""Gathers the elements between each pair of buses into branches, each with or without a switch."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.circuit import Circuit, Conductor, Element

_STUB = re.compile(r"(.+?)[_-]?open\d*")


@dataclass(frozen=True, eq=False)
class Group:
    """What becomes one branch."""

    ends: tuple[str, str]
    elements: tuple[Element, ...]
    switch: Fields | None  # The fields of its switch.

    @property
    def closed(self) -> bool:
        return self.elements[0].closed


def group_series(circuit: Circuit) -> list[Group]:
    pairs: dict[frozenset[str], list[Element]] = defaultdict(list)
    for element in _join_stubs(circuit):
        pairs[frozenset(element.buses)].append(element)
    return [group for elements in pairs.values() for group in _groups(elements, circuit.notes)]


def _join_stubs(circuit: Circuit) -> list[Element]:
    """A line that ends alone at a bus such as `300_open` is an open tie to bus `300`."""
    everything = chain(circuit.passive, circuit.demands, circuit.grids)
    uses = Counter(bus for element in everything for bus in element.buses)
    series = [element for element in circuit.passive if len(element.buses) > 1]
    lines = Counter(bus for e in series if e.kind == "line" for bus in e.buses)
    pairs = Counter(bus for pair in {frozenset(e.buses) for e in series} for bus in pair)
    real = {
        bus: match[1]
        for bus, count in uses.items()
        if (match := _STUB.fullmatch(bus)) and match[1] in uses
        if lines[bus] == count and pairs[bus] == 1
    }
    for at, element in enumerate(series):
        if any(bus in real and real[bus] not in element.buses for bus in element.buses):
            conductors = tuple((real.get(bus, bus), node) for bus, node in element.conductors)
            series[at] = replace(element, conductors=conductors, closed=False)
    return series


def _groups(elements: list[Element], notes: list[str]) -> Iterator[Group]:
    wires = [element for element in elements if _phases_of(element)] or elements
    # A neutral that is drawn as a line of its own runs with the phases, through their switch.
    neutrals = [element for element in elements if element not in wires and element.closed]
    closed = [element for element in wires if element.closed]
    if all(map(switch_fields, closed)):
        sets = _poles(closed)
    else:
        notes += (
            f"{e}: no switch: what lies beside it has none" for e in closed if switch_fields(e)
        )
        sets = [closed]
    for poles in (*sets, *_poles([element for element in wires if not element.closed])):
        switches = [switch for element in poles if (switch := switch_fields(element))]
        switch = switches[0] if len(switches) == len(poles) else None
        if switch and len(poles) > 1:
            notes.append(
                f"{poles[0]}: one switch stands for it and {', '.join(map(str, poles[1:]))}"
            )
            switch["controlled"] = all(each.get("controlled", True) for each in switches)
        start, end = poles[0].buses
        yield Group((start, end), (*poles, *neutrals), switch)
        neutrals = []


def _poles(elements: list[Element]) -> list[list[Element]]:
    """Switches side by side on different phases are one. On the same phase they are two."""
    sets: list[list[Element]] = []
    for element in elements:
        free = (s for s in sets if all(_phases_of(element).isdisjoint(_phases_of(e)) for e in s))
        if (poles := next(free, None)) is None:
            sets.append(poles := [])
        poles.append(element)
    return sets


def _phases_of(element: Element) -> set[Conductor]:
    return {conductor for conductor in element.conductors if 1 <= conductor[1] <= 3}


def switch_fields(element: Element) -> Fields | None:
    devices = element.gear.kinds if element.gear else frozenset()
    lock = {"controlled": False} if element.gear and element.gear.locked else {}
    if devices & {"recloser", "relay"}:
        return {"closed": element.closed, "kind": "breaker", **lock}
    if devices == {"fuse"}:
        return {
            "closed": element.closed,
            "kind": "fuse",
            "controlled": False,
            "fault_indicator": False,
        }
    if devices or element.facts.get("switch"):
        return {"closed": element.closed, **lock}
    # An open line is a tie. Anything else that is open is out of service, and not ours to close.
    return None if element.closed else {"closed": False, "controlled": element.kind == "line"}
