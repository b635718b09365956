"""Converts each OpenDSS CapControl to the control settings of its capacitor bank."""

from gridmend.formats.fields import Fields
from gridmend.formats.opendss.numbers import tidy
from gridmend.formats.opendss.sensing import (
    ElementMap,
    UnsupportedControlError,
    checked,
    chosen_phases,
)
from gridmend.formats.opendss.solved import Control, Element, SolvedModel
from gridmend_contracts.controls import CapacitorControl


def capacitor_control(bank: Element, model: SolvedModel, element_map: ElementMap) -> Fields:
    """Returns the fields of a bank's control.

    The result is empty if the bank is switched by hand, or if gridmend cannot represent its
    CapControl.
    """
    controls = [c for c in model.controls if c.settings.get("capacitor") == bank.name]
    model.notes.extend(f"{extra}: left out: {bank} has another control" for extra in controls[1:])
    if not controls:
        return {}
    try:
        fields = checked(CapacitorControl, _settings(controls[0], bank, model, element_map))
    except UnsupportedControlError as why:
        model.notes.append(f"{controls[0]}: its capacitor is held as solved: {why}")
        return {}
    return fields | {"auto": model.controls_act and bank.facts["enabled"]}


def _settings(
    control: Control, bank: Element, model: SolvedModel, element_map: ElementMap
) -> Fields:
    given = control.settings
    kind, on, off = given["type"], given["onsetting"], given["offsetting"]
    if kind not in ("voltage", "kvar", "current") or given["usermodel"]:
        raise UnsupportedControlError("only control by voltage, kvar or current is followed")
    fields = {
        "on_delay_s": given["delay"],
        "off_delay_s": given["delayoff"],
        "dead_time_s": given["deadtime"],
    }
    bus, nodes = _monitored(given, model, element_map)
    if kind == "voltage":
        return fields | _by_voltage(given, (on, off), bank, bus, nodes, bank.buses[0], element_map)
    place = element_map.place(given["element"], given["terminal"])
    if place.shared:
        model.notes.append(f"{control}: it also reads what is in parallel with {place.element}")
    fields |= {"branch": place.branch, "side": place.side, "phases": place.phases}
    if kind == "kvar":
        fields |= {"on_above_kvar": on, "off_below_kvar": off}
    else:
        fields |= chosen_phases(given["ctphase"], place.phases)
        fields |= {"on_above_a": on * given["ctratio"], "off_below_a": off * given["ctratio"]}
    if given["voltoverride"] == "yes":
        if given["vbus"]:
            bus = given["vbus"].partition(".")[0]
            nodes = element_map.wiring.phases.get(bus, nodes)
        limits = (given["vmin"], given["vmax"])
        fields |= _by_voltage(given, limits, bank, bus, nodes, place.bus, element_map)
    return fields


def _monitored(
    given: Fields, model: SolvedModel, element_map: ElementMap
) -> tuple[str, tuple[int, ...]]:
    """Returns the bus and the phase nodes of the terminal that a CapControl measures."""
    terminal = int(given["terminal"]) - 1
    if place := element_map.branch_ends.get((given["element"], terminal + 1)):
        return place.bus, place.nodes[: place.element.phases]
    for element in (*model.passive, *model.demands, *model.grids):
        if str(element) == given["element"] and 0 <= terminal < element.terminals:
            return element.bus_at(terminal), element.nodes_at(terminal)[: element.phases]
    raise UnsupportedControlError(f"{given['element']} is not in the network")


def _by_voltage(
    given: Fields,
    volts: tuple[float, float],
    bank: Element,
    bus: str,
    nodes: tuple[int, ...],
    usual_bus: str,
    element_map: ElementMap,
) -> Fields:
    """Converts a pair of on and off voltages from the PT's secondary volts to per unit.

    The result names the measured bus only if that is not `usual_bus`.
    """
    sensing = chosen_phases(given["ptphase"], nodes)
    if bank.facts["delta"] and "choose" not in sensing and len(nodes) > 1:
        (first,) = sensing["phases"]
        following = nodes[(nodes.index(first) + 1) % len(nodes)]
        sensing = {"phases": [first, following], "line_to_line": True}
    on_pu, off_pu = (tidy(v * given["ptratio"] / element_map.base_v(bus, sensing)) for v in volts)
    sensing["bus"] = None if bus == usual_bus else bus
    return {"on_below_pu": on_pu, "off_above_pu": off_pu, "sensing": sensing}
