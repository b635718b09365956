"""Turns events, effects and the control state into JSON and back, under the names in `schema`."""

from dataclasses import fields
from typing import Any, cast, get_type_hints

from pydantic import TypeAdapter
from pydantic_core import SchemaSerializer, SchemaValidator

from gridmend.control.events import Effect, Event
from gridmend.control.state import State
from gridmend.control.state.part import KEPT, Part
from gridmend.runtime.journal import schema


class Codec:
    """Writes and reads one type. With `only_kept`, it writes only what must outlive the process."""

    def __init__(self, kind: type, only_kept: bool = False) -> None:
        layout = _with_stored_names(TypeAdapter(kind).core_schema, only_kept)
        self._writer, self._reader = SchemaSerializer(layout), SchemaValidator(layout)

    def dump(self, value: object) -> str:
        return self._writer.to_json(value, by_alias=True).decode()

    def load(self, text: str) -> Any:
        return self._reader.validate_json(text)


def _with_stored_names(node: Any, only_kept: bool) -> Any:
    """Copies a pydantic core schema, and gives each dataclass field in it its stored name."""
    if isinstance(node, list):
        return [_with_stored_names(each, only_kept) for each in node]
    if not isinstance(node, dict) or node.get("type") == "model":
        return node
    node = {key: _with_stored_names(value, only_kept) for key, value in node.items()}
    if node.get("type") == "dataclass":
        kind, names, body = node["cls"], _stored_names(node["cls"]), node["schema"]
        body["extra_behavior"] = "forbid"  # A stored value is never dropped silently.
        for field in body["fields"]:
            field["validation_alias"] = field["serialization_alias"] = names[field["name"]]
        if only_kept and (kind is State or issubclass(kind, Part)):
            node["fields"] = _kept_fields(kind)
            body["fields"] = [field for field in body["fields"] if field["name"] in node["fields"]]
    return node


def _stored_names(kind: type) -> dict[str, str]:
    """Returns the stored name of each of a class's fields."""
    pairs = (entry.partition("=") for entry in schema.FIELDS.get(kind, "").split())
    names = {name or stored: stored for stored, _, name in pairs}
    if unmatched := names.keys() ^ {field.name for field in fields(kind)}:
        raise TypeError(f"{kind.__name__} and {schema.__name__} differ in {sorted(unmatched)}")
    return names


def _kept_fields(kind: type) -> list[str]:
    """Returns the fields of a part that are marked `Kept`, or the parts that have such a field."""
    hints = get_type_hints(kind, include_extras=True).items()
    if kind is State:
        return [name for name, part in hints if _kept_fields(part)]
    return [name for name, hint in hints if KEPT in getattr(hint, "__metadata__", ())]


_STATE, _KEPT_STATE = Codec(State), Codec(State, only_kept=True)
_CODECS = {name: Codec(kind) for name, kind in (schema.EVENTS | schema.EFFECTS).items()}
_KIND_NAMES = {kind: name for name, kind in (schema.EVENTS | schema.EFFECTS).items()}


def is_stored(effect: Effect) -> bool:
    return type(effect) in _KIND_NAMES


def dump(item: Event | Effect) -> tuple[str, str]:
    """Returns the kind and the body of an entry."""
    kind = _KIND_NAMES[type(item)]
    return kind, _CODECS[kind].dump(item)


def load(kind: str, body: str) -> Event | Effect:
    return cast(Event | Effect, _CODECS[kind].load(body))


def dump_state(state: State) -> str:
    return _STATE.dump(state)


def dump_kept_state(state: State) -> str:
    """Returns only the fields that are marked `Kept`. On loading, the others get their defaults."""
    return _KEPT_STATE.dump(state)


def load_state(text: str) -> State:
    return cast(State, _STATE.load(text))
