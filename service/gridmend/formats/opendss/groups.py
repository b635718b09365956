"""Groups the series elements between each pair of buses, and finds each group's switch.

Each group becomes one branch. For example, three single-phase regulators form one group.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.solved import Conductor, Element, SolvedModel

_STUB = re.compile(r"(.+?)[_-]?open\d*")


@dataclass(frozen=True, eq=False)
class SeriesGroup:
    """The elements between two buses that together become one branch."""

    ends: tuple[str, str]
    elements: tuple[Element, ...]
    switch: Fields | None  # The fields of the branch's switch, if it has one.

    @property
    def closed(self) -> bool:
        return self.elements[0].closed


def group_series(model: SolvedModel) -> list[SeriesGroup]:
    pairs: dict[frozenset[str], list[Element]] = defaultdict(list)
    for element in _join_stubs(model):
        pairs[frozenset(element.buses)].append(element)
    return [group for elements in pairs.values() for group in _groups(elements, model.notes)]


def _join_stubs(model: SolvedModel) -> list[Element]:
    """Returns the series elements, with each stub reconnected as an open tie.

    Some files model an open tie to bus `300` as a line that ends alone at a dummy bus, `300_open`.
    """
    everything = chain(model.passive, model.demands, model.grids)
    uses = Counter(bus for element in everything for bus in element.buses)
    series = [element for element in model.passive if len(element.buses) > 1]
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


def _groups(elements: list[Element], notes: list[str]) -> Iterator[SeriesGroup]:
    """Divides the elements between one pair of buses into groups.

    If any closed element has no switch, all the closed ones form one group with no switch.
    """
    wires = [element for element in elements if _phases_of(element)] or elements
    # A neutral that is modelled as a separate line joins the phases' group, and shares its switch.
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
        yield SeriesGroup((start, end), (*poles, *neutrals), switch)
        neutrals = []


def _poles(elements: list[Element]) -> list[list[Element]]:
    """Sorts parallel elements into sets, each of which is operated as one switch.

    Elements on different phases are the poles of one switch. Elements on the same phase are
    separate switches.
    """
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
    """Returns the fields of the switch on an element, or None if it has no switch."""
    devices = element.gear.kinds if element.gear else frozenset()
    lock = {"controlled": False} if element.gear and element.gear.locked else {}
    pickups = element.gear.pickups_a if element.gear else {}
    if devices & {"recloser", "relay"}:
        return {"closed": element.closed, "kind": "breaker", **lock, **pickups}
    if devices == {"fuse"}:
        return {
            "closed": element.closed,
            "kind": "fuse",
            "controlled": False,
            "fault_indicator": False,
            **pickups,
        }
    if devices or element.facts.get("switch"):
        return {"closed": element.closed, **lock}
    # An open line is a tie. Any other open element is out of service, so gridmend may not close it.
    return None if element.closed else {"closed": False, "controlled": element.kind == "line"}
