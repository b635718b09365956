"""Reads the properties that gridmend needs from each class of OpenDSS element.

`FACTS` has one function for each class. The element must be the engine's active element when its
function is called.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gridmend.formats.opendss.engine import Engine
from gridmend.formats.opendss.solved import Winding

Facts = dict[str, Any]

_VARIABLE = 0  # The status of a load that follows the circuit's load multiplier.
_IMPEDANCE = 2  # The model number of a constant-impedance load.
_ALL_IMPEDANCES = 2  # The circuit's `loadmodel=admittance`.
_EMERGENCY_MARGIN = 1.5  # OpenDSS's usual ratio of the emergency rating to the normal one.
_UNSET_EMERGENCY_A = 600.0


def _line(engine: Engine, name: str) -> Facts:
    return _reactor(engine, name) | {"switch": engine.text("switch") == "Yes"}


def _reactor(engine: Engine, name: str) -> Facts:
    active = engine.circuit.ActiveCktElement
    normal_a, emergency_a = max(active.NormalAmps, 0), max(active.EmergAmps, 0)
    # An unset emergency rating follows from the normal one. OpenDSS's default of 600 A would let a
    # thin wire carry many times the rating that the file gives it.
    emergency_a = emergency_a or min(_EMERGENCY_MARGIN * normal_a, _UNSET_EMERGENCY_A)
    return {"rating_a": normal_a or emergency_a, "emergency_a": max(normal_a, emergency_a)}


def _transformer(engine: Engine, name: str) -> Facts:
    columns = zip(*(engine.words(key) for key in ("kvs", "kvas", "conns", "taps")), strict=True)
    windings = tuple(
        Winding(float(kv), float(kva), conn == "delta", float(tap))
        for kv, kva, conn, tap in columns
    )
    one, other = windings[:2]
    high = one if one.kv >= other.kv else other
    leads = engine.text("leadlag").lower() in ("lead", "euro")
    return {
        "rating_kva": engine.number("normhkva"),
        "emergency_kva": engine.number("emerghkva"),
        "windings": windings,
        # A delta's coils run to the next phase (1) or the previous one (-1), which sets the phase
        # shift.
        "delta_turn": 1 if one.delta == other.delta or high.delta == leads else -1,
        "bank": engine.text("bank").lower(),
    }


def _capacitor(engine: Engine, name: str) -> Facts:
    return {
        "states": [state != "0" for state in engine.words("states")],
        "delta": engine.text("conn").lower() == "delta",
        "enabled": engine.circuit.ActiveCktElement.Enabled,
    }


def _vsource(engine: Engine, name: str) -> Facts:
    numbers = {key: engine.number(key) for key in ("basekv", "pu", "angle")}
    return numbers | {"sequence": engine.text("sequence").lower()}


def _load(engine: Engine, name: str) -> Facts:
    loads = engine.circuit.Loads
    loads.Name = name
    solution = engine.circuit.Solution
    kva = complex(loads.kW, loads.kvar) * (solution.LoadMult if loads.Status == _VARIABLE else 1)
    return {
        "kva": kva * _growth(engine) if solution.Year else kva,
        "delta": loads.IsDelta,
        "kv": loads.kV,
        "model": _IMPEDANCE if solution.LoadModel == _ALL_IMPEDANCES else int(loads.Model),
        "exponents": (loads.CVRwatts, loads.CVRvars),
        "zipv": loads.ZIPV.tolist(),
        "band": (engine.number("vlowpu"), loads.Vminpu, loads.Vmaxpu),
    }


def _growth(engine: Engine) -> float:
    """Returns the factor by which the active load has grown, by the year that the file sets."""
    year = engine.circuit.Solution.Year
    if not (shape := engine.text("growth")):
        return float((1 + float(engine.option("%growth")) / 100) ** (year - 1))
    load = engine.circuit.ActiveCktElement.Name
    engine.run(f'select "growthshape.{shape}"')
    years, rates = ([float(word) for word in engine.words(key)] for key in ("year", "mult"))
    engine.circuit.SetActiveElement(load)
    # Each rate holds from its own year until the next one that is listed.
    spans = zip(rates, years, (*years[1:], year), strict=True)
    return math.prod(rate ** max(min(end, year) - start, 0) for rate, start, end in spans)


def _output(engine: Engine, dead_kva: complex) -> Facts:
    """Returns the power that the active generator, PV system or battery gives in the solution.

    If the unit has no voltage, or OpenDSS found no solution, `dead_kva` is used instead.
    """
    active = engine.circuit.ActiveCktElement
    given = -np.array(active.Powers).view(np.complex128)
    solved = engine.circuit.Solution.Converged and abs(active.Voltages).max() > 1
    phases = given[: active.NumPhases]
    # Outside its voltage band, the unit acts as an impedance, so its phases may differ.
    uneven = solved and abs(phases - phases.mean()).max() > 0.01 * abs(phases.mean()) > 0
    band, kv = (engine.number("vminpu"), engine.number("vmaxpu")), engine.number("kv")
    is_delta = engine.text("conn").lower() in ("delta", "ll")
    volts = np.array(active.Voltages).view(np.complex128)
    across = (volts - (np.roll(volts, -1) if is_delta else volts[-1]))[: active.NumPhases]
    v_pu = abs(across) / (1000 * kv) * (1 if is_delta or active.NumPhases == 1 else np.sqrt(3))
    is_inside = band[0] < v_pu.min() and v_pu.max() <= band[1]
    return {
        "kva": complex(given.sum()) if solved else dead_kva,
        "solved": solved,
        # The band is dropped for a unit that is already outside it, because the solved output
        # includes that effect.
        "band": band if engine.text("model") == "1" and (is_inside or not solved) else None,
        "kva_by_phase": phases.tolist() if uneven else None,
        "delta": is_delta,
        "kv": kv,
    }


def _setting(engine: Engine) -> complex:
    """Returns the kW and kvar that the file sets for the active element."""
    return complex(engine.number("kw"), engine.number("kvar"))


def _generator(engine: Engine, name: str) -> Facts:
    setting, kva = _setting(engine), engine.number("kva")
    # No kW rating is taken. OpenDSS's `kw` is the output, which is zero for a standby generator.
    source: Facts = {"technology": "fuel", "rating_kva": kva}
    if (reactance_pu := engine.number("xdp")) > 0:  # As in OpenDSS's own fault study.
        source["fault_pu"] = round(1 / reactance_pu, 6)
    if engine.text("usefuel") == "Yes":
        full_kwh = engine.number("fuelkwh")
        usable = max(engine.number("%fuel") - engine.number("%reserve"), 0) / 100
        source |= {"capacity_kwh": full_kwh, "energy_kwh": full_kwh * usable}
    facts: Facts = _output(engine, setting * engine.circuit.Solution.GenMult)
    facts["source"] = source
    if engine.text("model") == "3":
        least, most = sorted((engine.number("minkvar"), engine.number("maxkvar")))
        source |= {"holds_voltage": True, "q_min_kvar": least, "q_max_kvar": most}
        facts["held_kv"] = engine.number("vpu") * facts["kv"]
    return facts


def _inverter(engine: Engine, technology: str, rating_kw: float) -> Facts:
    return {
        "technology": technology,
        "rating_kw": rating_kw,
        "rating_kva": engine.number("kva"),
        "grid_forming": engine.text("controlmode").lower() == "gfm",
    }


def _pvsystem(engine: Engine, name: str) -> Facts:
    peak_kw = engine.number("pmpp")
    now_kw = min(peak_kw * engine.number("irradiance"), engine.number("kva"))
    return _output(engine, now_kw) | {"source": _inverter(engine, "pv", peak_kw)}


def _storage(engine: Engine, name: str) -> Facts:
    full_kwh = engine.number("kwhrated")
    usable_kwh = max(engine.number("kwhstored") - full_kwh * engine.number("%reserve") / 100, 0)
    source = _inverter(engine, "storage", engine.number("kwrated"))
    source |= {"capacity_kwh": full_kwh, "energy_kwh": usable_kwh}
    return _output(engine, _setting(engine)) | {"source": source}


FACTS: dict[str, Callable[[Engine, str], Facts]] = {
    "line": _line,
    "transformer": _transformer,
    "autotrans": _transformer,
    "reactor": _reactor,
    "capacitor": _capacitor,
    "vsource": _vsource,
    "load": _load,
    "generator": _generator,
    "pvsystem": _pvsystem,
    "storage": _storage,
}
