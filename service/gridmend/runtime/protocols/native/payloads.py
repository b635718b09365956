"""Parses JSON payloads leniently, as device firmware really writes them.

A variant with only one possible meaning is accepted, such as "OPENED" for "open". One that could
have two meanings, such as a time with no zone, is reported as a flaw and never guessed at.
"""

import json
import re
from functools import cache
from typing import Any, NamedTuple

from pydantic import ValidationError

from gridmend_contracts import InputError
from gridmend_contracts.files import decode, explain
from gridmend_contracts.messages import ControllerStatus, Measurement, SwitchState
from gridmend_contracts.plan import Message

_WORDS = {"position", "role", "trip", "action", "mode"}
_SYNONYMS = {"opened": "open", "close": "closed"}
_IDS = {"command_id", "boot", "request_id"}
_READINGS = {"p_kw", "q_kvar", "v_pu", "i_a", "soc", "available_kw"}
# A switch's position counts even if one of these cannot be read.
_RELAY_FIELDS = {"trip", "fault_a", "phases", "setting_group"}
_FORBIDDING = {"tagged": True, "hot_line": True, "remote": False}
_STATUS_WORDS = {"online": True, "true": True, "1": True, "offline": False, "false": False}
_STATUS_WORDS |= {"0": False}
_C_NOT_A_NUMBER = re.compile(r"(?<=[:,\[])\s*[-+]?(?:nan|inf|infinity)(?=\s*[,\]}])", re.IGNORECASE)
_LATEST_MS = 2e13  # The year 2603. A larger time counts microseconds or nanoseconds.


class Flaw(NamedTuple):
    """What is wrong with a message, or with one field of it."""

    field: str
    cause: str
    is_ambiguous: bool = False


def read(model: type[Message], payload: bytes) -> tuple[Message | None, Flaw | None]:
    """Returns the parsed message, or None if it is unusable, and the first flaw found in it."""
    if model is Measurement and (reading := _read_clean_measurement(payload)):
        return reading, None
    try:
        given = _parse(payload, model)
    except ValueError as error:
        return None, Flaw("", str(error))
    fields, flaws = _tidy(model, given)
    while True:
        try:
            return model.model_validate(fields), next(iter(flaws), None)
        except ValidationError as error:
            first = error.errors(include_url=False)[0]
            name = str(first["loc"][0]) if first["loc"] else ""
            if first["type"] == "timezone_aware":
                return None, Flaw(
                    name, "ts: the time has no zone; end it with Z or an offset", True
                )
            if name in _READINGS and model is Measurement:
                flaws.append(Flaw(name, f"{name}: not a number, or one for each phase"))
            elif name in _RELAY_FIELDS and model is SwitchState:
                flaws.append(Flaw(name, f"{explain(error)}: it is ignored", True))
            elif name not in ("boot", "seq"):  # Firmware may use these names for ends of its own.
                misspelt = (flaw for flaw in flaws if flaw.field == name)
                return None, next(misspelt, Flaw(name, explain(error)))
            del fields[name]


def _read_clean_measurement(payload: bytes) -> Measurement | None:
    """Parses a flawless measurement quickly, or returns None. Most messages are of this kind."""
    try:
        reading = Measurement.model_validate_json(payload)
    except ValidationError:
        return None
    all_known = payload.count(b'":') == len(reading.model_fields_set)
    return reading if all_known and (reading.soc or 0) <= 1 else None


def _parse(payload: bytes, model: type[Message]) -> dict[str, Any]:
    """Returns a payload's JSON object. A controller's status may also be a bare word."""
    try:
        # C programs often send a string's final NUL too.
        text = decode(payload if 0 in payload[:4] else payload.rstrip(b"\0"), "it").strip()
    except InputError:
        raise ValueError("it is not text") from None
    if model is ControllerStatus and (word := text.strip('"').lower()) in _STATUS_WORDS:
        return {"online": _STATUS_WORDS[word]}
    try:
        try:
            given = json.loads(text)
        except json.JSONDecodeError:
            given = json.loads(_C_NOT_A_NUMBER.sub("NaN", text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not JSON: {error}") from None
    if not isinstance(given, dict):
        raise ValueError("it is not a JSON object")
    return given


def _tidy(model: type[Message], given: dict[str, Any]) -> tuple[dict[str, Any], list[Flaw]]:
    """Returns the fields in the contract's spelling, and their flaws. A null field is left out."""
    names, flaws = _names_by_letters(model), []
    fields = {name: _respell(name, given[name]) for name in names.values() if name in given}
    if model is SwitchState and fields.get("position", "") is None:
        fields["position"] = "unknown"
    fields = {name: value for name, value in fields.items() if value is not None}
    for key, value in given.items():
        name = names.get(_letters(key), key)
        if name == key or (name in given and name not in _FORBIDDING):
            continue
        # A near miss of a field's name may be another field of the device's own, so it is ignored.
        # But one that would forbid operation, such as a tag, is obeyed.
        forbids = name in _FORBIDDING and _as_flag(value) is _FORBIDDING[name]
        if forbids:
            fields[name] = _FORBIDDING[name]
        if forbids or name not in given:
            effect = "it forbids operation even so" if forbids else "it is ignored"
            flaws.append(Flaw(name, f"{key[:40]!r} is not spelt {name!r}: {effect}", True))
    if isinstance(soc := fields.get("soc"), int | float) and 1 < soc < float("inf"):
        del fields["soc"]
        flaws.append(Flaw("soc", "soc: it is over 1; send a share from 0 to 1, not percent", True))
    return fields, flaws


def _respell(name: str, value: Any) -> Any:
    """Returns one field's value in the form that the contract expects."""
    if name == "ts":
        return _as_time(value)
    if name in _WORDS and isinstance(value, str):
        word = value.strip().lower()
        if name == "position":
            return _SYNONYMS.get(word, word)
        return None if name == "trip" and word in ("", "none") else word
    if name == "phases" and isinstance(value, list):
        return [_respell("position", "unknown" if pole is None else pole) for pole in value]
    if name in _IDS:
        return str(value) if type(value) is int else value or None
    if name in _READINGS or name == "fault_a":
        return [*map(_as_number, value)] if isinstance(value, list) else _as_number(value)
    if name == "droop_kw":
        return _as_number(value) or None
    return value


def _as_number(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _as_time(value: Any) -> Any:
    """Returns a timestamp in a form that pydantic reads. Micro- and nanoseconds become ms."""
    if isinstance(value, str) and not value.replace(".", "", 1).isdecimal():
        return re.sub(r"\s*(UTC|GMT)$", "Z", value.strip())
    value = _as_number(value)
    for _ in range(2):
        if isinstance(value, int | float) and _LATEST_MS < value < _LATEST_MS * 1e6:
            value /= 1000
    return value


def _as_flag(value: Any) -> bool | None:
    word = str(value).lower()
    return {"yes": True, "on": True, "no": False, "off": False}.get(word, _STATUS_WORDS.get(word))


def _letters(key: str) -> str:
    """Returns a key in lower case and without separators, for finding near misses."""
    return key.lower().replace("_", "").replace("-", "").replace(" ", "")


@cache
def _names_by_letters(model: type[Message]) -> dict[str, str]:
    return {_letters(name): name for name in model.model_fields}
