"""Gathers the elements between each pair of buses, and decides which pairs have a switch."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from gridmend.formats.opendss.circuit import Circuit, Element

_STUB = re.compile(r"(.+?)[_-]?open\d*")


@dataclass(frozen=True, eq=False)
class Group:
    """What becomes one branch."""

    ends: tuple[str, str]
    elements: tuple[Element, ...]
    switch: dict[str, Any] | None  # The fields of its switch.

    @property
    def closed(self) -> bool:
        return self.elements[0].closed


def group_series(circuit: Circuit) -> list[Group]:
    pairs: dict[frozenset[str], list[Element]] = defaultdict(list)
    for element in _join_stubs(circuit):
        first, *others = element.buses
        if len(others) > 1:
            circuit.notes.append(
                f"{element}: a branch to each of {' and '.join(others)}, neither of which sees"
                " the voltage drop of the other's load"
            )
        for other in others:
            pairs[frozenset((first, other))].append(element)
    return [_group(circuit, ends, elements) for ends, elements in pairs.items()]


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


def _group(circuit: Circuit, pair: frozenset[str], elements: list[Element]) -> Group:
    if any(element.closed for element in elements):
        for element in elements:
            if not element.closed:
                circuit.notes.append(f"{element}: left out: it is open beside a closed element")
        elements = [element for element in elements if element.closed]
    switches = [switch_fields(circuit, element) for element in elements]
    if not all(switches):
        for element, switch in zip(elements, switches, strict=True):
            if switch:
                circuit.notes.append(f"{element}: no switch: what lies beside it has none")
    elif len(elements) > 1:
        others = ", ".join(map(str, elements[1:]))
        circuit.notes.append(f"{elements[0]}: one switch stands for it and {others}")
    start, end = (bus for bus in elements[0].buses if bus in pair)
    return Group((start, end), tuple(elements), switches[0] if all(switches) else None)


def switch_fields(circuit: Circuit, element: Element) -> dict[str, Any] | None:
    devices = circuit.devices.get(str(element), set())
    if devices & {"recloser", "relay"}:
        return {"closed": element.closed, "kind": "breaker"}
    if devices == {"fuse"}:
        return {
            "closed": element.closed,
            "kind": "fuse",
            "controlled": False,
            "fault_indicator": False,
        }
    if devices or element.facts.get("switch"):
        return {"closed": element.closed}
    # An open line is a tie. Anything else that is open is out of service, and not ours to close.
    return None if element.closed else {"closed": False, "controlled": element.kind == "line"}
