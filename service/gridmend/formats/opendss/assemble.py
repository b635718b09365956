"""Converts a solved OpenDSS model to a `Network`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.formats.fields import Fields, staggered
from gridmend.formats.names import fresh_id
from gridmend.formats.opendss.attached import demand_parts, grid_fields, shunt_parts
from gridmend.formats.opendss.boosters import split_boosters
from gridmend.formats.opendss.branches import ReducedBranch, branch_fields, reduce_group
from gridmend.formats.opendss.capacitors import capacitor_control
from gridmend.formats.opendss.groups import group_series, switch_fields
from gridmend.formats.opendss.levels import VoltageLevel, find_levels
from gridmend.formats.opendss.multiwinding import split_transformers
from gridmend.formats.opendss.neutrals import is_earthing
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.ratings import rating_fields
from gridmend.formats.opendss.regulators import find_regulators
from gridmend.formats.opendss.sensing import BranchEnd, ElementMap
from gridmend.formats.opendss.solved import Element, SolvedModel
from gridmend.formats.opendss.wiring import Wiring, find_wiring
from gridmend.formats.protection import add_breakers
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming, validate
from gridmend_contracts.parts import NO_VOLTAGE_LIMITS


class _PartLists:
    """Collects the network's elements, and gives each an id that is unique in its list.

    OpenDSS lets a line and a transformer share a name, but here both are branches.
    """

    def __init__(self, notes: list[str]) -> None:
        self.parts: dict[str, list[Fields]] = defaultdict(list)
        self.taken: dict[str, set[str]] = defaultdict(set)
        self._notes = notes

    def claim(self, group: str, element: Element) -> str:
        """Reserves an id for the element, and adds a note if the id differs from its name."""
        if (name := fresh_id(element.name, self.taken[group])) != element.name:
            self._notes.append(f"{element}: it is {name!r} among the {group}: its name is in use")
        return name

    def add(self, group: str, element: Element, fields: Fields) -> str:
        self.parts[group].append({"id": (name := self.claim(group, element)), **fields})
        return name


def assemble(model: SolvedModel, origin: str) -> Network:
    """Builds the network from a solved model. `origin` names the file in errors."""
    with naming(origin):
        try:
            data = _network_fields(split_transformers(split_boosters(model)))
        except np.linalg.LinAlgError:
            raise InputError("an element has an impedance that is infinite") from None
    return validate(Network, data, origin)


def _network_fields(model: SolvedModel) -> Fields:
    notes = model.notes
    groups = group_series(model)
    wiring = find_wiring(model, groups)
    reduced_branches = []
    # Lines go first, so that they keep their names.
    for group in sorted(groups, key=lambda group: group.elements[0].kind != "line"):
        if reduced := reduce_group(group, wiring):
            reduced_branches.append(reduced)
        else:
            notes += (
                f"{element}: left out: {_why_left_out(element, wiring)}"
                for element in group.elements
            )
        for element in (element for element in group.elements if element.broken):
            notes.append(f"{element}: only some of its conductors are open, and they stay so")
    levels = find_levels(model, reduced_branches, wiring)
    if unknown := [bus for bus in wiring.phases if bus not in levels]:
        notes.append(f"left out, with no source, load or known voltage: {', '.join(unknown)}")
    wiring = replace(wiring, phases={b: p for b, p in wiring.phases.items() if b in levels})

    lists = _PartLists(notes)
    reduced_branches = [reduced for reduced in reduced_branches if reduced.group.ends[0] in levels]
    _add_branches(lists, reduced_branches, levels)
    element_map = ElementMap(
        _branch_ends(reduced_branches, lists.parts["branches"]), levels, wiring
    )
    roots = _add_grids(lists, model, levels)
    _add_demands(lists, model, wiring, levels)
    _add_shunts(lists, model, element_map)
    lists.parts["buses"] = [_bus_fields(bus, model, element_map) for bus in wiring.phases]
    add_breakers(lists.parts, roots)
    regulators = find_regulators(model, element_map)
    return {
        "name": model.name,
        "notes": tuple(dict.fromkeys(notes)),
        "single_phase": all(phases == (1,) for phases in wiring.phases.values()),
        "regulators": regulators,
        **lists.parts,
    }


def _why_left_out(element: Element, wiring: Wiring) -> str:
    """Returns the reason, for a note, why a series element did not become a branch."""
    for bus, node in element.conductors:
        if 1 <= node <= 3 and not wiring.has((bus, node)):
            return f"it ends on phase {node} of bus {bus!r}, which nothing else feeds or uses"
    return "it carries no phase"


def _bus_fields(bus: str, model: SolvedModel, element_map: ElementMap) -> Fields:
    neutrals = element_map.wiring.neutrals
    earthing_s = neutrals.earthing_s.get((bus, neutrals.kept.get(bus, 0)))
    ohm = 1 / earthing_s if earthing_s else None
    return {
        "id": bus,
        "phases": element_map.wiring.phases[bus],
        "base_kv": element_map.levels[bus].base_kv,
        "grounded": element_map.levels[bus].grounded,
        "neutral": bus in neutrals.kept,
        "earthing_ohm": ohm and (tidy(max(ohm.real, 0)), tidy(ohm.imag)),
        "xy": model.buses[bus].xy if bus in model.buses else None,
        **(NO_VOLTAGE_LIMITS if bus in model.inner_buses else model.limits_pu),
    }


def _add_branches(
    lists: _PartLists, reduced_branches: list[ReducedBranch], levels: dict[str, VoltageLevel]
) -> None:
    """Adds the branches and their switches.

    A branch takes the name of its first element. The names of its other elements, and of its
    transformer bank, become aliases.
    """
    for reduced in reduced_branches:
        first = reduced.group.elements[0]
        bases_kv = [levels[bus].base_kv for bus in reduced.group.ends]
        fields = branch_fields(reduced, *bases_kv) | rating_fields(reduced, bases_kv)
        name = lists.add("branches", first, fields)
        if reduced.group.switch:
            # A transformer's switch takes the transformer's name, whichever winding it is on.
            named = (
                replace(first, name=first.arm.transformer) if first.arm and first.gear else first
            )
            lists.add("switches", named, {"branch": name, **reduced.group.switch})
    for reduced, branch in zip(reduced_branches, lists.parts["branches"], strict=True):
        branch["aliases"] = [lists.claim("branches", e) for e in reduced.group.elements[1:]]
    for reduced, branch in zip(reduced_branches, lists.parts["branches"], strict=True):
        bank = reduced.group.elements[0].facts.get("bank")
        if bank and bank not in lists.taken["branches"]:
            lists.taken["branches"].add(bank)
            branch["aliases"].append(bank)


def _branch_ends(
    reduced_branches: list[ReducedBranch], branches: list[Fields]
) -> dict[tuple[str, int], BranchEnd]:
    """Maps each terminal, by its element's name and its number from 1, to a branch's end."""
    branch_ends = {}
    for reduced, branch in zip(reduced_branches, branches, strict=True):
        for element in reduced.group.elements:
            name, terminals = element.name, {at: at for at in range(element.terminals)}
            if arm := element.arm:
                name, terminals = arm.transformer, {arm.winding: arm.terminal}
            for named, own in terminals.items():
                branch_ends[f"{element.kind}.{name}", named + 1] = BranchEnd(
                    branch["id"], reduced, element, own
                )
    return branch_ends


def _add_grids(lists: _PartLists, model: SolvedModel, levels: dict[str, VoltageLevel]) -> list[str]:
    """Adds one grid source for each bus that has Vsources, and returns those buses."""
    at_bus = defaultdict(list)
    for grid in model.grids:
        if grid.closed:
            at_bus[grid.conductors[0][0]].append(grid)
        else:
            model.notes.append(f"{grid}: left out: it is disabled or open")
    for bus, grids in at_bus.items():
        if bus not in levels:
            raise InputError(f"{grids[0]}: it is on none of the nodes 1, 2 and 3")
        lists.add("sources", grids[0], grid_fields(grids, levels[bus].base_kv))
        model.notes.extend(f"{grid}: it is part of source {grids[0].name!r}" for grid in grids[1:])
    return list(at_bus)


def _add_demands(
    lists: _PartLists, model: SolvedModel, wiring: Wiring, levels: dict[str, VoltageLevel]
) -> None:
    for element in model.demands:
        switch = switch_fields(element) if element.gear else None
        is_load = element.kind == "load"
        if not element.closed and not (switch and is_load):
            model.notes.append(f"{element}: left out: it is disabled or open")
            continue
        if switch and not is_load:
            model.notes.append(f"{element}: its own switch is left out")
        level = levels.get(element.conductors[0][0])
        for part in demand_parts(element, wiring, level.base_kv if level else 1.0, model.notes):
            name = lists.add("loads" if is_load else "sources", element, part)
            if switch and is_load:
                lists.add("switches", element, {"load": name, **switch})


def _add_shunts(lists: _PartLists, model: SolvedModel, element_map: ElementMap) -> None:
    banks = {element.name for element in model.passive if element.steps}
    for control in model.controls:
        if control.kind == "capcontrol" and control.settings["capacitor"] not in banks:
            model.notes.append(f"{control}: its capacitor is held as solved: it is in series")
    for element in model.passive:
        if len(element.buses) != 1 or is_earthing(element):
            continue
        parts = list(_shunts(element, model, element_map))
        if not parts:
            model.notes.append(f"{element}: left out: it is off, or has no supply")
        for named, part in parts:
            lists.add("shunts", named, part)


def _shunts(
    element: Element, model: SolvedModel, element_map: ElementMap
) -> Iterator[tuple[Element, Fields]]:
    """Yields the shunts for one capacitor or reactor, each with the element that names it.

    Each step of a capacitor bank is a separate shunt: `NAME`, `NAME.2` and so on.
    """
    if (level := element_map.levels.get(element.buses[0])) is None:
        return
    if element.closed and not element.steps:
        yield from (
            (element, part) for part in shunt_parts(element, element_map.wiring, level.base_kv)
        )
    control = capacitor_control(element, model, element_map) if element.steps else {}
    for at, step in enumerate(element.steps):
        own = replace(
            element, name=f"{element.name}.{at + 1}" if at else element.name, y_s=step.y_s
        )
        switched = {"closed": step.closed, "control": staggered(control, at, len(element.steps))}
        yield from (
            (own, part | switched) for part in shunt_parts(own, element_map.wiring, level.base_kv)
        )
