"""Each bus's base voltage and whether it has a ground, found by walking out from the sources.

OpenDSS's own bases are kept where they fit. It has none for a dead bus, and a wrong one for a bus
whose level the file does not list.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gridmend.formats.opendss.branches import Link
from gridmend.formats.opendss.circuit import Circuit, Element
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.wiring import Wiring
from gridmend.network.conductors import POSITIVE_SEQUENCE
from gridmend.network.jit import Complexes

_SQRT3 = math.sqrt(3)
_FITS = 1.18  # Wider than a regulator's range.


class Level(NamedTuple):
    base_kv: float
    grounded: bool
    shape: Complexes  # Phases 1 to 3 at no load, in pu.


def source_kv(grid: Element) -> float:
    """To ground. OpenDSS spreads a source's phases evenly, and `basekv` is between neighbours."""
    between = 2 * math.sin(math.pi / grid.phases) if grid.phases > 1 else 1
    return float(grid.facts["basekv"] / between)


def find_levels(circuit: Circuit, links: list[Link], wiring: Wiring) -> dict[str, Level]:
    around: dict[str, list[tuple[Link, int]]] = defaultdict(list)
    for link in links:
        for side, bus in enumerate(link.group.ends):
            around[bus].append((link, side))
    levels: dict[str, Level] = {}
    for bus, kv in _starts(circuit, links):
        if bus in levels or bus not in wiring.phases:
            continue
        levels[bus] = Level(_choose(circuit, bus, kv, [kv]), True, POSITIVE_SEQUENCE)
        waiting = deque(around[bus])
        while waiting:
            link, side = waiting.popleft()
            near, far = link.group.ends[side], link.group.ends[1 - side]
            if far not in levels:
                levels[far] = _beyond(circuit, link, side, levels[near])
                for step in around[far]:  # Open ties wait until nothing else is left.
                    (waiting.appendleft if step[0].group.closed else waiting.append)(step)
    return levels


def _starts(circuit: Circuit, links: list[Link]) -> Iterator[tuple[str, float]]:
    """The grid, and then whatever tells the level of an area that the grid cannot reach."""
    for grid in circuit.grids:
        if grid.closed:
            yield grid.conductors[0][0], source_kv(grid) * _SQRT3
    wound = (e for link in links for e in link.group.elements if e.windings)
    for element in (*wound, *(e for e in circuit.demands if e.closed)):
        kv = element.windings[0].kv if element.windings else element.facts["kv"]
        to_ground = element.phases == 1 and element.conductors[1][1] not in (1, 2, 3)
        kv *= _SQRT3 if to_ground else 1
        yield element.conductors[0][0], _choose(circuit, "", kv, circuit.voltage_bases_kv)


def _beyond(circuit: Circuit, link: Link, side: int, near: Level) -> Level:
    bus = link.group.ends[1 - side]
    given, gives = (np.array(link.phases[at]) - 1 for at in (side, 1 - side))
    shape = POSITIVE_SEQUENCE.copy()
    if not link.wound:
        shape = near.shape if link.phases[0] == link.phases[1] else shape
        return Level(_choose(circuit, bus, near.base_kv, [near.base_kv]), near.grounded, shape)
    size = len(link.phases[0])
    parent, child = (slice(size), slice(size, None))[:: 1 - 2 * side]
    y_s = link.phase_y_s
    own = y_s[child, child]
    ratio = -np.linalg.pinv(own, rcond=1e-5) @ y_s[child, parent]
    v_kv = ratio @ near.shape[given] * near.base_kv
    sizes = abs(v_kv)
    floats = abs(own.sum()) < 1e-5 * abs(own).max()
    follows = abs(ratio.sum(axis=1)).max() > 0.1 * abs(ratio).max()  # The near side's neutral.
    lopsided = len(gives) == 3 and sizes.max() > 1.4 * sizes.min()  # A delta with a high leg.
    grounded = not (floats or lopsided or (follows and not near.grounded))
    between = not grounded and len(gives) > 1
    kv = float(abs(v_kv - np.roll(v_kv, 1)).mean() / _SQRT3 if between else sizes.mean())
    rated = [
        winding.kv * factor
        for element in link.group.elements
        for winding in element.windings
        for factor in (1, _SQRT3)
    ]
    listed, rated = (
        sorted(some, key=lambda base: abs(base - kv)) for some in (circuit.voltage_bases_kv, rated)
    )
    base_kv = _choose(circuit, bus, kv or near.base_kv, [near.base_kv, *listed, *rated])
    shape[gives] = v_kv / (kv or 1)
    return Level(base_kv, grounded, shape)


def _choose(circuit: Circuit, bus: str, kv: float, choices: Iterable[float]) -> float:
    known = circuit.buses[bus].base_kv if bus in circuit.buses else 0.0
    return tidy(next((base for base in (known, *choices) if kv / _FITS < base < kv * _FITS), kv))
