"""Converts pandapower's buses, branches and switches.

A gridmend switch disconnects its branch at both ends, but a pandapower switch opens only one end.
Each pandapower switch therefore becomes a short branch of its own, so that a line with one open end
stays live from the other.
"""

from collections import defaultdict
from typing import NamedTuple

from gridmend.formats.fields import UNRATED_SHARE, Fields, tidy
from gridmend.formats.pandapower import pi_sections
from gridmend.formats.pandapower.draft import TABLES, Draft, Winding
from gridmend.formats.pandapower.pi_sections import BranchModel
from gridmend.formats.pandapower.sequences import as_admittance, as_section
from gridmend.formats.pandapower.tables import Row
from gridmend.formats.pandapower.taps import with_impedance_at_tap
from gridmend.formats.pandapower.windings import SIDES, star_arms
from gridmend_contracts import InputError
from gridmend_contracts.files import parse_json
from gridmend_contracts.parts import NO_VOLTAGE_LIMITS

_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_SIDES = {"trafo": ("hv", "lv"), "trafo3w": SIDES}
# pandapower writes this upper limit, and a lower limit of 0, for a bus that has no limits.
_NO_LIMIT_PU = 2.0


class _End(NamedTuple):
    bus: str
    base_kv: float
    inner: bool = False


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
        if element is bus:
            draft.note(row, "left out, as it switches nothing that is represented")
        elif table != "bus":
            switches_on[element].append(row)
        elif draft.reaches(row, bus, element):
            _add_switch(draft, row, draft.ids[bus], draft.ids[element])
    for row in net.rows(*TABLES["branches"], "trafo3w"):
        try:
            _add_element(draft, row, switches_on[row])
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
    model = pi_sections.switch(row)
    branch = draft.add(
        "branches",
        f"switch-{draft.ids[row]}",
        from_bus=from_bus,
        to_bus=to_bus,
        rating_a=model.rating_a,
        **as_section(model, len(draft.phases))[0],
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


def _add_element(draft: Draft, row: Row, switches: list[Row]) -> None:
    """Adds a line, transformer or impedance, with an extra bus behind each of its switches."""
    net, name = draft.net, draft.ids[row]
    sides = _SIDES.get(row.table, ("from", "to"))
    buses = [net.follow(row, f"{side}_bus") for side in sides]
    looped = len({*buses}) == 1
    if looped or not draft.reaches(row, *buses):
        if looped:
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
    at = [_End(ends[bus], bus.positive("vn_kv")) for bus in buses]
    figures = with_impedance_at_tap(draft, row)
    if row.table == "trafo3w":
        _add_star(draft, row, figures, at)
        return
    _add_branch(draft, row, figures, at[0], at[1], bool(switches))
    for side, end, own in zip(sides, ("from", "to"), at, strict=True):
        draft.windings[row, side] = Winding(name, end, own.bus)


def _add_star(draft: Draft, row: Row, figures: Row, ends: list[_End]) -> None:
    """Adds a three-winding transformer as a star bus and three branches.

    `figures` is the transformer's row with the impedances for its present tap.
    """
    name, base_kv = draft.ids[row], ends[0].base_kv
    star_bus = draft.add("buses", f"{name}.star", base_kv=base_kv, **NO_VOLTAGE_LIMITS)
    stepped = row.flag("tap_at_star_point") and not row.flag("tap_dependency_table")
    if stepped and not row.has("tap_step_degree"):
        draft.note(row, "as in pandapower, a tap at the star point needs tap_step_degree to act")
    star = _End(star_bus, base_kv, inner=True)
    for (side, arm), end in zip(star_arms(figures).items(), ends, strict=True):
        if side == "hv":
            winding = Winding(_add_branch(draft, row, arm, end, star), "from", end.bus)
        else:
            winding = Winding(_add_branch(draft, f"{name}.{side}", arm, star, end), "to", end.bus)
        draft.windings[row, side] = winding


def _add_branch(
    draft: Draft, named: Row | str, row: Row, start: _End, end: _End, switched: bool = False
) -> str:
    count, wound = len(draft.phases), row.table in _SIDES
    model = _branch_model(draft, row, start.base_kv, end.base_kv)
    if wound and count == 3:
        fields, from_s, to_s = as_admittance(model, start.base_kv / end.base_kv), 0j, 0j
    else:
        fields, from_s, to_s = as_section(model, count)
    ratings = {"rating_a": model.rating_a, "rating_kva": model.rating_kva}
    fields |= {key: tidy(value) for key, value in ratings.items() if value}
    if wound:  # A winding's rated current follows from its own voltage, and not from its bus's.
        fields["winding_shares"] = [
            UNRATED_SHARE if own.inner else tidy(own.base_kv / row.positive(column) / count)
            for own, column in ((start, "vn_hv_kv"), (end, "vn_lv_kv"))
            for _ in draft.phases
        ]
    name = draft.add("branches", named, from_bus=start.bus, to_bus=end.bus, **fields)
    for side, bus, y_s in ("from", start.bus, from_s / model.tap**2), ("to", end.bus, to_s):
        kva = y_s.conjugate() * end.base_kv**2 * 1e3
        if abs(kva) > 1e-9 and row.in_service:
            draft.add("shunts", f"{name}@{side}", bus=bus, **draft.powers(kva))
    if not row.in_service:
        # A line that is out of service and has no switch is the usual way to mark an open tie.
        # Anything else may be under repair, so gridmend may not close it.
        tie = row.table == "line" and not switched
        draft.add("switches", name, branch=name, closed=False, controlled=tie)
        draft.note(row, f"out of service, {'taken as an open tie' if tie else 'and held open'}")
    elif row.table == "line" and not draft.net.tables.get("switch"):
        draft.add("switches", name, branch=name, closed=True)
    return name


def _branch_model(draft: Draft, row: Row, from_kv: float, to_kv: float) -> BranchModel:
    if row.table == "line":
        return pi_sections.line(row, from_kv, to_kv, draft.net.f_hz)
    if row.table in _SIDES:
        return pi_sections.transformer(draft.net, row, from_kv, to_kv)
    forward = [row.number(f"{part}ft_pu") for part in "rx"]
    if forward != [row.number(f"{part}tf_pu", z) for part, z in zip("rx", forward, strict=True)]:
        draft.note(row, "the from-to impedance is used in both directions")
    return pi_sections.impedance(row, to_kv)
