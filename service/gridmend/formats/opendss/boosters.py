"""Converts step regulators that are modelled as boosters into ordinary transformers.

A booster has a shunt winding and a series winding, as a real step regulator does. The file connects
the series winding between two nodes of one bus, although both are the same phase. The far node is
therefore moved to a new bus, and the booster becomes a transformer between the two buses, with a
ratio near 1.
"""

from dataclasses import replace

import numpy as np

from gridmend.formats.opendss.solved import Conductor, Control, Element, SolvedModel

# The least series impedance. On the neutral tap, the series winding has no turns and so no
# impedance, which a branch cannot represent.
_LEAST_OHM = 1e-4


def split_boosters(model: SolvedModel) -> SolvedModel:
    """Returns the model with each single-phase booster replaced by a two-bus transformer."""
    for unit in [element for element in model.passive if len(element.buses) == 1]:
        if len(unit.windings) == 2 and unit.phases == 1 and (far := _far_end(unit)):
            model = _split(model, unit, far)
    return model


def _far_end(unit: Element) -> Conductor | None:
    """Returns the far end of the series winding, or None if the unit is not a booster."""
    (near, star), series = unit.nodes_at(0), {*unit.nodes_at(1)}
    if star or near not in series or len(series & {1, 2, 3}) != 2:
        return None
    return unit.buses[0], (series - {near}).pop()


def _split(model: SolvedModel, unit: Element, far: Conductor) -> SolvedModel:
    users = (e for e in (*model.passive, *model.demands, *model.grids) if far in e.conductors)
    others = [element for element in users if element is not unit]
    if any(e not in model.passive or e.phases > 1 or len(e.buses) != 2 for e in others):
        # The far node feeds more than single-phase jumpers, so it is a real phase of the bus.
        return model
    moved = (f"{far[0]}.series", far[1])
    changed = {unit: _as_transformer(unit, moved)} | {
        e: replace(e, conductors=tuple(moved if c == far else c for c in e.conductors))
        for e in others
    }
    controls = (
        _moved_control(control, changed[unit], far, model.notes)
        if control.settings.get("transformer") == unit.name
        else control
        for control in model.controls
    )
    passive = tuple(changed.get(element, element) for element in model.passive)
    return replace(model, passive=passive, controls=tuple(filter(None, controls)))


def _as_transformer(unit: Element, far: Conductor) -> Element:
    assert unit.y_s is not None
    (shunt, series), near = unit.windings, unit.conductors[0]
    size = series.kv / shunt.kv
    slope = (-size if unit.conductors[2] == near else size) / shunt.tap
    series_s = unit.y_s[2, 2]
    core_s = unit.y_s[0, 0] - unit.y_s[0, 2] ** 2 / series_s
    drop = np.array([-(1 + slope * series.tap), 0, 1, 0])
    y_s = np.outer(drop, drop) * series_s / max(abs(series_s) * _LEAST_OHM, 1)
    y_s[0, 0] += core_s
    # The series winding carries the line's current, so it sets the power that may pass through.
    through = shunt._replace(kva=series.kva / size)
    ratings = {
        key: unit.facts[key] * through.kva / shunt.kva for key in ("rating_kva", "emergency_kva")
    }
    return replace(
        unit,
        conductors=(near, (near[0], 0), far, (far[0], 0)),
        y_s=y_s,
        facts=unit.facts | ratings | {"windings": (through, through), "tap_slope": slope},
    )


def _moved_control(
    control: Control, unit: Element, far: Conductor, notes: list[str]
) -> Control | None:
    """Adapts a booster's RegControl to the new transformer, or returns None if it cannot."""
    settings = control.settings
    if settings["tapwinding"] != 2 or (settings["winding"] == 2 and not settings["bus"]):
        notes.append(
            f"{control}: its tap is held as solved: it must tap the series winding, and read a bus"
        )
        return None
    if settings["winding"] == 2 and unit.facts["tap_slope"] < 0:
        # OpenDSS raises the tap to raise the voltage. With this polarity, a higher tap raises the
        # voltage at the shunt winding's end, so that is the regulated end.
        settings = settings | {"winding": 1}
    if settings["bus"] in (f"{far[0]}.{far[1]}", far[0] if far[1] == 1 else None):
        settings = settings | {"bus": f"{unit.bus_at(1)}.{far[1]}"}
    return control._replace(settings=settings)
