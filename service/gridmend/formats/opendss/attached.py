"""Converts the elements that attach to one bus: loads, generators, shunts and grid sources.

A leg is the part of such an element between two nodes. A three-phase load has three legs.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.levels import source_kv
from gridmend.formats.opendss.numbers import matrix, tidy
from gridmend.formats.opendss.solved import Conductor, Element
from gridmend.formats.opendss.wiring import Wiring, kron_reduce
from gridmend_contracts import InputError
from gridmend_contracts.phases import GROUND, NEUTRAL

# The kVA of each leg, by its pair of nodes. Ground or the neutral comes second in a pair.
_Legs = dict[tuple[int, int], complex]

_FLOATING = 5  # The node number used for a star point that is not its bus's neutral.
_SQRT3 = math.sqrt(3)
_MODELS = {1: "power", 2: "impedance", 3: "exponential", 4: "exponential", 5: "current", 8: "zip"}
_NEAREST_MODEL = {6: 1, 7: 3}


def demand_parts(
    element: Element, wiring: Wiring, base_kv: float, notes: list[str]
) -> Iterator[Fields]:
    """Yields the fields of the loads or generators that stand for one OpenDSS element.

    The element is split into up to three parts: its legs to ground, its legs to the neutral, and
    its legs between phases.
    """
    bus, facts = element.conductors[0][0], element.facts
    nodes = [_node(conductor, wiring) for conductor in element.conductors]
    count, leg_kv = element.phases, facts["kv"]
    if facts["delta"]:
        pairs = [(nodes[at], nodes[(at + 1) % len(nodes)]) for at in range(count)]
    elif nodes[-1] == _FLOATING and count == 3:
        notes.append(f"{element}: its neutral floats, so it is taken as a delta")
        pairs = [(nodes[at], nodes[(at + 1) % 3]) for at in range(3)]
    else:
        pairs = [(node, nodes[-1]) for node in nodes[:count]]
        leg_kv /= _SQRT3 if count > 1 else 1
    to_ground = not any(other for _, other in pairs)
    kva = (to_ground and facts.get("kva_by_phase")) or [facts["kva"] / count] * count
    legs: _Legs = {}
    for at, (one, other) in enumerate(pairs):
        pair = (other, one) if one in (GROUND, NEUTRAL) else (one, other)
        returns = pair[1] in (GROUND, NEUTRAL) or wiring.has((bus, pair[1]))
        if wiring.has((bus, pair[0])) and returns and one != other and at not in element.broken:
            legs[pair] = legs.get(pair, 0) + kva[at]
        else:
            notes.append(f"{element}: left out between nodes {one} and {other}: it has no supply")
    if element.kind == "load":
        more = {"rated_kv": tidy(leg_kv), "response": _response(element, notes)}
    else:
        more = {"kind": "generator", **facts["source"]}
        if band := facts["band"]:
            response = {"v_low_pu": 0, "v_min_pu": band[0], "v_max_pu": band[1]}
            more |= {"rated_kv": tidy(leg_kv), "response": response}
        if held_kv := facts.get("held_kv"):
            to_ground = count == 1 and not facts["delta"]
            more["v_pu"] = tidy(held_kv * (_SQRT3 if to_ground else 1) / base_kv)
    return ({"bus": bus, **part, **more} for part in _connections(legs))


def _node(conductor: Conductor, wiring: Wiring) -> int:
    if wiring.is_ground(conductor):
        return GROUND
    if wiring.is_neutral(conductor):
        return NEUTRAL
    return conductor[1] if conductor[1] <= 3 else _FLOATING


def _response(load: Element, notes: list[str]) -> Fields:
    """Returns how a load's power varies with voltage, from its OpenDSS model number."""
    number = load.facts["model"]
    if number in _NEAREST_MODEL:
        notes.append(f"{load}: model {number} is taken as model {_NEAREST_MODEL[number]}")
        number = _NEAREST_MODEL[number]
    fields: Fields = dict(
        zip(("v_low_pu", "v_min_pu", "v_max_pu"), load.facts["band"], strict=True)
    )
    if number in (3, 4):
        fields["exponents"] = load.facts["exponents"] if number == 4 else (0, 2)
    if number == 8:
        zipv = load.facts["zipv"]
        fields |= {"zip_p": zipv[:3], "zip_q": zipv[3:6], "v_cut_pu": max(zipv[6], 0)}
    return fields | {"model": _MODELS[number]}


def shunt_parts(element: Element, wiring: Wiring, base_kv: float) -> Iterator[Fields]:
    """Returns the fields of the shunts that stand for one capacitor or reactor.

    Any symmetric admittance matrix can be written as wye-connected legs plus delta-connected legs.
    """
    kept = sorted({c for c in element.conductors if wiring.has(c) or wiring.is_neutral(c)})
    if not kept:
        return iter(())
    nodes = [_node(conductor, wiring) for conductor in kept]
    kva = kron_reduce([element], kept, wiring).conj() * base_kv**2 * 1000
    legs = {(node, GROUND): kva[at].sum() / 3 for at, node in enumerate(nodes) if node != NEUTRAL}
    for i, j in combinations(range(len(nodes)), 2):
        legs[nodes[i], nodes[j]] = -kva[i, j] / (3 if nodes[j] == NEUTRAL else 1)
    noise = max(1e-9 * abs(kva).max(), 1e-6)
    drawing = {pair: complex(power) for pair, power in legs.items() if abs(power) > noise}
    return ({"bus": kept[0][0], **part} for part in _connections(drawing))


def _connections(legs: _Legs) -> Iterator[Fields]:
    """Groups legs by connection: wye to ground, wye to the neutral, and delta."""
    for star in (GROUND, NEUTRAL):
        if wye := {one: kva for (one, other), kva in legs.items() if other == star}:
            yield {"phases": tuple(wye), "neutral": star == NEUTRAL, **_powers([*wye.values()])}
    delta = {pair: kva for pair, kva in legs.items() if pair[1] not in (GROUND, NEUTRAL)}
    if len(delta) == 1:
        yield {"connection": "delta", "phases": next(iter(delta)), **_powers([*delta.values()])}
    elif delta:
        ring = [delta.get(p, 0) + delta.get((p[1], p[0]), 0) for p in ((1, 2), (2, 3), (3, 1))]
        yield {"connection": "delta", "phases": (1, 2, 3), **_powers(ring)}


def _powers(legs: list[complex]) -> Fields:
    return {
        "p_kw": [tidy(round(kva.real, 9), 12) for kva in legs],
        "q_kvar": [tidy(round(kva.imag, 9), 12) for kva in legs],
    }


def grid_fields(grids: list[Element], base_kv: float) -> Fields:
    """Merges the Vsources on one bus into the fields of one grid source.

    Files often model an unbalanced supply as three single-phase Vsources.
    """
    phases: list[int] = []
    phasors = []
    ohm = np.zeros((3, 3), np.complex128)
    for grid in grids:
        count, at = grid.phases, len(phases)
        phases += [node for _, node in grid.conductors[:count]]
        if len(set(phases) & {1, 2, 3}) != len(phases):
            raise InputError(f"{grid}: each phase of a source needs a node 1, 2 or 3 of its own")
        if any(1 <= node <= 3 for _, node in grid.conductors[count:]):
            raise InputError(f"{grid}: a source in series, or between phases, is not supported")
        assert grid.y_s is not None
        ohm[at : at + count, at : at + count] = np.linalg.inv(grid.y_s[:count, :count])
        step = {"p": -360 / count, "n": 360 / count, "z": 0}[grid.facts["sequence"][0]]
        size = grid.facts["pu"] * source_kv(grid) * _SQRT3 / base_kv
        phasors += [(size, grid.facts["angle"] + step * k) for k in range(count)]
    v_pu, angle_deg = phasors[0]
    relative = [(tidy(size / v_pu) if v_pu else 1, tidy(deg - angle_deg)) for size, deg in phasors]
    ohm = ohm[: len(phases), : len(phases)]
    noise_ohm = 1e-9 * abs(ohm).max()
    return {
        "bus": grids[0].conductors[0][0],
        "phases": phases,
        "v_pu": tidy(v_pu),
        "angle_deg": angle_deg,
        "phasors": None if relative == [(1, -120 * (n - 1)) for n in phases] else relative,
        "r_ohm": matrix(ohm.real, 7, noise_ohm),
        "x_ohm": matrix(ohm.imag, 7, noise_ohm),
    }
