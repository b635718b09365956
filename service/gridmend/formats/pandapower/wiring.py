"""Buses, branches and switches.

Our switch takes a branch out at both ends, and pandapower's opens one end. So each of its switches
becomes a branch of its own, and a line with one open end stays live from the other.
"""

from collections import defaultdict

from gridmend.formats.fields import Fields, tidy
from gridmend.formats.pandapower import circuits
from gridmend.formats.pandapower.circuits import Circuit
from gridmend.formats.pandapower.draft import TABLES, Draft
from gridmend.formats.pandapower.sequences import as_admittance, as_section
from gridmend.formats.pandapower.tables import Row
from gridmend_contracts import InputError
from gridmend_contracts.files import parse_json

_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_NO_LIMIT_PU = 2.0  # What pandapower writes for a bus that was given none, with 0 for the lower.


def add_wiring(draft: Draft) -> None:
    net = draft.net
    for row in net.rows("bus"):
        if row.in_service:
            draft.add("buses", row, **_bus_fields(draft, row))
        else:
            draft.note(row, "left out, as out of service")
    switches_on: dict[Row, list[Row]] = defaultdict(list)
    for row in net.rows("switch"):
        if (table := _SWITCHED.get(row.text("et"))) is None:
            raise row.error("et", f"expected one of {', '.join(_SWITCHED)}")
        bus, element = net.follow(row, "bus"), net.follow(row, "element", table)
        if table == "trafo3w" or element is bus:
            draft.note(row, "left out, as it switches nothing that is represented")
        elif table != "bus":
            switches_on[element].append(row)
        elif draft.reaches(row, bus, element):
            _add_switch(draft, row, draft.ids[bus], draft.ids[element])
    for row in net.rows(*TABLES["branches"]):
        try:
            _add_branch(draft, row, switches_on[row])
        except ArithmeticError:
            raise InputError(f"{row.label}: a figure is too large or too small") from None


def _bus_fields(draft: Draft, row: Row) -> Fields:
    v_max_pu = row.limit("max_vm_pu", 1)
    return {
        "base_kv": row.positive("vn_kv"),
        "v_min_pu": row.limit("min_vm_pu", 1),
        "v_max_pu": None if v_max_pu == _NO_LIMIT_PU else v_max_pu,
        "xy": _place(draft, row),
    }


def _place(draft: Draft, row: Row) -> tuple[float, float] | None:
    if (old := draft.net.get("bus_geodata", row.index)) and old.has("x", "y"):
        return old.number("x"), old.number("y")
    geo = row.cells.get("geo") or None
    match parse_json(geo, f"{row.label}: geo") if isinstance(geo, str) else geo:
        case {"coordinates": [int(x) | float(x), int(y) | float(y), *_]}:
            return x, y
        case None:
            return None
    draft.note(row, "geodata left out, as not a point")
    return None


def _add_switch(draft: Draft, row: Row, from_bus: str, to_bus: str) -> None:
    circuit = circuits.contact(row)
    branch = draft.add(
        "branches",
        f"switch-{draft.ids[row]}",
        from_bus=from_bus,
        to_bus=to_bus,
        rating_a=circuit.rating_a,
        **as_section(circuit, len(draft.phases))[0],
    )
    kind = row.text("type")
    if kind == "ds":
        draft.note(row, "not controlled, as a disconnector cannot switch load")
    draft.add(
        "switches",
        row,
        branch=branch,
        closed=row.flag("closed", True),
        kind={"cb": "breaker", "fuse": "fuse"}.get(kind),
        controlled=kind not in ("ds", "fuse"),
    )


def _add_branch(draft: Draft, row: Row, switches: list[Row]) -> None:
    net, name = draft.net, draft.ids[row]
    columns = ("hv_bus", "lv_bus") if row.table == "trafo" else ("from_bus", "to_bus")
    buses = [net.follow(row, column) for column in columns]
    if buses[0] is buses[1] or not draft.reaches(row, *buses):
        if buses[0] is buses[1]:
            draft.note(row, "left out, as both ends are at one bus")
        for switch in switches:
            draft.note(switch, "left out, as it switches nothing that is represented")
        return
    ends = {bus: draft.ids[bus] for bus in buses}
    for switch in switches:
        if (bus := net.follow(switch, "bus")) not in ends:
            raise switch.error("bus", f"{bus.label} is not an end of {row.label}")
        inner = draft.add("buses", f"{name}@{draft.ids[bus]}", **_bus_fields(draft, bus))
        _add_switch(draft, switch, ends[bus], inner)
        ends[bus] = inner
    from_kv, to_kv = (bus.positive("vn_kv") for bus in buses)
    from_bus, to_bus = ends.values()
    circuit = _circuit(draft, row, from_kv, to_kv)
    if row.table == "trafo" and len(draft.phases) == 3:
        fields = as_admittance(circuit, from_kv / to_kv)
    else:
        fields, from_s, to_s = as_section(circuit, len(draft.phases))
        for end, bus_id, y_s in ("from", from_bus, from_s / circuit.tap**2), ("to", to_bus, to_s):
            kva = y_s.conjugate() * to_kv**2 * 1e3
            if abs(kva) > 1e-9 and row.in_service:
                draft.add("shunts", f"{name}@{end}", bus=bus_id, **draft.powers(kva))
    ratings = {"rating_a": circuit.rating_a, "rating_kva": circuit.rating_kva}
    fields |= {key: tidy(value) for key, value in ratings.items() if value}
    draft.add("branches", row, from_bus=from_bus, to_bus=to_bus, **fields)
    if not row.in_service:
        # A line with no switch to open is how a tie is marked. Anything else may be under repair.
        tie = row.table == "line" and not switches
        draft.add("switches", name, branch=name, closed=False, controlled=tie)
        draft.note(row, f"out of service, {'taken as an open tie' if tie else 'and held open'}")
    elif row.table == "line" and not net.tables.get("switch"):
        draft.add("switches", name, branch=name, closed=True)


def _circuit(draft: Draft, row: Row, from_kv: float, to_kv: float) -> Circuit:
    if row.table == "line":
        return circuits.line(row, from_kv, to_kv, draft.net.f_hz)
    if row.table == "trafo":
        if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
            draft.note(row, "the tap's characteristic is not followed, only its steps")
        return circuits.transformer(row, from_kv, to_kv)
    forward = [row.number(f"{part}ft_pu") for part in "rx"]
    if forward != [row.number(f"{part}tf_pu", z) for part, z in zip("rx", forward, strict=True)]:
        draft.note(row, "the from-to impedance is used in both directions")
    return circuits.impedance(row, to_kv)
