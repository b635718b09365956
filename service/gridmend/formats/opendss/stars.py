"""A transformer between three or more buses, as one branch for each winding.

Three windings meet at a star bus. With more, each ends at an inner bus, and a mesh joins those.
An inner bus has one phase for each leg of the core, so zero sequence passes as in the transformer.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from gridmend.formats.names import fresh_id
from gridmend.formats.opendss.circuit import Arm, Circuit, Element, Winding
from gridmend.network.jit import Complexes
from gridmend_contracts import InputError

_LEAST_ARM = 1e-5  # Of the largest. An arm of a star may have no impedance, which no branch can.


def split_transformers(circuit: Circuit) -> Circuit:
    passive: list[Element] = []
    inner_buses: set[str] = set()
    for element in circuit.passive:
        passive += _split(element, inner_buses) if len(element.buses) > 2 else [element]
    return replace(circuit, passive=tuple(passive), inner_buses=frozenset(inner_buses))


def _split(unit: Element, taken: set[str]) -> Iterator[Element]:
    count = unit.terminals
    coils = [_coil_volts(unit, terminal) for terminal in range(count)]
    core_s = _core_admittance(unit, coils)
    between_ohm = _short_circuit_ohm(core_s)
    # OpenDSS allows no dot in the name of a bus, so these are never a real one's.
    if count == 3:
        inner = [fresh_id(f"{unit.name}.star", taken)] * count
        arm_ohm = between_ohm.sum(axis=1) - between_ohm.sum() / 4
        least_ohm = _LEAST_ARM * abs(arm_ohm).max()
        arm_ohm[abs(arm_ohm) < least_ohm] = 1j * least_ohm
    else:
        inner = [fresh_id(f"{unit.name}.inner{n + 1}", taken) for n in range(count)]
        arm_ohm = np.full(count, between_ohm.flat[np.argsort(abs(between_ohm), None)[count]] / 8)
    for terminal, name in _arm_names(unit).items():
        # What the core does not account for is at the terminal: magnetising and a neutral's earth.
        own_s = _block(unit, terminal, terminal) - core_s[terminal, terminal] * (
            coils[terminal].T @ coils[terminal]
        )
        y_s = _joining(coils[terminal], _inner_volts(unit), arm_ohm[terminal])
        y_s[: unit.width, : unit.width] += own_s
        yield _arm(unit, terminal, name, inner[terminal], y_s)
    if count > 3:
        rest_ohm = (between_ohm - np.add.outer(arm_ohm, arm_ohm)) * (1 - np.eye(count))
        yield from _mesh(unit, inner, rest_ohm)


def _block(unit: Element, one: int, other: int) -> Complexes:
    assert unit.y_s is not None
    rows, columns = (slice(at * unit.width, (at + 1) * unit.width) for at in (one, other))
    return unit.y_s[rows, columns]


def _coil_volts(unit: Element, terminal: int) -> Complexes:
    """From a terminal's voltages to its coils', referred to the first winding's rated turns."""
    winding = unit.windings[terminal]
    ratio = unit.coil_kv(0) / (unit.coil_kv(terminal) * winding.tap)
    across = np.zeros((unit.phases, unit.width), np.complex128)
    for coil, ends in enumerate(unit.coils_at(terminal)):
        across[coil, ends] = ratio, -ratio
    return across


def _inner_volts(unit: Element) -> Complexes:
    """The same for an inner bus, which is a grounded wye at the first winding's rated voltage."""
    ratio = unit.coil_kv(0) / unit.windings[0].kv * (math.sqrt(3) if unit.phases > 1 else 1)
    across = np.hstack((np.eye(unit.phases), -np.ones((unit.phases, 1))))
    return np.asarray(ratio * across, np.complex128)


def _core_admittance(unit: Element, coils: list[Complexes]) -> Complexes:
    """Between the coils on one leg of the core, recovered from the blocks that couple windings."""
    y_s = np.zeros((len(coils), len(coils)), np.complex128)
    for one, other in combinations(range(len(coils)), 2):
        shape = coils[one].T @ coils[other]
        y_s[one, other] = (shape * _block(unit, one, other)).sum() / (shape * shape).sum()
    y_s += y_s.T
    return np.asarray(y_s - np.diag(y_s.sum(axis=1)))


def _short_circuit_ohm(core_s: Complexes) -> Complexes:
    ohm = np.pad(np.linalg.inv(core_s[1:, 1:]), (1, 0))
    return np.asarray(np.add.outer(ohm.diagonal(), ohm.diagonal()) - 2 * ohm)


def _joining(near: Complexes, far: Complexes, z_ohm: complex) -> Complexes:
    across = np.hstack((near, -far))
    return np.asarray(across.T @ across / z_ohm)


def _arm_names(unit: Element) -> dict[int, str]:
    """The way to the second bus has the transformer's own name, and the next is `NAME.2`."""
    firsts = [next(t for t in range(unit.terminals) if unit.bus_at(t) == b) for b in unit.buses]
    order = [*firsts[1:], *(t for t in range(1, unit.terminals) if t not in firsts)]
    taken: set[str] = set()
    return {t: fresh_id(unit.name, taken) for t in order} | {0: f"{unit.name}.primary"}


def _inner_conductors(unit: Element, bus: str) -> tuple[tuple[str, int], ...]:
    nodes = unit.nodes_at(0)[: unit.phases]
    usable = len({*nodes} & {1, 2, 3}) == unit.phases
    return tuple((bus, node) for node in (*(nodes if usable else range(1, unit.phases + 1)), 0))


def _arm(unit: Element, terminal: int, name: str, inner: str, y_s: Complexes) -> Element:
    width, winding = unit.width, unit.windings[terminal]
    first, share = terminal * width, winding.kva / unit.windings[0].kva
    outer = unit.conductors[first : first + width]
    if len({bus for bus, node in outer if node}) != 1:
        raise InputError(f"{unit}: winding {terminal + 1} must be at one bus, and not all grounded")
    ends = [outer, _inner_conductors(unit, inner)]
    # At this voltage the inner end is full at the same current as the winding, on its present tap.
    windings = [winding, Winding(unit.windings[0].kv / winding.tap, winding.kva, False, 1.0)]
    own_terminal = int(terminal > 0)  # Power is counted from the primary towards the others.
    if own_terminal:
        ends, windings, y_s = ends[::-1], windings[::-1], np.roll(y_s, width, (0, 1))
    ratings = {key: unit.facts[key] * share for key in ("rating_kva", "emergency_kva")}
    return replace(
        unit,
        name=name,
        conductors=(*ends[0], *ends[1]),
        terminals=2,
        closed=terminal not in unit.open_terminals,
        broken=frozenset(
            at % width + own_terminal * width for at in unit.broken if at // width == terminal
        ),
        y_s=y_s,
        facts=unit.facts | ratings | {"windings": tuple(windings)},
        gear=unit.gear if unit.gear and unit.gear.terminal == terminal else None,
        arm=Arm(unit.name, terminal, own_terminal),
    )


def _mesh(unit: Element, inner: list[str], between_ohm: Complexes) -> Iterator[Element]:
    count = len(inner)
    from_first = between_ohm[0, 1:]
    reduced_s = np.linalg.inv((np.add.outer(from_first, from_first) - between_ohm[1:, 1:]) / 2)
    spread = np.hstack((-np.ones((count - 1, 1)), np.eye(count - 1)))
    mesh_s = -spread.T @ reduced_s @ spread
    volts = _inner_volts(unit)[:, :-1]
    for one, other in combinations(range(count), 2):
        if abs(mesh_s[one, other]) > 1e-9 * abs(mesh_s).max():
            ends = (c for at in (one, other) for c in _inner_conductors(unit, inner[at])[:-1])
            y_s = _joining(volts, volts, 1 / mesh_s[one, other])
            name = f"{unit.name}.mesh{one + 1}-{other + 1}"
            yield Element("line", name, tuple(ends), 2, unit.phases, y_s=y_s)
