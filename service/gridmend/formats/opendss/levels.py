"""Finds each bus's base voltage and whether it is grounded, by walking out from the sources.

The base voltage that OpenDSS gives is kept if it is plausible. OpenDSS gives none for a dead bus,
and a wrong one for a bus whose voltage is missing from the file's `voltagebases`.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gridmend.formats.opendss.branches import ReducedBranch
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.solved import Element, SolvedModel
from gridmend.formats.opendss.wiring import Wiring
from gridmend.network.conductors import POSITIVE_SEQUENCE
from gridmend.network.jit import Complexes

_SQRT3 = math.sqrt(3)
# A base may differ from the computed voltage by this factor, which exceeds a regulator's range.
_BASE_TOLERANCE = 1.18


class VoltageLevel(NamedTuple):
    """A bus's base voltage (line to line), its grounding, and its no-load phasors."""

    base_kv: float
    grounded: bool
    shape: Complexes  # The voltages of phases 1 to 3 at no load, in pu.


def source_kv(grid: Element) -> float:
    """Returns a Vsource's phase-to-ground voltage.

    OpenDSS spaces a source's phases evenly around the circle, and its `basekv` is the voltage
    between adjacent phases.
    """
    between = 2 * math.sin(math.pi / grid.phases) if grid.phases > 1 else 1
    return float(grid.facts["basekv"] / between)


def find_levels(
    model: SolvedModel, reduced_branches: list[ReducedBranch], wiring: Wiring
) -> dict[str, VoltageLevel]:
    around: dict[str, list[tuple[ReducedBranch, int]]] = defaultdict(list)
    for reduced in reduced_branches:
        for side, bus in enumerate(reduced.group.ends):
            around[bus].append((reduced, side))
    levels: dict[str, VoltageLevel] = {}
    for bus, kv in _starting_buses(model, reduced_branches):
        if bus in levels or bus not in wiring.phases:
            continue
        levels[bus] = VoltageLevel(_choose_base_kv(model, bus, kv, [kv]), True, POSITIVE_SEQUENCE)
        waiting = deque(around[bus])
        while waiting:
            reduced, side = waiting.popleft()
            near, far = reduced.group.ends[side], reduced.group.ends[1 - side]
            if far not in levels:
                levels[far] = _level_beyond(model, reduced, side, levels[near])
                for step in around[far]:  # Open ties are crossed last.
                    (waiting.appendleft if step[0].group.closed else waiting.append)(step)
    return levels


def _starting_buses(
    model: SolvedModel, reduced_branches: list[ReducedBranch]
) -> Iterator[tuple[str, float]]:
    """Yields the buses from which the walk may start, each with its line-to-line kV.

    Grid sources come first. Transformers, loads and generators follow, because their rated voltages
    give the level of an area that the grid cannot reach.
    """
    for grid in model.grids:
        if grid.closed:
            yield grid.conductors[0][0], source_kv(grid) * _SQRT3
    has_windings = (e for reduced in reduced_branches for e in reduced.group.elements if e.windings)
    for element in (*has_windings, *(e for e in model.demands if e.closed)):
        kv = element.windings[0].kv if element.windings else element.facts["kv"]
        to_ground = element.phases == 1 and element.conductors[1][1] not in (1, 2, 3)
        kv *= _SQRT3 if to_ground else 1
        yield element.conductors[0][0], _choose_base_kv(model, "", kv, model.voltage_bases_kv)


def _level_beyond(
    model: SolvedModel, reduced: ReducedBranch, side: int, near: VoltageLevel
) -> VoltageLevel:
    """Returns the voltage level at the far end of a branch, given the level at end `side`."""
    bus = reduced.group.ends[1 - side]
    given, gives = (np.array(reduced.phases[at]) - 1 for at in (side, 1 - side))
    shape = POSITIVE_SEQUENCE.copy()
    if not reduced.has_windings:
        shape = near.shape if reduced.phases[0] == reduced.phases[1] else shape
        return VoltageLevel(
            _choose_base_kv(model, bus, near.base_kv, [near.base_kv]), near.grounded, shape
        )
    size = len(reduced.phases[0])
    parent, child = (slice(size), slice(size, None))[:: 1 - 2 * side]
    y_s = reduced.phase_y_s
    own = y_s[child, child]
    ratio = -np.linalg.pinv(own, rcond=1e-5) @ y_s[child, parent]
    v_kv = ratio @ near.shape[given] * near.base_kv
    sizes = abs(v_kv)
    floats = abs(own.sum()) < 1e-5 * abs(own).max()
    # True if the transformer passes zero sequence, so that grounding follows the near side.
    follows = abs(ratio.sum(axis=1)).max() > 0.1 * abs(ratio).max()
    lopsided = len(gives) == 3 and sizes.max() > 1.4 * sizes.min()  # A delta with a high leg.
    grounded = not (floats or lopsided or (follows and not near.grounded))
    between = not grounded and len(gives) > 1
    kv = float(abs(v_kv - np.roll(v_kv, 1)).mean() / _SQRT3 if between else sizes.mean())
    rated = [
        winding.kv * factor
        for element in reduced.group.elements
        for winding in element.windings
        for factor in (1, _SQRT3)
    ]
    listed, rated = (
        sorted(some, key=lambda base: abs(base - kv)) for some in (model.voltage_bases_kv, rated)
    )
    base_kv = _choose_base_kv(model, bus, kv or near.base_kv, [near.base_kv, *listed, *rated])
    shape[gives] = v_kv / (kv or 1)
    return VoltageLevel(base_kv, grounded, shape)


def _choose_base_kv(model: SolvedModel, bus: str, kv: float, choices: Iterable[float]) -> float:
    """Returns the first base voltage that is close to `kv`, or else `kv` itself.

    OpenDSS's own base for the bus is tried before `choices`.
    """
    known = model.buses[bus].base_kv if bus in model.buses else 0.0
    return tidy(
        next(
            (
                base
                for base in (known, *choices)
                if kv / _BASE_TOLERANCE < base < kv * _BASE_TOLERANCE
            ),
            kv,
        )
    )
