"""Reads a profile from the daily or yearly load shapes of an OpenDSS model's loads and PV."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dss import DSSException

from gridmend.formats.forecast.options import UNDATED, ForecastOptions, check_size, first_day
from gridmend.formats.forecast.wording import cut_short, some
from gridmend.formats.opendss.engine import Engine, reason
from gridmend.formats.opendss.script import Script
from gridmend.formats.opendss.syntax import Parameter
from gridmend.network.jit import Floats
from gridmend.network.profile import Profile, fixed_offset
from gridmend_contracts import InputError, Network
from gridmend_contracts.files import naming


@dataclass(frozen=True, eq=False)
class _Shape:
    """A load shape. Each point is the value of the interval that ends at its hour."""

    hours: Floats
    values: Floats
    is_even: bool
    is_kw: bool

    @property
    def step_s(self) -> int:
        return max(round(3600 * self.hours[0]), 1) if self.is_even else 300

    def at(self, ends_h: Floats) -> Floats:
        """Returns the values of the periods that end at these hours. The shape repeats."""
        if self.is_even:
            points = np.ceil(ends_h * 3600 / self.step_s - 1e-6).astype(np.int64) - 1
            return self.values[points % len(self.values)]
        return np.interp(ends_h, self.hours, self.values, period=self.hours[-1])


class _Use(NamedTuple):
    shape: _Shape
    scale: float
    most_kw: float = math.inf


class _CountingScript(Script):
    """Counts the points of a shape that gives no `npts`, as PowerModelsDistribution does.

    OpenDSS would drop them all, and the sun would shine through the night.
    """

    def _edit(self, command: str, target: str, parameters: list[Parameter]) -> None:
        at = next((n for n, p in enumerate(parameters) if p.name in ("mult", "pmult")), None)
        if at is None or command == "batchedit" or "=" in parameters[at].value:
            return super()._edit(command, target, parameters)
        super()._edit(command, target, parameters[:at])
        is_shape = self.engine.dss.ActiveClass.ActiveClassName.lower() == "loadshape"
        rest = parameters[at:]
        if is_shape and not self.engine.number("npts"):
            count = len(rest[0].value.replace(",", " ").split())
            rest.insert(0, Parameter("npts", str(count)))
        return super()._edit("~", "", rest)


def read_load_shapes(
    path: Path, network: Network, options: ForecastOptions, kinds: tuple[str, str], most_h: float
) -> Profile:
    """`kinds` has `daily` and `yearly`. An element that has both shapes follows the first."""
    script = _CountingScript(path)
    script.read(path)
    engine, notes = script.engine, list[str]()
    with naming(str(path)):
        try:
            uses = _uses(engine, network, kinds, notes) if engine.dss.NumCircuits else {}
        except DSSException as error:
            raise InputError(reason(error)) from None
        finally:
            engine.dss.ClearAll()
        if not uses:
            raise InputError("no load or PV system of the network has a daily or yearly shape here")
        return _profile(uses, options, most_h, notes)


def _uses(
    engine: Engine, network: Network, kinds: tuple[str, str], notes: list[str]
) -> dict[str, _Use]:
    """Returns the shape that each of the network's loads and PV sources follows."""
    names = [name.lower() for name in engine.circuit.AllElementNames]
    parts: dict[str, dict[str, float]] = {}
    known = set(names)
    solar = [source for source in network.sources if source.technology == "pv"]
    for kind, prefix, members in (("load", "load", network.loads), ("pvsystem", "source", solar)):
        for part in members:
            # The network's reader calls an element's further parts NAME.2 and NAME.3.
            name = f"{kind}.{part.id.lower()}"
            name = name if name in known else name.rpartition(".")[0]
            parts.setdefault(name, {})[f"{prefix}:{part.id}"] = part.total_kva.real
    shapes: dict[str, _Shape] = {}
    uses, strangers, ideal = {}, [], []
    for index, name in enumerate(names):
        is_load = name.startswith("load.")
        if not (is_load or name.startswith("pvsystem.")):
            continue
        engine.circuit.CktElements(index)
        shape_name = engine.text(kinds[0]) or engine.text(kinds[1])
        if not shape_name or (is_load and engine.text("status").lower() == "fixed"):
            continue
        if name not in parts:
            strangers.append(name)
            continue
        if not is_load:
            peak_kw = engine.number("pmpp")
            sun_kw = peak_kw * engine.number("irradiance")
            most_kw = min(engine.number("kva"), peak_kw * engine.number("%pmpp") / 100)
            if engine.text("effcurve") or engine.text("p-tcurve"):
                ideal.append(name)
        if shape_name not in shapes:
            shapes[shape_name] = _read_shape(engine, shape_name)
        shape, total_kw = shapes[shape_name], sum(parts[name].values())
        for element, kw in parts[name].items():
            share = kw / total_kw if total_kw else 1 / len(parts[name])
            if is_load:
                uses[element] = _Use(shape, share if shape.is_kw else kw)
            else:
                uses[element] = _Use(shape, share * sun_kw, share * most_kw)
    if strangers:
        notes.append(f"left out, as they are not in the network: {some(strangers)}")
    if ideal:
        notes.append(f"efficiency and temperature curves are not applied: {some(ideal)}")
    return uses


def _read_shape(engine: Engine, name: str) -> _Shape:
    shapes = engine.circuit.LoadShapes
    shapes.Name = name
    values, step_h = np.array(shapes.Pmult[: shapes.Npts]), shapes.HrInterval
    hours = step_h * np.arange(1.0, len(values) + 1) if step_h else np.array(shapes.TimeArray)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"loadshape.{name}: it has no points, or one that is not a number")
    if len(hours) != len(values) or not (0 < hours[-1] < 1e6 and (np.diff(hours) > 0).all()):
        raise InputError(f"loadshape.{name}: it needs an interval, or a rising hour for each point")
    return _Shape(hours, values, bool(step_h), shapes.UseActual)


def _profile(
    uses: dict[str, _Use], options: ForecastOptions, most_h: float, notes: list[str]
) -> Profile:
    shapes = {use.shape for use in uses.values()}
    step_s = math.gcd(*(shape.step_s for shape in shapes))
    hours = max(shape.hours[-1] for shape in shapes)
    start = options.start or UNDATED
    start = fixed_offset(start if start.tzinfo else start.replace(tzinfo=options.time_zone or UTC))
    first = datetime.combine(first_day(start, hours), time(), start.tzinfo)
    if not options.start:
        notes.append(f"load shapes have no dates, so they begin on {first.date()}; see --start")
    if hours > most_h and not options.hours:
        notes.append(cut_short(most_h, hours))
    skipped, into_s = divmod((start - first).total_seconds(), step_s)
    periods = math.ceil((into_s + 3600 * (options.hours or min(hours, most_h))) / step_s - 1e-6)
    check_size(periods, len(uses))
    ends_h = (skipped + np.arange(1, periods + 1)) * step_s / 3600
    values = {shape: shape.at(ends_h) for shape in shapes}
    p_kw = {name: np.minimum(values[u.shape] * u.scale, u.most_kw) for name, u in uses.items()}
    return Profile(start - timedelta(seconds=into_s), step_s / 60, p_kw, tuple(notes))
