"""Rewrites autotransformers and positive-sequence models as ordinary elements."""

import math
from dataclasses import replace

import numpy as np

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.solved import Element, SolvedModel
from gridmend.network.jit import Complexes
from gridmend_contracts import InputError

_SQRT3 = math.sqrt(3)
_POWERS = ("rating_kw", "rating_kva", "emergency_kva", "capacity_kwh", "energy_kwh")


def as_wye_transformer(auto: Element) -> Element:
    """Returns the wye-wye transformer that behaves like an autotransformer at its terminals.

    OpenDSS ends the series coils at the second winding's phases, whatever nodes the file gives.
    Seen from outside, the unit is two wye windings that share one star point.
    """
    assert auto.y_s is not None
    count, old, new = auto.phases, auto.width, auto.phases + 1
    volts = np.zeros((auto.terminals * old, auto.terminals * new))
    for terminal in range(auto.terminals):
        for at in range(old):
            volts[terminal * old + at, terminal * new + min(at, count)] = 1
    volts[count:old] = volts[old : old + count]
    volts[:count, [count, new + count]] = -1, 1
    conductors = [c for at, c in enumerate(auto.conductors) if at % old <= count]
    conductors[count] = conductors[new + count]
    series, common, *others = auto.windings
    turns_kv = (series.kv - common.kv) * series.tap + common.kv * common.tap
    return replace(
        auto,
        conductors=tuple(conductors),
        broken=frozenset(at // old * new + at % old for at in auto.broken),
        y_s=volts.T @ auto.y_s @ volts,
        facts=auto.facts
        | {"windings": (series._replace(tap=turns_kv / series.kv), common, *others)},
    )


def on_three_phases(model: SolvedModel) -> SolvedModel:
    """Expands a positive-sequence model (`cktmodel=positive`) to three phases.

    Such a file describes one phase of a balanced circuit, with a third of each power.
    """
    passive, demands, grids = (
        tuple(map(_tripled, elements)) for elements in (model.passive, model.demands, model.grids)
    )
    return replace(model, passive=passive, demands=demands, grids=grids)


def _tripled(element: Element) -> Element:
    """Returns the balanced three-phase version of one single-phase element."""
    width = element.width
    if element.phases != 1 or any(node > 1 for _, node in element.conductors):
        raise InputError(f"{element}: with cktmodel=positive, it must be on phase 1 alone")
    conductors = [
        (element.bus_at(terminal), phase if element.nodes_at(terminal)[0] else 0)
        for terminal in range(element.terminals)
        for phase in (1, 2, 3, 0)[: width + 2]
    ]
    live = np.eye(width)[0]

    def spread(y_s: Complexes) -> Complexes:
        """Gives each of three phases the single phase's admittance, with grounded star points."""
        pick = np.kron(np.eye(element.terminals), live)
        return np.asarray(np.kron(pick @ y_s @ pick.T, np.diag([1, 1, 1, 0][: width + 2])))

    facts: Fields = _three_times(element.facts) | {"delta": False}
    facts |= {key: facts[key] * _SQRT3 for key in ("kv", "basekv") if key in facts}
    if element.windings:
        facts["windings"] = tuple(
            w._replace(kv=w.kv * _SQRT3, kva=w.kva * 3, delta=False) for w in element.windings
        )
    if "source" in facts:
        facts["source"] = _three_times(facts["source"])
    if "kva" in facts and not facts.get("solved"):  # OpenDSS has already tripled solved outputs.
        facts["kva"] *= 3
    return replace(
        element,
        conductors=tuple(conductors),
        phases=3,
        y_s=None if element.y_s is None else spread(element.y_s),
        facts=facts,
        steps=tuple(step._replace(y_s=spread(step.y_s)) for step in element.steps),
    )


def _three_times(facts: Fields) -> Fields:
    return facts | {key: 3 * facts[key] for key in _POWERS if key in facts}
