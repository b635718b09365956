"""Splits a transformer that joins three or more buses into one branch for each winding.

A gridmend branch has two ends, so extra buses are added inside the transformer. Three windings meet
at one star bus. With more windings, each ends at its own inner bus, and a mesh of branches joins
those buses. A winding's branch is called an arm.

An inner bus has one phase for each leg of the core, so that zero-sequence current passes as it does
in the real transformer.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from gridmend.formats.names import fresh_id
from gridmend.formats.opendss.solved import Element, SolvedModel, Winding, WindingArm
from gridmend.network.jit import Complexes
from gridmend_contracts import InputError

# The least impedance of an arm, as a share of the largest arm's. An arm of a star may work out to
# zero, which a branch cannot represent.
_LEAST_ARM = 1e-5


def split_transformers(model: SolvedModel) -> SolvedModel:
    passive: list[Element] = []
    inner_buses: set[str] = set()
    for element in model.passive:
        passive += _split(element, inner_buses) if len(element.buses) > 2 else [element]
    return replace(model, passive=tuple(passive), inner_buses=frozenset(inner_buses))


def _split(unit: Element, taken: set[str]) -> Iterator[Element]:
    count = unit.terminals
    coils = [_coil_volts(unit, terminal) for terminal in range(count)]
    core_s = _core_admittance(unit, coils)
    between_ohm = _short_circuit_ohm(core_s)
    # OpenDSS allows no dot in a bus's name, so these names cannot clash with a real bus.
    if count == 3:
        inner = [fresh_id(f"{unit.name}.star", taken)] * count
        arm_ohm = between_ohm.sum(axis=1) - between_ohm.sum() / 4
        least_ohm = _LEAST_ARM * abs(arm_ohm).max()
        arm_ohm[abs(arm_ohm) < least_ohm] = 1j * least_ohm
    else:
        inner = [fresh_id(f"{unit.name}.inner{n + 1}", taken) for n in range(count)]
        arm_ohm = np.full(count, between_ohm.flat[np.argsort(abs(between_ohm), None)[count]] / 8)
    for terminal, name in _arm_names(unit).items():
        # The admittance that does not couple windings stays at the terminal. That is the
        # magnetising branch and any earthing of the neutral.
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
    """Returns the block of the admittance matrix that couples two terminals."""
    assert unit.y_s is not None
    rows, columns = (slice(at * unit.width, (at + 1) * unit.width) for at in (one, other))
    return unit.y_s[rows, columns]


def _coil_volts(unit: Element, terminal: int) -> Complexes:
    """Returns the matrix that maps a terminal's node voltages to its coil voltages.

    The coil voltages are referred to the rated turns of the first winding.
    """
    winding = unit.windings[terminal]
    ratio = unit.coil_kv(0) / (unit.coil_kv(terminal) * winding.tap)
    across = np.zeros((unit.phases, unit.width), np.complex128)
    for coil, ends in enumerate(unit.coils_at(terminal)):
        across[coil, ends] = ratio, -ratio
    return across


def _inner_volts(unit: Element) -> Complexes:
    """Returns the matrix that maps an inner bus's node voltages to coil voltages.

    An inner bus acts as a grounded wye winding at the first winding's rated voltage.
    """
    ratio = unit.coil_kv(0) / unit.windings[0].kv * (math.sqrt(3) if unit.phases > 1 else 1)
    across = np.hstack((np.eye(unit.phases), -np.ones((unit.phases, 1))))
    return np.asarray(ratio * across, np.complex128)


def _core_admittance(unit: Element, coils: list[Complexes]) -> Complexes:
    """Returns the admittance matrix between the coils on one leg of the core.

    The matrix is recovered from the blocks of OpenDSS's admittance that couple the windings.
    """
    y_s = np.zeros((len(coils), len(coils)), np.complex128)
    for one, other in combinations(range(len(coils)), 2):
        shape = coils[one].T @ coils[other]
        y_s[one, other] = (shape * _block(unit, one, other)).sum() / (shape * shape).sum()
    y_s += y_s.T
    return np.asarray(y_s - np.diag(y_s.sum(axis=1)))


def _short_circuit_ohm(core_s: Complexes) -> Complexes:
    """Returns the short-circuit impedance between each pair of windings."""
    ohm = np.pad(np.linalg.inv(core_s[1:, 1:]), (1, 0))
    return np.asarray(np.add.outer(ohm.diagonal(), ohm.diagonal()) - 2 * ohm)


def _joining(near: Complexes, far: Complexes, z_ohm: complex) -> Complexes:
    """Returns the admittance of two sets of coils that are joined through an impedance."""
    across = np.hstack((near, -far))
    return np.asarray(across.T @ across / z_ohm)


def _arm_names(unit: Element) -> dict[int, str]:
    """Names the arm of each winding.

    The arm to the second bus takes the transformer's name, the next is `NAME.2`, and the first
    winding's is `NAME.primary`.
    """
    firsts = [next(t for t in range(unit.terminals) if unit.bus_at(t) == b) for b in unit.buses]
    order = [*firsts[1:], *(t for t in range(1, unit.terminals) if t not in firsts)]
    taken: set[str] = set()
    return {t: fresh_id(unit.name, taken) for t in order} | {0: f"{unit.name}.primary"}


def _inner_conductors(unit: Element, bus: str) -> tuple[tuple[str, int], ...]:
    nodes = unit.nodes_at(0)[: unit.phases]
    usable = len({*nodes} & {1, 2, 3}) == unit.phases
    return tuple((bus, node) for node in (*(nodes if usable else range(1, unit.phases + 1)), 0))


def _arm(unit: Element, terminal: int, name: str, inner: str, y_s: Complexes) -> Element:
    """Builds the two-winding transformer between one winding's bus and its inner bus."""
    width, winding = unit.width, unit.windings[terminal]
    first, share = terminal * width, winding.kva / unit.windings[0].kva
    outer = unit.conductors[first : first + width]
    if len({bus for bus, node in outer if node}) != 1:
        raise InputError(f"{unit}: winding {terminal + 1} must be at one bus, and not all grounded")
    ends = [outer, _inner_conductors(unit, inner)]
    # With this rated voltage, the inner end reaches its rating at the same current as the real
    # winding does on its present tap.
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
        arm=WindingArm(unit.name, terminal, own_terminal),
    )


def _mesh(unit: Element, inner: list[str], between_ohm: Complexes) -> Iterator[Element]:
    """Yields the branches between the inner buses of a transformer with four or more windings."""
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
