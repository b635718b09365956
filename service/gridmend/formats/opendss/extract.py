"""Solves the circuit in the OpenDSS engine, and copies it out as a `SolvedModel`."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from gridmend.formats.opendss.control_settings import CONTROLS, read_control
from gridmend.formats.opendss.engine import Engine, UnsettledError, reason
from gridmend.formats.opendss.equivalents import as_wye_transformer, on_three_phases
from gridmend.formats.opendss.facts import FACTS
from gridmend.formats.opendss.script import Script
from gridmend.formats.opendss.solved import (
    BusFacts,
    CapacitorStep,
    Element,
    SolvedModel,
    Switchgear,
)
from gridmend.formats.opendss.switchgear import DEVICES, find_gear, finish_switching
from gridmend_contracts import InputError
from gridmend_contracts.files import naming

_PASSIVE = ("line", "transformer", "autotrans", "reactor", "capacitor")
_DEMANDS = ("load", "generator", "pvsystem", "storage")
_PASSED_OVER = ("monitor", "energymeter", "sensor")  # These only measure, and carry no power.
_HELD_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher")
_TRIPPED = re.compile(r"(?i)Element=((?:fuse|relay|recloser)\.[^,]+), Action=.*(?:blown|opened)")
_LEAST_ITERATIONS = 100
# A node is a live phase if it has this share of the highest voltage at its bus. A floating star
# point stays below that.
_LIVE_SHARE = 0.8
# A live phase also needs this many volts. A neutral that runs through a dead area has fewer.
_LEAST_PHASE_V = 100
_CONTROLS_OFF = -1
_POSITIVE_SEQUENCE = 1
_LIMITS = {
    "normvminpu": "v_min_pu",
    "normvmaxpu": "v_max_pu",
    "emergvminpu": "emergency_v_min_pu",
    "emergvmaxpu": "emergency_v_max_pu",
}


def extract(script: Script) -> SolvedModel:
    """Solves the script's circuit, returns it as plain data, and clears the engine."""
    with naming(str(script.path)):
        try:
            return _extract(script)
        except DSSException as error:
            raise InputError(reason(error)) from None
        finally:
            script.engine.dss.ClearAll()


def _extract(script: Script) -> SolvedModel:
    engine, notes = script.engine, script.notes
    circuit = engine.circuit
    names = [name.lower() for name in circuit.AllElementNames]
    finish_switching(engine, names)
    _solve(engine, notes)
    gear = find_gear(script, names)
    buses = _buses(script)
    elements, controls = [], []
    for index, name in enumerate(names):
        kind = name.partition(".")[0]
        circuit.CktElements(index)  # Makes it the active element.
        if kind in FACTS:
            elements.append((index, _element(engine, name, gear.get(name))))
        elif kind in CONTROLS and circuit.ActiveCktElement.Enabled:
            controls.append((index, name))
        elif kind not in (*DEVICES, *_PASSED_OVER) and circuit.ActiveCktElement.Enabled:
            held = kind in _HELD_CONTROLS
            notes.append(f"{name}: {'held as solved' if held else 'left out: no model for it'}")
    settings = []
    # Controls are read last, because asking for a tap's range invalidates the solution.
    for index, name in controls:
        circuit.CktElements(index)
        settings.append(read_control(engine, name))
    controls_act = circuit.Solution.ControlMode != _CONTROLS_OFF
    if controls and not controls_act:
        notes.append("controlmode is off, so regulators and capacitors stay as they are")
    found = _with_admittances(engine, elements)
    found = [as_wye_transformer(e) if e.kind == "autotrans" else e for e in found]
    whole = SolvedModel(
        name=circuit.Name,
        buses=buses,
        voltage_bases_kv=tuple(circuit.Settings.VoltageBases.tolist()),
        passive=tuple(element for element in found if element.kind in _PASSIVE),
        demands=tuple(element for element in found if element.kind in _DEMANDS),
        grids=tuple(element for element in found if element.kind == "vsource"),
        controls=tuple(settings),
        controls_act=controls_act,
        limits_pu=_limits_pu(script),
        notes=notes,
    )
    # `cktmodel=positive` only makes OpenDSS triple the powers in its reports. A circuit that
    # already has three-phase elements is therefore taken as it is.
    one_line = circuit.Settings.CktModel == _POSITIVE_SEQUENCE
    return on_three_phases(whole) if one_line and all(e.phases == 1 for e in found) else whole


def _limits_pu(script: Script) -> dict[str, float]:
    """Returns the voltage limits that apply to every bus.

    The emergency band is always taken. The normal band is taken only if the file sets it, because
    few feeders stay within OpenDSS's default.
    """
    return {
        field: float(script.engine.option(option))
        for option, field in _LIMITS.items()
        if option in script.options or option.startswith("emerg")
    }


def _solve(engine: Engine, notes: list[str]) -> None:
    solution = engine.circuit.Solution
    solution.MaxIterations = max(solution.MaxIterations, _LEAST_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, _LEAST_ITERATIONS)
    try:
        engine.run("solve")
    except UnsettledError:
        engine.run("buildy")  # Until its next command, the engine refuses to do anything.
        notes.append("OpenDSS's controls do not settle: taps and capacitors are as it left them")
    if not solution.Converged:
        notes.append("OpenDSS finds no solution: taps and outputs are as it left them")
    for event in solution.EventLog:
        if match := _TRIPPED.search(event):
            notes.append(f"{match[1].lower()}: it trips in OpenDSS's own solution")


def _buses(script: Script) -> dict[str, BusFacts]:
    circuit, found = script.engine.circuit, {}
    for index, name in enumerate(circuit.AllBusNames):
        circuit.SetActiveBusi(index)
        bus = circuit.ActiveBus
        xy = script.coordinates.get(name) or ((bus.x, bus.y) if bus.Coorddefined else None)
        volts = np.hypot(*bus.Voltages[: 2 * bus.NumNodes].reshape(-1, 2).T)
        least_v = max(_LIVE_SHARE * volts.max(initial=0), _LEAST_PHASE_V)
        live = frozenset(bus.Nodes[: len(volts)][volts > least_v].tolist())
        base_kv = bus.kVBase * math.sqrt(3) if volts.max(initial=0) > 1 else 0.0
        found[name] = BusFacts(base_kv, xy, live)
    return {name: BusFacts(0.0, xy) for name, xy in script.coordinates.items()} | found


def _element(engine: Engine, full_name: str, gear: Switchgear | None) -> Element:
    """Copies the engine's active element, in its solved state."""
    kind, _, name = full_name.partition(".")
    active = engine.circuit.ActiveCktElement
    phases, width, specs = active.NumPhases, active.NumConductors, active.BusNames
    conductors, broken = [], set()
    open_terminals = set(() if active.Enabled else range(len(specs)))
    for terminal, spec in enumerate(specs):
        bus, *given = spec.lower().split(".")
        # Phases that are not given count up from 1, and other conductors are grounded.
        usual = [*range(1, phases + 1), *[0] * width]
        try:
            nodes = [*map(int, filter(None, given)), *usual[len(given) :]][:width]
        except ValueError:
            raise InputError(f"{full_name}: the nodes of bus {spec!r} are not numbers") from None
        conductors += [(bus, node) for node in nodes]
        if active.IsOpen(terminal + 1, 0):
            opened = [at for at in range(phases) if active.IsOpen(terminal + 1, at + 1)]
            if len(opened) == phases:
                open_terminals.add(terminal)
            else:
                broken |= {terminal * width + at for at in opened}
    closed = not open_terminals
    return Element(
        kind,
        name,
        tuple(conductors),
        len(specs),
        phases,
        closed,
        frozenset(broken if closed else ()),
        facts=FACTS[kind](engine, name) if closed or kind in (*_PASSIVE, "load") else {},
        open_terminals=frozenset(open_terminals),
        gear=gear,
    )


def _with_admittances(engine: Engine, elements: list[tuple[int, Element]]) -> list[Element]:
    """Returns the elements with their primitive admittance matrices filled in.

    OpenDSS gives no admittance for an open element, so all of them are closed first. The circuit is
    not solved again after that.
    """
    circuit = engine.circuit
    for index, element in elements:
        if element.kind in _PASSIVE and (element.broken or not element.closed):
            active = circuit.CktElements(index)
            active.Enabled = True
            for terminal in range(element.terminals):
                active.Close(terminal + 1, 0)
    circuit.Solution.BuildYMatrix(2, True)
    found = {
        index: element
        if element.kind in _DEMANDS or (element.kind == "vsource" and not element.closed)
        else replace(element, y_s=_admittance(circuit.CktElements(index), element))
        for index, element in elements
    }
    banks = {at: e for at, e in found.items() if e.kind == "capacitor" and len(e.buses) == 1}
    return list((found | _with_steps(engine, banks)).values())


def _with_steps(engine: Engine, banks: dict[int, Element]) -> dict[int, Element]:
    """Returns the capacitor banks with the admittance of each step filled in.

    OpenDSS reports only the total for the steps that are on, so each step is switched on alone in
    turn.
    """
    circuit, steps = engine.circuit, defaultdict(list)
    for step in range(max((len(bank.facts["states"]) for bank in banks.values()), default=0)):
        having = {at: bank for at, bank in banks.items() if step < len(bank.facts["states"])}
        for bank in having.values():
            circuit.Capacitors.Name = bank.name
            circuit.Capacitors.States = [at == step for at in range(len(bank.facts["states"]))]
        circuit.Solution.BuildYMatrix(2, True)
        for at, bank in having.items():
            closed = bank.closed and bank.facts["states"][step]
            steps[at].append(CapacitorStep(closed, _admittance(circuit.CktElements(at), bank)))
    return {at: replace(bank, steps=tuple(steps[at])) for at, bank in banks.items()}


def _admittance(active: Any, element: Element) -> Any:
    size = len(element.conductors)
    y = np.array(active.Yprim).view(np.complex128)
    if y.size != size * size or not np.isfinite(y).all():
        raise InputError(f"{element}: OpenDSS gives it no finite admittance")
    return y.reshape(size, size).T
