"""From a solved circuit to the network model."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from gridmend.formats.fields import Fields
from gridmend.formats.names import fresh_id
from gridmend.formats.opendss.attached import demand_parts, grid_fields, shunt_parts
from gridmend.formats.opendss.branches import Link, branch_fields, link_of
from gridmend.formats.opendss.circuit import Circuit, Element
from gridmend.formats.opendss.groups import group_series, switch_fields
from gridmend.formats.opendss.levels import Level, find_levels
from gridmend.formats.opendss.wiring import Wiring, find_wiring, is_earthing
from gridmend.formats.protection import add_breakers
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, validate


class _Lists:
    """The network's lists, with ids kept apart where two classes use one name."""

    def __init__(self, notes: list[str]) -> None:
        self.parts: dict[str, list[Fields]] = defaultdict(list)
        self.taken: dict[str, set[str]] = defaultdict(set)
        self._notes = notes

    def claim(self, group: str, element: Element) -> str:
        if (name := fresh_id(element.name, self.taken[group])) != element.name:
            self._notes.append(f"{element}: it is {name!r} among the {group}: its name is in use")
        return name

    def add(self, group: str, element: Element, fields: Fields) -> str:
        self.parts[group].append({"id": (name := self.claim(group, element)), **fields})
        return name


def assemble(circuit: Circuit, origin: str) -> Network:
    with naming(origin):
        try:
            data = _network_fields(circuit)
        except np.linalg.LinAlgError:
            raise InputError("a line or a source has an impedance that is infinite") from None
    return validate(Network, data, origin)


def _network_fields(circuit: Circuit) -> Fields:
    notes = circuit.notes
    groups = group_series(circuit)
    wiring = find_wiring(circuit, groups)
    links = []
    # Lines go first, so that they keep their names.
    for group in sorted(groups, key=lambda group: group.elements[0].kind != "line"):
        if link := link_of(group, wiring):
            links.append(link)
        else:
            notes += (f"{e}: left out: one of its buses lacks its phases" for e in group.elements)
        for element in (element for element in group.elements if element.broken):
            notes.append(f"{element}: only some of its conductors are open, and they stay so")
    levels = find_levels(circuit, links, wiring)
    if unknown := [bus for bus in wiring.phases if bus not in levels]:
        notes.append(f"left out, with no source, load or known voltage: {', '.join(unknown)}")
    wiring = replace(wiring, phases={b: p for b, p in wiring.phases.items() if b in levels})

    lists = _Lists(notes)
    _add_branches(lists, [link for link in links if link.group.ends[0] in levels], levels)
    roots = _add_grids(lists, circuit, levels)
    _add_demands(lists, circuit, wiring)
    _add_shunts(lists, circuit, wiring, levels)
    add_breakers(lists.parts["branches"], lists.parts["switches"], roots)
    buses = [
        {
            "id": bus,
            "phases": phases,
            "base_kv": levels[bus].base_kv,
            "grounded": levels[bus].grounded,
            "xy": circuit.buses[bus].xy if bus in circuit.buses else None,
        }
        for bus, phases in wiring.phases.items()
    ]
    return {
        "name": circuit.name,
        "notes": tuple(dict.fromkeys(notes)),
        "single_phase": all(phases == (1,) for phases in wiring.phases.values()),
        "buses": buses,
        **lists.parts,
    }


def _add_branches(lists: _Lists, links: list[Link], levels: dict[str, Level]) -> None:
    for link in links:
        first = link.group.elements[0]
        fields = branch_fields(link, *(levels[bus].base_kv for bus in link.group.ends))
        name = lists.add("branches", first, fields)
        if link.group.switch:
            lists.add("switches", first, {"branch": name, **link.group.switch})
    for link, branch in zip(links, lists.parts["branches"], strict=True):
        branch["aliases"] = [lists.claim("branches", e) for e in link.group.elements[1:]]
    for link, branch in zip(links, lists.parts["branches"], strict=True):
        bank = link.group.elements[0].facts.get("bank")
        if bank and bank not in lists.taken["branches"]:
            lists.taken["branches"].add(bank)
            branch["aliases"].append(bank)


def _add_grids(lists: _Lists, circuit: Circuit, levels: dict[str, Level]) -> list[str]:
    at_bus = defaultdict(list)
    for grid in circuit.grids:
        if grid.closed:
            at_bus[grid.conductors[0][0]].append(grid)
        else:
            circuit.notes.append(f"{grid}: left out: it is disabled or open")
    for bus, grids in at_bus.items():
        if bus not in levels:
            raise InputError(f"{grids[0]}: it is on none of the nodes 1, 2 and 3")
        lists.add("sources", grids[0], grid_fields(grids, levels[bus].base_kv))
        circuit.notes.extend(
            f"{grid}: it is part of source {grids[0].name!r}" for grid in grids[1:]
        )
    return list(at_bus)


def _add_demands(lists: _Lists, circuit: Circuit, wiring: Wiring) -> None:
    for element in circuit.demands:
        switch = switch_fields(circuit, element) if str(element) in circuit.devices else None
        is_load = element.kind == "load"
        if not element.closed and not (switch and is_load):
            circuit.notes.append(f"{element}: left out: it is disabled or open")
            continue
        if switch and not is_load:
            circuit.notes.append(f"{element}: its own switch is left out")
        for part in demand_parts(element, wiring, circuit.notes):
            name = lists.add("loads" if is_load else "sources", element, part)
            if switch and is_load:
                lists.add("switches", element, {"load": name, **switch})


def _add_shunts(lists: _Lists, circuit: Circuit, wiring: Wiring, levels: dict[str, Level]) -> None:
    for element in circuit.passive:
        if len(element.buses) != 1 or is_earthing(element):
            continue
        level = levels.get(element.buses[0])
        parts = (
            list(shunt_parts(element, wiring, level.base_kv)) if element.closed and level else []
        )
        if not parts:
            circuit.notes.append(f"{element}: left out: it is off in OpenDSS's solution")
        for part in parts:
            lists.add("shunts", element, part)
