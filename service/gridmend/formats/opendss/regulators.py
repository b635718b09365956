"""Converts each OpenDSS RegControl to a gridmend regulator."""

import math
import re

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.branches import admittance_fields
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.sensing import (
    BranchEnd,
    ElementMap,
    UnsupportedControlError,
    checked,
    chosen_phases,
)
from gridmend.formats.opendss.solved import Control, SolvedModel
from gridmend.formats.opendss.wiring import kron_reduce
from gridmend_contracts.controls import Regulator

_FORWARD = ("vreg", "band", "r", "x", "ldc_z")
_REVERSE = ("revvreg", "revband", "revr", "revx", "rev_z")


def find_regulators(model: SolvedModel, element_map: ElementMap) -> list[Fields]:
    """Returns the fields of each regulator.

    A RegControl that gridmend cannot represent gets a note, and its tap stays where OpenDSS's
    solution left it.
    """
    found, moved = [], set()
    for control in (control for control in model.controls if control.kind == "regcontrol"):
        try:
            sensed, tapped = (
                _winding(control, element_map, key) for key in ("winding", "tapwinding")
            )
            if tapped.element in moved:
                raise UnsupportedControlError("another control moves the same transformer")
            fields = _regulator(control, sensed, tapped, element_map, model.notes)
            fields["auto"] = model.controls_act and control.settings["maxtapchange"] > 0
            found.append(checked(Regulator, fields))
            moved.add(tapped.element)
        except UnsupportedControlError as why:
            model.notes.append(f"{control}: its tap is held as solved: {why}")
    return found


def _winding(control: Control, element_map: ElementMap, key: str) -> BranchEnd:
    name, number = control.settings["transformer"], control.settings[key]
    if (f"autotrans.{name}", 1) in element_map.branch_ends:
        raise UnsupportedControlError("the taps of an autotransformer are not followed")
    return element_map.place(f"transformer.{name}", number)


def _regulator(
    control: Control,
    sensed: BranchEnd,
    tapped: BranchEnd,
    element_map: ElementMap,
    notes: list[str],
) -> Fields:
    given = control.settings
    if min(given["ptratio"], given["ctprim"]) <= 0:
        raise UnsupportedControlError("ptratio and ctprim must be above 0")
    sensing = _winding_sensing(sensed, given["ptphase"])
    pu_per_v = given["ptratio"] / element_map.base_v(sensed.bus, sensing)
    # In a transformer between three buses, the two windings may be different branches.
    apart = sensed.reduced is not tapped.reduced
    side = {"from": "to", "to": "from"}[tapped.side] if apart else sensed.side
    fields = {
        "id": control.name,
        "branch": tapped.branch,
        "phases": tapped.phases,
        "side": side,
        "tap_side": None if tapped.side == side else tapped.side,
        "unit": _unit(tapped, element_map),
        **_taps(given, tapped.element.facts.get("tap_slope")),
        "v_limit_pu": tidy(given["vlimit"] * pu_per_v) if given["vlimit"] > 0 else None,
        "delay_s": given["delay"],
        "tap_delay_s": given["tapdelay"],
    }
    if given["inversetime"] == "yes":
        notes.append(f"{control}: its inverse-time delay is taken as a fixed one")
    if given["bus"]:
        sensing = _remote_sensing(sensed, given["bus"])
        pu_per_v = given["remoteptratio"] / element_map.base_v(sensing["bus"], sensing)
        return fields | {"sensing": sensing} | _target(given, _FORWARD, pu_per_v, 0)
    reverses = "yes" in (given["reversible"], given["cogen"])
    if apart:
        if reverses or any(given[key] for key in ("r", "x", "ldc_z")):
            notes.append(f"{control}: no compensation or reversal: its taps are on another branch")
        sensing["bus"] = sensed.bus
        return fields | {"sensing": sensing} | _target(given, _FORWARD, pu_per_v, 0)
    ohm_per_v = given["ptratio"] / given["ctprim"]
    if reverses:
        mode = "cogeneration" if given["cogen"] == "yes" else "regulate"
        fields["reverse"] = _target(given, _REVERSE, pu_per_v, ohm_per_v) | {
            "mode": "neutral" if given["revneutral"] == "yes" else mode,
            "threshold_kw": given["revthreshold"],
            "delay_s": given["revdelay"],
        }
    return fields | {"sensing": sensing} | _target(given, _FORWARD, pu_per_v, ohm_per_v)


def _target(given: Fields, keys: tuple[str, ...], pu_per_v: float, ohm_per_v: float) -> Fields:
    """Converts a RegControl's set-point and band to pu, and its line drop compensation to ohms."""
    v, band, r, x, z = (given[key] for key in keys)
    drop = {"z_ohm": z} if given["ldc_z"] else {"r_ohm": r, "x_ohm": x}
    return {"v_pu": tidy(v * pu_per_v), "band_pu": tidy(band * pu_per_v)} | {
        key: tidy(volts * ohm_per_v) for key, volts in drop.items()
    }


def _taps(given: Fields, slope: float | None) -> Fields:
    """Returns a regulator's present tap, its range of taps, and the size of a step.

    OpenDSS counts taps from the middle of the range. A file may start between two taps, so `ratio`
    holds the turns ratio at tap 0. `slope` is given only for a booster (see `boosters.py`), whose
    ratio is 1 plus `slope` times the series winding's turns.
    """
    turns, least, most = given["tap"], given["mintap"], given["maxtap"]
    if most <= least or given["numtaps"] < 1:
        raise UnsupportedControlError("its winding has no range of taps")
    step_pu = (most - least) / given["numtaps"]
    tap = round((turns - (least + most) / 2) / step_pu)
    ratio = turns - tap * step_pu
    return {
        "tap": tap,
        "tap_min": tap - max(math.floor((turns - least) / step_pu + 1e-6), 0),
        "tap_max": tap + max(math.floor((most - turns) / step_pu + 1e-6), 0),
        "step_pu": tidy(step_pu * (slope or 1), 12),
        "ratio": tidy(1 + slope * ratio if slope else ratio, 12),
    }


def _winding_sensing(place: BranchEnd, pt_phase: str) -> Fields:
    """Returns the phases that a control measures: those across a coil of its winding."""
    coils = [
        [place.nodes[end] for end in ends if place.nodes[end] in place.phases]
        for ends in place.element.coils_at(place.terminal)
    ]
    if not all(coils):
        raise UnsupportedControlError("one of its coils has no supply")
    sensing = chosen_phases(pt_phase, [coil[0] for coil in coils])
    if len(sensing["phases"]) == 1:
        sensing = {"phases": next(coil for coil in coils if coil[0] == sensing["phases"][0])}
    return sensing | {"line_to_line": len(coils[0]) == 2}


def _remote_sensing(place: BranchEnd, spec: str) -> Fields:
    """Returns the bus and phases that a control measures, from a setting like `bus=650.1`."""
    bus = re.sub(r"(\.[0-9]*)+$", "", spec)
    phases = [int(node) for node in spec[len(bus) :].split(".") if node.strip("0")] or [1]
    across = place.element.windings[place.terminal].delta and len(phases) > 1
    return {"bus": bus, "phases": phases[: 1 + across], "line_to_line": across}


def _unit(place: BranchEnd, element_map: ElementMap) -> Fields | None:
    """Returns the admittance of the tapped transformer alone, if the regulator needs it.

    A tap change normally scales rows and columns of the whole branch's admittance, and then the
    result is None. That would be wrong where transformers share conductors, as in an open delta.
    """
    unit, kept = place.element, place.reduced.conductors
    live = [node for node in place.nodes if (place.bus, node) in kept]
    ganged = unit.phases > 1 and len(place.reduced.group.elements) == 1
    if ganged or (len(live) == unit.phases and not place.shared):
        return None
    others = (e for e in place.reduced.group.elements if e is not unit)
    inner = {c for c in unit.conductors if c not in kept and not element_map.wiring.is_ground(c)}
    if any(inner.intersection(other.conductors) for other in others):
        raise UnsupportedControlError("its star point floats, and other transformers share it")
    return admittance_fields(kron_reduce([unit], kept, element_map.wiring))
