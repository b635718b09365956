"""Converts the pandapower elements that attach to one bus: loads, shunts and sources."""

import math
from collections.abc import Iterator

from gridmend.formats.fields import Fields, staggered, tidy
from gridmend.formats.pandapower.controllers import shunt_controls
from gridmend.formats.pandapower.draft import Draft
from gridmend.formats.pandapower.tables import Row
from gridmend.formats.pandapower.taps import table_entry

_MOST_STEPS = 100
_TECHNOLOGY_WORDS = {"pv": ("pv", "solar"), "fuel": ("chp", "diesel", "gas", "fuel")}
# A pandapower load keeps its ZIP model at any voltage. These limits turn off the OpenDSS rule that
# makes a load a constant impedance outside a voltage band.
_AT_ANY_VOLTAGE = {"v_low_pu": 0, "v_min_pu": 0, "v_max_pu": 10}


def add_attached(draft: Draft) -> None:
    for row, bus in _connected_rows(draft, "load", "asymmetric_load", "motor", "ward"):
        draft.add(
            "loads", row, bus=draft.ids[bus], response=voltage_response(row), **_legs(draft, row, 1)
        )
        if row.table == "ward":
            kva = complex(row.number("pz_mw"), row.number("qz_mvar")) * 1e3
            draft.add("shunts", draft.ids[row], bus=draft.ids[bus], **draft.powers(kva))
    controls = shunt_controls(draft)
    for row, bus in _connected_rows(draft, "shunt"):
        _add_shunt(draft, row, bus, controls.get(row))
    held: set[Row] = set()
    for row, bus in _connected_rows(draft, "ext_grid", "gen", "sgen", "asymmetric_sgen", "storage"):
        if row.table != "ext_grid" and not row.flag("slack"):
            draft.add("sources", row, bus=draft.ids[bus], **_generator(draft, row))
        elif bus in held:
            draft.note(row, "left out, as its bus has another grid source")
        else:
            held.add(bus)
            v_pu, angle_deg = row.positive("vm_pu"), row.number("va_degree", 0)
            fault_mva = row.limit("s_sc_max_mva", 1)
            draft.add(
                "sources",
                row,
                bus=draft.ids[bus],
                v_pu=v_pu,
                angle_deg=angle_deg,
                fault_mva=fault_mva,
            )


def _add_shunt(draft: Draft, row: Row, bus: Row, control: Fields | None) -> None:
    """Adds a shunt. A capacitor with a controller is added as one shunt for each of its steps."""
    bus_kv, step = bus.positive("vn_kv"), row.number("step", 1)
    scale = 1e3 * (bus_kv / row.positive("vn_kv", bus_kv)) ** 2

    def kva(step: float) -> complex:
        entry, count = row, step
        if step and row.flag("step_dependency_table"):
            entry, count = table_entry(draft.net, row, "shunt_characteristic_table", step), 1
        return complex(entry.number("p_mw", 0), entry.number("q_mvar")) * count * scale

    steps = round(max(row.number("max_step", 1), step))
    if control and not (0 < steps <= _MOST_STEPS and step.is_integer() and kva(steps).imag < 0):
        draft.note(row, f"held at its step: only a capacitor of up to {_MOST_STEPS} is switched")
        control = None
    if control is None:
        draft.add("shunts", row, bus=draft.ids[bus], **draft.powers(kva(step)))
        return
    for at in range(steps):
        own = {"closed": at < step, "control": staggered(control, at, steps)}
        powers = draft.powers(kva(at + 1) - kva(at))
        draft.add("shunts", draft.ids[row] if at else row, bus=draft.ids[bus], **powers, **own)


def voltage_response(row: Row) -> Fields | None:
    """Returns the ZIP model of a load, or None if the load draws constant power."""
    shares = {}
    for power in "pq":
        # Before pandapower 3.1, one figure stood for both powers.
        z, i = (
            row.number(f"const_{law}_{power}_percent", row.number(f"const_{law}_percent", 0)) / 100
            for law in "zi"
        )
        if z + i > 1 + 1e-9:
            raise row.error(f"const_z_{power}_percent", "with constant current, it is above 100%")
        shares[f"zip_{power}"] = z, i, tidy(1 - z - i)
    if all(share == (0, 0, 1) for share in shares.values()):
        return None
    return {"model": "zip", **shares, **_AT_ANY_VOLTAGE}


def phase_kva(row: Row) -> list[complex]:
    """Returns the power on each phase of an asymmetric load or generator, before `scaling`."""
    return [complex(row.number(f"p_{n}_mw"), row.number(f"q_{n}_mvar", 0)) * 1e3 for n in "abc"]


def _connected_rows(draft: Draft, *tables: str) -> Iterator[tuple[Row, Row]]:
    """Yields each row that is in service at a bus in service, with that bus's row."""
    for row in draft.net.rows(*tables):
        bus = draft.net.follow(row, "bus")
        if not row.in_service:
            draft.note(row, "left out, as out of service")
        elif draft.reaches(row, bus):
            yield row, bus


def _legs(draft: Draft, row: Row, sign: int) -> Fields:
    """Returns the connection and the power by phase of a load or generator."""
    scale = sign * row.number("scaling", 1)
    if row.table.startswith("asymmetric"):
        powers = draft.powers([kva * scale for kva in phase_kva(row)])
    else:
        powers = draft.powers(_total_mva(row) * 1e3 * scale)
    delta = len(draft.phases) == 3 and row.text("type") == "delta"
    return powers | {"connection": "delta" if delta else "wye"}


def _total_mva(row: Row) -> complex:
    if row.table == "ward":
        return complex(row.number("ps_mw"), row.number("qs_mvar"))
    if row.table != "motor":
        return complex(row.number("p_mw"), row.number("q_mvar", 0))
    if (cos_phi := row.positive("cos_phi")) > 1:
        raise row.error("cos_phi", "cannot be above 1")
    share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
    return row.number("pn_mech_mw") * share * complex(1, math.tan(math.acos(cos_phi)))


def _generator(draft: Draft, row: Row) -> Fields:
    # pandapower counts a battery's power as positive while it charges, like a load's.
    sign, most = (-1, "min_p_mw") if row.table == "storage" else (1, "max_p_mw")
    fields = _legs(draft, row, sign) | {"kind": "generator"}
    for name, limit in (
        ("rating_kw", row.limit(most, sign * 1e3)),
        ("rating_kva", row.limit("sn_mva", 1e3)),
    ):
        fields[name] = limit and tidy(limit)
    reactance_pu = row.limit("xdss_pu", 1)
    fields["fault_pu"] = tidy(1 / reactance_pu) if reactance_pu else row.limit("k", 1)
    if row.table == "storage":
        return fields | {"technology": "storage"} | _energy(row)
    for technology, words in _TECHNOLOGY_WORDS.items():
        if any(word in row.text("type") for word in words):
            fields["technology"] = technology
    if row.table == "gen":
        solved = draft.net.get("res_gen", row.index)
        q_mvar = solved.number("q_mvar") if solved and solved.has("q_mvar") else None
        output = "no reactive power" if q_mvar is None else "the reactive power of the saved result"
        draft.note(row, f"does not hold its voltage, and gives {output}")
        fields["q_kvar"] = draft.powers(1e3j * (q_mvar or 0))["q_kvar"]
    return fields


def _energy(row: Row) -> Fields:
    """Returns a battery's capacity and stored energy, counting only what is above its minimum."""
    if (full_kwh := row.limit("max_e_mwh", 1e3)) is None:
        return {}
    floor_kwh = row.number("min_e_mwh", 0) * 1e3
    levels = {"capacity_kwh": full_kwh}
    if row.has("soc_percent"):
        levels["energy_kwh"] = full_kwh * row.number("soc_percent") / 100
    return {name: tidy(max(kwh - floor_kwh, 0)) for name, kwh in levels.items()}
