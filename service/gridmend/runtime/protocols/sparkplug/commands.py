"""Turns native commands into the Sparkplug metrics that carry them out."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from gridmend.runtime.protocols.sparkplug.endpoint import Endpoint
from gridmend.runtime.protocols.sparkplug.mapping import Binding
from gridmend.runtime.protocols.sparkplug.payload import PayloadError, Value, encode
from gridmend_contracts import LoadCommand, SourceCommand, SwitchCommand
from gridmend_contracts.sparkplug import (
    SET_POINTS,
    Guards,
    LoadCommands,
    LoadEntry,
    Point,
    SourceCommands,
    SourceEntry,
    SwitchCommands,
    SwitchEntry,
)

Command = SwitchCommand | SourceCommand | LoadCommand
Goal = tuple[str, str | float | None]
"""The report field that shows a command is done, and the value that it must have."""

# For each kind of device: the model of its native command, and an example of each form of it.
_KINDS: dict[type, tuple[type[Command], list[dict[str, Any]]]] = {
    SwitchEntry: (SwitchCommand, [{"action": "open"}, {"action": "close"}]),
    SourceEntry: (SourceCommand, [{"role": r, "v_pu": 1} for r in ("off", "forming", "following")]),
    LoadEntry: (LoadCommand, [{"p_kw": 0}, {"p_kw": None}]),
}
_TRIAL_GUARDS: dict[str, Any] = {
    "command_id": "1",
    "plan_id": "1",
    "epoch": 2**31 - 1,
    "expires_at": datetime(2038, 1, 1, tzinfo=UTC),
}
# The relative error that the contract allows in a report that confirms a load's set-point.
_LOAD_TOLERANCE = 0.01


def parse(binding: Binding, native: bytes) -> Command:
    return _KINDS[type(binding.entry)][0].model_validate_json(native)


def write(binding: Binding, endpoint: Endpoint, command: Command, unix_s: float) -> bytes:
    """Returns the Sparkplug payload for a command.

    Raises `PayloadError` unless the birth declares every metric, with a type that fits its value.
    """
    mapped = getattr(binding.entry, "command", None)
    if mapped is None:
        raise PayloadError("it has no command in the mapping")
    metrics = []
    # The metric that operates the device comes last, since a node may write them one by one.
    for point, value in (*_guards(mapped, command), *_actions(mapped, command)):
        if (declared := endpoint.declared.get(point.metric)) is None:
            raise PayloadError(f"metric {point.metric!r} is not in the birth")
        metrics.append(declared._replace(value=value))
    return encode(unix_s, metrics)


def why_unwritable(binding: Binding, endpoint: Endpoint) -> str | None:
    """Returns the reason why some command could not be encoded for a device, or None.

    Each form of command is encoded as a trial, so that no plan relies on one that cannot be sent.
    """
    model, forms = _KINDS[type(entry := binding.entry)]
    if isinstance(entry, SwitchEntry) and entry.can_set_group:
        forms = [*forms, {"action": "set_group", "setting_group": 2}]
    try:
        for form in forms:
            write(binding, endpoint, model(**form, **_TRIAL_GUARDS), 0)
    except PayloadError as error:
        return str(error)
    return None


def goal_of(command: Command) -> Goal:
    if isinstance(command, SwitchCommand) and command.action == "set_group":
        return "setting_group", command.setting_group
    if isinstance(command, SwitchCommand):
        return "position", "closed" if command.action == "close" else "open"
    return ("role", command.role) if isinstance(command, SourceCommand) else ("p_kw", command.p_kw)


def is_reached(goal: Goal, state: dict[str, Any]) -> bool:
    """Returns whether a reported state is what a command asked for."""
    field, wanted = goal
    if isinstance(wanted, float) and state[field] is not None:
        return math.isclose(state[field], wanted, rel_tol=_LOAD_TOLERANCE)
    # A switch whose poles differ has reached neither position.
    return bool(state.get(field) == wanted) and not (field == "position" and state.get("phases"))


def _guards(mapped: Guards, command: Command) -> Iterator[tuple[Point, Value]]:
    """Yields the mapped metrics that let a node drop an outdated, expired or repeated command."""
    for point, value in (
        (mapped.epoch, command.epoch),
        (mapped.expires_at, int(command.expires_at.timestamp() * 1000)),
        (mapped.command_id, command.command_id),
    ):
        if point:
            yield point, value


def _actions(mapped: Guards, command: Command) -> Iterator[tuple[Point, Value]]:
    """Yields the metrics that operate the device, each with the value to write."""
    if isinstance(command, SwitchCommand) and command.action == "set_group":
        assert isinstance(mapped, SwitchCommands)
        if mapped.set_group is None or command.setting_group is None:
            raise PayloadError("it has no command.set_group in the mapping")
        yield mapped.set_group, command.setting_group
    elif isinstance(command, SwitchCommand):
        action = getattr(mapped, command.action)
        yield action, action.value
    elif isinstance(command, LoadCommand):
        assert isinstance(mapped, LoadCommands)
        if command.p_kw is not None:
            yield mapped.p_kw, command.p_kw / mapped.p_kw.scale
        yield mapped.limited, (command.p_kw is not None) != mapped.limited.invert
    else:
        assert isinstance(mapped, SourceCommands)
        for name in SET_POINTS:
            scaled = getattr(mapped, name)
            yield scaled, (getattr(command, name) or 0.0) / scaled.scale
        if mapped.v_pu and command.v_pu is not None:
            yield mapped.v_pu, command.v_pu / mapped.v_pu.scale
        if not command.keep_role:
            yield mapped.role, getattr(mapped.role, command.role)
