"""Turns the values of Sparkplug metrics into the fields of native messages."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gridmend.runtime.protocols.sparkplug.commands import why_unwritable
from gridmend.runtime.protocols.sparkplug.endpoint import Endpoint, Sample
from gridmend.runtime.protocols.sparkplug.mapping import Binding, points
from gridmend_contracts.sparkplug import (
    READINGS,
    SET_POINTS,
    Coded,
    DeviceEntry,
    FaultEntry,
    Flag,
    LoadEntry,
    MeasurementEntry,
    Point,
    Scaled,
    SourceEntry,
    SwitchEntry,
)

Fields = dict[str, Any]

_LARGEST = 1e9  # The largest number that a native message may hold.
_GROUPS = range(1000)


def read(binding: Binding, endpoint: Endpoint, writable: bool) -> Fields | None:
    """Returns the fields of an element's native message, without its time.

    The result is None if the metrics say nothing usable. A device that is not `writable` is
    reported as not under remote control.
    """
    match entry := binding.entry:
        case SwitchEntry():
            return _switch(entry, endpoint) | _device(entry, endpoint, writable)
        case SourceEntry():
            state = _source(entry, endpoint)
            return state and state | _device(entry, endpoint, writable)
        case LoadEntry():
            state = _load(entry, endpoint)
            return state and state | _device(entry, endpoint, writable)
        case FaultEntry():
            active = _flag(entry.active, endpoint)
            return None if active is None else {"element": binding.element, "active": active}
        case MeasurementEntry():
            return _readings(entry, endpoint, READINGS) or None


def captured(
    binding: Binding, samples: Mapping[str, Sample], state: Fields, set_points: bool = False
) -> Sample | None:
    """Returns the sample that dates a device's state: the newest among its main metrics.

    Tags are left out, because a new tag says nothing of when the position was read.
    """
    dating: list[Point | None] = []
    match entry := binding.entry:
        case SwitchEntry():
            dating = [*entry.contacts, entry.lockout if state["lockout"] else None]
            dating += [entry.trip if state.get("trip") else None]
        case SourceEntry():
            dating = [entry.role, entry.trip if state["trip"] else None]
            dating += [getattr(entry, name) for name in SET_POINTS if set_points]
        case LoadEntry():
            dating = [entry.limited, entry.p_kw]
        case FaultEntry():
            dating = [entry.active]
    known = (samples[point.metric] for point in dating if point and point.metric in samples)
    return max(known, key=lambda sample: sample.at, default=None)


def reading_captured(binding: Binding, samples: Mapping[str, Sample], quantity: str) -> Sample:
    """Returns the sample that dates a measured quantity, which is that of its oldest phase."""
    phases = (samples[point.metric] for point in _phases(binding.entry, quantity))
    return min(phases, key=lambda sample: sample.at)


def _phases(entry: object, quantity: str) -> tuple[Scaled, ...]:
    mapped: Scaled | tuple[Scaled, ...] = getattr(entry, quantity) or ()
    return mapped if isinstance(mapped, tuple) else (mapped,)


def is_moving(binding: Binding, endpoint: Endpoint) -> bool:
    """Returns whether a switch reports that it is travelling between its positions."""
    entry = binding.entry
    poles = (
        {_meaning(p, endpoint) for p in entry.contacts} if isinstance(entry, SwitchEntry) else ()
    )
    # Each pole has a metric of its own, so one may be reported before the others.
    return "moving" in poles or poles == {"open", "closed"}


def with_position(state: Fields, position: str, poles: object = None) -> Fields:
    """Returns a switch's state with another position. Old poles would outrank that, and so go."""
    others = {name: value for name, value in state.items() if name != "phases"}
    return others | {"position": position} | ({"phases": poles} if poles else {})


def _flag(point: Flag | None, endpoint: Endpoint, unmapped: bool = False) -> bool | None:
    """Returns a flag's value, None if it cannot be read, or `unmapped` if it has no metric."""
    if point is None:
        return unmapped
    value = endpoint.values.get(point.metric)
    return bool(value) != point.invert if value in (0, 1) else None


def _meaning(point: Coded, endpoint: Endpoint) -> str | None:
    return point.meanings.get(endpoint.values.get(point.metric))


def _number(point: Scaled, endpoint: Endpoint) -> float | None:
    value = endpoint.values.get(point.metric)
    if value is None or isinstance(value, str | bool) or abs(value * point.scale) > _LARGEST:
        return None
    return value * point.scale


def _device(entry: DeviceEntry, endpoint: Endpoint, writable: bool) -> Fields:
    """Returns the fields that say whether a device may be commanded, and its last command's id.

    A flag that cannot be read counts as forbidding operation.
    """
    remote = writable and _flag(entry.remote, endpoint, unmapped=True) is True
    if isinstance(entry, LoadEntry):
        return {"remote": remote}
    done = endpoint.values.get(entry.command_id.metric) if entry.command_id else None
    is_id = isinstance(done, str) and 0 < len(done) <= 200 and done.isprintable()
    return {
        "tagged": _flag(entry.tagged, endpoint) is not False,
        "remote": remote,
        "command_id": done if is_id else None,
    }


def _switch(entry: SwitchEntry, endpoint: Endpoint) -> Fields:
    poles = [_meaning(point, endpoint) for point in entry.contacts]
    lockout, fault_seen = _flag(entry.lockout, endpoint), _flag(entry.fault_seen, endpoint)
    trip = _meaning(entry.trip, endpoint) if entry.trip else "none"
    state = {
        "lockout": bool(lockout),
        "fault_seen": bool(fault_seen),
        "hot_line": _flag(entry.hot_line, endpoint) is not False,
        **({"trip": trip} if trip not in (None, "none") else {}),
        **_relay(entry, endpoint),
    }
    # Neither `lockout` nor `fault_seen` has a safe default, nor has the cause of an opening. If one
    # cannot be read, the switch's position is reported as unknown.
    is_open = "open" in poles
    if {*poles} - {"open", "closed"} or None in (lockout, fault_seen) or (is_open and not trip):
        return with_position(state, "unknown")
    return with_position(state, "open" if is_open else "closed", len({*poles}) > 1 and poles)


def _relay(entry: SwitchEntry, endpoint: Endpoint) -> Fields:
    """Returns the fault current and the setting group, as far as they can be read."""
    state = _readings(entry, endpoint, ["fault_a"])
    if entry.setting_group:
        group = endpoint.values.get(entry.setting_group.metric)
        if isinstance(group, int | float) and group in _GROUPS:
            state["setting_group"] = int(group)
        if not (entry.can_set_group and "setting_group" in state):
            state["group_remote"] = False
    return state


def _source(entry: SourceEntry, endpoint: Endpoint) -> Fields | None:
    role = _meaning(entry.role, endpoint)
    trip = _meaning(entry.trip, endpoint) if entry.trip else "none"
    if role is None or trip is None:
        return None
    state: Fields = {"role": role, "trip": None if trip == "none" else trip}
    if entry.droop_kw is None or endpoint.values.get(entry.droop_kw.metric, "bad") in (None, 0):
        return state
    set_points: Fields = {name: _number(getattr(entry, name), endpoint) for name in SET_POINTS}
    usable = None not in set_points.values() and set_points["droop_kw"] > 0
    return state | set_points if usable else None


def _load(entry: LoadEntry, endpoint: Endpoint) -> Fields | None:
    limited, p_kw = _flag(entry.limited, endpoint), _number(entry.p_kw, endpoint)
    if limited is False:
        return {"p_kw": None}
    return {"p_kw": p_kw} if limited and p_kw is not None and p_kw >= 0 else None


def _readings(entry: object, endpoint: Endpoint, names: Iterable[str]) -> Fields:
    """Returns an entry's readings. One that lacks a phase is left out, as its sum would be low."""
    fields: Fields = {}
    for name in names:
        numbers = [_number(point, endpoint) for point in _phases(entry, name)]
        if numbers and None not in numbers:
            fields[name] = numbers if len(numbers) > 1 else numbers[0]
    return fields


def misfits(binding: Binding, endpoint: Endpoint) -> Iterator[str]:
    """Yields a sentence for each way in which a birth differs from what the mapping expects."""
    for point in points(binding.entry, but="command"):
        if point.metric not in endpoint.declared:
            yield f"{binding.element}: metric {point.metric!r} is not in the birth"
    if getattr(binding.entry, "command", None) and (why := why_unwritable(binding, endpoint)):
        yield f"{binding.element} cannot be commanded: {why}"
