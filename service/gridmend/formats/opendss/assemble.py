"""From a solved circuit to the network model."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.formats.fields import Fields, staggered
from gridmend.formats.names import fresh_id
from gridmend.formats.opendss.attached import demand_parts, grid_fields, shunt_parts
from gridmend.formats.opendss.boosters import split_boosters
from gridmend.formats.opendss.branches import Link, branch_fields, link_of
from gridmend.formats.opendss.capacitors import capacitor_control
from gridmend.formats.opendss.circuit import Circuit, Element
from gridmend.formats.opendss.groups import group_series, switch_fields
from gridmend.formats.opendss.levels import Level, find_levels
from gridmend.formats.opendss.neutrals import is_earthing
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.ratings import rating_fields
from gridmend.formats.opendss.regulators import find_regulators
from gridmend.formats.opendss.sensing import Layout, Place
from gridmend.formats.opendss.stars import split_transformers
from gridmend.formats.opendss.wiring import Wiring, find_wiring
from gridmend.formats.protection import add_breakers
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, validate
from gridmend_contracts.parts import NO_VOLTAGE_LIMITS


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
            data = _network_fields(split_transformers(split_boosters(circuit)))
        except np.linalg.LinAlgError:
            raise InputError("an element has an impedance that is infinite") from None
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
            notes += (
                f"{element}: left out: {_dead_end(element, wiring)}" for element in group.elements
            )
        for element in (element for element in group.elements if element.broken):
            notes.append(f"{element}: only some of its conductors are open, and they stay so")
    levels = find_levels(circuit, links, wiring)
    if unknown := [bus for bus in wiring.phases if bus not in levels]:
        notes.append(f"left out, with no source, load or known voltage: {', '.join(unknown)}")
    wiring = replace(wiring, phases={b: p for b, p in wiring.phases.items() if b in levels})

    lists = _Lists(notes)
    links = [link for link in links if link.group.ends[0] in levels]
    _add_branches(lists, links, levels)
    layout = Layout(_places(links, lists.parts["branches"]), levels, wiring)
    roots = _add_grids(lists, circuit, levels)
    _add_demands(lists, circuit, wiring, levels)
    _add_shunts(lists, circuit, layout)
    lists.parts["buses"] = [_bus_fields(bus, circuit, layout) for bus in wiring.phases]
    add_breakers(lists.parts, roots)
    regulators = find_regulators(circuit, layout)
    return {
        "name": circuit.name,
        "notes": tuple(dict.fromkeys(notes)),
        "single_phase": all(phases == (1,) for phases in wiring.phases.values()),
        "regulators": regulators,
        **lists.parts,
    }


def _dead_end(element: Element, wiring: Wiring) -> str:
    for bus, node in element.conductors:
        if 1 <= node <= 3 and not wiring.has((bus, node)):
            return f"it ends on phase {node} of bus {bus!r}, which nothing else feeds or uses"
    return "it carries no phase"


def _bus_fields(bus: str, circuit: Circuit, layout: Layout) -> Fields:
    neutrals = layout.wiring.neutrals
    earthing_s = neutrals.earthing_s.get((bus, neutrals.kept.get(bus, 0)))
    ohm = 1 / earthing_s if earthing_s else None
    return {
        "id": bus,
        "phases": layout.wiring.phases[bus],
        "base_kv": layout.levels[bus].base_kv,
        "grounded": layout.levels[bus].grounded,
        "neutral": bus in neutrals.kept,
        "earthing_ohm": ohm and (tidy(max(ohm.real, 0)), tidy(ohm.imag)),
        "xy": circuit.buses[bus].xy if bus in circuit.buses else None,
        **(NO_VOLTAGE_LIMITS if bus in circuit.inner_buses else circuit.limits_pu),
    }


def _add_branches(lists: _Lists, links: list[Link], levels: dict[str, Level]) -> None:
    for link in links:
        first = link.group.elements[0]
        bases_kv = [levels[bus].base_kv for bus in link.group.ends]
        fields = branch_fields(link, *bases_kv) | rating_fields(link, bases_kv)
        name = lists.add("branches", first, fields)
        if link.group.switch:
            # A transformer's one switch has its name, whichever winding it is on.
            named = (
                replace(first, name=first.arm.transformer) if first.arm and first.gear else first
            )
            lists.add("switches", named, {"branch": name, **link.group.switch})
    for link, branch in zip(links, lists.parts["branches"], strict=True):
        branch["aliases"] = [lists.claim("branches", e) for e in link.group.elements[1:]]
    for link, branch in zip(links, lists.parts["branches"], strict=True):
        bank = link.group.elements[0].facts.get("bank")
        if bank and bank not in lists.taken["branches"]:
            lists.taken["branches"].add(bank)
            branch["aliases"].append(bank)


def _places(links: list[Link], branches: list[Fields]) -> dict[tuple[str, int], Place]:
    places = {}
    for link, branch in zip(links, branches, strict=True):
        for element in link.group.elements:
            name, terminals = element.name, {at: at for at in range(element.terminals)}
            if arm := element.arm:
                name, terminals = arm.transformer, {arm.winding: arm.terminal}
            for named, own in terminals.items():
                places[f"{element.kind}.{name}", named + 1] = Place(
                    branch["id"], link, element, own
                )
    return places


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


def _add_demands(lists: _Lists, circuit: Circuit, wiring: Wiring, levels: dict[str, Level]) -> None:
    for element in circuit.demands:
        switch = switch_fields(element) if element.gear else None
        is_load = element.kind == "load"
        if not element.closed and not (switch and is_load):
            circuit.notes.append(f"{element}: left out: it is disabled or open")
            continue
        if switch and not is_load:
            circuit.notes.append(f"{element}: its own switch is left out")
        level = levels.get(element.conductors[0][0])
        for part in demand_parts(element, wiring, level.base_kv if level else 1.0, circuit.notes):
            name = lists.add("loads" if is_load else "sources", element, part)
            if switch and is_load:
                lists.add("switches", element, {"load": name, **switch})


def _add_shunts(lists: _Lists, circuit: Circuit, layout: Layout) -> None:
    banks = {element.name for element in circuit.passive if element.steps}
    for control in circuit.controls:
        if control.kind == "capcontrol" and control.settings["capacitor"] not in banks:
            circuit.notes.append(f"{control}: its capacitor is held as solved: it is in series")
    for element in circuit.passive:
        if len(element.buses) != 1 or is_earthing(element):
            continue
        parts = list(_shunts(element, circuit, layout))
        if not parts:
            circuit.notes.append(f"{element}: left out: it is off, or has no supply")
        for named, part in parts:
            lists.add("shunts", named, part)


def _shunts(element: Element, circuit: Circuit, layout: Layout) -> Iterator[tuple[Element, Fields]]:
    """The second step of a bank is `NAME.2`."""
    if (level := layout.levels.get(element.buses[0])) is None:
        return
    if element.closed and not element.steps:
        yield from ((element, part) for part in shunt_parts(element, layout.wiring, level.base_kv))
    control = capacitor_control(element, circuit, layout) if element.steps else {}
    for at, step in enumerate(element.steps):
        own = replace(
            element, name=f"{element.name}.{at + 1}" if at else element.name, y_s=step.y_s
        )
        switched = {"closed": step.closed, "control": staggered(control, at, len(element.steps))}
        yield from (
            (own, part | switched) for part in shunt_parts(own, layout.wiring, level.base_kv)
        )
