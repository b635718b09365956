"""A step regulator drawn as it is built: a shunt and a series winding, between nodes of one bus.

The two nodes are the same phase. So the far end of the series winding gets a bus of its own, and
the unit becomes a transformer between the two whose ratio is near 1.
"""

from dataclasses import replace

import numpy as np

from gridmend.formats.opendss.circuit import Circuit, Conductor, Control, Element

_LEAST_OHM = 1e-4  # On its neutral tap, the series winding has no turns and no impedance.


def split_boosters(circuit: Circuit) -> Circuit:
    for unit in [element for element in circuit.passive if len(element.buses) == 1]:
        if len(unit.windings) == 2 and unit.phases == 1 and (far := _far_end(unit)):
            circuit = _split(circuit, unit, far)
    return circuit


def _far_end(unit: Element) -> Conductor | None:
    (near, star), series = unit.nodes_at(0), {*unit.nodes_at(1)}
    if star or near not in series or len(series & {1, 2, 3}) != 2:
        return None
    return unit.buses[0], (series - {near}).pop()


def _split(circuit: Circuit, unit: Element, far: Conductor) -> Circuit:
    users = (e for e in (*circuit.passive, *circuit.demands, *circuit.grids) if far in e.conductors)
    others = [element for element in users if element is not unit]
    if any(e not in circuit.passive or e.phases > 1 or len(e.buses) != 2 for e in others):
        return circuit  # It feeds more than jumpers, so the node is a phase in its own right.
    moved = (f"{far[0]}.series", far[1])
    changed = {unit: _as_transformer(unit, moved)} | {
        e: replace(e, conductors=tuple(moved if c == far else c for c in e.conductors))
        for e in others
    }
    controls = (
        _moved_control(control, changed[unit], far, circuit.notes)
        if control.settings.get("transformer") == unit.name
        else control
        for control in circuit.controls
    )
    passive = tuple(changed.get(element, element) for element in circuit.passive)
    return replace(circuit, passive=passive, controls=tuple(filter(None, controls)))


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
    through = shunt._replace(
        kva=series.kva / size
    )  # The series winding carries the line's current.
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
    settings = control.settings
    if settings["tapwinding"] != 2 or (settings["winding"] == 2 and not settings["bus"]):
        notes.append(
            f"{control}: its tap is held as solved: it must tap the series winding, and read a bus"
        )
        return None
    if settings["winding"] == 2 and unit.facts["tap_slope"] < 0:
        # OpenDSS raises the tap to raise the voltage, and here that boosts the shunt winding's end.
        settings = settings | {"winding": 1}
    if settings["bus"] in (f"{far[0]}.{far[1]}", far[0] if far[1] == 1 else None):
        settings = settings | {"bus": f"{unit.bus_at(1)}.{far[1]}"}
    return control._replace(settings=settings)
