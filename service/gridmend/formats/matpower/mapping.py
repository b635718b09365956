"""Converts a checked MATPOWER case to a `Network`: its ids, units, switches and sources."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from gridmend.formats.fields import Fields, tidy
from gridmend.formats.matpower.case import Case, Table
from gridmend.formats.matpower.columns import BUS_TYPES
from gridmend.formats.matpower.dispatch import angle_fields, case_notes, generator_fields
from gridmend.formats.matpower.limits import CaseError
from gridmend_contracts import Network
from gridmend_contracts.files import explain

STAND_IN_KV = 100.0
"""The base voltage given to a bus whose baseKV is 0.

Powers and per-unit voltages do not depend on this choice.
"""

_Parts = Iterator[tuple[int, Fields]]
"""A series of elements, each as its line in the file and its fields."""


def to_network(case: Case, name: str) -> Network:
    notes = list(case_notes(case))
    # Overflow leaves an infinity, which the model refuses.
    with np.errstate(all="ignore"):
        parts = {
            "buses": list(_buses(case.bus)),
            "branches": list(_branches(case)),
            "switches": list(_switches(case)),
            "loads": list(_loads_or_shunts(case.bus, "PD", "QD", q_sign=1)),
            "shunts": list(_loads_or_shunts(case.bus, "GS", "BS", q_sign=-1)),
            "sources": list(_sources(case, notes)),
        }
    data = {group: [fields for _, fields in found] for group, found in parts.items()}
    try:
        return Network.model_validate({"name": name, "notes": notes, **data})
    except ValidationError as error:
        match error.errors()[0]["loc"]:
            case (str(group), int(index), *_):
                raise CaseError(parts[group][index][0], explain(error, data)) from None
        raise CaseError(None, explain(error, data)) from None


def _buses(bus: Table) -> _Parts:
    for line, name, base_kv, v_min_pu, v_max_pu in zip(
        bus.lines("BUS_I"),
        _ids(bus["BUS_I"]),
        _base_kv(bus).tolist(),
        bus["VMIN"].tolist(),
        bus["VMAX"].tolist(),
        strict=True,
    ):
        limits = {"v_min_pu": v_min_pu, "v_max_pu": v_max_pu} if v_max_pu else {}
        yield line, {"id": name, "base_kv": base_kv, **limits}


def _branches(case: Case) -> _Parts:
    branch = case.branch
    base_kv = dict(zip(case.bus["BUS_I"].tolist(), _base_kv(case.bus).tolist(), strict=True))
    base_ohm = np.array([base_kv[bus] for bus in branch["T_BUS"].tolist()]) ** 2 / case.base_mva
    for line, name, from_bus, to_bus, r_ohm, x_ohm, b_us, tap, shift_deg, rating_kva, angles in zip(
        branch.lines("F_BUS"),
        _branch_ids(branch),
        _ids(branch["F_BUS"]),
        _ids(branch["T_BUS"]),
        _tidy(branch["BR_R"] * base_ohm),
        _tidy(branch["BR_X"] * base_ohm),
        _tidy(branch["BR_B"] / base_ohm * 1e6),
        branch["TAP"].tolist(),
        branch["SHIFT"].tolist(),
        _tidy(branch["RATE_A"] * 1e3),
        angle_fields(branch),
        strict=True,
    ):
        fields = {
            "id": name,
            "from_bus": from_bus,
            "to_bus": to_bus,
            "r_ohm": ((r_ohm,),),
            "x_ohm": ((x_ohm,),),
            "b_us": ((b_us,),) if b_us else None,
            "tap": tap or 1.0,
            "shift_deg": shift_deg,
            "rating_kva": rating_kva if 0 < rating_kva < math.inf else None,
        }
        yield line, fields | angles


def _switches(case: Case) -> _Parts:
    """Yields a switch for every branch. A switch next to a reference bus is a breaker."""
    branch = case.branch

    def touches(bus_type: str) -> NDArray[np.bool_]:
        buses = _of_type(case.bus, bus_type)
        return np.isin(branch["F_BUS"], buses) | np.isin(branch["T_BUS"], buses)

    for line, name, closed, at_source in zip(
        branch.lines("F_BUS"),
        _branch_ids(branch),
        ((branch["BR_STATUS"] == 1) & ~touches("NONE")).tolist(),
        touches("REF").tolist(),
        strict=True,
    ):
        kind = "breaker" if at_source else "load_break"
        yield line, {"id": name, "branch": name, "closed": closed, "kind": kind}


def _loads_or_shunts(bus: Table, p_column: str, q_column: str, q_sign: int) -> _Parts:
    """Yields a load (columns PD, QD) or a shunt (GS, BS) for each bus that has one.

    `q_sign` is -1 for shunts, because MATPOWER gives their reactive power as injected and gridmend
    counts it as drawn.
    """
    for line, name, p_kw, q_kvar in zip(
        bus.lines(p_column),
        _ids(bus["BUS_I"]),
        _tidy(bus[p_column] * 1e3),
        _tidy(bus[q_column] * 1e3 * q_sign),
        strict=True,
    ):
        if p_kw or q_kvar:
            yield line, {"id": name, "bus": name, "p_kw": (p_kw,), "q_kvar": (q_kvar,)}


def _sources(case: Case, notes: list[str]) -> _Parts:
    """Yields a grid source for each reference bus, and then the other generators.

    The first generator at a reference bus becomes its grid source. The others inject fixed power.
    """
    bus, gen = case.bus, case.gen
    in_service = (gen["GEN_STATUS"] > 0) & ~np.isin(gen["GEN_BUS"], _of_type(bus, "NONE"))
    rows = np.flatnonzero(in_service)
    buses = _ids(gen["GEN_BUS"][rows])
    unused = dict(zip(_distinct(buses), zip(buses, rows.tolist(), strict=True), strict=True))
    bus_ids, bus_lines, gen_lines = _ids(bus["BUS_I"]), bus.lines("VM"), gen.lines("VG")
    for row in np.flatnonzero(bus["BUS_TYPE"] == BUS_TYPES["REF"]):
        name, line, v_pu = bus_ids[row], bus_lines[row], bus["VM"][row]
        fields: Fields = {}
        if name in unused:
            _, gen_row = unused.pop(name)
            line, v_pu = gen_lines[gen_row], gen["VG"][gen_row]
            fields = generator_fields(case, gen_row, name, notes) | {"controls_voltage": True}
        yield line, {"id": name, "bus": name, "v_pu": float(v_pu), **fields}
    controlling = ~np.isin(gen["GEN_BUS"], _of_type(bus, "PQ")) & (gen["VG"] > 0)
    p_kw, q_kvar = _tidy(gen["PG"] * 1e3), _tidy(gen["QG"] * 1e3)
    for name, (at_bus, gen_row) in unused.items():
        fields = generator_fields(case, gen_row, name, notes)
        fields |= {"p_kw": (p_kw[gen_row],), "q_kvar": (q_kvar[gen_row],)}
        if controlling[gen_row]:
            fields |= {"controls_voltage": True, "v_pu": float(gen["VG"][gen_row])}
        yield gen_lines[gen_row], {"id": name, "bus": at_bus, "kind": "generator", **fields}


def _of_type(bus: Table, bus_type: str) -> NDArray[np.float64]:
    return bus["BUS_I"].compress(bus["BUS_TYPE"] == BUS_TYPES[bus_type])


def _base_kv(bus: Table) -> NDArray[np.float64]:
    return np.where(bus["BASE_KV"] > 0, bus["BASE_KV"], STAND_IN_KV)


def _ids(numbers: NDArray[np.float64]) -> list[str]:
    return [str(int(number)) for number in numbers.tolist()]


def _branch_ids(branch: Table) -> list[str]:
    ends = zip(_ids(branch["F_BUS"]), _ids(branch["T_BUS"]), strict=True)
    return _distinct([f"{from_bus}-{to_bus}" for from_bus, to_bus in ends])


def _distinct(names: list[str]) -> list[str]:
    """Returns the names, with `.2`, `.3` and so on added to those that repeat."""
    uses: dict[str, int] = {}
    result = []
    for name in names:
        uses[name] = use = uses.get(name, 0) + 1
        result.append(name if use == 1 else f"{name}.{use}")
    return result


def _tidy(values: NDArray[np.float64]) -> list[float]:
    """Rounds away the noise of converting to per unit and back.

    An impedance that the file gives as 0.0922 ohm then stays exactly 0.0922.
    """
    return [tidy(value) for value in values.tolist()]
