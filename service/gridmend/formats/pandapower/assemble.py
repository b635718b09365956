"""Converts pandapower's tables to the fields of a network, with notes on what is left out."""

from gridmend.formats.fields import Fields
from gridmend.formats.pandapower.attached import add_attached, phase_kva, voltage_response
from gridmend.formats.pandapower.controllers import add_regulators
from gridmend.formats.pandapower.draft import TABLES, Draft, start_draft
from gridmend.formats.pandapower.pi_sections import has_zero_sequence
from gridmend.formats.pandapower.tables import Net
from gridmend.formats.pandapower.wiring import add_wiring
from gridmend.formats.protection import add_breakers

_READ = {
    *(table for tables in TABLES.values() for table in tables),
    *("trafo3w", "controller", "res_gen", "bus_geodata", "characteristic"),
    *("trafo_characteristic_table", "trafo_characteristic_spline"),
    *("shunt_characteristic_table", "shunt_characteristic_spline"),
}


def assemble(net: Net) -> Fields:
    """Returns the network's fields.

    The network is three-phase if a load depends on voltage, or if it has unbalanced loads or
    generators and every branch has zero-sequence data. Otherwise the network is a balanced
    single-phase equivalent.
    """
    uneven = [
        row
        for row in net.rows("asymmetric_load", "asymmetric_sgen")
        if row.in_service and len(set(phase_kva(row))) > 1
    ]
    lacking = [
        row for row in net.rows(*TABLES["branches"], "trafo3w") if not has_zero_sequence(row)
    ]
    # Only gridmend's three-phase power flow models loads that depend on voltage.
    dependent = any(row.in_service and voltage_response(row) for row in net.rows("load"))
    draft = start_draft(net, three_phase=dependent or bool(uneven and not lacking))
    add_wiring(draft)
    add_attached(draft)
    add_regulators(draft)
    if uneven and lacking and dependent:
        for row in lacking:
            draft.note(row, "no usable zero-sequence data, so the positive sequence stands in")
    elif uneven and lacking:
        for row in uneven:
            draft.note(row, f"balanced, as {lacking[0].label} has no usable zero-sequence data")
    if uneven and len(draft.phases) == 3:
        for row in net.rows("ext_grid"):
            draft.note(row, "its voltage stays balanced, whatever its short-circuit power")
    for row in net.rows(*(table for table in net.tables if table not in _READ)):
        draft.note(row, "left out, as there is no model for it here")
    notes = [f"{what}: {', '.join(dict.fromkeys(rows))}" for what, rows in draft.remarks.items()]
    if net.options:
        notes.append(f"power flow options that are not followed: {', '.join(net.options)}")
    if net.rows("line") and not net.rows("switch"):
        notes.append("the file has no switches, so every line is given one")
    if chosen := _choose_breakers(draft):
        notes.append(f"the file has no CB, so these switches are breakers: {', '.join(chosen)}")
    return {"notes": notes, **draft.parts}


def _choose_breakers(draft: Draft) -> list[str]:
    """Marks breakers at the feeder heads if the file has none, and returns their ids."""
    switches = draft.parts["switches"]
    if any(switch.get("kind") == "breaker" for switch in switches):
        return []
    roots = [source["bus"] for source in draft.parts["sources"] if "kind" not in source]
    add_breakers(draft.parts, roots)
    return [switch["id"] for switch in switches if switch.get("kind") == "breaker"]
